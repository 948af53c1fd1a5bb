// The exponential and the logarithm of small symmetric matrices, each entry accurate at its own scale.
#pragma once

#include "math/eigen.h"
#include "math/exponential.h"
#include "math/matrix.h"

namespace bezier::BT_TARGET {

// A symmetric matrix is stored as its diagonal, and then the entries above that row by row.
template <class S, int M>
using Symmetric = Vector<S, M*(M + 1) / 2>;

template <int M>
struct SymmetricIndex {
  static BT_INLINE constexpr int of(int i, int j) { return i == j ? i : M - 1 + i + j; }
  static BT_INLINE constexpr int row(int entry) { return entry < M ? entry : entry == 5; }
  static BT_INLINE constexpr int column(int entry) { return entry < M ? entry : entry == M ? 1 : 2; }
};

// Returns the symmetric matrix whose entry (i, j) is the sum of term(i, j, k) over k.
template <int M, class Term>
BT_INLINE auto contract_symmetric(Term term) {
  return Symmetric<decltype(term(0, 0, 0)), M>::of([&](int entry) BT_INLINE_LAMBDA {
    int i = SymmetricIndex<M>::row(entry), j = SymmetricIndex<M>::column(entry);
    auto sum = term(i, j, 0);
    BT_UNROLL
    for (int k = 1; k < M; ++k) sum += term(i, j, k);
    return sum;
  });
}

template <int M, class Pointer>
BT_INLINE auto symmetric_part(Pointer matrix) {
  return Symmetric<Element<Pointer>, M>::of([&](int entry) BT_INLINE_LAMBDA {
    int i = SymmetricIndex<M>::row(entry), j = SymmetricIndex<M>::column(entry);
    return i == j ? matrix[i * M + i] : (matrix[i * M + j] + matrix[j * M + i]) * 0.5;
  });
}

template <int M, class S>
BT_INLINE Matrix<S, M> in_full(const Symmetric<S, M>& a) {
  return Matrix<S, M>::of([&](int entry) BT_INLINE_LAMBDA { return a[SymmetricIndex<M>::of(entry / M, entry % M)]; });
}

// Returns whether the matrices in all lanes are positive definite by a margin that rounding errors cannot cross,
// whatever the scales of their rows.
template <int M, class V>
BT_INLINE bool is_clearly_definite(const Symmetric<V, M>& given) {
  using Index = SymmetricIndex<M>;
  Symmetric<V, M> a = given;
  V determinant = 1;  // as if the diagonal were all ones
  BT_UNROLL
  for (int k = 0; k < M; ++k) {
    determinant *= select(a[k] > 0, a[k] / given[k], V(0));
    for (int i = k + 1; i < M; ++i) {
      V ratio = a[Index::of(k, i)] / a[k];
      for (int j = i; j < M; ++j) a[Index::of(i, j)] -= ratio * a[Index::of(k, j)];
    }
  }
  return !any(!(determinant > sqrt(V(V::kEpsilon))));
}

// Multiplies matrices that commute, so that their product is symmetric too.
template <int M, class S>
BT_INLINE Symmetric<S, M> inlined_product(const Symmetric<S, M>& a, const Symmetric<S, M>& b) {
  using Index = SymmetricIndex<M>;
  return contract_symmetric<M>([&](int i, int j, int k)
                                   BT_INLINE_LAMBDA { return a[Index::of(i, k)] * b[Index::of(k, j)]; });
}

template <int M, class S>
BT_OUTLINE Symmetric<S, M> outlined_product(const Symmetric<S, M>& a, const Symmetric<S, M>& b) {
  return inlined_product<M>(a, b);
}

// With higher derivatives, or on a tape, the product's code is too long to inline.
template <int M, class S>
BT_INLINE Symmetric<S, M> commuting_product(const Symmetric<S, M>& a, const Symmetric<S, M>& b) {
  if constexpr (sizeof(S) > 2 * sizeof(typename S::Plain) || requires(S x) { x.tape; }) {
    return outlined_product<M>(a, b);
  } else {
    return inlined_product<M>(a, b);
  }
}

// Scaling and squaring: the matrix is halved until its eigenvalues are within 1 of their mean, and the sum of Taylor's
// series is squared as often. That takes only products, so derivatives of any order come out right at repeated
// eigenvalues, and the entries of a small row are never added to those of a large one.
template <int M, class S>
BT_OUTLINE Symmetric<S, M> symmetric_exponential(const Symmetric<S, M>& given) {
  using V = typename S::Plain;
  constexpr int kGroups = V::kSingle ? 4 : 7, kMaxSquarings = 12;
  Symmetric<S, M> a = given;
  V mean = 0, spread = 0, root = 1;
  BT_UNROLL
  for (int i = 0; i < M; ++i) mean += value(a[i]) * (1.0 / M);
  BT_UNROLL
  for (int i = 0; i < M * (M + 1) / 2; ++i) {
    if (i < M) a[i] -= mean;
    spread += value(a[i]) * value(a[i]) * ((i < M ? 1.0 : 2.0) * (M - 1) / M);
  }
  for (int i = 0; i < kMaxSquarings && any(spread > 1); ++i) {
    V factor = select(spread > 1, V(0.5), V(1));
    root *= factor;
    spread *= factor * factor;
  }

  // This is Horner's rule in the cube, on groups of three terms.
  a = a * root;
  Symmetric<S, M> square = commuting_product<M>(a, a), cube = commuting_product<M>(square, a), sum;
  double coefficient = V::kSingle ? 1 / 479001600. : 1 / 51090942171709440000.;
  BT_UNROLL
  for (int done = 0; done < kGroups; ++done) {
    int power = 3 * (kGroups - done);
    sum = done == 0 ? cube * coefficient : commuting_product<M>(sum, cube);
    sum = sum + square * (coefficient *= power);
    sum = sum + a * (coefficient *= power - 1);
    coefficient *= power - 2;
    BT_UNROLL
    for (int i = 0; i < M; ++i) sum[i] += coefficient;
  }

  sum = sum * exponential(mean * root);
  for (; any(root < 1); root += root) {
    square = commuting_product<M>(sum, sum);
    sum = Symmetric<S, M>::of([&](int i) BT_INLINE_LAMBDA { return select(root < 1, square[i], sum[i]); });
  }
  return sum;
}

// The eigendecomposition of a matrix that should be positive definite. Eigenvalues that are not positive are raised.
template <int M, class V>
class Spectrum {
 public:
  Spectrum() = default;
  BT_OUTLINE explicit Spectrum(const Symmetric<V, M>& given) {
    Matrix<V, M> a = in_full<M>(given), axes;
    V nan_guard = 0, largest = 0;  // The former becomes NaN if any entry is not finite.
    BT_UNROLL
    for (int i = 0; i < M * (M + 1) / 2; ++i) nan_guard += given[i] * 0;
    diagonalize(Int<M>(), a.at + 0, axes.at + 0);
    axes_ = axes;
    BT_UNROLL
    for (int i = 0; i < M; ++i) largest = max(largest, abs(a[i * (M + 1)]));
    largest = select(largest > 0, largest, V(1e-20)) + nan_guard;
    level_ = logarithm(largest);
    BT_UNROLL
    for (int i = 0; i < M; ++i) {
      V own = a[i * (M + 1)] + nan_guard;
      values_[i] = select(own <= 0, largest * sqrt(V(V::kEpsilon)), own);
      raised_[i] = values_[i] - own;
      logs_[i] = logarithm(values_[i] / largest);
    }
  }

  // Returns what must be added to the matrix to make it positive definite.
  BT_INLINE Symmetric<V, M> correction() const { return with_values(raised_); }

  BT_INLINE Symmetric<V, M> log() const {
    Symmetric<V, M> result = with_values(logs_);  // The level's rounding errors stay out of the other entries.
    BT_UNROLL
    for (int i = 0; i < M; ++i) result[i] += level_;
    return result;
  }

  // Applies the logarithm's derivative to a change of the matrix or, if inverted, the exponential's. Both are their own
  // adjoints.
  template <class S>
  BT_OUTLINE Symmetric<S, M> derivative(const Symmetric<S, M>& change, bool is_inverted = false) const {
    Symmetric<S, M> seen = turned(change, axes_);
    BT_UNROLL
    for (int entry = 0; entry < M * (M + 1) / 2; ++entry) {
      V mean = logarithmic_mean(SymmetricIndex<M>::row(entry), SymmetricIndex<M>::column(entry));
      seen[entry] *= is_inverted ? mean : 1 / mean;
    }
    return turned(seen, transposed<M>(axes_));
  }

 private:
  BT_INLINE Symmetric<V, M> with_values(const Vector<V, M>& values) const {
    return contract_symmetric<M>([&](int i, int j, int k)
                                     BT_INLINE_LAMBDA { return axes_[i * M + k] * values[k] * axes_[j * M + k]; });
  }

  // Returns by^T a by.
  template <class S>
  static BT_INLINE Symmetric<S, M> turned(const Symmetric<S, M>& a, const Matrix<V, M>& by) {
    Matrix<S, M> half = product<M>(in_full<M>(a), by);
    return contract_symmetric<M>([&](int i, int j, int k) BT_INLINE_LAMBDA { return half[k * M + j] * by[k * M + i]; });
  }

  // Returns the difference of two eigenvalues divided by that of their logarithms.
  BT_INLINE V logarithmic_mean(int i, int j) const {
    if (i == j) return values_[i];
    V gap = logs_[i] - logs_[j], square = min(gap * gap * 0.25, V(1));
    V near = sqrt(values_[i]) * sqrt(values_[j]) * cos_sinc(-square).sinc;
    return select(square < 1, near, (values_[i] - values_[j]) / gap);
  }

  Matrix<V, M> axes_;
  Vector<V, M> values_, raised_, logs_;  // `logs_` are those of the ratios to the largest eigenvalue.
  V level_;                              // the logarithm of the largest eigenvalue
};

}  // namespace bezier::BT_TARGET
