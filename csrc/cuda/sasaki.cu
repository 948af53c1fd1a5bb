#include "algorithms/sasaki_logarithm.h"
#include "cuda/grid.h"

namespace bezier::BT_TARGET {

void launch_derivative(const SasakiCall& call, Host& host);

void launch(const SasakiCall& call, Host& host) {
  if (call.pass == Pass::kLogarithm) return run_rows(LogarithmPass{call}, call.rows, host);
  if (call.pass != Pass::kValue) return launch_derivative(call, host);
  run_rows(SasakiPass<SasakiValue>{call}, call.rows, host);
}

}  // namespace bezier::BT_TARGET
