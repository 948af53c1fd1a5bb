// Row programs on the CPU. See launchers/rows.h.
#pragma once

#include "calls.h"
#include "cpu/gather.h"
#include "cpu/interleave.h"
#include "math/storage.h"

namespace bezier::BT_TARGET {

// Up to one vector's worth of consecutive rows. Spare lanes repeat the last row and are not stored.
struct Rows {
  int64_t first;
  int count;

  // This helps where the hardware's prefetcher falls behind, as it does with long rows and at each new page.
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
        BT_UNROLL
        for (int i = 0; i < N; ++i) packed[i] = load_vector(array + first * N + i * W);
        return interleave<N, true>(packed, to);
      }
      Lanes<T> spilled[N];  // Only this copy is forced into memory, so `to` can stay in registers.
      load(array, N, spilled);
      BT_UNROLL
      for (int i = 0; i < N; ++i) to[i] = spilled[i];
    } else {
      gather(*this, array, size, to);
    }
  }

  template <class T, class Size>
  BT_INLINE void store(T* array, Size size, const Lanes<T>* from) const {
    constexpr int W = Lanes<T>::kWidth, N = kStatic<Size>;
    if constexpr (kInterleaves<N>) {
      Lanes<T> packed[N];
      interleave<N, false>(from, packed);
      BT_UNROLL
      for (int i = 0; i < N; ++i) {
        if (count == W) {
          store_vector(array + first * N + i * W, packed[i]);
        } else if (count * N > i * W) {
          store_first(array + first * N + i * W, lesser(count * N - i * W, W), packed[i]);
        }
      }
    } else {
      scatter(*this, array, size, from);
    }
  }

 private:
  // These two serve rows of any size.
  template <class T>
  static void gather(Rows rows, const T* array, int64_t size, Lanes<T>* to);
  template <class T>
  static void scatter(Rows rows, T* array, int64_t size, const Lanes<T>* from);
};

inline void zero(void* memory, int64_t bytes, Host&) { __builtin_memset(memory, 0, bytes); }
inline const int64_t* upload(const int64_t* table, int64_t, Host&) { return table; }

// A row program without its type, so that all programs share the code that hands rows to threads.
struct RowTask {
  const void* program;
  void (*run)(const void* program, int64_t begin, int64_t end, const Arena& arena);
  int64_t arena_bytes;
};

// A thread that is free takes the next `rows_each` rows, which evens out rows of unequal cost.
void run_in_threads(const RowTask& task, int64_t rows, int64_t rows_each, Host& host);

template <class Program, int kWidth>
BT_FLATTEN void run_row_range(const void* program, int64_t begin, int64_t end, const Arena& arena) {
  const Program* __restrict own = static_cast<const Program*>(program);
  for (int64_t first = begin; first < end; first += kWidth) {
    own->run(Rows{first, int(lesser(end - first, int64_t(kWidth)))}, arena);
  }
}

template <class V, class Program>
void run_rows(const Program& program, int64_t rows, int64_t grain, Host& host) {
  RowTask task{.program = &program, .run = run_row_range<Program, V::kWidth>, .arena_bytes = program.bytes()};
  run_in_threads(task, rows, grain * V::kWidth, host);
}

}  // namespace bezier::BT_TARGET
