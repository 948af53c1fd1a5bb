#include "cpu/rows.h"

#include "cpu/threads.h"

namespace bezier::BT_TARGET {

template <class T>
void Rows::gather(Rows rows, const T* array, int64_t size, Lanes<T>* to) {
  constexpr int W = Lanes<T>::kWidth;
  int64_t offsets[W], next = 0;
  BT_UNROLL
  for (int lane = 0; lane < W; ++lane) {
    offsets[lane] = next;
    if (lane + 1 < rows.count) next += size;
  }
  gather_rows(array + rows.first * size, offsets, size, to);
}

template <class T>
void Rows::scatter(Rows rows, T* array, int64_t size, const Lanes<T>* from) {
  constexpr int W = Lanes<T>::kWidth;
  T* starts[W];
  BT_UNROLL
  for (int lane = 0; lane < W; ++lane) starts[lane] = lane < rows.count ? array + (rows.first + lane) * size : nullptr;
  scatter_rows<false>(starts, size, from);
}

template void Rows::gather(Rows, const float*, int64_t, Lanes<float>*);
template void Rows::gather(Rows, const double*, int64_t, Lanes<double>*);
template void Rows::scatter(Rows, float*, int64_t, const Lanes<float>*);
template void Rows::scatter(Rows, double*, int64_t, const Lanes<double>*);

void run_in_threads(const RowTask& task, int64_t rows, int64_t rows_each, Host& host) {
  int64_t taken = 0;
  for_each_block(host, divide_up(rows, rows_each), task.arena_bytes, [&](int64_t, Arena arena) {
    while (__atomic_load_n(&taken, __ATOMIC_RELAXED) < rows) {
      int64_t begin = __atomic_fetch_add(&taken, rows_each, __ATOMIC_RELAXED);
      task.run(task.program, begin, lesser(begin + rows_each, rows), arena);
    }
  });
}

}  // namespace bezier::BT_TARGET
