// The base of spheres and hyperboloids. Their points are those with <p, p> = kCurvature, for a diagonal form.
#pragma once

#include "geometry/flat.h"

namespace bezier::BT_TARGET {

// The factors of a rotation by the angle a, which is imaginary where the curvature is negative.
template <class S>
struct Arc {
  S sinc, versine, square;  // sin(a) / a, (1 - cos a) / a^2 and a^2

  BT_INLINE explicit Arc(const S& square) : square(square) {
    CosSinc<S> half = cos_sinc(square * 0.25);
    sinc = half.sinc * half.cos;
    versine = half.sinc * half.sinc * 0.5;
  }
};

// Self is the derived geometry. Beside `to_internal` and its adjoint, `dist2` and `log`, it must have:
//   kCurvature, which is 1 or -1, and sign(i), the form's diagonal;
//   inner(p, u, v), the form on tangent vectors at p;
//   chord2(p, q) = <q - p, q - p>, and versine(p, q) = kCurvature * chord2 / 2, whose error may be absolute;
//   long_geodesic, long_geodesic_adjoint, long_weights and half_angle_of, for legs that are too long for the series;
//   kInjectivityRadius, in the units of its `dist2`.
template <int D, class Self>
struct Quadric : Flat<D> {
  using Flat<D>::Flat;
  using Flat<D>::size;
  using Flat<D>::team;
  static constexpr int kLeastSize = 2;
  static constexpr bool kHasSeries = true, kHasSasaki = true, kHasFrames = true;

  template <class S>
  BT_INLINE void geodesic(const Blend<S>& blend, auto p, auto q, auto out) const {
    if constexpr (Blend<S>::kHasSeries) {
      if (blend.uses_series()) return series_geodesic(blend, p, q, out);
    }
    self().long_geodesic(blend, p, q, out);
  }

  template <class S>
  BT_INLINE void geodesic_adjoint(const Blend<S>& blend, auto p, auto q, auto gradient, auto to_q) const {
    if constexpr (Blend<S>::kHasSeries) {
      if (blend.uses_series()) return series_geodesic_adjoint(blend, p, q, gradient, to_q);
    }
    self().long_geodesic_adjoint(blend, p, q, gradient, to_q);
  }

  template <class S>
  BT_INLINE void series_geodesic(const Blend<S>& blend, auto p, auto q, auto out) const {
    S versine = self().versine(p, q);
    EndWeights<S> weights;
    blend.series.template sum<1, false>(&versine, &weights, nullptr);
    mix(weights, p, q, out);
  }

  template <class S>
  BT_INLINE void series_geodesic_adjoint(const Blend<S>& blend, auto p, auto q, auto gradient, auto to_q) const {
    S versine = self().versine(p, q);
    EndWeights<S> weights, slopes;
    blend.series.template sum<1, true>(&versine, &weights, &slopes);
    mix_adjoint(weights, slopes, p, q, gradient, to_q, false);
  }

  template <class S>
  BT_INLINE void mix(const EndWeights<S>& weights, auto p, auto q, auto out) const {
    for (int i = 0; i < size; ++i) out[i] = weights.p * p[i] + weights.q * q[i];
  }

  // This is `geodesic_adjoint` for known weights, whose derivatives in the versine are the slopes. With `is_first`, it
  // sets `to_q` and does not add to it.
  template <class S>
  BT_INLINE void mix_adjoint(const EndWeights<S>& weights, const EndWeights<S>& slopes, auto p, auto q, auto gradient,
                             auto to_q, bool is_first) const {
    S by_versine = dot(size, gradient, p) * slopes.p + dot(size, gradient, q) * slopes.q;
    for (int i = 0; i < size; ++i) {
      S by_product = with_sign(Self::kCurvature * Self::sign(i), by_versine);
      // Normal parts drop out in the end. On a hyperboloid they are large, so most of them is left out here.
      S from_p = Self::kCurvature > 0 ? p[i] : p[i] - q[i], from_q = Self::kCurvature > 0 ? q[i] : -from_p;
      to_q[i] = (is_first ? weights.q * gradient[i] : to_q[i] + weights.q * gradient[i]) - by_product * from_p;
      gradient[i] = weights.p * gradient[i] - by_product * from_q;
    }
  }

  BT_INLINE void to_motion(int order, auto jet) const {
    for (int k = 1; k <= order; ++k) self().tangent_to_internal(jet, jet + k * size, jet + k * size);
  }

  // Only the acceleration needs work here, since the velocity is tangent already, but for rounding.
  BT_INLINE void motion_adjoint(int order, auto jet, auto gradients) const {
    if (order < 2) return;
    auto bend = jet + 2 * size, by_bend = gradients + 2 * size;
    auto share = radial(jet, bend), by_share = team.sum(dot(size, by_bend, jet));
    for (int i = 0; i < size; ++i) {
      auto by_product = with_sign(Self::kCurvature * Self::sign(i), by_share);
      gradients[i] -= share * by_bend[i] + by_product * bend[i];
      by_bend[i] -= by_product * jet[i];
    }
  }

  static constexpr bool kHasDistanceAdjoint = false;
  template <bool kBoth, class V>
  BT_INLINE void dist2_adjoint(auto p, auto q, V seed, auto to_p, auto) const {
    self().log(p, q, to_p);
    for (int i = 0; i < size; ++i) to_p[i] *= with_sign(Self::sign(i), -2 * seed);
  }

  BT_INLINE int64_t tape_size(int) const { return 192 * int64_t(size) + 2048; }

  // Returns the coefficient of p in a vector v, which is v's component normal to the manifold.
  BT_INLINE auto radial(auto p, auto v) const {
    auto sum = with_sign(Self::sign(0), v[0]) * p[0];
    for (int i = 1; i < size; ++i) sum += with_sign(Self::sign(i), v[i]) * p[i];
    return with_sign(Self::kCurvature, team.sum(sum));
  }

  BT_INLINE void tangent_to_internal(auto point, auto raw, auto tangent) const {
    auto share = radial(point, raw);
    for (int i = 0; i < size; ++i) tangent[i] = raw[i] - share * point[i];
  }

  // Applies the Riemann tensor at p: out = R(u, v) w.
  BT_INLINE void curvature(auto p, auto u, auto v, auto w, auto out) const {
    auto on_u = curved_inner(p, v, w), on_v = curved_inner(p, u, w);
    for (int i = 0; i < size; ++i) out[i] = on_u * u[i] - on_v * v[i];
  }

  template <int kVectors>
  BT_INLINE void advance(auto p, auto step) const {
    using S = Element<decltype(p)>;
    Arc<S> arc(curved_inner(p, step, step));
    repeat<(D > 0)>(kVectors, [&](int field) BT_INLINE_LAMBDA {
      auto vector = p + int64_t(field + 1) * size;
      S along = curved_inner(p, vector, step), on_p = along * arc.sinc, on_step = along * arc.versine;
      for (int i = 0; i < size; ++i) vector[i] = vector[i] - on_p * p[i] - on_step * step[i];
    });
    S drop = arc.versine * arc.square;
    for (int i = 0; i < size; ++i) p[i] += arc.sinc * step[i] - drop * p[i];
  }

  // The remaining public functions serve fits.

  BT_INLINE auto dimension() const { return count_of<(D > 0 ? D - 1 : 0)>(size - 1); }

  // Finds a short geodesic's point by the series, with the weights and slopes that `mix_adjoint` needs.
  template <class V>
  BT_INLINE void series_weights(const Blend<V>& blend, auto p, auto q, auto out, EndWeights<V>& weights,
                                EndWeights<V>& slopes) const {
    V versine = self().versine(p, q);
    blend.series.template sum<1, true>(&versine, &weights, &slopes);
    mix(weights, p, q, out);
  }

  // Returns the eigenvalue of the Hessian of half the squared distance, in the directions across the geodesic.
  template <class V>
  static BT_INLINE V stiffness(V dist2) {
    CosSinc<V> angle = cos_sinc(with_sign(Self::kCurvature, dist2));
    return angle.cos / angle.sinc;
  }

  // Writes an orthonormal basis of the tangent space as rows. It consists of all coordinate axes but the first,
  // transported from the nearer of the two poles on the first.
  BT_INLINE void frame(auto p, auto rows) const {
    using V = Element<decltype(p)>;
    V pole = select(p[0] < 0, V(-1), V(1)), scale = -Self::kCurvature / (1 + pole * p[0]);
    repeat<(D > 0)>(dimension(), [&](int axis) BT_INLINE_LAMBDA {
      auto row = rows + axis * size;
      V share = p[axis + 1] * scale;
      row[0] = share * (p[0] + pole);
      for (int i = 1; i < size; ++i) row[i] = i == axis + 1 ? share * p[i] + 1 : share * p[i];
    });
  }

  // Lowers the index of a tangent vector, so that a dot product with the result is the form.
  BT_INLINE void lower(auto v) const {
    for (int i = 0; i < size; ++i) v[i] = with_sign(Self::sign(i), v[i]);
  }

 private:
  BT_INLINE const Self& self() const { return static_cast<const Self&>(*this); }

  template <class S>
  static BT_INLINE S with_sign(int sign, const S& x) {
    return sign < 0 ? -x : x;
  }

  BT_INLINE auto curved_inner(auto p, auto u, auto v) const {
    return with_sign(Self::kCurvature, self().inner(p, u, v));
  }
};

}  // namespace bezier::BT_TARGET
