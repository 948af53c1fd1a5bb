// The weights of spherical interpolation between unit vectors p and q that are 2 phi apart:
//   geodesic(t) = cos(s phi) / (2 cos phi) * (p + q) + sin(s phi) / (2 sin phi) * (q - p),  with s = 2 t - 1.
// Unlike the textbook form, this stays well conditioned from coincident points up to antipodes.
#pragma once

#include "math/series.h"
#include "math/slerp_series.h"

namespace bezier::BT_TARGET {

template <class S>
struct Weights {
  S sum, difference;
};

template <class S>
struct HalfAngle {
  S over_sin, cos, secant;  // phi / sin phi, cos phi and its reciprocal
};

// From chord = |q - p|^2 and span = |q + p|^2.
template <class S>
BT_INLINE HalfAngle<S> half_angle(const S& chord, const S& span) {
  S twice_cos = sqrt(span), shifted = twice_cos + 2;
  S both = 1 / (twice_cos * shifted), inverse = both * twice_cos;  // one division serves two
  return {4 * inverse * any_atan_ratio(chord * inverse * inverse), 0.5 * twice_cos, 2 * both * shifted};
}

template <class S>
BT_INLINE S squared_angle(const S& chord, const S& span) {
  S inverse = 1 / (sqrt(at_least(span, S::Plain::kEpsilon * S::Plain::kEpsilon)) + 2);
  S square = chord * inverse * inverse, ratio = any_atan_ratio(square);  // of tan(phi / 2)
  return 16 * square * ratio * ratio;
}

// `seed` times its gradients in q + p and in q - p, as multiples of those.
template <class V>
BT_INLINE Weights<V> angle_slopes(V chord, V span, V seed) {
  V twice_cos = sqrt(at_least(span, V::kEpsilon * V::kEpsilon)), shifted = twice_cos + 2;
  V both = 1 / (twice_cos * shifted), inverse = both * twice_cos;
  V slope = 32 * seed * any_atan_ratio(chord * inverse * inverse) / (shifted * shifted + chord);
  return {select(span < V::kEpsilon * V::kEpsilon, V(0), -slope * chord * both), slope};
}

// The logarithm of q at p.
template <class S>
BT_INLINE Weights<S> log_weights(const S& chord, const S& span) {
  HalfAngle<S> phi = half_angle(chord, span);
  return {phi.over_sin * chord * phi.secant * 0.25, phi.over_sin * phi.cos};
}

// The geodesic's point at s.
template <class S, class Z>
BT_INLINE Weights<Z> slerp_weights(const S& s, const HalfAngle<Z>& phi, const Z& chord) {
  Z scaled = phi.over_sin * (0.5 * s);
  CosSinc<Z> turned = cos_sinc(scaled * scaled * chord);
  return {turned.cos * (0.5 * phi.secant), turned.sinc * scaled};
}

// With derivatives this code is long, so all geometries share one copy of it.
template <class S, class Z>
BT_OUTLINE Weights<Z> outlined_slerp_weights(const S s, const Z chord, const Z span) {
  return slerp_weights(s, half_angle(chord, span), chord);
}

// Everything that depends on the time alone, which all geodesics of one de Casteljau triangle share.
template <class S>
struct Blend {
  static constexpr int kMaxTerms = SlerpSeries<S>::kMaxTerms;
  static constexpr bool kHasSeries = kMaxTerms > 0;

  S t, s;
  SlerpSeries<S> series;  // Without terms, it asks for trigonometry.

  struct Coefficients {
    Ends<S> data[kMaxTerms + 1];
  };

  BT_INLINE explicit Blend(const S& t) : t(t), s(2 * t - 1), series{nullptr, 0} {}

  BT_INLINE Blend(const S& t, int terms, Coefficients& room) : t(t), s(2 * t - 1), series{room.data, terms} {
    if constexpr (kHasSeries) series.expand(t);
  }

  BT_INLINE bool is_narrow() const { return kHasSeries && series.terms > 0; }

  template <class Z>
  BT_INLINE Weights<Z> wide(const Z& chord, const Z& span) const {
    if constexpr (kIsPlain<S>) {
      return slerp_weights(s, half_angle(chord, span), chord);
    } else {
      return outlined_slerp_weights(s, chord, span);
    }
  }
};

}  // namespace bezier::BT_TARGET
