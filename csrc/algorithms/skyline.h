// Symmetric matrices of square blocks, each row stored from its first non-zero block to the diagonal. Cholesky's
// factor fits in the same profile, so an open or a closed spline costs time linear in its segments.
#pragma once

#include "math/lanes.h"
#include "math/storage.h"

namespace bezier::BT_TARGET {

// N is the size of a block, or 0 if only the call knows it.
template <class V, int N>
struct Skyline {
  Span<V> entries;
  Count<N> n;
  int64_t blocks;
  const int64_t *reach, *row_starts;

  BT_INLINE int64_t rows() const { return blocks * n; }
  BT_INLINE int64_t size() const { return row_starts[blocks] * n * n; }
  BT_INLINE int64_t first(int64_t i) const { return reach[i / n] * n; }

  // Returns where row i would start if it were stored from column 0.
  BT_INLINE int64_t origin(int64_t i) const {
    int64_t block = i / n, width = row_starts[block + 1] - row_starts[block];
    return (row_starts[block] * n + i % n * width) * n - first(i);
  }

  BT_INLINE V& operator()(int64_t i, int64_t j) const { return entries[origin(i) + j]; }

  BT_DEVICE V mean_diagonal() const {
    V sum = 0;
    for (int64_t i = 0; i < rows(); ++i) sum += (*this)(i, i);
    return sum * (1.0 / rows());
  }

  // Replaces the matrix A with the Cholesky factor of A + shift I, with reciprocals on its diagonal. A lane in which
  // that fails gets NaN.
  BT_DEVICE void factor(V shift) const {
    for (int64_t i = 0; i < rows(); ++i) {
      int64_t row = origin(i);
      for (int64_t j = first(i); j <= i; ++j) {
        int64_t other = origin(j);
        V sum = entries[row + j];
        for (int64_t k = greater(first(i), first(j)); k < j; ++k) sum -= entries[row + k] * entries[other + k];
        entries[row + j] = j < i ? sum * entries[other + j] : 1 / sqrt(sum + shift);
      }
    }
  }

  BT_DEVICE void solve(Span<V> x) const {
    for (int64_t i = 0; i < rows(); ++i) {
      int64_t row = origin(i);
      V sum = x[i];
      for (int64_t k = first(i); k < i; ++k) sum -= entries[row + k] * x[k];
      x[i] = sum * entries[row + i];
    }
    for (int64_t i = rows() - 1; i >= 0; --i) {
      int64_t row = origin(i);
      x[i] *= entries[row + i];
      for (int64_t k = first(i); k < i; ++k) x[k] -= entries[row + k] * x[i];
    }
  }

  // Returns an upper bound on the smallest eigenvalue of the factored matrix, by inverse iteration from a fixed vector.
  BT_DEVICE V smallest_eigenvalue(Span<V> x) const {
    for (int64_t i = 0; i < rows(); ++i) x[i] = 1 + (i * i * 7 + i * 3) % 17 / 8.0;
    V bound = 0;
    for (int round = 0; round < 2; ++round) {
      V before = dot(rows(), x, x);
      solve(x);
      bound = sqrt(before / dot(rows(), x, x));
    }
    return bound;
  }
};

}  // namespace bezier::BT_TARGET
