#include "algorithms/sasaki.h"
#include "cuda/grid.h"

namespace bezier::BT_TARGET {

void launch_derivative(const SasakiCall& call, Host& host) {
  if (call.pass == Pass::kPushforward) return run_rows(SasakiPass<SasakiPushforward>{call}, call.rows, host);
  run_rows(SasakiPass<SasakiPullback>{call}, call.rows, host);
}

}  // namespace bezier::BT_TARGET
