// Loads and stores rows that lie at arbitrary offsets in an array, one row for each lane.
#pragma once

#include "launchers/rows.h"

namespace bezier::BT_TARGET {

// An array of values, and one of their tangents or gradients.
struct ArrayPair {
  void *values, *derivatives;
};

template <class V>
struct IndexedRows {
  using T = typename V::Real;
  static constexpr int W = V::kWidth;

  int64_t offsets[W];
  int count;           // of the lanes that are in use
  int64_t stride = 1;  // between a row's numbers, which only CUDA sets

  BT_INLINE void load(const void* array, int64_t shift, int64_t size, auto to) const {
    if constexpr (kIsCuda) {
      for (int64_t i = 0; i < size; ++i) to[i] = static_cast<const T*>(array)[offsets[0] + (shift + i) * stride];
    } else {
      gather_rows(static_cast<const T*>(array) + shift, offsets, size, to);
    }
  }

  template <bool kAdd = false>
  BT_OUTLINE_ON_CPU void store(void* array, int64_t shift, int64_t size, auto from) const {
    if constexpr (kIsCuda) {
      T* to = static_cast<T*>(array) + offsets[0] + shift * stride;
      for (int64_t i = 0; i < size; ++i) to[i * stride] = kAdd ? to[i * stride] + from[i][0] : from[i][0];
    } else {
      T* rows[W];
      for (int lane = 0; lane < W; ++lane)
        rows[lane] = lane < count ? static_cast<T*>(array) + shift + offsets[lane] : nullptr;
      scatter_rows<kAdd>(rows, size, from);
    }
  }

  // These two also move the tangents, if the numbers carry any. `scratch` must have room for `size` plain numbers.
  BT_INLINE void load(const ArrayPair& arrays, int64_t shift, int64_t size, auto to, auto scratch) const {
    if constexpr (kIsPlain<Element<decltype(to)>>) {
      load(arrays.values, shift, size, to);
    } else {
      for (int k = 0; k < 2; ++k) {
        const void* array = k == 0 ? arrays.values : arrays.derivatives;
        array ? load(array, shift, size, scratch) : clear(size, scratch);
        for (int64_t i = 0; i < size; ++i) to[i][k] = scratch[i];
      }
    }
  }

  BT_INLINE void store(const ArrayPair& arrays, int64_t shift, int64_t size, auto from, auto scratch) const {
    if constexpr (kIsPlain<Element<decltype(from)>>) {
      store(arrays.values, shift, size, from);
    } else {
      for (int k = 0; k < 2; ++k) {
        for (int64_t i = 0; i < size; ++i) scratch[i] = from[i][k];
        store(k == 0 ? arrays.values : arrays.derivatives, shift, size, scratch);
      }
    }
  }
};

}  // namespace bezier::BT_TARGET
