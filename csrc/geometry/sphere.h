// The unit sphere in D coordinates.
#pragma once

#include "geometry/quadric.h"
#include "math/matrix.h"
#include "math/taylor.h"

namespace bezier::BT_TARGET {

// Returns 1 / sqrt(square). Points are mostly on the sphere already, and then a series spares the slow division.
template <class S>
BT_INLINE S inverse_root(const S& square) {
  if constexpr (kIsPlain<S>) {
    S excess = square - 1;
    if (!any(!(abs(excess) < (S::kSingle ? 1e-3 : 1e-6)))) return (excess * 0.375 - 0.5) * excess + 1;
  }
  return 1 / sqrt(square);
}

// These two give the weights of q + p and of q - p in a geodesic's point and in the logarithm.
template <class S>
struct GeodesicWeights {
  S t;

  BT_INLINE Weights<S> operator()(const S& chord_sq, const S& sum_sq) const {
    return Blend<S>(t).trigonometric_weights(chord_sq, sum_sq);
  }
};

struct LogWeights {
  template <class S>
  BT_INLINE Weights<S> operator()(const S& chord_sq, const S& sum_sq) const {
    return log_weights(chord_sq, sum_sq);
  }
};

template <int D>
struct Sphere : Quadric<D, Sphere<D>> {
  using Quadric<D, Sphere>::Quadric;
  using Flat<D>::size;
  using Flat<D>::team;
  static constexpr int kCurvature = 1;
  static constexpr double kInjectivityRadius = 3.141592653589793;

  static BT_INLINE constexpr int sign(int) { return 1; }

  BT_INLINE void to_internal(auto raw, auto point) const {
    auto scale = inverse_root(team.sum(dot(size, raw, raw)));
    for (int i = 0; i < size; ++i) point[i] = raw[i] * scale;
  }

  BT_INLINE void to_internal_adjoint(auto raw, auto point, auto gradient) const {
    auto scale = 1 / team.sum(dot(size, raw, point)), radial = team.sum(dot(size, gradient, point));
    for (int i = 0; i < size; ++i) raw[i] = (gradient[i] - radial * point[i]) * scale;
  }

  BT_INLINE auto inner(auto, auto u, auto v) const { return dot(size, u, v); }

  BT_INLINE auto versine(auto p, auto q) const {
    auto rest = 1 - p[0] * q[0];
    for (int i = 1; i < size; ++i) rest -= p[i] * q[i];
    return rest;
  }

  BT_INLINE auto chord2(auto p, auto q) const {
    auto sum = (q[0] - p[0]) * (q[0] - p[0]);
    for (int i = 1; i < size; ++i) sum += (q[i] - p[i]) * (q[i] - p[i]);
    return team.sum(sum);
  }

  BT_INLINE auto sum2(auto p, auto q) const {
    auto sum = (q[0] + p[0]) * (q[0] + p[0]);
    for (int i = 1; i < size; ++i) sum += (q[i] + p[i]) * (q[i] + p[i]);
    return team.sum(sum);
  }

  BT_INLINE auto dist2(auto p, auto q) const { return squared_angle(chord2(p, q), sum2(p, q)); }

  static constexpr bool kHasDistanceAdjoint = true;
  template <bool kBoth, class V>
  BT_INLINE void dist2_adjoint(auto p, auto q, V seed, auto to_p, auto to_q) const {
    Weights<V> slopes = angle_slopes(chord2(p, q), sum2(p, q), seed);
    for (int i = 0; i < size; ++i) {
      V by_sum = slopes.sum * (q[i] + p[i]), by_difference = slopes.difference * (q[i] - p[i]);
      to_p[i] = by_sum - by_difference;
      if constexpr (kBoth) to_q[i] = by_sum + by_difference;
    }
  }

  template <bool kMayBeAntipodal = true>
  BT_INLINE void log(auto p, auto q, auto out) const {
    auto chord_sq = chord2(p, q);
    if constexpr (kMayBeAntipodal) {
      if (any(value(chord_sq) > 2)) return combine_obtuse(p, q, out, LogWeights());
    }
    combine(log_weights(chord_sq, sum2(p, q)), p, q, out);
  }

  template <bool kMayBeAntipodal = true, class S>
  BT_INLINE void long_geodesic(const Blend<S>& blend, auto p, auto q, auto out) const {
    S sum_sq = sum2(p, q);
    if constexpr (kMayBeAntipodal) {
      if (__builtin_expect(any(value(sum_sq) < 1e-2), 0)) return combine_obtuse(p, q, out, GeodesicWeights<S>{blend.t});
    }
    combine(blend.trigonometric_weights(chord2(p, q), sum_sq), p, q, out);
  }

  template <class S>
  BT_INLINE void long_geodesic_adjoint(const Blend<S>& blend, auto p, auto q, auto gradient, auto to_q) const {
    S chord_sq = chord2(p, q), sum_sq = at_least(sum2(p, q), kAntipodalSum<typename S::Plain>);
    Weights<Dual<S>> weights = blend.trigonometric_weights(Dual<S>(chord_sq, S(1)), Dual<S>(sum_sq, S(-1)));
    S on_p = dot(size, gradient, p), on_q = dot(size, gradient, q);
    S by_chord = 0.5 * ((on_q + on_p) * weights.sum[1] + (on_q - on_p) * weights.difference[1]);
    // On the sphere |q - p|^2 and |q + p|^2 change by opposite amounts. This mix of their gradients has no radial part
    // that would have to cancel.
    S on_difference = by_chord * sum_sq, on_sum = by_chord * chord_sq;
    for (int i = 0; i < size; ++i) {
      S to_sum = weights.sum[0] * gradient[i] - on_sum * (q[i] + p[i]);
      S to_difference = weights.difference[0] * gradient[i] + on_difference * (q[i] - p[i]);
      to_q[i] += to_sum + to_difference;
      gradient[i] = to_sum - to_difference;
    }
  }

  BT_INLINE auto half_angle_of(auto p, auto q) const {
    return half_angle(chord2(p, q), at_least(sum2(p, q), kAntipodalSum<Element<decltype(p)>>));
  }

  template <bool kMayBeAntipodal = true, class V>
  BT_INLINE void long_weights(const Blend<V>& blend, const HalfAngle<V>& angle, auto p, auto q, auto out,
                              EndWeights<V>& weights, EndWeights<V>& slopes) const {
    V chord_sq = chord2(p, q), sum_sq = 4 * angle.cos * angle.cos;
    Weights<V> own = slerp_weights(blend.s, angle, chord_sq);
    // The second slope is mostly rounding error on a short leg, but there its share of a gradient is as small.
    V floored = at_least(chord_sq, 64 * V::Plain::kEpsilon), inverse = 1 / (floored * sum_sq);
    V sum_slope = (own.sum - blend.s * own.difference) * floored * inverse;
    V difference_slope = (blend.s * own.sum - own.difference) * sum_sq * inverse;
    weights = {own.sum - own.difference, own.sum + own.difference};
    slopes = {sum_slope - difference_slope, sum_slope + difference_slope};
    if constexpr (kMayBeAntipodal) {
      if (__builtin_expect(any(value(sum_sq) < 1e-6), 0)) return combine_obtuse(p, q, out, GeodesicWeights<V>{blend.t});
    }
    combine(own, p, q, out);
  }

 private:
  template <int>
  friend struct Sphere;

  // Points for which |q + p|^2 is below this are antipodes up to rounding.
  template <class V>
  static constexpr double kAntipodalSum = 16 * V::Plain::kEpsilon * V::Plain::kEpsilon;

  template <class S>
  BT_INLINE void combine(const Weights<S>& weights, auto p, auto q, auto out) const {
    for (int i = 0; i < size; ++i) out[i] = weights.sum * (q[i] + p[i]) + weights.difference * (q[i] - p[i]);
  }

  BT_INLINE void combine_obtuse(auto p, auto q, auto out, auto weights_of) const {
    if constexpr (D > 0) {
      using Point = Vector<Element<decltype(out)>, D>;
      combine_copies(Point::load(p), Point::load(q), weights_of).store(out);
    } else {
      combine_near_antipodes(p, q, out, weights_of);
    }
  }

  // The points are passed by value, so that this rare call does not force the caller's arrays out of registers.
  template <class Point>
  static BT_OUTLINE Point combine_copies(Point from, Point to, auto weights_of) {
    // On the CPU all sizes share this long code.
    Sphere<kIsCuda ? D : 0>(D).combine_near_antipodes(from.at + 0, to.at + 0, from.at + 0, weights_of);
    return from;
  }

  // Near antipodes p + q is mostly rounding error, so it is made orthogonal to q - p again. At antipodes it is
  // replaced by the direction of the first coordinate axis on which p is smallest.
  BT_OUTLINE void combine_near_antipodes(auto p, auto q, auto out, auto weights_of) const {
    using S = Element<decltype(out)>;
    using V = typename S::Plain;
    S chord_sq = chord2(p, q), overlap(0), sum_sq(0);
    int count = size;
    V smallest = INFINITY, axis = 0;
    BT_KEEP_LOOP
    for (int i = 0; i < count; ++i) {
      overlap += (q[i] + p[i]) * (q[i] - p[i]);
      axis = select(abs(value(p[i])) < smallest, V(i), axis);
      smallest = min(smallest, abs(value(p[i])));
    }
    auto is_obtuse = value(chord_sq) > 2;
    S inverse = 1 / select(is_obtuse, chord_sq, S(1)), skew = select(is_obtuse, overlap * inverse, S(0)), on_axis(0);
    auto indicator = [&](int i) { return select(abs(axis - i) < 0.5, V(1), V(0)); };
    auto sum = [&](int i) { return q[i] + p[i] - skew * (q[i] - p[i]); };
    BT_KEEP_LOOP
    for (int i = 0; i < count; ++i) {
      sum_sq += sum(i) * sum(i);
      on_axis += indicator(i) * (q[i] - p[i]);
    }
    const V least = kAntipodalSum<V>;
    auto is_antipodal = value(sum_sq) < least;
    Weights<S> weights = weights_of(chord_sq, select(is_antipodal, S(least), sum_sq));
    S scale = sqrt(least / select(is_antipodal, 1 - on_axis * on_axis * inverse, S(1)));
    BT_KEEP_LOOP
    for (int i = 0; i < count; ++i) {
      S sideways = (indicator(i) - on_axis * inverse * (q[i] - p[i])) * scale;
      out[i] = weights.sum * select(is_antipodal, sideways, sum(i)) + weights.difference * (q[i] - p[i]);
    }
  }
};

template <int D>
struct AnySize<Sphere<D>> {
  using Type = Sphere<0>;
};

}  // namespace bezier::BT_TARGET
