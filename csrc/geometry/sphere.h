// The unit sphere in D coordinates.
#pragma once

#include "geometry/quadric.h"
#include "math/matrix.h"
#include "math/taylor.h"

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

// These two give the weights of q + p and of q - p in a geodesic's point and in the logarithm.
template <class S>
struct GeodesicWeights {
  S t;

  BT_INLINE Weights<S> operator()(const S& chord, const S& span) const { return Blend<S>(t).wide(chord, span); }
};

struct LogWeights {
  template <class S>
  BT_INLINE Weights<S> operator()(const S& chord, const S& span) const {
    return log_weights(chord, span);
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

  BT_INLINE void enter(auto raw, auto point) const {
    auto scale = inverse_root(team.sum(dot(size, raw, raw)));
    for (int i = 0; i < size; ++i) point[i] = raw[i] * scale;
  }

  BT_INLINE void enter_adjoint(auto raw, auto point, auto gradient) const {
    auto scale = 1 / team.sum(dot(size, raw, point)), radial = team.sum(dot(size, gradient, point));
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
    return team.sum(sum);
  }

  BT_INLINE auto span(auto p, auto q) const {
    auto sum = (q[0] + p[0]) * (q[0] + p[0]);
    for (int i = 1; i < size; ++i) sum += (q[i] + p[i]) * (q[i] + p[i]);
    return team.sum(sum);
  }

  BT_INLINE auto dist2(auto p, auto q) const { return squared_angle(chord(p, q), span(p, q)); }

  static constexpr bool kHasDistanceAdjoint = true;
  template <bool kBoth, class V>
  BT_INLINE void dist2_adjoint(auto p, auto q, V seed, auto to_p, auto to_q) const {
    Weights<V> slopes = angle_slopes(chord(p, q), span(p, q), seed);
    for (int i = 0; i < size; ++i) {
      V by_sum = slopes.sum * (q[i] + p[i]), by_difference = slopes.difference * (q[i] - p[i]);
      to_p[i] = by_sum - by_difference;
      if constexpr (kBoth) to_q[i] = by_sum + by_difference;
    }
  }

  template <bool kMayOppose = true>
  BT_INLINE void log(auto p, auto q, auto out) const {
    auto along = chord(p, q);
    if constexpr (kMayOppose) {
      if (any(value(along) > 2)) return combine_wide(p, q, out, LogWeights());
    }
    combine(log_weights(along, span(p, q)), p, q, out);
  }

  template <bool kMayOppose = true, class S>
  BT_INLINE void wide_geodesic(const Blend<S>& blend, auto p, auto q, auto out) const {
    S across = span(p, q);
    if constexpr (kMayOppose) {
      if (__builtin_expect(any(value(across) < 1e-2), 0)) return combine_wide(p, q, out, GeodesicWeights<S>{blend.t});
    }
    combine(blend.wide(chord(p, q), across), p, q, out);
  }

  template <class S>
  BT_INLINE void wide_adjoint(const Blend<S>& blend, auto p, auto q, auto gradient, auto to_q) const {
    S along = chord(p, q), across = at_least(span(p, q), kOpposed<typename S::Plain>);
    Weights<Dual<S>> weights = blend.wide(Dual<S>(along, S(1)), Dual<S>(across, S(-1)));
    S on_p = dot(size, gradient, p), on_q = dot(size, gradient, q);
    S by_chord = 0.5 * ((on_q + on_p) * weights.sum[1] + (on_q - on_p) * weights.difference[1]);
    // On the sphere the chord's change is minus the span's. This mix of the two has no radial part to cancel.
    S on_difference = by_chord * across, on_sum = by_chord * along;
    for (int i = 0; i < size; ++i) {
      S to_sum = weights.sum[0] * gradient[i] - on_sum * (q[i] + p[i]);
      S to_difference = weights.difference[0] * gradient[i] + on_difference * (q[i] - p[i]);
      to_q[i] += to_sum + to_difference;
      gradient[i] = to_sum - to_difference;
    }
  }

  BT_INLINE auto half_angle_of(auto p, auto q) const {
    return half_angle(chord(p, q), at_least(span(p, q), kOpposed<Element<decltype(p)>>));
  }

  template <bool kMayOppose = true, class V>
  BT_INLINE void wide_weigh(const Blend<V>& blend, const HalfAngle<V>& angle, auto p, auto q, auto out,
                            Ends<V>& weights, Ends<V>& slopes) const {
    V along = chord(p, q), across = 4 * angle.cos * angle.cos;
    Weights<V> own = slerp_weights(blend.s, angle, along);
    // The second slope is mostly rounding error on a short leg, but there its share of a gradient is as small.
    V floored = at_least(along, 64 * V::Plain::kEpsilon), inverse = 1 / (floored * across);
    V sum_slope = (own.sum - blend.s * own.difference) * floored * inverse;
    V difference_slope = (blend.s * own.sum - own.difference) * across * inverse;
    weights = {own.sum - own.difference, own.sum + own.difference};
    slopes = {sum_slope - difference_slope, sum_slope + difference_slope};
    if constexpr (kMayOppose) {
      if (__builtin_expect(any(value(across) < 1e-6), 0)) return combine_wide(p, q, out, GeodesicWeights<V>{blend.t});
    }
    combine(own, p, q, out);
  }

 private:
  template <int>
  friend struct Sphere;

  // Points whose span is below this are antipodes up to rounding.
  template <class V>
  static constexpr double kOpposed = 16 * V::Plain::kEpsilon * V::Plain::kEpsilon;

  template <class S>
  BT_INLINE void combine(const Weights<S>& weights, auto p, auto q, auto out) const {
    for (int i = 0; i < size; ++i) out[i] = weights.sum * (q[i] + p[i]) + weights.difference * (q[i] - p[i]);
  }

  BT_INLINE void combine_wide(auto p, auto q, auto out, auto weigh) const {
    if constexpr (D > 0) {
      using Point = Vector<Element<decltype(out)>, D>;
      combine_copies(Point::load(p), Point::load(q), weigh).store(out);
    } else {
      combine_near_antipodes(p, q, out, weigh);
    }
  }

  // By value, so that the call pins nothing of the caller's to memory.
  template <class Point>
  static BT_OUTLINE Point combine_copies(Point from, Point to, auto weigh) {
    // On the CPU all sizes share this long code.
    Sphere<kIsGrid ? D : 0>(D).combine_near_antipodes(from.at + 0, to.at + 0, from.at + 0, weigh);
    return from;
  }

  // Near antipodes p + q is mostly rounding error, so it is made orthogonal to q - p again. At antipodes it is
  // replaced by the direction of the first coordinate axis on which p is smallest.
  BT_OUTLINE void combine_near_antipodes(auto p, auto q, auto out, auto weigh) const {
    using S = Element<decltype(out)>;
    using V = typename S::Plain;
    S along = chord(p, q), overlap(0), across(0);
    int count = size;
    V smallest = INFINITY, axis = 0;
    BT_KEEP_LOOP
    for (int i = 0; i < count; ++i) {
      overlap += (q[i] + p[i]) * (q[i] - p[i]);
      axis = select(abs(value(p[i])) < smallest, V(i), axis);
      smallest = min(smallest, abs(value(p[i])));
    }
    auto is_wide = value(along) > 2;
    S inverse = 1 / select(is_wide, along, S(1)), skew = select(is_wide, overlap * inverse, S(0)), on_axis(0);
    auto indicator = [&](int i) { return select(abs(axis - i) < 0.5, V(1), V(0)); };
    auto sum = [&](int i) { return q[i] + p[i] - skew * (q[i] - p[i]); };
    BT_KEEP_LOOP
    for (int i = 0; i < count; ++i) {
      across += sum(i) * sum(i);
      on_axis += indicator(i) * (q[i] - p[i]);
    }
    const V least = kOpposed<V>;
    auto opposed = value(across) < least;
    Weights<S> weights = weigh(along, select(opposed, S(least), across));
    S scale = sqrt(least / select(opposed, 1 - on_axis * on_axis * inverse, S(1)));
    BT_KEEP_LOOP
    for (int i = 0; i < count; ++i) {
      S sideways = (indicator(i) - on_axis * inverse * (q[i] - p[i])) * scale;
      out[i] = weights.sum * select(opposed, sideways, sum(i)) + weights.difference * (q[i] - p[i]);
    }
  }
};

template <int D>
struct AnySize<Sphere<D>> {
  using Type = Sphere<0>;
};

}  // namespace bezier::BT_TARGET
