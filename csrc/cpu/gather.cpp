#include "cpu/gather.h"

#include "cpu/transpose.h"

namespace bezier::BT_TARGET {

template <class T>
BT_OUTLINE void add_lane_sums(const Lanes<T>* from, int64_t count, T* to) {
  constexpr int W = Lanes<T>::kWidth;
  for (int64_t start = 0; start < count; start += W) {
    int width = int(lesser(count - start, int64_t(W)));
    Lanes<T> square[W];
    BT_UNROLL
    for (int i = 0; i < W; ++i) square[i] = from[start + lesser(i, width - 1)];
    store_first(to + start, width, load_first(to + start, width) + sum_each(square));
  }
}

template <class T>
BT_OUTLINE void gather_rows(const T* base, const int64_t* offsets, int64_t count, Lanes<T>* to) {
  constexpr int W = Lanes<T>::kWidth;
  Lanes<T> square[W];
  if (count < W) {
    BT_UNROLL
    for (int lane = 0; lane < W; ++lane) square[lane] = load_first(base + offsets[lane], int(count));
    transpose(square);
    return repeat<true>(W - 1, [&](int i) BT_INLINE_LAMBDA {
      if (i < count) to[i] = square[i];
    });
  }
  for (int64_t next = 0; next < count; next += W) {
    int64_t start = lesser(next, count - W);  // The last square overlaps the one before.
    load_transposed([&](int lane) BT_INLINE_LAMBDA { return base + offsets[lane] + start; }, square);
    BT_UNROLL
    for (int i = 0; i < W; ++i) to[start + i] = square[i];
  }
}

template <bool kAdd, class T>
BT_OUTLINE void scatter_rows(T* const* rows, int64_t count, const Lanes<T>* from) {
  constexpr int W = Lanes<T>::kWidth;
  Lanes<T> square[W];
  int64_t next = 0;
  for (; kAdd || count < W ? next + W <= count : next < count; next += W) {
    int64_t start = lesser(next, count - W);
    BT_UNROLL
    for (int i = 0; i < W; ++i) square[i] = from[start + i];
    transpose(square);
    BT_UNROLL
    for (int lane = 0; lane < W; ++lane) {
      if (!rows[lane]) continue;
      store_vector(rows[lane] + start, kAdd ? load_vector(rows[lane] + start) + square[lane] : square[lane]);
    }
  }
  if (next >= count) return;
  int width = int(count - next);
  BT_UNROLL
  for (int i = 0; i < W; ++i) square[i] = from[next + lesser(i, width - 1)];
  transpose(square);
  BT_UNROLL
  for (int lane = 0; lane < W; ++lane) {
    if (!rows[lane]) continue;
    store_first(rows[lane] + next, width, kAdd ? load_first(rows[lane] + next, width) + square[lane] : square[lane]);
  }
}

template void add_lane_sums(const Lanes<float>*, int64_t, float*);
template void gather_rows(const float*, const int64_t*, int64_t, Lanes<float>*);
template void scatter_rows<false>(float* const*, int64_t, const Lanes<float>*);
template void scatter_rows<true>(float* const*, int64_t, const Lanes<float>*);
template void add_lane_sums(const Lanes<double>*, int64_t, double*);
template void gather_rows(const double*, const int64_t*, int64_t, Lanes<double>*);
template void scatter_rows<false>(double* const*, int64_t, const Lanes<double>*);
template void scatter_rows<true>(double* const*, int64_t, const Lanes<double>*);

}  // namespace bezier::BT_TARGET
