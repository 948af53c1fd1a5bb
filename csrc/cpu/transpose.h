// Between memory, where a point's coordinates are neighbours, and vectors, which hold one coordinate of many points.
#pragma once

#include <utility>

#include "math/lanes.h"

namespace bezier::BT_TARGET {

template <class T>
BT_INLINE Lanes<T> load_vector(const T* from) {
  Lanes<T> result;
  __builtin_memcpy(&result.all, from, sizeof(result));
  return result;
}

template <class T>
BT_INLINE void store_vector(T* to, Lanes<T> from) {
  __builtin_memcpy(to, &from.all, sizeof(from));
}

// The first `count` lanes only: memory beyond them is not touched, and the other lanes load as 0.
#if defined(__AVX512F__)
BT_INLINE Lanes<float> load_first(const float* from, int count) {
  return Lanes<float>::from(_mm512_maskz_loadu_ps((1u << count) - 1, from));
}
BT_INLINE Lanes<double> load_first(const double* from, int count) {
  return Lanes<double>::from(_mm512_maskz_loadu_pd((1u << count) - 1, from));
}
BT_INLINE void store_first(float* to, int count, Lanes<float> from) {
  _mm512_mask_storeu_ps(to, (1u << count) - 1, from.all);
}
BT_INLINE void store_first(double* to, int count, Lanes<double> from) {
  _mm512_mask_storeu_pd(to, (1u << count) - 1, from.all);
}
#elif defined(__AVX2__)
BT_INLINE __m256i first_words(int count) {
  return _mm256_cmpgt_epi32(_mm256_set1_epi32(count), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
}
template <class T>
BT_INLINE Lanes<T> load_first(const T* from, int count) {
  return Lanes<T>::from(
      Native<T>(_mm256_maskload_ps(reinterpret_cast<const float*>(from), first_words(count * sizeof(T) / 4))));
}
template <class T>
BT_INLINE void store_first(T* to, int count, Lanes<T> from) {
  // In pieces, because AMD's masked stores are very slow.
  if (count == Lanes<T>::kWidth) return store_vector(to, from);
  int words = count * sizeof(T) / 4;
  float* next = reinterpret_cast<float*>(to);
  __m128 rest = _mm256_castps256_ps128(__m256(from.all));
  if (words & 4) _mm_storeu_ps(next, rest), rest = _mm256_extractf128_ps(__m256(from.all), 1), next += 4;
  if (words & 2) _mm_storeu_si64(next, __m128i(rest)), rest = _mm_movehl_ps(rest, rest), next += 2;
  if (words & 1) _mm_store_ss(next, rest);
}
#else
template <class T>
BT_INLINE Lanes<T> load_first(const T* from, int count) {
  if (count == Lanes<T>::kWidth) return load_vector(from);
  Lanes<T> result = 0;
  for (int lane = 0; lane < count; ++lane) result.set(lane, from[lane]);
  return result;
}
template <class T>
BT_INLINE void store_first(T* to, int count, Lanes<T> from) {
  if (count == Lanes<T>::kWidth) return store_vector(to, from);
  for (int lane = 0; lane < count; ++lane) to[lane] = from[lane];
}
#endif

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

// Vector J of the N = 2 or 3 that result from interleaving N vectors, or from undoing that.
template <int N, bool kUndo, int J, class V>
BT_INLINE V woven(const V* in) {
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
BT_INLINE void weave(const V* in, V* out) {
  out[0] = woven<N, kUndo, 0>(in);
  out[1] = woven<N, kUndo, 1>(in);
  if constexpr (N == 3) out[2] = woven<N, kUndo, 2>(in);
}

// Swaps, between each two vectors whose places differ by kBit, the lanes whose own places differ by it.
template <int kBit, class V>
BT_INLINE void exchange(V& low, V& high) {
  constexpr int W = V::kWidth;
  V first = shuffle<[](int lane) { return lane & kBit ? W + lane - kBit : lane; }>(low, high);
  high = shuffle<[](int lane) { return lane & kBit ? W + lane : lane + kBit; }>(low, high);
  low = first;
}

// Of the 4 x 4 floats, or 2 x 2 doubles, in each 16 bytes of as many vectors. x86 has one instruction for each shuffle.
template <class V>
BT_INLINE void transpose_blocks(V* rows) {
  if constexpr (V::kSingle) {
    constexpr int W = V::kWidth;
    constexpr auto low = [](int lane) { return lane / 4 * 4 + lane % 4 / 2 + lane % 2 * W; };
    constexpr auto high = [](int lane) { return lane / 4 * 4 + lane % 4 / 2 + lane % 2 * W + 2; };
    V a = shuffle<low>(rows[0], rows[2]), b = shuffle<low>(rows[1], rows[3]);
    V c = shuffle<high>(rows[0], rows[2]), d = shuffle<high>(rows[1], rows[3]);
    rows[0] = shuffle<low>(a, b), rows[1] = shuffle<high>(a, b), rows[2] = shuffle<low>(c, d),
    rows[3] = shuffle<high>(c, d);
  } else {
    exchange<1>(rows[0], rows[1]);
  }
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
    exchange<2>(v[0], v[2]), exchange<2>(v[1], v[3]), transpose_blocks(v), transpose_blocks(v + 2);
  } else {
    if constexpr (kUndo) exchange<4>(v[0], v[1]), exchange<4>(v[2], v[3]);
    transpose_blocks(v);
    if constexpr (!kUndo) exchange<4>(v[0], v[1]), exchange<4>(v[2], v[3]);
  }
  out[0] = v[0], out[!kUndo && W == 8 ? 2 : 1] = v[1], out[!kUndo && W == 8 ? 1 : 2] = v[2], out[3] = v[3];
}

template <int N>
inline constexpr bool kInterleaves = N > 0 && 1296 % (N > 0 ? N : 1) == 0;  // no prime factors but 2 and 3

// Lane l of vector i moves to element l * N + i, or back. Larger N are split into factors of 2 and 3.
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
        weave<F, true>(in + r * F, group);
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
        weave<F, false>(group, out + r * F);
      }
    }
  }
}

template <class V, class Combine>
BT_INLINE typename V::Real reduce(V x, Combine combine) {
  if constexpr (V::kWidth > 8) x = combine(x, shuffle<[](int lane) { return lane ^ 8; }>(x, x));
  if constexpr (V::kWidth > 4) x = combine(x, shuffle<[](int lane) { return lane ^ 4; }>(x, x));
  if constexpr (V::kWidth > 2) x = combine(x, shuffle<[](int lane) { return lane ^ 2; }>(x, x));
  return combine(x, shuffle<[](int lane) { return lane ^ 1; }>(x, x))[0];
}

// Of as many vectors as one has lanes.
template <class V, int kBit = V::kWidth / 2>
BT_INLINE void transpose(V* square) {
  constexpr int kBlock = V::kSingle ? 4 : 2;
  if constexpr (kBit < kBlock) {
    BT_UNROLL
    for (int i = 0; i < V::kWidth / kBlock; ++i) transpose_blocks(square + i * kBlock);
  } else {
    BT_UNROLL
    for (int i = 0; i < V::kWidth; ++i) {
      if (!(i & kBit)) exchange<kBit>(square[i], square[i + kBit]);
    }
    transpose<V, kBit / 2>(square);
  }
}

// The same, of the vectors at row(0), row(1), ... Loading halves does the first exchange for nothing.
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

// Lane i of the result is the sum of the lanes of vector i. It spoils the vectors.
template <class V, int kBit = V::kWidth / 2>
BT_INLINE V sum_each(V* square) {
  BT_UNROLL
  for (int i = 0; i < kBit; ++i) {
    exchange<kBit>(square[i], square[i + kBit]);
    square[i] += square[i + kBit];
  }
  if constexpr (kBit > 1) return sum_each<V, kBit / 2>(square);
  return square[0];
}

}  // namespace bezier::BT_TARGET
