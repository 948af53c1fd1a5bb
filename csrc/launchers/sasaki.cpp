#include "algorithms/sasaki_shooting.h"

namespace bezier::BT_TARGET {

void launch_derivative(const SasakiCall& call, Host& host);

void launch(const SasakiCall& call, Host& host) {
  if (call.pass != Pass::kValue) return launch_derivative(call, host);
  int64_t grain = divide_up(768, int64_t(call.size) * (call.steps + 1));
  with_sasaki(call, [&]<class G, class V>(G geometry, V) {
    run_rows<V>(SasakiValue<G, V>{{geometry, call}}, call.rows, grain, host);
  });
}

void launch(const ShootCall& call, Host& host) {
  with_geometry(call.geometry, call.size, [&]<class G>(G geometry) {
    if constexpr (kHasShooting<G>) run_rows<Lanes<double>>(SasakiShooting<G>{{geometry, {}}, call}, call.rows, 1, host);
  });
}

}  // namespace bezier::BT_TARGET
