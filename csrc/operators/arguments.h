// Checks and conversions that all operators share. Anyone can call an operator, so each one checks whatever a
// kernel's memory safety rests on.
#pragma once

#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include <algorithm>
#include <optional>
#include <vector>

#include "calls.h"

namespace bezier {

using torch::headeronly::ScalarType;
using torch::stable::Tensor;
using Shape = std::vector<int64_t>;

// Keeps the kernels' products of coordinates and control points within an int.
inline constexpr int64_t kMaxCoordinates = int64_t(1) << 24;

inline Shape shape_of(const Tensor& tensor) {
  auto sizes = tensor.sizes();
  return Shape(sizes.begin(), sizes.end());
}

inline bool is_double(const Tensor& tensor, const char* name) {
  ScalarType type = tensor.scalar_type();
  STD_TORCH_CHECK(type == ScalarType::Float || type == ScalarType::Double, name, " must be float32 or float64.");
  return type == ScalarType::Double;
}

inline void check_device(const Tensor& tensor, const Tensor& like, const char* name) {
  STD_TORCH_CHECK(tensor.is_cpu() ? like.is_cpu() : tensor.device() == like.device(), name, " is on another device.");
}

inline Tensor packed(const Tensor& tensor) {
  return tensor.is_contiguous() ? tensor : torch::stable::contiguous(tensor);
}

// A contiguous version of a tensor that has this shape and type, on the device of `like`.
inline Tensor checked(const Tensor& tensor, const Shape& shape, ScalarType type, const Tensor& like, const char* name) {
  STD_TORCH_CHECK(shape_of(tensor) == shape, name, " has the wrong shape.");
  STD_TORCH_CHECK(tensor.scalar_type() == type, name, " has the wrong dtype.");
  check_device(tensor, like, name);
  return packed(tensor);
}

inline Geometry checked_geometry(int64_t number, int64_t size) {
  STD_TORCH_CHECK(number >= 0 && number <= int64_t(Geometry::kKendall3), "There is no geometry ", number, ".");
  auto geometry = Geometry(number);
  bool fits = geometry == Geometry::kFlat               ? size >= 1
              : geometry == Geometry::kSphere           ? size >= 2
              : geometry == Geometry::kQuaternions      ? size == 4
              : geometry == Geometry::kRotationMatrices ? size == 9
              : geometry == Geometry::kKendall2         ? size >= 4 && size % 2 == 0
                                                        : size >= 6 && size % 3 == 0;
  STD_TORCH_CHECK(fits, "A point of geometry ", number, " cannot have ", size, " coordinates.");
  STD_TORCH_CHECK(size <= kMaxCoordinates, "A point may have at most ", kMaxCoordinates, " coordinates, not ", size,
                  ".");
  return geometry;
}

// Faulting in a large result page by page takes longer than computing it, so like NumPy this asks for huge pages.
inline Tensor new_result(const Tensor& like, const Shape& shape) {
  Tensor result = torch::stable::new_empty(like, shape);
#ifdef __linux__
  constexpr uintptr_t kHugePage = 2 << 20;
  uintptr_t bytes = result.numel() * result.element_size();
  if (bytes >= 2 * kHugePage && result.is_cpu()) {
    uintptr_t start = reinterpret_cast<uintptr_t>(result.mutable_data_ptr());
    uintptr_t first = (start + kHugePage - 1) / kHugePage * kHugePage, last = (start + bytes) / kHugePage * kHugePage;
    madvise(reinterpret_cast<void*>(first), last - first, MADV_HUGEPAGE);
  }
#endif
  return result;
}

template <class T>
const T* data_of(const Tensor& tensor) {
  return static_cast<const T*>(tensor.const_data_ptr());
}

}  // namespace bezier
