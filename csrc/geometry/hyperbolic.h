// Hyperbolic space as the hyperboloid in D coordinates, with time first.
//
// Far from the origin the Minkowski product is a small difference of large terms, so lengths are taken from the
// Poincare ball's coordinates p / (1 + p0), and from vectors carried to the origin.
#pragma once

#include "geometry/quadric.h"
#include "math/dual.h"

namespace bezier::BT_TARGET {

template <int D>
struct Hyperbolic : Quadric<D, Hyperbolic<D>> {
  using Quadric<D, Hyperbolic>::Quadric;
  using Flat<D>::size;
  static constexpr int kCurvature = -1;

  static BT_INLINE constexpr int sign(int i) { return i == 0 ? -1 : 1; }

  BT_INLINE void enter(auto raw, auto point) const {
    point[0] = sqrt(dot(size - 1, raw + 1, raw + 1) + 1);
    copy(size - 1, raw + 1, point + 1);
  }

  BT_INLINE void enter_adjoint(auto raw, auto point, auto gradient) const {
    auto by_time = gradient[0] * (1 / point[0]);
    clear(1, raw);
    for (int i = 1; i < size; ++i) raw[i] = gradient[i] + by_time * point[i];
  }

  BT_INLINE auto inner(auto p, auto u, auto v) const {
    auto scale = 1 / (1 + p[0]), of_u = u[0] * scale, of_v = v[0] * scale;
    return sum([&](int i) BT_INLINE_LAMBDA { return (u[i] - of_u * p[i]) * (v[i] - of_v * p[i]); });
  }

  BT_INLINE auto versine(auto p, auto q) const {
    auto of_p = 1 + p[0], of_q = 1 + q[0];
    return squares([&](int i) BT_INLINE_LAMBDA { return of_p * q[i] - of_q * p[i]; }) * (-0.5 / (of_p * of_q));
  }

  // The difference in time follows from that in space, which is exact for close points.
  BT_INLINE auto chord(auto p, auto q) const {
    auto is_p_nearer = value(p[0]) < value(q[0]);
    auto near = 1 + select(is_p_nearer, p[0], q[0]), far = 1 + select(is_p_nearer, q[0], p[0]);
    auto share = sum([&](int i) BT_INLINE_LAMBDA { return (q[i] - p[i]) * (q[i] + p[i]); });
    share *= 1 / ((p[0] + q[0]) * near);
    auto across = [&](int i) BT_INLINE_LAMBDA { return q[i] - p[i] - share * select(is_p_nearer, p[i], q[i]); };
    return squares(across) * near * (1 / far);
  }

  // Halves the angle until the series of atanh is short.
  template <class S>
  static BT_INLINE HalfAngle<S> half_angle_of(const S& chord, auto, auto) {
    S cosh = sqrt(1 + chord * 0.25), secant = 1 / cosh, product(0.5);
    for (int i = 0; i < 12 && any(value(cosh) > 1.125); ++i) {
      cosh = sqrt(cosh * 0.5 + 0.5);
      product *= cosh;
    }
    S inverse = 1 / (cosh + 1), square = (cosh - 1) * inverse, series(0);
    for (int n = S::Plain::kSingle ? 6 : 13; n >= 0; --n) series = series * square + 1.0 / (2 * n + 1);
    return {series * inverse * (1 / product), secant};
  }

  template <class S>
  BT_INLINE void wide_geodesic(const Blend<S>& blend, auto p, auto q, auto out) const {
    this->mix(weights(blend.t, chord(p, q)), p, q, out);
  }

  template <class S>
  BT_INLINE void wide_adjoint(const Blend<S>& blend, auto p, auto q, auto gradient, auto to_q) const {
    Ends<Dual<S>> both = weights(Dual<S>(blend.t), Dual<S>(chord(p, q), S(-2)));
    Ends<S> values{both.p.primal, both.q.primal}, slopes{both.p.tangent, both.q.tangent};
    this->mix_adjoint(values, slopes, p, q, gradient, to_q, false);
  }

 private:
  // sinh((1 - t) theta) / sinh theta and sinh(t theta) / sinh theta
  template <class S>
  static BT_OUTLINE Ends<S> weights(const S t, const S chord) {
    HalfAngle<S> phi = half_angle_of(chord, nullptr, nullptr);
    S square = -(chord * phi.over_sin * phi.over_sin), scale = phi.over_sin * phi.secant, rest = 1 - t;
    return {cos_sinc(square * rest * rest).sinc * rest * scale, cos_sinc(square * t * t).sinc * t * scale};
  }

  // Over the coordinates of space.
  BT_INLINE auto sum(auto term) const {
    auto total = term(1);
    for (int i = 2; i < size; ++i) total += term(i);
    return total;
  }

  BT_INLINE auto squares(auto entry) const {
    return sum([&](int i) BT_INLINE_LAMBDA { return entry(i) * entry(i); });
  }
};

}  // namespace bezier::BT_TARGET
