// The weights of spherical interpolation between unit vectors p and q that are 2 phi apart:
//   geodesic(t) = cos(s phi) / (2 cos phi) * (p + q) + sin(s phi) / (2 sin phi) * (q - p),  with s = 2 t - 1.
// Unlike the textbook form, this stays well conditioned from coincident points up to antipodes.
#pragma once

#include "math/series.h"
#include "math/slerp_series.h"

namespace bezier::BT_TARGET {

// The factors on q + p and on q - p in a combination of p and q.
template <class S>
struct Weights {
  S sum, difference;
};

template <class S>
struct HalfAngle {
  S over_sin, cos, secant;  // phi / sin phi, cos phi and its reciprocal
};

// Here and below, chord_sq is |q - p|^2 and sum_sq is |q + p|^2.
template <class S>
BT_INLINE HalfAngle<S> half_angle(const S& chord_sq, const S& sum_sq) {
  S twice_cos = sqrt(sum_sq), shifted = twice_cos + 2;
  S both = 1 / (twice_cos * shifted), inverse = both * twice_cos;  // one division serves two
  return {4 * inverse * any_atan_ratio(chord_sq * inverse * inverse), 0.5 * twice_cos, 2 * both * shifted};
}

template <class S>
BT_INLINE S squared_angle(const S& chord_sq, const S& sum_sq) {
  S inverse = 1 / (sqrt(at_least(sum_sq, S::Plain::kEpsilon * S::Plain::kEpsilon)) + 2);
  S square = chord_sq * inverse * inverse, ratio = any_atan_ratio(square);  // of tan(phi / 2)
  return 16 * square * ratio * ratio;
}

// Returns `seed` times the gradients of squared_angle in q + p and in q - p, as multiples of those vectors.
template <class V>
BT_INLINE Weights<V> angle_slopes(V chord_sq, V sum_sq, V seed) {
  V twice_cos = sqrt(at_least(sum_sq, V::kEpsilon * V::kEpsilon)), shifted = twice_cos + 2;
  V both = 1 / (twice_cos * shifted), inverse = both * twice_cos;
  V slope = 32 * seed * any_atan_ratio(chord_sq * inverse * inverse) / (shifted * shifted + chord_sq);
  return {select(sum_sq < V::kEpsilon * V::kEpsilon, V(0), -slope * chord_sq * both), slope};
}

// Returns the weights of the logarithm of q at p.
template <class S>
BT_INLINE Weights<S> log_weights(const S& chord_sq, const S& sum_sq) {
  HalfAngle<S> phi = half_angle(chord_sq, sum_sq);
  return {phi.over_sin * chord_sq * phi.secant * 0.25, phi.over_sin * phi.cos};
}

// Returns the weights of the geodesic's point at s.
template <class S, class Z>
BT_INLINE Weights<Z> slerp_weights(const S& s, const HalfAngle<Z>& phi, const Z& chord_sq) {
  Z scaled = phi.over_sin * (0.5 * s);
  CosSinc<Z> turned = cos_sinc(scaled * scaled * chord_sq);
  return {turned.cos * (0.5 * phi.secant), turned.sinc * scaled};
}

// With derivatives this code is long, so all geometries share one copy of it.
template <class S, class Z>
BT_OUTLINE Weights<Z> outlined_slerp_weights(const S s, const Z chord_sq, const Z sum_sq) {
  return slerp_weights(s, half_angle(chord_sq, sum_sq), chord_sq);
}

// The time at which two points are blended along their geodesic, with all that depends on that time alone. All
// geodesics of one de Casteljau triangle share it.
template <class S>
struct Blend {
  static constexpr int kMaxTerms = SlerpSeries<S>::kMaxTerms;
  static constexpr bool kHasSeries = kMaxTerms > 0;

  S t, s;
  SlerpSeries<S> series;  // It has no terms if the legs are too long for it.

  struct Coefficients {
    EndWeights<S> data[kMaxTerms + 1];
  };

  BT_INLINE explicit Blend(const S& t) : t(t), s(2 * t - 1), series{nullptr, 0} {}

  BT_INLINE Blend(const S& t, int terms, Coefficients& room) : t(t), s(2 * t - 1), series{room.data, terms} {
    if constexpr (kHasSeries) series.expand(t);
  }

  BT_INLINE bool uses_series() const { return kHasSeries && series.terms > 0; }

  // Returns the geodesic's weights by trigonometry, which serves legs of any length.
  template <class Z>
  BT_INLINE Weights<Z> trigonometric_weights(const Z& chord_sq, const Z& sum_sq) const {
    if constexpr (kIsPlain<S>) {
      return slerp_weights(s, half_angle(chord_sq, sum_sq), chord_sq);
    } else {
      return outlined_slerp_weights(s, chord_sq, sum_sq);
    }
  }
};

}  // namespace bezier::BT_TARGET
