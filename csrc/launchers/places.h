// Rows at any places of an array, one for each lane.
#pragma once

#include "launchers/rows.h"

namespace bezier::BT_TARGET {

// An array, and one of its tangents or gradients.
struct Controls {
  void *values, *changes;
};

template <class V>
struct Places {
  using T = typename V::Real;
  static constexpr int W = V::kWidth;

  int64_t offsets[W];
  int count;
  int64_t stride = 1;  // of a row's numbers; only a grid has another

  BT_INLINE void load(const void* array, int64_t shift, int64_t size, auto to) const {
    if constexpr (kIsGrid) {
      for (int64_t i = 0; i < size; ++i) to[i] = static_cast<const T*>(array)[offsets[0] + (shift + i) * stride];
    } else {
      gather_rows(static_cast<const T*>(array) + shift, offsets, size, to);
    }
  }

  template <bool kAdd = false>
  BT_OUTLINE_ON_CPU void store(void* array, int64_t shift, int64_t size, auto from) const {
    if constexpr (kIsGrid) {
      T* to = static_cast<T*>(array) + offsets[0] + shift * stride;
      for (int64_t i = 0; i < size; ++i) to[i * stride] = kAdd ? to[i * stride] + from[i][0] : from[i][0];
    } else {
      T* rows[W];
      for (int lane = 0; lane < W; ++lane)
        rows[lane] = lane < count ? static_cast<T*>(array) + shift + offsets[lane] : nullptr;
      scatter_rows<kAdd>(rows, size, from);
    }
  }

  // Numbers that may carry tangents. `scratch` has room for as many plain ones.
  BT_INLINE void load(const Controls& arrays, int64_t shift, int64_t size, auto to, auto scratch) const {
    if constexpr (kIsPlain<Element<decltype(to)>>) {
      load(arrays.values, shift, size, to);
    } else {
      for (int k = 0; k < 2; ++k) {
        const void* array = k == 0 ? arrays.values : arrays.changes;
        array ? load(array, shift, size, scratch) : clear(size, scratch);
        for (int64_t i = 0; i < size; ++i) to[i][k] = scratch[i];
      }
    }
  }

  BT_INLINE void store(const Controls& arrays, int64_t shift, int64_t size, auto from, auto scratch) const {
    if constexpr (kIsPlain<Element<decltype(from)>>) {
      store(arrays.values, shift, size, from);
    } else {
      for (int k = 0; k < 2; ++k) {
        for (int64_t i = 0; i < size; ++i) scratch[i] = from[i][k];
        store(k == 0 ? arrays.values : arrays.changes, shift, size, scratch);
      }
    }
  }
};

}  // namespace bezier::BT_TARGET
