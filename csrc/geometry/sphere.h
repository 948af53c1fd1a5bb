// The unit sphere in D coordinates.
#pragma once

#include "geometry/flat.h"
#include "math/dual.h"
#include "math/matrix.h"

namespace bezier::BT_TARGET {

// 1 - cos theta. Its rounding error is absolute, which is all that the weights' series needs.
template <class P, class Q>
BT_INLINE Element<P> versine(auto size, P p, Q q) {
  Element<P> rest = 1 - p[0] * q[0];
  for (int i = 1; i < size; ++i) rest -= p[i] * q[i];
  return rest;
}

// The adjoint of a leg that Blend::narrow weighed: see Flat::geodesic_adjoint. With `is_first`, it sets `to_q`.
template <class V>
BT_INLINE void spread_short_leg(auto size, const Ends<V>& weights, const Ends<V>& slopes, auto p, auto q, auto gradient,
                                auto to_q, bool is_first) {
  V by_versine = dot(size, gradient, p) * slopes.p + dot(size, gradient, q) * slopes.q;
  for (int i = 0; i < size; ++i) {
    to_q[i] = (is_first ? weights.q * gradient[i] : to_q[i] + weights.q * gradient[i]) - by_versine * p[i];
    gradient[i] = weights.p * gradient[i] - by_versine * q[i];
  }
}

// 1 / sqrt(square). Points are mostly on the sphere already, and then a series spares the slow divider.
template <class S>
BT_INLINE S inverse_root(const S& square) {
  if constexpr (kIsPlain<S>) {
    S excess = square - 1;
    if (!any(!(abs(excess) < (S::kSingle ? 1e-3 : 1e-6)))) return (excess * 0.375 - 0.5) * excess + 1;
  }
  return 1 / sqrt(square);
}

template <int D>
struct Sphere : Flat<D> {
  using Flat<D>::Flat;
  using Flat<D>::size;
  static constexpr bool kHasSeries = D > 0;

  BT_INLINE void enter(auto raw, auto point) const {
    auto scale = inverse_root(dot(size, raw, raw));
    for (int i = 0; i < size; ++i) point[i] = raw[i] * scale;
  }

  // Also right for a point that `align` has negated.
  BT_INLINE void enter_adjoint(auto raw, auto point, auto gradient) const {
    auto scale = 1 / dot(size, raw, point), radial = dot(size, gradient, point);
    for (int i = 0; i < size; ++i) raw[i] = (gradient[i] - radial * point[i]) * scale;
  }

  // Moves q to its representative nearest to p.
  BT_INLINE void align(auto, auto) const {}

  BT_INLINE auto chord(auto p, auto q) const {
    auto sum = (q[0] - p[0]) * (q[0] - p[0]);
    for (int i = 1; i < size; ++i) sum += (q[i] - p[i]) * (q[i] - p[i]);
    return sum;
  }

  BT_INLINE auto span(auto p, auto q) const {
    auto sum = (q[0] + p[0]) * (q[0] + p[0]);
    for (int i = 1; i < size; ++i) sum += (q[i] + p[i]) * (q[i] + p[i]);
    return sum;
  }

  template <bool kMayOppose = true, class S>
  BT_INLINE void geodesic(const Blend<S>& blend, auto p, auto q, auto out) const {
    if (kHasSeries && blend.is_narrow()) {
      S apart = versine(size, p, q);
      Ends<S> ends;
      blend.template narrow<1, false>(&apart, &ends, nullptr);
      for (int i = 0; i < size; ++i) out[i] = ends.p * p[i] + ends.q * q[i];
      return;
    }
    S across = span(p, q);
    if (kMayOppose && __builtin_expect(any(value(across) < 1e-2), 0)) {
      if constexpr (D > 0) {  // copies, so that the call does not pin the originals to memory
        auto from = Vector<S, D>::load(p), to = Vector<S, D>::load(q);
        geodesic_near_antipodes(Blend<S>(blend.t), from.at, to.at, from.at);
        from.store(out);
      } else {
        geodesic_near_antipodes(blend, p, q, out);
      }
      return;
    }
    Weights<S> weights = blend.wide(chord(p, q), across);
    for (int i = 0; i < size; ++i) out[i] = weights.sum * (q[i] + p[i]) + weights.difference * (q[i] - p[i]);
  }

  template <class V>
  BT_INLINE void geodesic_adjoint(const Blend<V>& blend, auto p, auto q, auto gradient, auto to_q) const {
    if (kHasSeries && blend.is_narrow()) {
      V apart = versine(size, p, q);
      Ends<V> ends, slopes;
      blend.template narrow<1, true>(&apart, &ends, &slopes);
      return spread_short_leg(size, ends, slopes, p, q, gradient, to_q, false);
    }
    V along = chord(p, q), across = max(span(p, q), V(kOpposed<V>));
    Weights<Dual<V>> weights = blend.wide(Dual<V>(along, 1), Dual<V>(across, -1));
    V on_p = dot(size, gradient, p), on_q = dot(size, gradient, q);
    V by_chord = 0.5 * ((on_q + on_p) * weights.sum.tangent + (on_q - on_p) * weights.difference.tangent);
    // On the sphere the chord's change is minus the span's. This mix of the two has no radial part to cancel.
    V on_difference = by_chord * across, on_sum = by_chord * along;
    for (int i = 0; i < size; ++i) {
      V to_sum = weights.sum.primal * gradient[i] - on_sum * (q[i] + p[i]);
      V to_difference = weights.difference.primal * gradient[i] + on_difference * (q[i] - p[i]);
      to_q[i] += to_sum + to_difference;
      gradient[i] = to_sum - to_difference;
    }
  }

  // What follows serves Sasaki steps.

  // An upper bound on the operations of one step, and of entering or leaving with a point and three vectors.
  BT_INLINE int64_t tape_size() const { return 64 * int64_t(size) + 512; }

  BT_INLINE void enter_tangent(auto point, auto raw, auto tangent) const {
    auto radial = dot(size, raw, point);
    for (int i = 0; i < size; ++i) tangent[i] = raw[i] - radial * point[i];
  }

  // R(u, v) w
  BT_INLINE void curvature(auto, auto u, auto v, auto w, auto out) const {
    auto on_u = dot(size, v, w), on_v = dot(size, u, w);
    for (int i = 0; i < size; ++i) out[i] = on_u * u[i] - on_v * v[i];
  }

  // The logarithm from (p, u) to (q, z) as it would be without curvature: that of q, and z carried to p, less u.
  BT_INLINE void chart(auto from, auto to, auto out) const {
    auto along = chord(from, to), across = span(from, to), on_sum = 2 * dot(size, to + size, from) * (1 / across);
    auto phi = half_angle(along, across);
    for (int i = 0; i < size; ++i) {
      out[i] = phi.over_sin * phi.secant * (to[i] - from[i] + 0.5 * along * from[i]);
      out[size + i] = to[size + i] - on_sum * (to[i] + from[i]) - from[size + i];
    }
  }

  template <class S>
  struct Arc {
    S sinc, versine, square;  // sin(a) / a, (1 - cos a) / a^2 and a^2

    BT_INLINE explicit Arc(const S& square) : square(square) {
      CosSinc<S> half = cos_sinc(square * 0.25);
      sinc = half.sinc * half.cos;
      versine = half.sinc * half.sinc * 0.5;
    }
  };

  // Moves p along `step`, and with it, in parallel, the three vectors stored behind it.
  BT_INLINE void advance(auto p, auto step) const {
    using S = Element<decltype(p)>;
    Arc<S> arc(dot(size, step, step));
    repeat<(D > 0)>(3, [&](int field) BT_INLINE_LAMBDA {
      auto vector = p + int64_t(field + 1) * size;
      S along = dot(size, vector, step), on_p = along * arc.sinc, on_step = along * arc.versine;
      for (int i = 0; i < size; ++i) vector[i] = vector[i] - on_p * p[i] - on_step * step[i];
    });
    S drop = arc.versine * arc.square;
    for (int i = 0; i < size; ++i) p[i] += arc.sinc * step[i] - drop * p[i];
  }

  // What follows serves least squares.

  static constexpr int kDimension = D - 1;

  // An orthonormal basis of the tangent plane (Duff et al. 2017).
  template <class V>
  BT_INLINE Vector<Vector<V, 3>, 2> frame(const Vector<V, 3>& p) const {
    V sign = select(p[2] < 0, V(-1), V(1)), a = -1 / (sign + p[2]), b = p[0] * p[1] * a;
    return {{{{1 + sign * p[0] * p[0] * a, sign * b, -sign * p[0]}}, {{b, sign + p[1] * p[1] * a, -p[1]}}}};
  }

 private:
  // Points whose span is below this are antipodes up to rounding.
  template <class V>
  static constexpr double kOpposed = 16 * V::kEpsilon * V::kEpsilon;

  // Near antipodes p + q is mostly rounding error, so it is made orthogonal to q - p again. At antipodes it is
  // replaced by the direction of the first coordinate axis on which p is smallest.
  template <class S>
  BT_OUTLINE void geodesic_near_antipodes(const Blend<S>& blend, auto p, auto q, auto out) const {
    using V = typename S::Plain;
    S along = chord(p, q), overlap(0), across(0);
    V smallest = 2, axis = 0;
    for (int i = 0; i < size; ++i) {
      overlap += (q[i] + p[i]) * (q[i] - p[i]);
      axis = select(abs(value(p[i])) < smallest, V(i), axis);
      smallest = min(smallest, abs(value(p[i])));
    }
    auto is_wide = value(along) > 2;
    S inverse = 1 / select(is_wide, along, S(1)), skew = select(is_wide, overlap * inverse, S(0)), on_axis(0);
    auto indicator = [&](int i) { return select(abs(axis - i) < 0.5, V(1), V(0)); };
    auto sum = [&](int i) { return q[i] + p[i] - skew * (q[i] - p[i]); };
    for (int i = 0; i < size; ++i) {
      across += sum(i) * sum(i);
      on_axis += indicator(i) * (q[i] - p[i]);
    }
    auto opposed = value(across) < kOpposed<V>;
    Weights<S> weights = blend.wide(along, select(opposed, S(kOpposed<V>), across));
    S scale = sqrt(kOpposed<V> / select(opposed, 1 - on_axis * on_axis * inverse, S(1)));
    for (int i = 0; i < size; ++i) {
      S sideways = (indicator(i) - on_axis * inverse * (q[i] - p[i])) * scale;
      out[i] = weights.sum * select(opposed, sideways, sum(i)) + weights.difference * (q[i] - p[i]);
    }
  }
};

}  // namespace bezier::BT_TARGET
