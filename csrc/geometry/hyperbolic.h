// Hyperbolic space as the hyperboloid in D coordinates, with time first.
//
// Far from the origin the Minkowski product is a small difference of large terms, so lengths are taken from the
// Poincare ball's coordinates p / (1 + p0), and from vectors carried to the origin.
#pragma once

#include "geometry/quadric.h"
#include "math/taylor.h"

namespace bezier::BT_TARGET {

// This is `half_angle` for hyperbolic functions. It halves the angle until the series of atanh is short.
template <class S>
BT_INLINE HalfAngle<S> hyperbolic_half_angle(const S& chord_sq) {
  S whole = sqrt(1 + chord_sq * 0.25), cosh = whole, product(0.5), series(0);
  for (int i = 0; i < 12 && any(value(cosh) > 1.125); ++i) {
    cosh = sqrt(cosh * 0.5 + 0.5);
    product *= cosh;
  }
  S inverse = 1 / (cosh + 1), square = (cosh - 1) * inverse;
  repeat<(S::kOrder < 2)>(S::Plain::kSingle ? 8 : 15, [&](int done) BT_INLINE_LAMBDA {
    series = series * square + 1.0 / ((S::Plain::kSingle ? 15 : 29) - 2 * done);
  });
  return {series * inverse * (1 / product), whole, 1 / whole};
}

// Returns the weights sinh((1 - t) theta) / sinh theta and sinh(t theta) / sinh theta.
template <class S>
BT_OUTLINE EndWeights<S> hyperbolic_weights(const S t, const S chord_sq) {
  HalfAngle<S> phi = hyperbolic_half_angle(chord_sq);
  S square = -(chord_sq * phi.over_sin * phi.over_sin), scale = phi.over_sin * phi.secant, shares[2] = {1 - t, t};
  BT_KEEP_LOOP
  for (int i = 0; i < 2; ++i) shares[i] *= cos_sinc(square * shares[i] * shares[i]).sinc * scale;
  return {shares[0], shares[1]};
}

template <int D>
struct Hyperbolic : Quadric<D, Hyperbolic<D>> {
  using Quadric<D, Hyperbolic>::Quadric;
  using Flat<D>::size;
  static constexpr int kCurvature = -1;
  static constexpr double kDotScale = 0, kInjectivityRadius = INFINITY;
  static constexpr bool kHasTransport = true;

  static BT_INLINE constexpr int sign(int i) { return i == 0 ? -1 : 1; }

  BT_INLINE void to_internal(auto raw, auto point) const {
    point[0] = sqrt(dot(size - 1, raw + 1, raw + 1) + 1);
    copy(size - 1, raw + 1, point + 1);
  }

  BT_INLINE void to_internal_adjoint(auto raw, auto point, auto gradient) const {
    auto by_time = gradient[0] * (1 / point[0]);
    clear(1, raw);
    for (int i = 1; i < size; ++i) raw[i] = gradient[i] + by_time * point[i];
  }

  // A normal part that is mere rounding error is left alone, since removing it would cost the radial part its digits.
  BT_INLINE void tangent_to_internal(auto p, auto raw, auto tangent) const {
    using V = typename Element<decltype(p)>::Plain;
    auto normal = -this->radial(p, raw);
    V terms = sum_of(size, [&](int i) BT_INLINE_LAMBDA { return abs(value(p[i]) * value(raw[i])); });
    normal -= select(abs(value(normal)) <= terms * (8 * V::kEpsilon), value(normal), V(0));
    for (int i = 1; i < size; ++i) tangent[i] = raw[i] + normal * p[i];
    tangent[0] = dot(size - 1, p + 1, tangent + 1) * (1 / p[0]);
  }

  // The normal part of the second derivative is known, and need not be found by the Minkowski product.
  BT_INLINE void to_motion(int order, auto jet) const {
    for (int k = 1; k <= order; ++k) {
      auto vector = jet + k * size;
      auto square = k == 2 ? inner(jet, jet + size, jet + size) : 0;
      for (int i = 1; i < size; ++i) vector[i] -= square * jet[i];
      vector[0] = dot(size - 1, jet + 1, vector + 1) / jet[0];
    }
  }

  BT_INLINE auto inner(auto p, auto u, auto v) const {
    auto scale = 1 / (1 + p[0]), of_u = u[0] * scale, of_v = v[0] * scale;
    return sum([&](int i) BT_INLINE_LAMBDA { return (u[i] - of_u * p[i]) * (v[i] - of_v * p[i]); });
  }

  BT_INLINE void gradient(auto p, auto raw, auto out) const {
    auto share = raw[0] + dot(size - 1, raw + 1, p + 1) * (1 / (1 + p[0]));
    for (int i = 1; i < size; ++i) out[i] = raw[i] + share * p[i];
    from_origin(p, out);
  }

  BT_INLINE auto versine(auto p, auto q) const {
    auto of_p = 1 + p[0], of_q = 1 + q[0];
    return squares([&](int i) BT_INLINE_LAMBDA { return of_p * q[i] - of_q * p[i]; }) * (-0.5 / (of_p * of_q));
  }

  BT_INLINE auto chord2(auto p, auto q) const {
    auto is_p_nearer = value(p[0]) < value(q[0]);
    auto near = 1 + select(is_p_nearer, p[0], q[0]), far = 1 + select(is_p_nearer, q[0], p[0]);
    auto share = time_difference(p, q) * (1 / near);
    auto across = [&](int i) BT_INLINE_LAMBDA { return q[i] - p[i] - share * select(is_p_nearer, p[i], q[i]); };
    return squares(across) * near * (1 / far);
  }

  BT_INLINE auto dist2(auto p, auto q) const {
    auto chord_sq = chord2(p, q), over_sinh = hyperbolic_half_angle(chord_sq).over_sin;
    return chord_sq * over_sinh * over_sinh;
  }

  BT_INLINE void log(auto p, auto q, auto out) const {
    auto chord_sq = chord2(p, q), time = time_difference(p, q), half = chord_sq * 0.5;
    auto phi = hyperbolic_half_angle(chord_sq);
    for (int i = 0; i < size; ++i) out[i] = ((i == 0 ? time : q[i] - p[i]) - half * p[i]) * (phi.over_sin * phi.secant);
  }

  // `out` may be `step`.
  BT_INLINE void exp(auto p, auto step, auto out) const {
    to_origin(p, step);
    Arc<Element<decltype(p)>> arc(-dot(size - 1, step + 1, step + 1));
    from_origin(p, step);
    for (int i = 1; i < size; ++i) out[i] = p[i] + (arc.sinc * step[i] - arc.versine * arc.square * p[i]);
    to_internal(out, out);
  }

  // Transports v from p to q, in place. It goes by way of the origin, and corrects for that detour with a rotation by
  // the area of the triangle between p, q and the origin.
  BT_INLINE void transport(auto p, auto q, auto v) const {
    using S = Element<decltype(p)>;
    S of_p = 1 / (1 + p[0]), of_q = 1 / (1 + q[0]);
    auto start = [&](int i) BT_INLINE_LAMBDA { return p[i] * of_p; };
    auto side = [&](int i) BT_INLINE_LAMBDA { return q[i] * of_q - start(i); };
    auto product = [&](auto a, auto b) BT_INLINE_LAMBDA { return sum([&](int i) { return a(i) * b(i); }); };
    auto vector = [&](int i) BT_INLINE_LAMBDA { return v[i]; };
    to_origin(p, v);
    S cos = 2 * of_p - product(start, side), on_start = product(start, vector), on_side = product(side, vector);
    auto half = [&](int i) BT_INLINE_LAMBDA { return cos * v[i] + on_side * start(i) - on_start * side(i); };
    S scale = 1 / ((2 + chord2(p, q) * 0.5) * of_p * of_q);
    S by_start = product(side, half) * scale, by_side = product(start, half) * scale;
    for (int i = 1; i < size; ++i) v[i] += by_start * start(i) - by_side * side(i);
    from_origin(q, v);
  }

  template <class S>
  BT_INLINE void long_geodesic(const Blend<S>& blend, auto p, auto q, auto out) const {
    this->mix(hyperbolic_weights(blend.t, chord2(p, q)), p, q, out);
  }

  template <class S>
  BT_INLINE void long_geodesic_adjoint(const Blend<S>& blend, auto p, auto q, auto gradient, auto to_q) const {
    EndWeights<S> weights, slopes;
    long_slopes(blend, p, q, weights, slopes);
    this->mix_adjoint(weights, slopes, p, q, gradient, to_q, false);
  }

  // The weights below need no half angle in advance.
  BT_INLINE auto half_angle_of(auto p, auto) const { return HalfAngle<Element<decltype(p)>>{}; }

  template <class V>
  BT_INLINE void long_weights(const Blend<V>& blend, const HalfAngle<V>&, auto p, auto q, auto out,
                              EndWeights<V>& weights, EndWeights<V>& slopes) const {
    long_slopes(blend, p, q, weights, slopes);
    this->mix(weights, p, q, out);
  }

 private:
  template <class S>
  BT_INLINE void long_slopes(const Blend<S>& blend, auto p, auto q, EndWeights<S>& weights,
                             EndWeights<S>& slopes) const {
    EndWeights<Dual<S>> both = hyperbolic_weights(Dual<S>(blend.t), Dual<S>(chord2(p, q), S(-2)));
    weights = {both.p[0], both.q[0]}, slopes = {both.p[1], both.q[1]};
  }

  // Returns q[0] - p[0]. It is computed from the difference in space, which is exact for close points.
  BT_INLINE auto time_difference(auto p, auto q) const {
    return sum([&](int i) BT_INLINE_LAMBDA { return (q[i] - p[i]) * (q[i] + p[i]); }) * (1 / (p[0] + q[0]));
  }

  // These two transport a vector between p and the origin, in place. At the origin its time coordinate is not used.
  BT_INLINE void to_origin(auto p, auto v) const {
    auto share = v[0] * (1 / (1 + p[0]));
    for (int i = 1; i < size; ++i) v[i] -= share * p[i];
  }

  BT_INLINE void from_origin(auto p, auto v) const {
    v[0] = dot(size - 1, p + 1, v + 1);
    auto share = v[0] * (1 / (1 + p[0]));
    for (int i = 1; i < size; ++i) v[i] += share * p[i];
  }

  // Sums term(i) over the coordinates of space.
  BT_INLINE auto sum(auto term) const {
    return sum_of(size - 1, [&](int i) BT_INLINE_LAMBDA { return term(i + 1); });
  }

  BT_INLINE auto squares(auto entry) const {
    return sum([&](int i) BT_INLINE_LAMBDA { return entry(i) * entry(i); });
  }
};

template <int D>
struct AnySize<Hyperbolic<D>> {
  using Type = Hyperbolic<0>;
};

}  // namespace bezier::BT_TARGET
