// The operators for small factorisations.
#pragma once

#include "operators/arguments.h"

namespace bezier {

template <class Device>
Tensor factorize(Tensor matrices, Factorization kind, int64_t size, const Shape& result) {
  matrices = checked(matrices, {result[0], size, size}, matrices.scalar_type(), matrices, "matrices");
  Tensor out = torch::stable::new_empty(matrices, result);
  MatrixCall call{.kind = kind, .is_double = is_double(matrices, "matrices"), .size = int(size), .rows = result[0]};
  call.matrices = matrices.const_data_ptr();
  call.out = out.mutable_data_ptr();
  if (call.rows > 0) Device(matrices).launch(call);
  return out;
}

template <class Device>
Tensor nearest_quaternion(Tensor matrices) {
  STD_TORCH_CHECK(matrices.dim() == 3, "matrices must have the shape (rows, 3, 3).");
  return factorize<Device>(matrices, Factorization::kNearestRotation, 3, {matrices.size(0), 4});
}

template <class Device>
Tensor symmetric_eigen(Tensor matrices) {
  STD_TORCH_CHECK(matrices.dim() == 3, "matrices must have the shape (rows, size, size).");
  int64_t size = matrices.size(1);
  STD_TORCH_CHECK(size > 0 && size <= kMaxCoordinates / size, "A matrix must have from 1 to 4096 rows.");
  return factorize<Device>(matrices, Factorization::kEigen, size, {matrices.size(0), size + 1, size});
}

template <class Device>
Tensor symmetric_function(Tensor matrices, bool is_logarithm) {
  int64_t size = matrices.dim() == 3 ? matrices.size(1) : 0;
  STD_TORCH_CHECK(size == 2 || size == 3, "matrices must have the shape (rows, 2, 2) or (rows, 3, 3).");
  Factorization kind = is_logarithm ? Factorization::kLogarithm : Factorization::kExponential;
  return factorize<Device>(matrices, kind, size, {matrices.size(0), size, size});
}

}  // namespace bezier
