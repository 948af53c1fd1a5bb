// The unit sphere in D coordinates.
#pragma once

#include "geometry/quadric.h"
#include "math/dual.h"
#include "math/matrix.h"

namespace bezier::BT_TARGET {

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
struct Sphere : Quadric<D, Sphere<D>> {
  using Quadric<D, Sphere>::Quadric;
  using Flat<D>::size;
  static constexpr int kCurvature = 1;

  static BT_INLINE constexpr int sign(int) { return 1; }

  BT_INLINE void enter(auto raw, auto point) const {
    auto scale = inverse_root(dot(size, raw, raw));
    for (int i = 0; i < size; ++i) point[i] = raw[i] * scale;
  }

  // Also right for a point that `align` has negated.
  BT_INLINE void enter_adjoint(auto raw, auto point, auto gradient) const {
    auto scale = 1 / dot(size, raw, point), radial = dot(size, gradient, point);
    for (int i = 0; i < size; ++i) raw[i] = (gradient[i] - radial * point[i]) * scale;
  }

  BT_INLINE auto inner(auto, auto u, auto v) const { return dot(size, u, v); }

  BT_INLINE auto versine(auto p, auto q) const {
    auto rest = 1 - p[0] * q[0];
    for (int i = 1; i < size; ++i) rest -= p[i] * q[i];
    return rest;
  }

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

  template <class V>
  BT_INLINE HalfAngle<V> half_angle_of(const V& chord, auto p, auto q) const {
    return half_angle(chord, max(span(p, q), V(V::kEpsilon)));
  }

  template <bool kMayOppose = true, class S>
  BT_INLINE void wide_geodesic(const Blend<S>& blend, auto p, auto q, auto out) const {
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
  BT_INLINE void wide_adjoint(const Blend<V>& blend, auto p, auto q, auto gradient, auto to_q) const {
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
