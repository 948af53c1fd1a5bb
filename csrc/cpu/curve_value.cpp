#include "cpu/curves.h"

namespace bezier::BT_TARGET {

void launch(const CurveCall& call, Host& host) {
  if (call.pass == Pass::kPushforward) return launch_pushforward(call, host);
  if (call.pass == Pass::kPullback) return launch_pullback(call, host);
  with_algorithm(call, [&]<class V>(auto algorithm, V) { evaluate_all<V>(call, algorithm, host); });
}

}  // namespace bezier::BT_TARGET
