// Shuffles, transpositions and reductions of vectors.
#pragma once

#include <utility>

#include "cpu/vector_memory.h"

namespace bezier::BT_TARGET {

// Lane i of the result is lane Source(i) of a and b laid end to end.
template <auto Source, class V>
BT_INLINE V shuffle(V a, V b) {
  return [&]<int... I>(std::integer_sequence<int, I...>) BT_INLINE_LAMBDA {
#ifdef __clang__
    return V::from(__builtin_shufflevector(a.all, b.all, Source(I)...));
#else
    return V::from(__builtin_shuffle(a.all, b.all, decltype(a.all < b.all){Source(I)...}));
#endif
  }(std::make_integer_sequence<int, V::kWidth>());
}

// This is one stage of a transposition. It swaps the lanes of `low` whose index has kBit set with the lanes of `high`
// whose index has not.
template <int kBit, class V>
BT_INLINE void swap_lanes(V& low, V& high) {
  constexpr int W = V::kWidth;
  V first = shuffle<[](int lane) { return lane & kBit ? W + lane - kBit : lane; }>(low, high);
  high = shuffle<[](int lane) { return lane & kBit ? W + lane : lane + kBit; }>(low, high);
  low = first;
}

// Transposes the 4 x 4 floats, or 2 x 2 doubles, that lie in each 16 bytes of as many vectors. x86 has one instruction
// for each of these shuffles.
template <class V>
BT_INLINE void transpose_blocks(V* rows) {
  if constexpr (V::kSingle) {
    constexpr int W = V::kWidth;
    constexpr auto low = [](int lane) { return lane / 4 * 4 + lane % 4 / 2 + lane % 2 * W; };
    constexpr auto high = [](int lane) { return lane / 4 * 4 + lane % 4 / 2 + lane % 2 * W + 2; };
    V a = shuffle<low>(rows[0], rows[2]), b = shuffle<low>(rows[1], rows[3]);
    V c = shuffle<high>(rows[0], rows[2]), d = shuffle<high>(rows[1], rows[3]);
    rows[0] = shuffle<low>(a, b);
    rows[1] = shuffle<high>(a, b);
    rows[2] = shuffle<low>(c, d);
    rows[3] = shuffle<high>(c, d);
  } else {
    swap_lanes<1>(rows[0], rows[1]);
  }
}

// Combines all lanes of a vector into one number.
template <class V, class Combine>
BT_INLINE typename V::Real reduce(V x, Combine combine) {
  if constexpr (V::kWidth > 8) x = combine(x, shuffle<[](int lane) { return lane ^ 8; }>(x, x));
  if constexpr (V::kWidth > 4) x = combine(x, shuffle<[](int lane) { return lane ^ 4; }>(x, x));
  if constexpr (V::kWidth > 2) x = combine(x, shuffle<[](int lane) { return lane ^ 2; }>(x, x));
  return combine(x, shuffle<[](int lane) { return lane ^ 1; }>(x, x))[0];
}

// Transposes a square of as many vectors as one has lanes.
template <class V, int kBit = V::kWidth / 2>
BT_INLINE void transpose(V* square) {
  constexpr int kBlock = V::kSingle ? 4 : 2;
  if constexpr (kBit < kBlock) {
    BT_UNROLL
    for (int i = 0; i < V::kWidth / kBlock; ++i) transpose_blocks(square + i * kBlock);
  } else {
    BT_UNROLL
    for (int i = 0; i < V::kWidth; ++i) {
      if (!(i & kBit)) swap_lanes<kBit>(square[i], square[i + kBit]);
    }
    transpose<V, kBit / 2>(square);
  }
}

// Loads the vectors at row(0), row(1), ... and transposes them. On AVX2, loading halves does the first stage for free.
template <class V>
BT_INLINE void load_transposed(auto row, V* square) {
  constexpr int W = V::kWidth;
#if defined(__AVX2__) && !defined(__AVX512F__)
  repeat<true>(W, [&](int i) BT_INLINE_LAMBDA {
    auto half = [&](int lane)
                    BT_INLINE_LAMBDA { return reinterpret_cast<const float*>(row(lane) + i / (W / 2) * (W / 2)); };
    square[i] = V::from(Native<typename V::Real>(_mm256_loadu2_m128(half(i % (W / 2) + W / 2), half(i % (W / 2)))));
  });
  transpose<V, W / 4>(square);
#else
  BT_UNROLL
  for (int lane = 0; lane < W; ++lane) square[lane] = load_vector(row(lane));
  transpose(square);
#endif
}

// Returns the vector whose lane i is the sum of the lanes of vector i. It overwrites the vectors.
template <class V, int kBit = V::kWidth / 2>
BT_INLINE V sum_each(V* square) {
  BT_UNROLL
  for (int i = 0; i < kBit; ++i) {
    swap_lanes<kBit>(square[i], square[i + kBit]);
    square[i] += square[i + kBit];
  }
  if constexpr (kBit > 1) return sum_each<V, kBit / 2>(square);
  return square[0];
}

}  // namespace bezier::BT_TARGET
