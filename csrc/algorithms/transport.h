// Parallel transport, by a geometry's own closed form if it has one. A jet is a point with vectors stored behind it.
#pragma once

#include "geometry/flat.h"

namespace bezier::BT_TARGET {

// Transports the jet's vector to the point `to`. It overwrites the jet's point and `scratch`.
template <class G>
BT_INLINE void transport(const G& geometry, auto jet, auto to, auto scratch) {
  if constexpr (requires { G::kHasTransport; }) {
    geometry.transport(jet, to, jet + geometry.size);
  } else {
    geometry.log(jet, to, scratch);
    geometry.template advance<1>(jet, scratch);
    geometry.align(to, jet, 1);
  }
}

// Does what the geometry's `advance` does, and is accurate for steps of any length. It overwrites the step.
template <int kVectors, class G>
BT_INLINE void advance_accurately(const G& geometry, auto jet, auto step) {
  if constexpr (requires { G::kHasTransport; }) {
    geometry.exp(jet, step, step);
    if constexpr (kVectors > 0) geometry.transport(jet, step, jet + geometry.size);
    copy(geometry.size, step, jet);
  } else {
    geometry.template advance<kVectors>(jet, step);
  }
}

}  // namespace bezier::BT_TARGET
