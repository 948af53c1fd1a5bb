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

// q (0, a): a tangent vector at q.
template <class S, class Pointer>
BT_INLINE Quaternion<S> times_pure(Pointer q, const Vector<S, 3>& a) {
  return {{-(q[1] * a[0] + q[2] * a[1] + q[3] * a[2]), q[0] * a[0] + q[2] * a[2] - q[3] * a[1],
           q[0] * a[1] + q[3] * a[0] - q[1] * a[2], q[0] * a[2] + q[1] * a[1] - q[2] * a[0]}};
}

// The vector part of conj(q) r, which undoes times_pure.
template <class S, class Q, class R>
BT_INLINE Vector<S, 3> pure_part(Q q, R r) {
  return {{q[0] * r[1] - q[1] * r[0] - q[2] * r[3] + q[3] * r[2], q[0] * r[2] - q[2] * r[0] - q[3] * r[1] + q[1] * r[3],
           q[0] * r[3] - q[3] * r[0] - q[1] * r[2] + q[2] * r[1]}};
}

// The quaternion of the rotation R that maximises tr(R^T m): the top eigenvector of Horn's matrix, by repeated
// squaring. That needs no branch per lane, takes two rounds for a rotation, and survives repeated eigenvalues.
template <class V>
BT_OUTLINE Quaternion<V> top_quaternion(const Matrix<V, 3>& m) {
  // A shift just above the singular values' root mean square makes the top eigenvalue the largest in magnitude.
  V size = sqrt(dot(9, m.at, m.at) * (1.0005 / 3)) + V::kTiny, unit = 0.25 / size;
  V ww = (size + m[0] + m[4] + m[8]) * unit, xx = (size + m[0] - m[4] - m[8]) * unit;
  V yy = (size - m[0] + m[4] - m[8]) * unit, zz = (size - m[0] - m[4] + m[8]) * unit;
  V wx = (m[7] - m[5]) * unit, wy = (m[2] - m[6]) * unit, wz = (m[3] - m[1]) * unit;
  V xy = (m[1] + m[3]) * unit, xz = (m[2] + m[6]) * unit, yz = (m[5] + m[7]) * unit;
  Matrix<V, 4> a = {{ww, wx, wy, wz, wx, xx, xy, xz, wy, xy, yy, yz, wz, xz, yz, zz}};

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

  Quaternion<V> column = Quaternion<V>::load(a.at);
  V best = a[0];
  BT_UNROLL
  for (int i = 1; i < 4; ++i) {
    auto better = a[5 * i] > best;
    best = max(best, a[5 * i]);
    column = Quaternion<V>::of([&](int j) BT_INLINE_LAMBDA { return select(better, a[4 * i + j], column[j]); });
  }
  auto q = Quaternion<V>::of([&](int i) BT_INLINE_LAMBDA { return dot(4, a.at + 4 * i, column.at); });
  return q * (1 / sqrt(dot(4, q.at, q.at)));
}

// The spin by which the rotation r nearest to m turns when m changes. It follows from r^T m staying symmetric,
// and so is finite on symmetric and planar shapes, where the derivative of an SVD is not.
template <int M, class V, class S>
BT_INLINE Spin<S, M> rotation_rate(const Matrix<V, M>& m, const Matrix<V, M>& r, const Matrix<S, M>& change) {
  return Sylvester<V, M>(transposed_product<M>(r, m)).solve(spin_of<M>(transposed_product<M>(r, change)));
}

template <class S>
BT_INLINE Quaternion<S> nearest_quaternion(const Matrix<S, 3>& m) {
  using V = typename S::Plain;
  Matrix<V, 3> plain = values(m);
  Quaternion<V> q = top_quaternion(plain);
  if constexpr (kIsPlain<S>) {
    return q;
  } else {
    auto change = Matrix<S, 3>::of([&](int i) BT_INLINE_LAMBDA { return m[i] - plain[i]; });
    Quaternion<S> moved = times_pure(q.at, rotation_rate<3>(plain, to_matrix<V>(q.at), change) * V(0.5));
    return Quaternion<S>::of([&](int i) BT_INLINE_LAMBDA { return moved[i] + q[i]; });
  }
}

template <int M, class S>
BT_INLINE Matrix<S, M> nearest_rotation(const Matrix<S, M>& m) {
  if constexpr (M == 2) {
    // Where every rotation is as near as any other, the offset picks the identity.
    S cos = m[0] + m[3] + (S::Plain::kSingle ? 1e-15 : 1e-100), sin = m[2] - m[1];
    return Matrix<S, 2>{{cos, -sin, sin, cos}} * (1 / sqrt(cos * cos + sin * sin));
  } else {
    return to_matrix<S>(nearest_quaternion(m).at);
  }
}

}  // namespace bezier::BT_TARGET
