// What spaces of constant curvature share. Their points are those with <p, p> = kCurvature, for a diagonal form.
#pragma once

#include "geometry/flat.h"

namespace bezier::BT_TARGET {

// The factors of a turn by the angle a, which is imaginary where the curvature is negative.
template <class S>
struct Arc {
  S sinc, versine, square;  // sin(a) / a, (1 - cos a) / a^2 and a^2

  BT_INLINE explicit Arc(const S& square) : square(square) {
    CosSinc<S> half = cos_sinc(square * 0.25);
    sinc = half.sinc * half.cos;
    versine = half.sinc * half.sinc * 0.5;
  }
};

// Beside `enter` and its adjoint, `dist2` and `log`, Self has:
//   kCurvature, which is 1 or -1, and sign(i), the form's diagonal;
//   inner(p, u, v), the form on tangent vectors at p;
//   chord(p, q) = <q - p, q - p>, and versine(p, q) = kCurvature * chord / 2, whose error may be absolute;
//   wide_geodesic, wide_adjoint, and wide_weigh from half_angle_of, for legs that are too long for the series;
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
      if (blend.is_narrow()) return series_geodesic(blend, p, q, out);
    }
    self().wide_geodesic(blend, p, q, out);
  }

  template <class S>
  BT_INLINE void geodesic_adjoint(const Blend<S>& blend, auto p, auto q, auto gradient, auto to_q) const {
    if constexpr (Blend<S>::kHasSeries) {
      if (blend.is_narrow()) return series_adjoint(blend, p, q, gradient, to_q);
    }
    self().wide_adjoint(blend, p, q, gradient, to_q);
  }

  template <class S>
  BT_INLINE void series_geodesic(const Blend<S>& blend, auto p, auto q, auto out) const {
    S versine = self().versine(p, q);
    Ends<S> weights;
    blend.series.template sum<1, false>(&versine, &weights, nullptr);
    mix(weights, p, q, out);
  }

  template <class S>
  BT_INLINE void series_adjoint(const Blend<S>& blend, auto p, auto q, auto gradient, auto to_q) const {
    S versine = self().versine(p, q);
    Ends<S> weights, slopes;
    blend.series.template sum<1, true>(&versine, &weights, &slopes);
    mix_adjoint(weights, slopes, p, q, gradient, to_q, false);
  }

  template <class S>
  BT_INLINE void mix(const Ends<S>& weights, auto p, auto q, auto out) const {
    for (int i = 0; i < size; ++i) out[i] = weights.p * p[i] + weights.q * q[i];
  }

  // See Flat::geodesic_adjoint. The slopes are the weights' in the versine. With `is_first`, it sets `to_q`.
  template <class S>
  BT_INLINE void mix_adjoint(const Ends<S>& weights, const Ends<S>& slopes, auto p, auto q, auto gradient, auto to_q,
                             bool is_first) const {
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
    for (int k = 1; k <= order; ++k) self().enter_tangent(jet, jet + k * size, jet + k * size);
  }

  // The velocity is tangent already, but for rounding.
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

  // How much of p there is in any vector v.
  BT_INLINE auto radial(auto p, auto v) const {
    auto sum = with_sign(Self::sign(0), v[0]) * p[0];
    for (int i = 1; i < size; ++i) sum += with_sign(Self::sign(i), v[i]) * p[i];
    return with_sign(Self::kCurvature, team.sum(sum));
  }

  BT_INLINE void enter_tangent(auto point, auto raw, auto tangent) const {
    auto share = radial(point, raw);
    for (int i = 0; i < size; ++i) tangent[i] = raw[i] - share * point[i];
  }

  // R(u, v) w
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

  // What follows serves fits.

  BT_INLINE auto dimension() const { return count_of<(D > 0 ? D - 1 : 0)>(size - 1); }

  // A narrow geodesic's point, with what `mix_adjoint` needs of it.
  template <class V>
  BT_INLINE void weigh(const Blend<V>& blend, auto p, auto q, auto out, Ends<V>& weights, Ends<V>& slopes) const {
    V apart = self().versine(p, q);
    blend.series.template sum<1, true>(&apart, &weights, &slopes);
    mix(weights, p, q, out);
  }

  // The Hessian of half the squared distance, across the geodesic.
  template <class V>
  static BT_INLINE V stiffness(V dist2) {
    CosSinc<V> angle = cos_sinc(with_sign(Self::kCurvature, dist2));
    return angle.cos / angle.sinc;
  }

  // An orthonormal basis of the tangent space, as rows: the last axes, carried from the nearer pole of the first.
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

  // Turns a tangent vector into the covector that takes the form with it.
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
