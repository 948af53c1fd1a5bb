#include "algorithms/splines/polygon.h"
#include "launchers/per_geometry/launchers.h"

namespace bezier::BT_TARGET {

template <class G, class V>
void PolygonDerivativeLauncher<G, V>::push_forward(G geometry, const SplineCall& call, const Part& part,
                                                   const PolygonArrays& arrays, Host& host) {
  auto c2_joints = [&] { run_joints<Dual<V>, false, 2>(core_of(geometry), call, arrays, host); };
  run_polygon_stages<Dual<V>, false>(geometry, call, part, arrays, host, c2_joints);
}

template <class G, class V>
void PolygonDerivativeLauncher<G, V>::continue_c2_joints(G geometry, const SplineCall& call,
                                                         const PolygonArrays& arrays, bool is_adjoint, Host& host) {
  if (is_adjoint) return run_joints<V, true, 2>(taped_version(core_of(geometry)), call, arrays, host);
  run_joints<V, false, 2>(core_of(geometry), call, arrays, host);
}

BT_INSTANTIATE_FOR_BOTH_DTYPES(PolygonDerivativeLauncher)

}  // namespace bezier::BT_TARGET
