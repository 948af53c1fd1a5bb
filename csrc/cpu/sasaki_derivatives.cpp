#include "algorithms/sasaki.h"
#include "cpu/threads.h"

namespace bezier::BT_TARGET {

void launch_derivative(const SasakiCall& call, Host& host) {
  int64_t grain = divide_up(96, int64_t(call.size) * (call.steps + 1));
  if (call.pass == Pass::kPushforward) return run_rows(SasakiPass<SasakiPushforward>{call}, call.rows, grain, host);
  run_rows(SasakiPass<SasakiPullback>{call}, call.rows, grain, host);
}

}  // namespace bezier::BT_TARGET
