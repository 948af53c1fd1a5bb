#include "cpu/curves.h"

namespace bezier::BT_TARGET {

void launch_pushforward(const CurveCall& call, Host& host) {
  with_lanes(call.is_double, [&]<class V>(V) {
    with_geometry(call.geometry, call.size, [&]<class G>(G geometry) {
      evaluate_all<Dual<V>>(call, DeCasteljau<G, 0>(geometry, call.degree), host);
    });
  });
}

}  // namespace bezier::BT_TARGET
