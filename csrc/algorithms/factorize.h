// Row programs that stand in for batched LAPACK calls.
#pragma once

#include "launchers/rows.h"
#include "math/eigen.h"
#include "math/rotation.h"
#include "math/symmetric.h"

namespace bezier::BT_TARGET {

template <class V>
struct NearestRotation {
  using T = typename V::Real;

  MatrixCall call;

  BT_INLINE int64_t bytes() const { return 0; }

  BT_INLINE void run(const auto& rows, Arena) const {
    Matrix<V, 3> matrix;
    rows.load(static_cast<const T*>(call.matrices), Int<9>(), matrix.at);
    rows.store(static_cast<T*>(call.out), Int<4>(), quaternion_of(matrix).at);
  }
};

template <class V, int M>
struct SymmetricFunction {
  using T = typename V::Real;

  MatrixCall call;

  BT_INLINE int64_t bytes() const { return 0; }

  BT_INLINE void run(const auto& rows, Arena) const {
    Matrix<V, M> matrix;
    rows.load(static_cast<const T*>(call.matrices), Int<M * M>(), matrix.at);
    auto given = symmetric_part<M>(matrix.at + 0);
    bool is_logarithm = call.kind == Factorization::kLogarithm;
    matrix = in_full<M>(is_logarithm ? Spectrum<M, V>(given).log() : symmetric_exponential<M>(given));
    rows.store(static_cast<T*>(call.out), Int<M * M>(), matrix.at);
  }
};

// M is the matrices' size, or 0 if only the call knows it.
template <class V, int M>
struct SymmetricEigen {
  using T = typename V::Real;

  MatrixCall call;

  BT_INLINE int64_t bytes() const { return 2 * Buffer<V, M>::bytes(call.size * (call.size + 1)); }

  BT_INLINE void run(const auto& rows, Arena arena) const {
    auto size = count_of<M>(call.size);
    Buffer<V, M * M> matrix(arena, size * size);
    Buffer<V, M + M * M> result(arena, size + size * size);
    rows.load(static_cast<const T*>(call.matrices), count_of<M * M>(size * size), matrix + 0);
    V nan_guard = 0;  // It becomes NaN if any entry is not finite.
    for (int i = 0; i < size * size; ++i) nan_guard += matrix[i] * 0;
    diagonalize(size, matrix + 0, result + size);
    for (int i = 0; i < size; ++i) result[i] = matrix[i * (size + 1)] + nan_guard;
    rows.store(static_cast<T*>(call.out), count_of<M + M * M>(size + size * size), result + 0);
  }
};

}  // namespace bezier::BT_TARGET
