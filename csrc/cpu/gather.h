// Moves rows of any length, from anywhere, into the lanes of vectors and back.
#pragma once

#include "cpu/transpose.h"

namespace bezier::BT_TARGET {

// Adds to each of `count` numbers the sum of one vector's lanes.
template <class T>
BT_OUTLINE void add_lane_sums(const Lanes<T>* from, int64_t count, T* to) {
  constexpr int W = Lanes<T>::kWidth;
  for (int64_t start = 0; start < count; start += W) {
    int width = int(lesser(count - start, int64_t(W)));
    Lanes<T> square[W];
    repeat<true>(W, [&](int i) BT_INLINE_LAMBDA { square[i] = from[start + lesser(i, width - 1)]; });
    store_first(to + start, width, load_first(to + start, width) + sum_each(square));
  }
}

// Lane l of the `count` vectors comes from the row at base + offsets[l].
template <class T>
BT_OUTLINE void gather_rows(const T* base, const int64_t* offsets, int64_t count, Lanes<T>* to) {
  constexpr int W = Lanes<T>::kWidth;
  Lanes<T> square[W];
  if (count < W) {
    repeat<true>(W, [&](int lane) BT_INLINE_LAMBDA { square[lane] = load_first(base + offsets[lane], int(count)); });
    transpose(square);
    return repeat<true>(W - 1, [&](int i) BT_INLINE_LAMBDA {
      if (i < count) to[i] = square[i];
    });
  }
  for (int64_t next = 0; next < count; next += W) {
    int64_t start = lesser(next, count - W);  // The last square overlaps the one before.
    load_transposed([&](int lane) BT_INLINE_LAMBDA { return base + offsets[lane] + start; }, square);
    repeat<true>(W, [&](int i) BT_INLINE_LAMBDA { to[start + i] = square[i]; });
  }
}

// Lane l goes to, or is added to, rows[l] unless that is null. Lanes that share a row are added in order.
template <bool kAdd, class T>
BT_OUTLINE void scatter_rows(T* const* rows, int64_t count, const Lanes<T>* from) {
  constexpr int W = Lanes<T>::kWidth;
  Lanes<T> square[W];
  int64_t next = 0;
  for (; kAdd || count < W ? next + W <= count : next < count; next += W) {
    int64_t start = lesser(next, count - W);
    repeat<true>(W, [&](int i) BT_INLINE_LAMBDA { square[i] = from[start + i]; });
    transpose(square);
    repeat<true>(W, [&](int lane) BT_INLINE_LAMBDA {
      if (!rows[lane]) return;
      store_vector(rows[lane] + start, kAdd ? load_vector(rows[lane] + start) + square[lane] : square[lane]);
    });
  }
  if (next >= count) return;
  int width = int(count - next);
  repeat<true>(W, [&](int i) BT_INLINE_LAMBDA { square[i] = from[next + lesser(i, width - 1)]; });
  transpose(square);
  repeat<true>(W, [&](int lane) BT_INLINE_LAMBDA {
    if (!rows[lane]) return;
    store_first(rows[lane] + next, width, kAdd ? load_first(rows[lane] + next, width) + square[lane] : square[lane]);
  });
}

}  // namespace bezier::BT_TARGET
