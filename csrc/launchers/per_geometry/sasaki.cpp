#include "algorithms/sasaki_shooting.h"
#include "launchers/per_geometry/launchers.h"

namespace bezier::BT_TARGET {

template <class G, class V>
void SasakiLauncher<G, V>::run(G geometry, const SasakiCall& call, Host& host) {
  if constexpr (G::kHasSasaki) {
    int64_t grain = divide_up(768, int64_t(call.size) * (call.steps + 1));
    run_rows<V>(SasakiValue<G, V>{{geometry, call}}, call.rows, grain, host);
  }
}

template <class G>
void ShootingLauncher<G>::run(G geometry, const ShootCall& call, Host& host) {
  if constexpr (kHasShooting<G>) run_rows<Lanes<double>>(SasakiShooting<G>{{geometry, {}}, call}, call.rows, 1, host);
}

BT_INSTANTIATE_FOR_BOTH_DTYPES(SasakiLauncher)
BT_INSTANTIATE(ShootingLauncher)

}  // namespace bezier::BT_TARGET
