// Quaternions (w, x, y, z), rotation matrices, and the rotation nearest to a matrix.
#pragma once

#include "math/matrix.h"

namespace bezier::BT_TARGET {

template <class S>
using Quaternion = Vector<S, 4>;

template <class S, class Pointer>
BT_INLINE Matrix<S, 3> to_matrix(Pointer q) {
  S x2 = q[1] + q[1], y2 = q[2] + q[2], z2 = q[3] + q[3];
  S wx = q[0] * x2, wy = q[0] * y2, wz = q[0] * z2, xx = 1 - q[1] * x2, yy = q[2] * y2;
  return {{1 - yy - q[3] * z2, q[1] * y2 - wz, q[1] * z2 + wy,  //
           q[1] * y2 + wz, xx - q[3] * z2, q[2] * z2 - wx,      //
           q[1] * z2 - wy, q[2] * z2 + wx, xx - yy}};
}

// Returns the product q (0, a), which is a tangent vector at q.
template <class S, class Pointer>
BT_INLINE Quaternion<S> times_pure(Pointer q, const Vector<S, 3>& a) {
  return {{-(q[1] * a[0] + q[2] * a[1] + q[3] * a[2]), q[0] * a[0] + q[2] * a[2] - q[3] * a[1],
           q[0] * a[1] + q[3] * a[0] - q[1] * a[2], q[0] * a[2] + q[1] * a[1] - q[2] * a[0]}};
}

// Returns the vector part of conj(q) r, which undoes times_pure.
template <class S, class Q, class R>
BT_INLINE Vector<S, 3> pure_part(Q q, R r) {
  return {{q[0] * r[1] - q[1] * r[0] - q[2] * r[3] + q[3] * r[2], q[0] * r[2] - q[2] * r[0] - q[3] * r[1] + q[1] * r[3],
           q[0] * r[3] - q[3] * r[0] - q[1] * r[2] + q[2] * r[1]}};
}

// Returns Horn's matrix, whose quadratic form at the unit quaternion of a rotation R is tr(R^T m) + shift.
template <class S, class Pointer, class Shift>
BT_INLINE Matrix<S, 4> horn_matrix(Pointer m, const Shift& shift) {
  S sum = m[4] + m[8], difference = m[4] - m[8], above = shift + m[0], below = shift - m[0];
  S wx = m[7] - m[5], wy = m[2] - m[6], wz = m[3] - m[1], xy = m[1] + m[3], xz = m[2] + m[6], yz = m[5] + m[7];
  return {{above + sum, wx, wy, wz, wx, above - sum, xy, xz, wy, xy, below + difference, yz, wz, xz, yz,
           below - difference}};
}

template <class S, class Pointer>
BT_INLINE Quaternion<S> applied(const Matrix<S, 4>& a, Pointer q) {
  return Quaternion<S>::of([&](int i) BT_INLINE_LAMBDA { return dot(4, a.at + 4 * i, q); });
}

// Returns the column whose diagonal entry is the largest.
template <class V>
BT_INLINE Quaternion<V> leading_column(const Matrix<V, 4>& a) {
  Quaternion<V> column = Quaternion<V>::load(a.at);
  V best = a[0];
  BT_UNROLL
  for (int i = 1; i < 4; ++i) {
    auto better = a[5 * i] > best;
    best = max(best, a[5 * i]);
    column = Quaternion<V>::of([&](int j) BT_INLINE_LAMBDA { return select(better, a[4 * i + j], column[j]); });
  }
  return column;
}

// Returns the quaternion of the rotation R that maximises tr(R^T m), which is the top eigenvector of Horn's matrix.
// Repeated squaring finds it without a branch for each lane, and survives repeated eigenvalues.
template <class V>
BT_OUTLINE Quaternion<V> top_quaternion(const Matrix<V, 3>& m) {
  // A shift just above the singular values' root mean square makes the top eigenvalue the largest in magnitude.
  V size = sqrt(dot(9, m.at, m.at) * (1.0005 / 3)) + V::kTiny;
  Matrix<V, 4> a = horn_matrix<V>(m.at, size) * (0.25 / size);

  // With tr(a) = 1, 1 - tr(a^2) is twice the weight of the other eigenvectors. What follows the test cubes it.
  // That holds only once squaring has made all eigenvalues positive.
  for (int round = 0; round < (V::kSingle ? 20 : 46); ++round) {
    Matrix<V, 4> square;
    BT_UNROLL
    for (int entry = 0; entry < 16; ++entry) {
      int i = entry / 4, j = entry % 4;
      square[entry] = j < i ? square[4 * j + i] : dot(4, a.at + 4 * i, a.at + 4 * j);
    }
    V trace = square[0] + square[5] + square[10] + square[15];
    a = square * (1 / trace);
    if (round > 0 && !any(trace < 1 - (V::kSingle ? 2e-2 : 1e-4))) break;
  }

  Quaternion<V> q = applied(a, leading_column(a).at);
  return q * (1 / sqrt(dot(4, q.at, q.at)));
}

// Returns top_quaternion(m), faster if m is nearly a rotation. Shifted by 1, Horn's matrix then has nearly rank one.
template <class V>
BT_INLINE Quaternion<V> quaternion_of(const Matrix<V, 3>& m) {
  Matrix<V, 4> a = horn_matrix<V>(m.at, 1);
  Quaternion<V> column = leading_column(a), q = applied(a, column.at), residual = q - column * 4;
  V square = dot(4, q.at, q.at), excess = dot(9, m.at, m.at) - 3;
  // The error of q is the square of the column's.
  V defect = dot(4, residual.at, residual.at) + excess * excess;
  if (__builtin_expect(any(!(defect < 16 * V::kEpsilon)), 0)) return top_quaternion(Matrix<V, 3>(m));
  return q * (1 / sqrt(square));
}

// Returns the spin by which the rotation r nearest to m turns when m changes. It follows from r^T m staying symmetric,
// and so is finite on symmetric and planar shapes, where the derivative of an SVD is not.
template <int M, class S>
BT_INLINE Spin<S, M> rotation_rate(const Matrix<S, M>& m, const Matrix<S, M>& r, const Matrix<S, M>& change) {
  return Sylvester<S, M>(transposed_product<M>(r, m)).solve(spin_of<M>(transposed_product<M>(r, change)));
}

// Returns the quaternion nearest to m with its derivatives, given the quaternion q for m's values alone. Relative to q
// it is (1, g), where g solves Davenport's equation 2 inertia g + (z . g) g = z. Each round makes one more order of the
// derivatives exact.
template <class S, class V>
BT_INLINE Quaternion<S> with_derivatives(const Quaternion<V>& q, const Matrix<S, 3>& m) {
  if constexpr (kIsPlain<S>) {
    return q;
  } else {
    Matrix<S, 3> seen = transposed_product<3>(to_matrix<V>(q.at), m), stiffness = inertia(seen);
    Sylvester<V, 3> solver(values(seen));
    Spin<S, 3> z = spin_of<3>(seen);
    z = Spin<S, 3>::of([&](int i) BT_INLINE_LAMBDA { return (z[i] - value(z[i])) * 0.5; });
    Spin<S, 3> g = solver.solve(z);
    for (int round = 1; round < S::kOrder; ++round) {
      g = g + solver.solve(z - row_times<3>(g.at, stiffness) - g * dot(3, z.at, g.at));
    }
    Quaternion<S> moved = times_pure(q.at, g);
    S scale = 1 - dot(3, g.at, g.at) * 0.5;  // up to third order
    return Quaternion<S>::of([&](int i) BT_INLINE_LAMBDA { return (moved[i] + q[i]) * scale; });
  }
}

template <int M, class S>
BT_INLINE Matrix<S, M> nearest_rotation(const Matrix<S, M>& m) {
  if constexpr (M == 2) {
    // Where every rotation is as near as any other, the offset picks the identity.
    S cos = m[0] + m[3] + (S::Plain::kSingle ? 1e-15 : 1e-100), sin = m[2] - m[1];
    return Matrix<S, 2>{{cos, -sin, sin, cos}} * (1 / sqrt(cos * cos + sin * sin));
  } else {
    return to_matrix<S>(with_derivatives(top_quaternion(values(m)), m).at);
  }
}

}  // namespace bezier::BT_TARGET
