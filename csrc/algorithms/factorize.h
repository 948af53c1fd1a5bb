// Row programs (see sasaki.h) that stand in for batched LAPACK calls on small matrices.
#pragma once

#include "geometry/registry.h"
#include "math/eigen.h"
#include "math/storage.h"

namespace bezier::BT_TARGET {

template <class V, Factorization kKind>
struct Factorize {
  using T = typename V::Real;
  static constexpr int M = kKind == Factorization::kEigen2 ? 2 : 3;

  MatrixCall call;

  BT_INLINE int64_t bytes() const { return 0; }

  BT_INLINE void run(const auto& rows, Arena) const {
    Matrix<V, M> matrix;
    rows.load(static_cast<const T*>(call.matrices), Int<M * M>(), matrix.at);
    if constexpr (kKind == Factorization::kNearestRotation) {
      rows.store(static_cast<T*>(call.out), Int<4>(), top_quaternion(matrix).at);
    } else {
      V result[M + M * M], poison = 0;  // NaN if any entry is not finite
      for (int i = 0; i < M * M; ++i) poison += matrix[i] * 0;
      diagonalize<M>(matrix).store(result + M);
      for (int i = 0; i < M; ++i) result[i] = matrix[i * (M + 1)] + poison;
      rows.store(static_cast<T*>(call.out), Int<M + M * M>(), result);
    }
  }
};

template <class Visitor>
void with_program(const MatrixCall& call, Visitor visit) {
  with_lanes(call.is_double, [&]<class V>(V lanes) {
    using enum Factorization;
    if (call.kind == kNearestRotation) visit(Factorize<V, kNearestRotation>{call}, lanes);
    if (call.kind == kEigen2) visit(Factorize<V, kEigen2>{call}, lanes);
    if (call.kind == kEigen3) visit(Factorize<V, kEigen3>{call}, lanes);
  });
}

}  // namespace bezier::BT_TARGET
