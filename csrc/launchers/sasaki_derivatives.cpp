#include "algorithms/sasaki.h"

namespace bezier::BT_TARGET {

// A tape does less work than a pass for each direction, but all of it in one thread, which waits for memory.
static constexpr int64_t kMostDirections = 1 << 18;

void launch_derivative(const SasakiCall& call, Host& host) {
  int64_t grain = divide_up(96, int64_t(call.size) * (call.steps + 1));
  with_sasaki(call, [&]<class G, class V>(G geometry, V) {
    SasakiTangents<G, V> tangents{{geometry, call}};
    int64_t threads = call.rows * tangents.directions();
    if constexpr (!kIsGrid || kInnerSize<G> == 0) {
      if (call.pass == Pass::kPullback && (!kIsGrid || threads > kMostDirections)) {
        return run_rows<V>(SasakiPullback<G, V>{{geometry, call}}, call.rows, grain, host);
      }
    }
    run_rows<V>(tangents, threads, grain, host);
  });
}

}  // namespace bezier::BT_TARGET
