// Logarithms and powers of positive definite 3 x 3 matrices, on numbers with derivatives of any order.
#pragma once

#include "math/symmetric.h"
#include "math/taylor.h"

namespace bezier::BT_TARGET {

// Returns a b a^T.
template <class S>
BT_OUTLINE Symmetric<S, 3> congruent(const Matrix<S, 3>& a, const Symmetric<S, 3>& b) {
  Matrix<S, 3> half = Matrix<S, 3>::zero(), whole = half;
  add_product<3>(a, in_full<3>(b), half);
  add_product<3>(a, transposed<3>(half), whole);
  return Symmetric<S, 3>{{whole[0], whole[4], whole[8], whole[1], whole[2], whole[5]}};
}

// Returns the symmetric part of a b.
template <class S>
BT_OUTLINE Symmetric<S, 3> symmetric_product(const Symmetric<S, 3>& a, const Symmetric<S, 3>& b) {
  Matrix<S, 3> whole = Matrix<S, 3>::zero();
  add_product<3>(in_full<3>(a), in_full<3>(b), whole);
  return symmetric_part<3>(whole.at + 0);
}

template <class S>
BT_INLINE S trace_of_product(const Symmetric<S, 3>& a, const Symmetric<S, 3>& b) {
  return dot(3, a.at, b.at) + 2 * dot(3, a.at + 3, b.at + 3);
}

// The factorisation of a matrix as lower * lower^T, with the inverse of `lower`.
template <class S>
struct Cholesky {
  Matrix<S, 3> lower, inverse;

  BT_OUTLINE explicit Cholesky(const Symmetric<S, 3>& a) : lower(Matrix<S, 3>::zero()), inverse(lower) {
    auto pivot = [&](int at, const S& square) { lower[at] = sqrt(square), inverse[at] = 1 / lower[at]; };
    pivot(0, a[0]);
    lower[3] = a[3] * inverse[0];
    lower[6] = a[4] * inverse[0];
    pivot(4, a[1] - lower[3] * lower[3]);
    lower[7] = (a[5] - lower[6] * lower[3]) * inverse[4];
    pivot(8, a[2] - lower[6] * lower[6] - lower[7] * lower[7]);
    inverse[3] = -(lower[3] * inverse[0] * inverse[4]);
    inverse[7] = -(lower[7] * inverse[4] * inverse[8]);
    inverse[6] = -((lower[6] * inverse[0] + lower[7] * inverse[3]) * inverse[8]);
  }

  // Whitening is the congruence that takes this matrix to the identity, and colouring undoes it. The first two
  // functions act on tangent vectors, and the last two on covectors.
  BT_INLINE Symmetric<S, 3> whitened(const Symmetric<S, 3>& a) const { return congruent(inverse, a); }
  BT_INLINE Symmetric<S, 3> coloured(const Symmetric<S, 3>& a) const { return congruent(lower, a); }
  BT_INLINE Symmetric<S, 3> cowhitened(const Symmetric<S, 3>& a) const { return congruent(transposed<3>(lower), a); }
  BT_INLINE Symmetric<S, 3> cocoloured(const Symmetric<S, 3>& a) const { return congruent(transposed<3>(inverse), a); }
};

// The value comes from the eigenvalues. Each of Newton's steps on exp(x) = a then makes one more order of the
// derivatives exact, also where eigenvalues repeat.
template <class S>
BT_OUTLINE Symmetric<S, 3> symmetric_logarithm(const Symmetric<S, 3>& a) {
  const Spectrum<3, typename S::Plain> spectrum(values(a));
  const auto plain = spectrum.log();
  auto result = Symmetric<S, 3>::of([&](int i) BT_INLINE_LAMBDA { return S(plain[i]); });
  if constexpr (!kIsPlain<S>) {
    BT_KEEP_LOOP
    for (int order = 0; order < S::kOrder; ++order) {
      Symmetric<S, 3> miss = a;
      if constexpr (S::kOrder > 1) {
        if (order > 0) miss = a - symmetric_exponential<3>(result);
      }
      for (S& entry : miss.at) entry -= value(entry);
      result = result + spectrum.derivative(miss);
    }
  }
  return result;
}

template <class S>
BT_OUTLINE Symmetric<S, 3> symmetric_power(const Symmetric<S, 3>& a, const S& exponent) {
  return symmetric_exponential<3>(symmetric_logarithm(a) * exponent);
}

}  // namespace bezier::BT_TARGET
