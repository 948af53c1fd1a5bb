#include "algorithms/factorize.h"

namespace bezier::BT_TARGET {

void launch(const MatrixCall& call, Host& host) {
  with_lanes(call.is_double, [&]<class V>(V) {
    int64_t grain = divide_up(1728, int64_t(call.size) * call.size * call.size);
    auto run = [&](const auto& program) { run_rows<V>(program, call.rows, grain, host); };
    if (call.kind == Factorization::kNearestRotation) return run(NearestRotation<V>{call});
    if (call.kind != Factorization::kEigen) {
      return call.size == 2 ? run(SymmetricFunction<V, 2>{call}) : run(SymmetricFunction<V, 3>{call});
    }
    if (call.size == 2) return run(SymmetricEigen<V, 2>{call});
    if (call.size == 3) return run(SymmetricEigen<V, 3>{call});
    run(SymmetricEigen<V, 0>{call});
  });
}

}  // namespace bezier::BT_TARGET
