// Row programs on the CPU. See launchers/rows.h.
#pragma once

#include "cpu/gather.h"
#include "cpu/threads.h"

namespace bezier::BT_TARGET {

// Up to one vector's worth of consecutive rows. Spare lanes repeat the last row and are not stored.
struct Rows {
  int64_t first;
  int count;

  // For where the hardware's prefetcher falls behind, as it does with long rows and at each new page.
  template <class T>
  BT_INLINE void prefetch(const T* array, int64_t size) const {
    for (int64_t i = first * size; i < (first + count) * size; i += 64 / sizeof(T)) __builtin_prefetch(array + i, 0, 2);
  }

  template <class T, class Size>
  BT_INLINE void load(const T* array, Size size, Lanes<T>* to) const {
    constexpr int W = Lanes<T>::kWidth, N = kStatic<Size>;
    if constexpr (kInterleaves<N>) {
      Lanes<T> packed[N];
      if (count == W) {
        repeat<true>(N, [&](int i) BT_INLINE_LAMBDA { packed[i] = load_vector(array + first * N + i * W); });
        return interleave<N, true>(packed, to);
      }
      Lanes<T> spilled[N];  // keeps `to` out of memory on the usual path
      load(array, N, spilled);
      repeat<true>(N, [&](int i) BT_INLINE_LAMBDA { to[i] = spilled[i]; });
    } else {
      int64_t offsets[W];
      for (int lane = 0; lane < W; ++lane) offsets[lane] = (first + lesser(lane, count - 1)) * size;
      gather_rows(array, offsets, size, to);
    }
  }

  template <class T, class Size>
  BT_INLINE void store(T* array, Size size, const Lanes<T>* from) const {
    constexpr int W = Lanes<T>::kWidth, N = kStatic<Size>;
    if constexpr (kInterleaves<N>) {
      Lanes<T> packed[N];
      interleave<N, false>(from, packed);
      repeat<true>(N, [&](int i) BT_INLINE_LAMBDA {
        if (count == W) {
          store_vector(array + first * N + i * W, packed[i]);
        } else if (count * N > i * W) {
          store_first(array + first * N + i * W, lesser(count * N - i * W, W), packed[i]);
        }
      });
    } else {
      T* rows[W];
      for (int lane = 0; lane < W; ++lane) rows[lane] = lane < count ? array + (first + lane) * size : nullptr;
      scatter_rows<false>(rows, size, from);
    }
  }
};

inline void zero(void* memory, int64_t bytes, Host&) { __builtin_memset(memory, 0, bytes); }
inline const int64_t* upload(const int64_t* table, int64_t, Host&) { return table; }

// A thread that is free takes the next `grain` vectors, which evens out rows of unlike cost.
template <class V>
void run_rows(const auto& program, int64_t rows, int64_t grain, Host& host) {
  constexpr int64_t W = V::kWidth;
  int64_t stretch = grain * W, taken = 0;
  auto take = [&] { return __atomic_fetch_add(&taken, stretch, __ATOMIC_RELAXED); };
  for_each_block(host, divide_up(rows, stretch), program.bytes(), [&](int64_t, Arena arena) {
    while (__atomic_load_n(&taken, __ATOMIC_RELAXED) < rows) {
      int64_t start = take();
      for (int64_t first = start; first < lesser(start + stretch, rows); first += W) {
        program.run(Rows{first, int(lesser(rows - first, W))}, arena);
      }
    }
  });
}

}  // namespace bezier::BT_TARGET
