// The differential equation behind parallel transport of shapes in space. See Kendall::advance.
#pragma once

#include "math/matrix.h"

namespace bezier::BT_TARGET {

inline constexpr int kCorrectionPieces = 32, kCorrectionTerms = 44;

// With H(s) = h0 + h1 s + h2 s^2 the inertia of x(s), a(s) solves H a' = -3/2 H' a. On entry `a` holds H a at s = 0,
// for each of `fields` vectors. The Taylor coefficients of a obey a three-term recurrence. Each piece stays well inside
// the radius of convergence, which shrinks near collinear shapes. The results are the integrals of a and of s a over
// [0, 1].
template <class S>
BT_OUTLINE void integrate_correction(const Matrix<S, 3>& h0, const Matrix<S, 3>& h1, const Matrix<S, 3>& h2, int fields,
                                     Spin<S, 3>* a, Spin<S, 3>* integral, Spin<S, 3>* moment) {
  using V = typename S::Plain;
  V s = 0;
  for (int piece = 0; piece < kCorrectionPieces && (piece == 0 || any(s < 1)); ++piece) {
    Matrix<S, 3> inverse = symmetric_inverse(h0 + (h1 + h2 * s) * s);
    Matrix<S, 3> first = product<3>(h1 + h2 * (2 * s), inverse), second = product<3>(h2, inverse);
    V rate = sqrt(max(value(second[0] + second[4] + second[8]), V(0))), length = min(1 - s, 0.4 / rate);
    first = first * length;
    second = second * (length * length);
    int terms = 3;
    for (V tail = 1; terms < kCorrectionTerms && any(tail > V::kEpsilon); ++terms) tail *= rate * length;
    for (int field = 0; field < fields; ++field) {
      if (piece == 0) {
        a[field] = row_times<3>(a[field].at, inverse);
        integral[field] = moment[field] = Spin<S, 3>::zero();
      }
      Spin<S, 3> term = a[field], before = Spin<S, 3>::zero(), mean = term, weighted = term * 0.5;
      for (int n = 0; n < terms; ++n) {
        Spin<S, 3> next = row_times<3>(term.at, first) * (-(n + 1.5) / (n + 1)) +
                          row_times<3>(before.at, second) * (-(n + 2.0) / (n + 1));
        before = term;
        term = next;
        a[field] = a[field] + term;
        mean = mean + term * (1.0 / (n + 2));
        weighted = weighted + term * (1.0 / (n + 3));
      }
      integral[field] = integral[field] + mean * length;
      moment[field] = moment[field] + (mean * s + weighted * length) * length;
    }
    s = select(length < 1 - s, s + length, V(1));
  }
}

}  // namespace bezier::BT_TARGET
