// Row programs on CUDA. See launchers/rows.h.
#pragma once

#include "cuda/grid.h"

namespace bezier::BT_TARGET {

template <class T, class To>
BT_INLINE void gather_rows(const T* base, const int64_t* offsets, int64_t count, To to) {
  for (int64_t i = 0; i < count; ++i) to[i] = base[offsets[0] + i];
}

template <bool kAdd, class T, class From>
BT_INLINE void scatter_rows(T* const* rows, int64_t count, From from) {
  for (int64_t i = 0; i < count && rows[0]; ++i) rows[0][i] = kAdd ? rows[0][i] + from[i][0] : from[i][0];
}

// One thread's row of the arrays.
struct Rows {
  int64_t first;
  static constexpr int count = 1;

  BT_INLINE void prefetch(const void*, int64_t) const {}

  template <class T, class To>
  BT_INLINE void load(const T* array, int64_t size, To to) const {
    for (int64_t i = 0; i < size; ++i) to[i] = array[first * size + i];
  }

  template <class T, class From>
  BT_INLINE void store(T* array, int64_t size, From from) const {
    for (int64_t i = 0; i < size; ++i) array[first * size + i] = from[i][0];
  }
};

inline void zero(void* memory, int64_t bytes, [[maybe_unused]] Host& host) {
#ifdef __CUDACC__
  check(cudaMemsetAsync(memory, 0, bytes, static_cast<cudaStream_t>(host.stream())));
#else
  __builtin_memset(memory, 0, bytes);
#endif
}

template <class Program>
struct RowBody {
  Program program;

  BT_INLINE void operator()(int64_t row, Arena arena) const { program.run(Rows{row}, arena); }
};

template <class V, class Program>
void run_rows(const Program& program, int64_t rows, int64_t /* grain */, Host& host) {
  bool has_teams = false;
  if constexpr (requires { program.geometry.team; }) has_teams = program.geometry.team.is_on();
  for_each(RowBody<Program>{program}, rows, program.bytes(), host, has_teams);
}

const int64_t* upload(const int64_t* table, int64_t count, Host& host);

}  // namespace bezier::BT_TARGET
