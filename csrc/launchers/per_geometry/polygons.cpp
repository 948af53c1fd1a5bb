#include "algorithms/splines/polygon.h"
#include "launchers/per_geometry/launchers.h"

namespace bezier::BT_TARGET {

template <class V, bool kAdjoint, class G>
static void run_plain_stages(G geometry, const SplineCall& call, const Part& part, const PolygonArrays& arrays,
                             Host& host) {
  auto c2_joints = [&] { PolygonDerivativeLauncher<G, V>::continue_c2_joints(geometry, call, arrays, kAdjoint, host); };
  run_polygon_stages<V, kAdjoint>(geometry, call, part, arrays, host, c2_joints);
}

template <class G, class V>
void PolygonLauncher<G, V>::make(G geometry, const SplineCall& call, const Part& part, const PolygonArrays& arrays,
                                 Host& host) {
  run_plain_stages<V, false>(geometry, call, part, arrays, host);
}

template <class G, class V>
void PolygonLauncher<G, V>::pull_back(G geometry, const SplineCall& call, const Part& part, const PolygonArrays& arrays,
                                      Host& host) {
  run_plain_stages<V, true>(geometry, call, part, arrays, host);
}

BT_INSTANTIATE_FOR_BOTH_DTYPES(PolygonLauncher)

}  // namespace bezier::BT_TARGET
