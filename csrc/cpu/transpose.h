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
  _mm256_maskstore_ps(reinterpret_cast<float*>(to), first_words(count * sizeof(T) / 4), __m256(from.all));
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
    return V::from(__builtin_shufflevector(a.all, b.all, Source(I)...));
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

template <int N>
inline constexpr bool kInterleaves = N > 0 && 1296 % (N > 0 ? N : 1) == 0;  // no prime factors but 2 and 3

// Lane l of vector i moves to element l * N + i, or back. Larger N are split into factors of 2 and 3.
template <int N, bool kUndo, class V>
BT_INLINE void interleave(const V* in, V* out) {
  if constexpr (N == 1) {
    out[0] = in[0];
  } else {
    constexpr int F = N % 2 == 0 ? 2 : 3, R = N / F;
    V middle[F][R], group[F], part[R];
    if constexpr (kUndo) {
      repeat<true>(R, [&](int r) BT_INLINE_LAMBDA {
        weave<F, true>(in + r * F, group);
        for (int f = 0; f < F; ++f) middle[f][r] = group[f];
      });
    }
    repeat<true>(F, [&](int f) BT_INLINE_LAMBDA {
      if constexpr (kUndo) {
        interleave<R, true>(middle[f], part);
        repeat<true>(R, [&](int r) BT_INLINE_LAMBDA { out[r * F + f] = part[r]; });
      } else {
        repeat<true>(R, [&](int r) BT_INLINE_LAMBDA { part[r] = in[r * F + f]; });
        interleave<R, false>(part, middle[f]);
      }
    });
    if constexpr (!kUndo) {
      repeat<true>(R, [&](int r) BT_INLINE_LAMBDA {
        for (int f = 0; f < F; ++f) group[f] = middle[f][r];
        weave<F, false>(group, out + r * F);
      });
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

// Lane l of the `count` vectors comes from the row at base + offsets[l].
template <class T>
BT_OUTLINE void gather_rows(const T* base, const int64_t* offsets, int64_t count, Lanes<T>* to) {
  constexpr int W = Lanes<T>::kWidth;
  for (int64_t start = 0; start < count; start += W) {
    int width = int(lesser(count - start, int64_t(W)));
    Lanes<T> rows[W], columns[W];
    repeat<true>(W, [&](int lane) BT_INLINE_LAMBDA { rows[lane] = load_first(base + offsets[lane] + start, width); });
    interleave<W, false>(rows, columns);
    repeat<true>(W, [&](int i) BT_INLINE_LAMBDA {
      if (i < width) to[start + i] = columns[i];
    });
  }
}

// Lane l goes to, or is added to, rows[l] unless that is null. Lanes that share a row are added in order.
template <bool kAdd, class T>
BT_OUTLINE void scatter_rows(T* const* rows, int64_t count, const Lanes<T>* from) {
  constexpr int W = Lanes<T>::kWidth;
  for (int64_t start = 0; start < count; start += W) {
    int width = int(lesser(count - start, int64_t(W)));
    Lanes<T> columns[W], lanes[W];
    repeat<true>(W, [&](int i) BT_INLINE_LAMBDA { columns[i] = from[start + lesser(i, width - 1)]; });
    interleave<W, false>(columns, lanes);
    repeat<true>(W, [&](int lane) BT_INLINE_LAMBDA {
      if (!rows[lane]) return;
      T* row = rows[lane] + start;
      store_first(row, width, kAdd ? load_first(row, width) + lanes[lane] : lanes[lane]);
    });
  }
}

}  // namespace bezier::BT_TARGET
