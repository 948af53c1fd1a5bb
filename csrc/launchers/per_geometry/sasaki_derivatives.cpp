#include "algorithms/sasaki.h"
#include "launchers/per_geometry/launchers.h"

namespace bezier::BT_TARGET {

// On a GPU a pullback takes one thread for each input direction, up to this many threads. A tape does less work, but
// all of it in one thread, which waits for memory.
static constexpr int64_t kMostDirections = 1 << 18;

template <class G, class V>
void SasakiDerivativeLauncher<G, V>::run(G geometry, const SasakiCall& call, Host& host) {
  if constexpr (G::kHasSasaki) {
    int64_t grain = divide_up(96, int64_t(call.size) * (call.steps + 1));
    SasakiTangents<G, V> tangents{{geometry, call}};
    int64_t threads = call.rows * tangents.directions();
    if constexpr (!kIsCuda || kInnerSize<G> == 0) {
      if (call.pass == Pass::kPullback && (!kIsCuda || threads > kMostDirections)) {
        auto taped = taped_version(geometry);
        return run_rows<V>(SasakiPullback<decltype(taped), V>{{taped, call}}, call.rows, grain, host);
      }
    }
    run_rows<V>(tangents, threads, grain, host);
  }
}

BT_INSTANTIATE_FOR_BOTH_DTYPES(SasakiDerivativeLauncher)

}  // namespace bezier::BT_TARGET
