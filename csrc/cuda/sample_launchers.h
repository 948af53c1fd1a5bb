// The launchers of the curve kernels, which are compiled for each geometry: see launchers/per_geometry/launchers.h.
#pragma once

#include "cuda/segment_sums.h"

namespace bezier::BT_TARGET {

// Serves any degree, on series of order N.
template <class G, class V, int N>
struct SampleLauncher {
  static void run(G geometry, const SplineCall& call, int part, const PolygonArrays& arrays, const SampleOrder& order,
                  Host& host);
};

// Keeps the whole triangle in registers. It serves points and their gradients in float32, at low degrees.
template <class G>
struct RegisterLauncher {
  static bool serves(const SplineCall& call) {
    return kInnerSize<G> > 0 && !call.is_double && call.polygons.degree <= 5 && SampleRequest(call).series_order() == 0;
  }

  static void run(G geometry, const SplineCall& call, int part, const PolygonArrays& arrays, const SampleOrder& order,
                  Host& host);
};

}  // namespace bezier::BT_TARGET
