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
#include <utility>
#include <vector>

#include "calls.h"
#include "kernel_list.h"

namespace bezier {

using torch::headeronly::ScalarType;
using torch::stable::Tensor;
using OptionalTensor = std::optional<Tensor>;
using Shape = std::vector<int64_t>;

// This limit keeps the kernels' products of coordinates and control points within an int.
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

inline Tensor made_contiguous(const Tensor& tensor) {
  return tensor.is_contiguous() ? tensor : torch::stable::contiguous(tensor);
}

// Checks that a tensor has this shape and dtype and is on the device of `like`, and returns it in contiguous memory.
inline Tensor checked(const Tensor& tensor, const Shape& shape, ScalarType type, const Tensor& like, const char* name) {
  STD_TORCH_CHECK(shape_of(tensor) == shape, name, " has the wrong shape.");
  STD_TORCH_CHECK(tensor.scalar_type() == type, name, " has the wrong dtype.");
  check_device(tensor, like, name);
  return made_contiguous(tensor);
}

// Checks that the geometry has this family of operators for points of this size, and returns its number.
inline int checked_geometry(int64_t number, int64_t size, const char* family) {
  STD_TORCH_CHECK(size <= kMaxCoordinates, "A point may have at most ", kMaxCoordinates, " coordinates, not ", size,
                  ".");
  bool exists = false;
  for (const KernelInfo& kernel : kernel_list()) {
    exists |= kernel.number == number;
    if (kernel.number != number || !kernel.serves(size)) continue;
    STD_TORCH_CHECK(std::count(kernel.families.begin(), kernel.families.end(), family), "The geometry ", kernel.name,
                    " has no ", family, " kernel for ", size, " coordinates.");
    return kernel.number;
  }
  STD_TORCH_CHECK(exists, "There is no geometry ", number, ".");
  STD_TORCH_CHECK(false, "A point of geometry ", number, " cannot have ", size, " coordinates.");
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
T* mutable_data_of(const Tensor& tensor) {
  return static_cast<T*>(tensor.mutable_data_ptr());
}

template <class T>
const T* data_of(const Tensor& tensor) {
  return static_cast<const T*>(tensor.const_data_ptr());
}

// Checks a float64 or int64 argument, replaces it with its contiguous version, and returns its data.
template <class T>
const T* checked_data(Tensor& tensor, const Shape& shape, const Tensor& like, const char* name) {
  static_assert(std::is_same_v<T, double> || std::is_same_v<T, int64_t>);
  tensor = checked(tensor, shape, std::is_same_v<T, double> ? ScalarType::Double : ScalarType::Long, like, name);
  return data_of<T>(tensor);
}

}  // namespace bezier
