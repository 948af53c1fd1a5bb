// Rotations as unit quaternions: the 3-sphere, with q and -q as one point.
#pragma once

#include "geometry/sphere.h"
#include "math/rotation.h"

namespace bezier::BT_TARGET {

struct Quaternions : Sphere<4> {
  using Sphere<4>::Sphere;

  BT_INLINE void align(auto p, auto q, int vectors = 0) const {
    auto sign = side(p, q);
    for (int i = 0; i < 4 * (vectors + 1); ++i) q[i] *= sign;
  }

  // The series is used only on aligned control points with short legs, whose triangle needs no further flips.
  template <class S>
  BT_INLINE void geodesic(const Blend<S>& blend, auto p, auto q, auto out) const {
    if (blend.is_narrow()) return Sphere<4>::geodesic(blend, p, q, out);
    auto near = Quaternion<S>::load(q);
    align(p, near.at);
    wide_geodesic<false>(blend, p, near.at, out);
  }

  template <class V>
  BT_INLINE void geodesic_adjoint(const Blend<V>& blend, auto p, auto q, auto gradient, auto to_q) const {
    if (blend.is_narrow()) return Sphere<4>::geodesic_adjoint(blend, p, q, gradient, to_q);
    V sign = side(p, q);
    auto near = Quaternion<V>::load(q) * sign, to_near = Quaternion<V>::zero();
    wide_adjoint(blend, p, near.at, gradient, to_near.at);
    for (int i = 0; i < 4; ++i) to_q[i] += sign * to_near[i];
  }

  // The frame at -q must be minus that at q.
  BT_INLINE void frame(auto q, auto rows) const {
    using Rows = Vector<Element<decltype(q)>, 12>;
    Rows{{-q[1], q[0], q[3], -q[2], -q[2], -q[3], q[0], q[1], -q[3], q[2], -q[1], q[0]}}.store(rows);
  }

 private:
  template <class P, class Q, class V = typename Element<P>::Plain>
  static BT_INLINE V side(P p, Q q) {
    return select(value(dot(4, p, q)) < 0, V(-1), V(1));
  }
};

}  // namespace bezier::BT_TARGET
