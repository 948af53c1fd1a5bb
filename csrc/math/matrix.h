// Small vectors and matrices. A skew-symmetric matrix is stored as its spin: its axial vector in 3D, or one number in
// 2D.
#pragma once

#include "math/lanes.h"

namespace bezier::BT_TARGET {

template <class S, int N>
struct Vector {
  S at[N];

  BT_INLINE S& operator[](int i) { return at[i]; }
  BT_INLINE const S& operator[](int i) const { return at[i]; }

  template <class Entry>
  static BT_INLINE Vector of(Entry entry) {
    Vector result;
    BT_UNROLL
    for (int i = 0; i < N; ++i) result.at[i] = entry(i);
    return result;
  }
  template <class Pointer>
  static BT_INLINE Vector load(Pointer from) {
    Vector result;
    BT_UNROLL
    for (int i = 0; i < N; ++i) result.at[i] = from[i];
    return result;
  }
  static BT_INLINE Vector zero() {
    Vector result;
    BT_UNROLL
    for (int i = 0; i < N; ++i) result.at[i] = S(0);
    return result;
  }
  template <class Pointer>
  BT_INLINE void store(Pointer to) const {
    BT_UNROLL
    for (int i = 0; i < N; ++i) to[i] = at[i];
  }

  friend BT_INLINE Vector operator+(const Vector& a, const Vector& b) {
    Vector result;
    BT_UNROLL
    for (int i = 0; i < N; ++i) result.at[i] = a.at[i] + b.at[i];
    return result;
  }
  friend BT_INLINE Vector operator-(const Vector& a, const Vector& b) {
    Vector result;
    BT_UNROLL
    for (int i = 0; i < N; ++i) result.at[i] = a.at[i] - b.at[i];
    return result;
  }
  template <class Factor>
  BT_INLINE Vector operator*(const Factor& factor) const {
    Vector result;
    BT_UNROLL
    for (int i = 0; i < N; ++i) result.at[i] = at[i] * factor;
    return result;
  }
};

template <class S, int M>
using Matrix = Vector<S, M * M>;  // row by row

template <class S, int M>
using Spin = Vector<S, M == 2 ? 1 : 3>;

template <class S, int N>
BT_INLINE Vector<typename S::Plain, N> values(const Vector<S, N>& a) {
  return Vector<typename S::Plain, N>::of([&](int i) BT_INLINE_LAMBDA { return value(a[i]); });
}

// Returns the M x M matrix whose entry (i, j) is the sum of term(i, j, k) over k.
template <int M, class Term>
BT_INLINE auto contract(Term term) {
  Matrix<decltype(term(0, 0, 0)), M> result;
  BT_UNROLL
  for (int entry = 0; entry < M * M; ++entry) {
    auto sum = term(entry / M, entry % M, 0);
    BT_UNROLL
    for (int k = 1; k < M; ++k) sum += term(entry / M, entry % M, k);
    result[entry] = sum;
  }
  return result;
}

template <int M, class A, class B>
BT_INLINE auto product(const A& a, const B& b) {
  return contract<M>([&](int i, int j, int k) BT_INLINE_LAMBDA { return a[i * M + k] * b[k * M + j]; });
}

// Returns a^T b.
template <int M, class A, class B>
BT_INLINE auto transposed_product(const A& a, const B& b) {
  return contract<M>([&](int i, int j, int k) BT_INLINE_LAMBDA { return a[k * M + i] * b[k * M + j]; });
}

// Adds a b, or a^T b, to a matrix. With derivatives the code is long, so the loop over the rows is kept.
template <int M, bool kTransposed = false, class A, class S>
BT_INLINE void add_product(const A& a, const Matrix<S, M>& b, Matrix<S, M>& to) {
  auto add_row = [&](int i) BT_INLINE_LAMBDA {
    auto row = Vector<S, M>::load(to.at + i * M);
    BT_UNROLL
    for (int entry = 0; entry < M * M; ++entry) {
      int k = entry / M;
      row[entry % M] += a[kTransposed ? k * M + i : i * M + k] * b[entry];
    }
    row.store(to.at + i * M);
  };
  if constexpr (kIsPlain<S>) {
    repeat<true>(M, add_row);
  } else {
    BT_KEEP_LOOP
    for (int i = 0; i < M; ++i) add_row(i);
  }
}

template <int M, class S>
BT_INLINE Matrix<S, M> transposed(const Matrix<S, M>& a) {
  return Matrix<S, M>::of([&](int entry) BT_INLINE_LAMBDA { return a[entry % M * M + entry / M]; });
}

// Returns a^T b for tall matrices that are stored row by row.
template <int M, class Pointer>
BT_INLINE auto cross_moments(int rows, Pointer a, Pointer b) {
  auto sum = Matrix<Element<Pointer>, M>::zero();
  for (int64_t row = 0; row < int64_t(rows) * M; row += M) {
    BT_UNROLL
    for (int entry = 0; entry < M * M; ++entry) sum[entry] += a[row + entry / M] * b[row + entry % M];
  }
  return sum;
}

// Returns the row vector x times the matrix a.
template <int M, class S, class Pointer>
BT_INLINE Vector<S, M> row_times(Pointer x, const Matrix<S, M>& a) {
  return Vector<S, M>::of([&](int j) BT_INLINE_LAMBDA {
    S sum = x[0] * a[j];
    BT_UNROLL
    for (int k = 1; k < M; ++k) sum += x[k] * a[k * M + j];
    return sum;
  });
}

// Returns the spin of a - a^T.
template <int M, class S>
BT_INLINE Spin<S, M> spin_of(const Matrix<S, M>& a) {
  if constexpr (M == 2) {
    return {{a[2] - a[1]}};
  } else {
    return {{a[7] - a[5], a[2] - a[6], a[3] - a[1]}};
  }
}

// Returns the row vector x times the skew-symmetric matrix of `spin`.
template <int M, class S, class Pointer>
BT_INLINE Vector<S, M> times_skew(Pointer x, const Spin<S, M>& spin) {
  if constexpr (M == 2) {
    return {{x[1] * spin[0], -(x[0] * spin[0])}};
  } else {
    return {{x[1] * spin[2] - x[2] * spin[1], x[2] * spin[0] - x[0] * spin[2], x[0] * spin[1] - x[1] * spin[0]}};
  }
}

template <int M, class S, class A>
BT_INLINE Matrix<S, M> rows_times_skew(const A& a, const Spin<S, M>& spin) {
  Matrix<S, M> result;
  BT_UNROLL
  for (int i = 0; i < M; ++i) times_skew<M, S>(a.at + i * M, spin).store(result.at + i * M);
  return result;
}

// Returns the inertia tensor tr(b) I - b, where b is the symmetric part of a. This matrix maps the spin of a
// skew-symmetric X to that of b X + X b.
template <class S>
BT_INLINE Matrix<S, 3> inertia(const Matrix<S, 3>& a) {
  S xy = (a[1] + a[3]) * -0.5, xz = (a[2] + a[6]) * -0.5, yz = (a[5] + a[7]) * -0.5;
  return {{a[4] + a[8], xy, xz, xy, a[0] + a[8], yz, xz, yz, a[0] + a[4]}};
}

// Returns the multiple of the identity that keeps a positive semi-definite matrix invertible in spite of rounding. It
// is 0 for a matrix that is clearly definite, where it would only bias the inverse.
template <class V>
BT_INLINE V definite_shift(const Matrix<V, 3>& a) {
  V trace = a[0] + a[4] + a[8], shift = trace * (2 * V::kEpsilon);
  V determinant = a[0] * (a[4] * a[8] - a[5] * a[5]) + a[1] * (2 * a[2] * a[5] - a[1] * a[8]) - a[2] * a[2] * a[4];
  return select(determinant > 4 * shift * trace * trace, V(0), shift);
}

// Inverts a positive semi-definite matrix. The result stays finite for the singular matrices of collinear shapes.
template <class S>
BT_INLINE Matrix<S, 3> symmetric_inverse(const Matrix<S, 3>& a) {
  using V = typename S::Plain;
  V shift = definite_shift(values(a));
  S xx = a[0] + shift, yy = a[4] + shift, zz = a[8] + shift;
  S c0 = yy * zz - a[5] * a[5], c1 = a[2] * a[5] - a[1] * zz, c2 = a[1] * a[5] - a[2] * yy;
  S c4 = xx * zz - a[2] * a[2], c5 = a[1] * a[2] - xx * a[5], c8 = xx * yy - a[1] * a[1];
  S determinant = xx * c0 + a[1] * c1 + a[2] * c2;
  V floor = value(c0 + c4 + c8) * shift * 0.25 + V::kTiny;
  S scale = 1 / (determinant + max(floor - value(determinant), V(0)));
  return Matrix<S, 3>{{c0, c1, c2, c1, c4, c5, c2, c5, c8}} * scale;
}

// Solves b X + X b = C for skew X and C, given as spins.
template <class S, int M>
struct Sylvester {
  Vector<S, M == 2 ? 1 : 9> inverse;

  BT_INLINE explicit Sylvester(const Matrix<S, M>& b) {
    if constexpr (M == 2) {
      inverse[0] = 1 / (b[0] + b[3] + typename S::Plain(S::Plain::kTiny));
    } else {
      inverse = symmetric_inverse(inertia(b));
    }
  }

  template <class Z>
  BT_INLINE Spin<Z, M> solve(const Spin<Z, M>& c) const {
    return Spin<Z, M>::of([&](int i) BT_INLINE_LAMBDA { return dot(M == 2 ? 1 : 3, inverse.at + 3 * i, c.at); });
  }
};

}  // namespace bezier::BT_TARGET
