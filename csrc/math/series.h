// Trigonometry as polynomials in squared arguments: smooth at zero, so derivatives need no special case.
#pragma once

#include "math/lanes.h"

namespace bezier::BT_TARGET {

// Evaluates c0 + c1 x + ... as two interleaved Horner chains in x^2, which halves the latency. Numbers with higher
// derivatives have enough independent operations already, and take a loop, which compiles faster.
template <class S, class... Rest>
BT_INLINE S polynomial(const S& x, const S& square, double c0, double c1, Rest... rest) {
  if constexpr (sizeof...(rest) == 0) {
    return x * c1 + c0;
  } else if constexpr (S::kOrder < 2) {
    return polynomial(x, square, rest...) * square + (x * c1 + c0);
  } else {
    using T = typename S::Plain::Real;
    const T coefficients[] = {T(c0), T(c1), T(rest)...};
    S sum(coefficients[sizeof...(rest) + 1]);
    BT_KEEP_LOOP
    for (int i = sizeof...(rest); i >= 0; --i) sum = sum * x + coefficients[i];
    return sum;
  }
}

// Returns atan(r) / r at x = r^2 in [0, 1], from Chebyshev fits whose errors are 3e-9 and 9e-19.
template <class S>
BT_INLINE S atan_ratio(const S& x) {
  if constexpr (S::Plain::kSingle) {
    return polynomial(x, x * x, 0.9999999972, -0.3333327629, 0.1999807528, -0.1426001608, 0.109323415, -0.08349724968,
                      0.05708955593, -0.03035186479, 0.01048764925, -0.001701170064);
  } else {
    return polynomial(x, x * x, 1.0, -0.333333333333332478, 0.199999999999861568, -0.142857142848204287,
                      0.111111110803838533, -0.0909090844033884344, 0.0769229843298568504, -0.0666657280628976317,
                      0.0588164723671741498, -0.0525910378948588166, 0.0474370596643216963, -0.0428286457027944738,
                      0.0381298097542250422, -0.0326411629297707717, 0.0259471057039563025, -0.018386836817918876,
                      0.0111220146697526334, -0.00548477897180935583, 0.00209063353526367613, -0.000572792578129209658,
                      0.0000997841081195303136, -8.26799581733715019e-6);
  }
}

// Returns atan(r) / r at any x = r^2, which points far off the sphere need.
template <class S>
BT_INLINE S any_atan_ratio(S x) {
  S factor(1);
  if (__builtin_expect(any(value(x) > 1.0001), 0)) {
    S half = 1 / (1 + sqrt(1 + x));
    x *= half * half;
    factor = 2 * half;
  }
  return atan_ratio(x) * factor;
}

template <class S>
struct CosSinc {
  S cos, sinc;
};

// Returns cos(r) and sin(r) / r at x = r^2, which may be negative. Taylor's series serves up to |r| = pi / 2, and the
// double-angle formulas beyond that.
template <class S>
BT_INLINE CosSinc<S> cos_sinc(S x) {
  int halvings = 0;
  for (; __builtin_expect(any(abs(value(x)) > 2.5), 0) && halvings < 40; ++halvings) x *= 0.25;
  S square = x * x, cos, sinc;
  if constexpr (S::Plain::kSingle) {
    cos = polynomial(x, square, 1.0, -1 / 2., 1 / 24., -1 / 720., 1 / 40320., -1 / 3628800., 1 / 479001600.,
                     -1 / 87178291200.);
    sinc = polynomial(x, square, 1.0, -1 / 6., 1 / 120., -1 / 5040., 1 / 362880., -1 / 39916800., 1 / 6227020800.,
                      -1 / 1307674368000.);
  } else {
    cos = polynomial(x, square, 1.0, -1 / 2., 1 / 24., -1 / 720., 1 / 40320., -1 / 3628800., 1 / 479001600.,
                     -1 / 87178291200., 1 / 20922789888000., -1 / 6402373705728000., 1 / 2432902008176640000.,
                     -1 / 1124000727777607680000.);
    sinc = polynomial(x, square, 1.0, -1 / 6., 1 / 120., -1 / 5040., 1 / 362880., -1 / 39916800., 1 / 6227020800.,
                      -1 / 1307674368000., 1 / 355687428096000., -1 / 121645100408832000., 1 / 51090942171709440000.,
                      -1 / 25852016738884976640000.);
  }
  for (; halvings > 0; --halvings) {
    S doubled = 1 - 2 * x * sinc * sinc;
    sinc *= cos;
    cos = doubled;
    x *= 4;
  }
  return {cos, sinc};
}

}  // namespace bezier::BT_TARGET
