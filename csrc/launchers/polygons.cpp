#include "algorithms/polygon.h"
#include "geometry/registry.h"

namespace bezier::BT_TARGET {

template <bool kAdjoint>
static void run_plain(const SplineCall& call, const Part& part, const PolygonArrays& arrays, Host& host) {
  with_lanes(call.is_double, [&]<class V>(V) {
    with_geometry(part, [&](auto geometry) {
      auto twice = [&] { continue_twice(call, part, arrays, kAdjoint, host); };
      run_polygon_stages<V, kAdjoint>(geometry, call, part, arrays, host, twice);
    });
  });
}

void make_polygons(const SplineCall& call, const Part& part, const PolygonArrays& arrays, Host& host) {
  run_plain<false>(call, part, arrays, host);
}

void pull_back_polygons(const SplineCall& call, const Part& part, const PolygonArrays& arrays, Host& host) {
  run_plain<true>(call, part, arrays, host);
}

}  // namespace bezier::BT_TARGET
