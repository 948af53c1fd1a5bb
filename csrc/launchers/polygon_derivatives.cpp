#include "algorithms/polygon.h"
#include "geometry/registry.h"

namespace bezier::BT_TARGET {

void push_polygons(const SplineCall& call, const Part& part, const PolygonArrays& arrays, Host& host) {
  with_lanes(call.is_double, [&]<class V>(V) {
    with_geometry(part, [&](auto geometry) {
      auto twice = [&] { run_joints<Dual<V>, false, 2>(core_of(geometry), call, arrays, host); };
      run_polygon_stages<Dual<V>, false>(geometry, call, part, arrays, host, twice);
    });
  });
}

void continue_twice(const SplineCall& call, const Part& part, const PolygonArrays& arrays, bool is_adjoint,
                    Host& host) {
  with_lanes(call.is_double, [&]<class V>(V) {
    with_geometry(part, [&](auto geometry) {
      if (is_adjoint) return run_joints<V, true, 2>(core_of(geometry), call, arrays, host);
      run_joints<V, false, 2>(core_of(geometry), call, arrays, host);
    });
  });
}

}  // namespace bezier::BT_TARGET
