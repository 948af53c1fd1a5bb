// Moves rows of any length, from anywhere in memory, into the lanes of vectors and back.
#pragma once

#include "math/lanes.h"

namespace bezier::BT_TARGET {

// Adds the sum of the lanes of from[i] to to[i], for each i below `count`.
template <class T>
void add_lane_sums(const Lanes<T>* from, int64_t count, T* to);

// Fills lane l of the `count` vectors from the row that starts at base + offsets[l].
template <class T>
void gather_rows(const T* base, const int64_t* offsets, int64_t count, Lanes<T>* to);

// Writes lane l of the `count` vectors to rows[l], or adds it there, unless that pointer is null. Lanes that share a
// row are added in their order.
template <bool kAdd, class T>
void scatter_rows(T* const* rows, int64_t count, const Lanes<T>* from);

}  // namespace bezier::BT_TARGET
