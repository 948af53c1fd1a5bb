// Eigenvalues and eigenvectors of small symmetric matrices.
#pragma once

#include "math/matrix.h"

namespace bezier::BT_TARGET {

// Cyclic Jacobi rotations. Leaves the eigenvalues, unsorted, on a's diagonal and returns the vectors as columns.
template <int M, class V>
BT_INLINE Matrix<V, M> diagonalize(Matrix<V, M>& a) {
  auto vectors = Matrix<V, M>::of([](int entry) BT_INLINE_LAMBDA { return V(entry % (M + 1) == 0); });
  for (int sweep = 0, rotations = 1; sweep < 16 && rotations > 0; ++sweep) {
    rotations = 0;
    BT_UNROLL
    for (int pair = 0; pair < M * (M - 1) / 2; ++pair) {
      int p = pair / 2, q = pair == 0 ? 1 : 2;
      V off = a[p * M + q], first = a[p * M + p], second = a[q * M + q];
      auto matters = abs(off) > min(abs(first), abs(second)) * (V::kEpsilon / 4);
      if (!any(matters)) continue;
      ++rotations;
      V cotangent = (second - first) / (off + off);
      V tan = select(cotangent < 0, V(-1), V(1)) / (abs(cotangent) + sqrt(cotangent * cotangent + 1));
      tan = select(matters, tan, V(0));
      V cos = 1 / sqrt(tan * tan + 1), sin = tan * cos;
      auto rotate = [&](V& x, V& y) BT_INLINE_LAMBDA {
        V turned = cos * x - sin * y;
        y = sin * x + cos * y;
        x = turned;
      };
      a[p * M + p] = first - tan * off;
      a[q * M + q] = second + tan * off;
      a[p * M + q] = a[q * M + p] = 0;
      if constexpr (M == 3) {
        int r = 3 - p - q;
        rotate(a[r * M + p], a[r * M + q]);
        a[p * M + r] = a[r * M + p];
        a[q * M + r] = a[r * M + q];
      }
      BT_UNROLL
      for (int row = 0; row < M; ++row) rotate(vectors[row * M + p], vectors[row * M + q]);
    }
  }
  return vectors;
}

}  // namespace bezier::BT_TARGET
