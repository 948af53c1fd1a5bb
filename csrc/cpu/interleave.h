// Converts between points of N coordinates that lie end to end, and N vectors that each hold one coordinate of all.
#pragma once

#include "cpu/transpose.h"

namespace bezier::BT_TARGET {

// Returns vector J of those that result from interleaving N = 2 or 3 vectors or, with kUndo, from undoing that.
template <int N, bool kUndo, int J, class V>
BT_INLINE V interleaved_vector(const V* in) {
  constexpr int W = V::kWidth;
  static constexpr auto source = [](int lane) {
    return kUndo ? lane * N + J : (J * W + lane) % N * W + (J * W + lane) / N;
  };
  V result = shuffle<[](int lane) { return source(lane) < 2 * W ? source(lane) : 0; }>(in[0], in[1]);
  if constexpr (N == 3) {
    result = shuffle<[](int lane) { return source(lane) < 2 * W ? lane : source(lane) - W; }>(result, in[2]);
  }
  return result;
}

template <int N, bool kUndo, class V>
BT_INLINE void interleave_few(const V* in, V* out) {
  out[0] = interleaved_vector<N, kUndo, 0>(in);
  out[1] = interleaved_vector<N, kUndo, 1>(in);
  if constexpr (N == 3) out[2] = interleaved_vector<N, kUndo, 2>(in);
}

// AVX2 has no shuffle that takes any lanes from two vectors, so there the two functions below serve better.
inline constexpr bool kShufflesAreNarrow = kVectorBytes == 32;

template <int Count, class Body>
BT_INLINE void for_each_constant(Body body) {
  [&]<int... I>(std::integer_sequence<int, I...>)
      BT_INLINE_LAMBDA { (body(Int<I>()), ...); }(std::make_integer_sequence<int, Count>());
}

// For an odd N, one coordinate's elements all lie in different lanes. So blends gather them, and one shuffle sorts
// them.
template <int N, bool kUndo, class V>
BT_INLINE void interleave_odd(const V* in, V* out) {
  constexpr int W = V::kWidth;
  V sorted[N];
  for_each_constant<N>([&]<int I>(Int<I>) BT_INLINE_LAMBDA {
    constexpr auto source = [](int lane) {
      int point = 0;
      while ((point * N + I) % W != lane) ++point;
      return point;
    };
    sorted[I] = kUndo ? in[I] : shuffle<source>(in[I], in[I]);
  });
  for_each_constant<N>([&]<int J>(Int<J>) BT_INLINE_LAMBDA {
    V blended = sorted[0];
    for_each_constant<N>([&]<int I>(Int<I>) BT_INLINE_LAMBDA {
      constexpr auto source = [](int lane) {
        return (kUndo ? (I * W + lane) % N == J : (J * W + lane) % N == I) ? W + lane : lane;
      };
      blended = shuffle<source>(blended, sorted[I]);
#ifdef __AVX2__
      asm("" : "+x"(blended.all));  // The compiler would merge the blends into worse shuffles.
#endif
    });
    out[J] = kUndo ? shuffle<[](int lane) { return (lane * N + J) % W; }>(blended, blended) : blended;
  });
}

template <bool kUndo, class V>
BT_INLINE void interleave_four(const V* in, V* out) {
  constexpr int W = V::kWidth;
  V v[4] = {in[0], in[kUndo && W == 8 ? 2 : 1], in[kUndo && W == 8 ? 1 : 2], in[3]};
  if constexpr (W == 4) {
    swap_lanes<2>(v[0], v[2]);
    swap_lanes<2>(v[1], v[3]);
    transpose_blocks(v);
    transpose_blocks(v + 2);
  } else {
    if constexpr (kUndo) swap_lanes<4>(v[0], v[1]), swap_lanes<4>(v[2], v[3]);
    transpose_blocks(v);
    if constexpr (!kUndo) swap_lanes<4>(v[0], v[1]), swap_lanes<4>(v[2], v[3]);
  }
  out[0] = v[0], out[!kUndo && W == 8 ? 2 : 1] = v[1], out[!kUndo && W == 8 ? 1 : 2] = v[2], out[3] = v[3];
}

template <int N>
inline constexpr bool kInterleaves = N > 0 && 1296 % (N > 0 ? N : 1) == 0;  // no prime factors but 2 and 3

// Moves lane l of vector i to element l * N + i or, with kUndo, back. A larger N is split into factors of 2 and 3.
template <int N, bool kUndo, class V>
BT_INLINE void interleave(const V* in, V* out) {
  if constexpr (N == 1) {
    out[0] = in[0];
  } else if constexpr (kShufflesAreNarrow && (N == 3 || N == 9)) {
    interleave_odd<N, kUndo>(in, out);
  } else if constexpr (kShufflesAreNarrow && N == 4) {
    interleave_four<kUndo>(in, out);
  } else {
    constexpr int F = N % 2 == 0 ? 2 : 3, R = N / F;
    V middle[F][R], group[F], part[R];
    if constexpr (kUndo) {
      BT_UNROLL
      for (int r = 0; r < R; ++r) {
        interleave_few<F, true>(in + r * F, group);
        for (int f = 0; f < F; ++f) middle[f][r] = group[f];
      }
    }
    BT_UNROLL
    for (int f = 0; f < F; ++f) {
      if constexpr (kUndo) {
        interleave<R, true>(middle[f], part);
        BT_UNROLL
        for (int r = 0; r < R; ++r) out[r * F + f] = part[r];
      } else {
        BT_UNROLL
        for (int r = 0; r < R; ++r) part[r] = in[r * F + f];
        interleave<R, false>(part, middle[f]);
      }
    }
    if constexpr (!kUndo) {
      BT_UNROLL
      for (int r = 0; r < R; ++r) {
        for (int f = 0; f < F; ++f) group[f] = middle[f][r];
        interleave_few<F, false>(group, out + r * F);
      }
    }
  }
}

}  // namespace bezier::BT_TARGET
