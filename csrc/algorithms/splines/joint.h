// The control points that follow a joint, as bezier_torch/splines/layout.py defines them.
#pragma once

#include "algorithms/transport.h"
#include "math/storage.h"
#include "math/taylor.h"

namespace bezier::BT_TARGET {

// `leg` is the ratio of the first leg after the joint to the last leg before it. `bend` is the further factor between
// the control polygon's second differences on the two sides.
template <class V>
struct JointRatios {
  V leg, bend;

  // `before` and `after` are the two segments' degrees, and `stretch` is the ratio of their lengths in time.
  static BT_INLINE JointRatios of(V before, V after, V stretch) {
    return {before / after * stretch, (before - 1) / max(after - 1, V(1)) * stretch};
  }
};

template <class G>
struct Joint {
  static constexpr int D = kInnerSize<G>;

  G geometry;

  template <class S>
  BT_INLINE int64_t bytes() const {
    return Buffer<Dual<S>, D>::bytes(2 * geometry.size) + Buffer<S, D>::bytes(2 * geometry.size);
  }

  // Finds the control point after a C1 joint. `ends` holds the point before the joint, and the joint.
  template <class Pointer, class V>
  BT_OUTLINE void continue_c1(const JointRatios<V>& ratios, Pointer ends, Pointer next) const {
    using S = Element<Pointer>;
    geometry.geodesic(Blend<S>(S(1 + ratios.leg)), ends, ends + geometry.size, next);
    geometry.to_internal(next, next);
  }

  // Finds the two control points after a C2 joint from the last three points, which `ends` holds. The accelerations
  // agree when the second differences on both sides lie on one Jacobi field.
  template <class Pointer, class V>
  BT_OUTLINE void continue_c2(const JointRatios<V>& ratios, Pointer ends, Pointer next, Arena arena) const {
    using S = Element<Pointer>;
    auto size = geometry.size;
    Buffer<Dual<S>, 2 * D> leg(arena, 2 * size);
    Buffer<S, 2 * D> scratch(arena, 2 * size);
    auto last = ends + size, joint = ends + 2 * size;
    auto step = scratch + 0, other = scratch + size;
    log(last, ends, step);
    log(last, joint, other);
    for (int i = 0; i < size; ++i) leg[i] = {last[i], step[i] + other[i]}, leg[size + i] = Dual<S>(joint[i]);
    geometry.geodesic(Blend<Dual<S>>(Dual<S>(1 + ratios.leg)), leg + 0, leg + size, leg + 0);
    for (int i = 0; i < size; ++i) {
      next[i] = leg[i][0];
      step[i] = leg[i][1];
    }
    geometry.to_internal(next, next);
    geometry.tangent_to_internal(next, step, step);
    log(next, joint, other);
    for (int i = 0; i < size; ++i) step[i] = -(step[i] * ratios.bend + other[i]);
    copy(size, next, next + size);
    advance_accurately<0>(geometry, next + size, step);
    geometry.to_internal(next + size, next + size);
  }

 private:
  BT_OUTLINE void log(auto p, auto q, auto out) const { geometry.log(p, q, out); }
};

}  // namespace bezier::BT_TARGET
