#include "launchers/dispatch.h"
#include "launchers/per_geometry/launchers.h"

namespace bezier::BT_TARGET {

void launch(const SasakiCall& call, Host& host) {
  with_lanes(call.is_double, [&]<class V>(V) {
    with_geometry(call.geometry, call.size, [&]<class G>(G geometry) {
      if (call.pass == Pass::kValue) return SasakiLauncher<G, V>::run(geometry, call, host);
      SasakiDerivativeLauncher<G, V>::run(geometry, call, host);
    });
  });
}

void launch(const ShootCall& call, Host& host) {
  with_geometry(call.geometry, call.size, [&]<class G>(G geometry) { ShootingLauncher<G>::run(geometry, call, host); });
}

}  // namespace bezier::BT_TARGET
