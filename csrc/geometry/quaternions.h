// Rotations as unit quaternions: the 3-sphere, with q and -q as one point.
#pragma once

#include "geometry/sphere.h"
#include "math/rotation.h"

namespace bezier::BT_TARGET {

struct Quaternions : Sphere<4> {
  using Sphere<4>::Sphere;
  static constexpr bool kIsQuotient = true;
  static constexpr double kMetricScale = 4, kDotScale = 4, kInjectivityRadius = Sphere<4>::kInjectivityRadius / 2;

  BT_INLINE void align(auto p, auto q, int vectors = 0) const {
    auto sign = side(p, q);
    for (int i = 0; i < 4 * (vectors + 1); ++i) q[i] *= sign;
  }

  // Turns the gradient in the aligned q into that in q, in place, and adds the one in p to `to_p`.
  BT_INLINE void align_adjoint(auto p, auto q, auto gradient, auto /* to_p */) const {
    auto sign = side(p, q);
    for (int i = 0; i < 4; ++i) gradient[i] *= sign;
  }

  BT_INLINE auto dist2(auto p, auto q) const { return Sphere<4>::dist2(p, aligned(p, q).at); }

  template <bool kBoth, class V>
  BT_INLINE void dist2_adjoint(auto p, auto q, V seed, auto to_p, auto to_q) const {
    V sign = side(p, q);
    Sphere<4>::dist2_adjoint<kBoth>(p, aligned(p, q).at, seed, to_p, to_q);
    for (int i = 0; i < 4 * kBoth; ++i) to_q[i] *= sign;
  }

  BT_INLINE void log(auto p, auto q, auto out) const { Sphere<4>::log<false>(p, aligned(p, q).at, out); }

  // The series is used only on aligned control points with short legs, whose triangle needs no further flips.
  template <class S>
  BT_INLINE void geodesic(const Blend<S>& blend, auto p, auto q, auto out) const {
    if constexpr (Blend<S>::kHasSeries) {
      if (blend.uses_series()) return series_geodesic(blend, p, q, out);
    }
    long_geodesic<false>(blend, p, aligned(p, q).at, out);
  }

  template <class S>
  BT_INLINE void geodesic_adjoint(const Blend<S>& blend, auto p, auto q, auto gradient, auto to_q) const {
    if constexpr (Blend<S>::kHasSeries) {
      if (blend.uses_series()) return series_geodesic_adjoint(blend, p, q, gradient, to_q);
    }
    auto sign = side(p, q);
    auto to_near = Quaternion<S>::zero();
    long_geodesic_adjoint(blend, p, aligned(p, q).at, gradient, to_near.at);
    for (int i = 0; i < 4; ++i) to_q[i] += sign * to_near[i];
  }

  BT_INLINE auto half_angle_of(auto p, auto q) const {
    return half_angle(chord2(p, aligned(p, q).at), sum2(p, aligned(p, q).at));
  }

  template <class V>
  BT_INLINE void long_weights(const Blend<V>& blend, const HalfAngle<V>& angle, auto p, auto q, auto out,
                              EndWeights<V>& weights, EndWeights<V>& slopes) const {
    Sphere<4>::long_weights<false>(blend, angle, p, aligned(p, q).at, out, weights, slopes);
    weights.q *= side(p, q);
    slopes.p *= side(p, q);
  }

  // The frame at -q must be minus that at q, so it consists of the products of q with i, j and k.
  BT_INLINE void frame(auto q, auto rows) const {
    using Rows = Vector<Element<decltype(q)>, 12>;
    Rows{{-q[1], q[0], q[3], -q[2], -q[2], -q[3], q[0], q[1], -q[3], q[2], -q[1], q[0]}}.store(rows);
  }

 private:
  // Returns -1 where -q is nearer to p than q is, and otherwise 1.
  template <class P, class Q, class V = typename Element<P>::Plain>
  static BT_INLINE V side(P p, Q q) {
    return select(sum_of(4, [&](int i) BT_INLINE_LAMBDA { return value(p[i]) * value(q[i]); }) < 0, V(-1), V(1));
  }

  template <class P, class Q>
  static BT_INLINE Quaternion<Element<Q>> aligned(P p, Q q) {
    return Quaternion<Element<Q>>::load(q) * side(p, q);
  }
};

}  // namespace bezier::BT_TARGET
