// sin(t theta) / sin theta as a hypergeometric series in the versine 1 - cos theta. Its coefficients are polynomials
// in t, which all geodesics of one de Casteljau triangle share. It holds for hyperbolic angles too.
#pragma once

#include "math/taylor.h"

namespace bezier::BT_TARGET {

// The weights on a geodesic's two ends.
template <class S>
struct EndWeights {
  S p, q;
};

// The ratio of term i to the one before is offset[i] - t^2 scale[i].
template <class T, int N>
struct SeriesRatios {
  T scale[N + 1] = {}, offset[N + 1] = {};

  constexpr SeriesRatios() {
    for (int i = 1; i <= N; ++i) {
      scale[i] = T(1) / T(i * (2 * i + 1));
      offset[i] = T(i) / T(2 * i + 1);
    }
  }
};

template <class T, int N>
inline constexpr SeriesRatios<T, N> kSeriesRatios;

template <class S>
struct SlerpSeries {
  using V = typename S::Plain;
  using T = typename V::Real;
  // Only the CPU's triangles use the series. On CUDA a term count that depends on the data would diverge, and keep the
  // coefficients out of registers.
  static constexpr int kMaxTerms = !kIsCuda && kIsSeries<S> ? 24 : 0;

  EndWeights<S>* coefficients;
  int terms;  // not counting the constant term

  // Returns how many terms reach full precision for t in [0, 1] and squared chords up to `longest_chord_sq`, or 0 if
  // that would take more than kMaxTerms.
  static BT_INLINE int terms_for(T longest_chord_sq, int derivatives) {
    // The slopes of the omitted term are larger by the reciprocal of the angle, and each further derivative adds a
    // factor of about the number of terms.
    T ratio = longest_chord_sq / 4, first_omitted = derivatives > 0 ? ratio * sqrt(V(ratio))[0] / 2 : ratio * ratio / 4;
    for (int i = 1; i < derivatives; ++i) first_omitted *= 4;
    for (int terms = 1; terms <= kMaxTerms; ++terms, first_omitted *= ratio) {
      if (first_omitted < T(V::kEpsilon / 2)) return terms;
    }
    return 0;
  }

  // Computes the coefficients for the time t.
  BT_INLINE void expand(const S& t) const {
    const auto& ratios = kSeriesRatios<T, kMaxTerms>;
    EndWeights<S> term = coefficients[0] = {1 - t, t}, square = {term.p * term.p, t * t};
    for (int i = 1; i <= terms; ++i) {
      term.p *= square.p * -ratios.scale[i] + ratios.offset[i];
      term.q *= square.q * -ratios.scale[i] + ratios.offset[i];
      coefficients[i] = term;
    }
  }

  // Sums the series for N legs. With kSlopes it also gives the weights' derivatives in the versines.
  template <int N, bool kSlopes>
  BT_INLINE void sum(const auto* versines, EndWeights<S>* weights, EndWeights<S>* slopes) const {
    auto horner = [&](int leg, const EndWeights<S>& sum, const EndWeights<S>& term) BT_INLINE_LAMBDA {
      return EndWeights<S>{sum.p * versines[leg] + term.p, sum.q * versines[leg] + term.q};
    };
    BT_UNROLL
    for (int leg = 0; leg < N; ++leg) {
      if constexpr (kSlopes) slopes[leg] = coefficients[terms];
      weights[leg] = horner(leg, coefficients[terms], coefficients[terms - 1]);
    }
    for (int i = terms - 2; i >= 0; --i) {
      BT_UNROLL
      for (int leg = 0; leg < N; ++leg) {
        if constexpr (kSlopes) slopes[leg] = horner(leg, slopes[leg], weights[leg]);
        weights[leg] = horner(leg, weights[leg], coefficients[i]);
      }
    }
  }
};

}  // namespace bezier::BT_TARGET
