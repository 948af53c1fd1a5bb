// The weights of spherical interpolation between unit vectors p and q that are 2 phi apart:
//   geodesic(t) = cos(s phi) / (2 cos phi) * (p + q) + sin(s phi) / (2 sin phi) * (q - p),  with s = 2 t - 1.
// Unlike the textbook form, this stays well conditioned from coincident points up to antipodes.
#pragma once

#include "math/series.h"

namespace bezier::BT_TARGET {

template <class S>
struct Weights {
  S sum, difference;
};

template <class S>
struct HalfAngle {
  S over_sin, secant;  // phi / sin phi and 1 / cos phi
};

// From chord = |q - p|^2 and span = |q + p|^2.
template <class S>
BT_INLINE HalfAngle<S> half_angle(const S& chord, const S& span) {
  S twice_cos = sqrt(span), shifted = twice_cos + 2;
  S both = 1 / (twice_cos * shifted), inverse = both * twice_cos;  // one division serves two
  return {4 * inverse * atan_ratio(chord * inverse * inverse), 2 * both * shifted};
}

// Everything that depends on the time alone, which all geodesics of one de Casteljau triangle share.
template <class S>
struct Blend {
  using V = typename S::Plain;
  // On CUDA a data-dependent term count would diverge and keep the coefficients out of registers.
  static constexpr int kMaxTerms = V::kWidth == 1 ? 0 : V::kSingle ? 12 : 24;

  S t, s;
  int terms;  // of the series; 0 asks for trigonometry
  S* series;

  struct Coefficients {
    S data[2 * kMaxTerms + 1];
  };

  BT_INLINE explicit Blend(const S& t) : t(t), s(2 * t - 1), terms(0), series(nullptr) {}

  // Both weights are hypergeometric series in the chord, whose coefficients are polynomials in t (1 - t).
  BT_INLINE Blend(const S& t, int terms, Coefficients& room) : t(t), s(2 * t - 1), terms(terms), series(room.data) {
    S product = t * (1 - t), coefficient(0.5);
    BT_UNROLL
    for (int i = 1; i <= kMaxTerms; ++i) {
      if (i > terms) break;
      double scale = 0.25 / (i * (i - 0.5));
      coefficient *= product * scale + i * (i - 1) * scale;
      series[2 * i - 2] = coefficient;
      series[2 * i - 1] = coefficient * (1.0 / (2 * i + 1));
    }
  }

  // How many terms reach full precision for t in [0, 1] and chords up to `widest`, or 0 if too many.
  static BT_INLINE int terms_for(typename V::Real widest, bool differentiated) {
    using T = typename V::Real;
    T ratio = widest / 4, first_omitted = differentiated ? ratio : ratio * ratio / 4;
    for (int terms = 1; terms <= kMaxTerms; ++terms, first_omitted *= ratio) {
      if (first_omitted < T(V::kEpsilon / 2)) return terms;
    }
    return 0;
  }

  BT_INLINE bool is_narrow() const { return kMaxTerms > 0 && terms > 0; }

  template <class Z>
  BT_INLINE Weights<Z> narrow(const Z& chord) const {
    Z even(series[2 * terms - 2]), odd(series[2 * terms - 1]);
    for (int i = terms - 2; i >= 0; --i) {
      even = even * chord + series[2 * i];
      odd = odd * chord + series[2 * i + 1];
    }
    return {even * chord + 0.5, (odd * chord + 0.5) * s};
  }

  template <class Z>
  BT_INLINE Weights<Z> wide(const Z& chord, const Z& span) const {
    HalfAngle<Z> phi = half_angle(chord, span);
    Z scaled = phi.over_sin * (0.5 * s);
    CosSinc<Z> turned = cos_sinc(scaled * scaled * chord);
    return {turned.cos * (0.5 * phi.secant), turned.sinc * scaled};
  }
};

}  // namespace bezier::BT_TARGET
