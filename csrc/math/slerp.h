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

// The weights on p and on q themselves.
template <class S>
struct Ends {
  S p, q;
};

// The ratio of term i of Blend's series to the one before is offset[i] - t^2 scale[i].
template <class T, int N>
struct SeriesRatios {
  T scale[N + 1] = {}, offset[N + 1] = {};

  constexpr SeriesRatios() {
    for (int i = 1; i <= N; ++i) scale[i] = T(1) / T(i * (2 * i + 1)), offset[i] = T(i) / T(2 * i + 1);
  }
};

template <class T, int N>
inline constexpr SeriesRatios<T, N> kSeriesRatios;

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
  static constexpr int kMaxTerms = V::kWidth == 1 ? 0 : 24;

  S t, s;
  int terms;  // of the series; 0 asks for trigonometry
  Ends<S>* series;

  struct Coefficients {
    Ends<S> data[kMaxTerms + 1];
  };

  BT_INLINE explicit Blend(const S& t) : t(t), s(2 * t - 1), terms(0), series(nullptr) {}

  // sin(t theta) / sin theta is a hypergeometric series in 1 - cos theta, whose coefficients are polynomials in t.
  BT_INLINE Blend(const S& t, int terms, Coefficients& room) : t(t), s(2 * t - 1), terms(terms), series(room.data) {
    if constexpr (kMaxTerms > 0) expand();
  }

  BT_INLINE void expand() {
    const auto& ratios = kSeriesRatios<typename V::Real, kMaxTerms>;
    Ends<S> term = series[0] = {1 - t, t}, square = {term.p * term.p, t * t};
    for (int i = 1; i <= terms; ++i) {
      term.p *= ratios.offset[i] - square.p * ratios.scale[i];
      term.q *= ratios.offset[i] - square.q * ratios.scale[i];
      series[i] = term;
    }
  }

  // How many terms reach full precision for t in [0, 1] and chords up to `widest`, or 0 if too many.
  static BT_INLINE int terms_for(typename V::Real widest, bool differentiated) {
    using T = typename V::Real;
    // The slopes of the omitted term are larger by the reciprocal of the angle.
    T ratio = widest / 4, first_omitted = differentiated ? ratio * sqrt(V(ratio))[0] / 2 : ratio * ratio / 4;
    for (int terms = 1; terms <= kMaxTerms; ++terms, first_omitted *= ratio) {
      if (first_omitted < T(V::kEpsilon / 2)) return terms;
    }
    return 0;
  }

  BT_INLINE bool is_narrow() const { return kMaxTerms > 0 && terms > 0; }

  // The weights of N legs from their versines, 1 - cos theta, and if asked for the weights' slopes in those.
  template <int N, bool kSlopes>
  BT_INLINE void narrow(const S* versines, Ends<S>* weights, Ends<S>* slopes) const {
    auto horner = [&](int leg, const Ends<S>& sum, const Ends<S>& term) BT_INLINE_LAMBDA {
      return Ends<S>{sum.p * versines[leg] + term.p, sum.q * versines[leg] + term.q};
    };
    repeat<true>(N, [&](int leg) BT_INLINE_LAMBDA {
      if constexpr (kSlopes) slopes[leg] = series[terms];
      weights[leg] = horner(leg, series[terms], series[terms - 1]);
    });
    for (int i = terms - 2; i >= 0; --i) {
      repeat<true>(N, [&](int leg) BT_INLINE_LAMBDA {
        if constexpr (kSlopes) slopes[leg] = horner(leg, slopes[leg], weights[leg]);
        weights[leg] = horner(leg, weights[leg], series[i]);
      });
    }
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
