#include "algorithms/sasaki_logarithm.h"
#include "cuda/grid.h"

namespace bezier::BT_TARGET {

void launch(const SasakiCall& call, Host& host) {
  if (call.pass == Pass::kLogarithm) return run_rows(LogarithmPass{call}, call.rows, host);
  if (call.pass == Pass::kValue) run_rows(SasakiPass<SasakiValue>{call}, call.rows, host);
  if (call.pass == Pass::kPushforward) run_rows(SasakiPass<SasakiPushforward>{call}, call.rows, host);
  if (call.pass == Pass::kPullback) run_rows(SasakiPass<SasakiPullback>{call}, call.rows, host);
}

}  // namespace bezier::BT_TARGET
