#include "algorithms/sasaki.h"

namespace bezier::BT_TARGET {

void launch_derivative(const SasakiCall& call, Host& host) {
  int64_t grain = divide_up(96, int64_t(call.size) * (call.steps + 1));
  if (call.pass == Pass::kPushforward) return run_sasaki<SasakiPushforward>(call, grain, host);
  run_sasaki<SasakiPullback>(call, grain, host);
}

}  // namespace bezier::BT_TARGET
