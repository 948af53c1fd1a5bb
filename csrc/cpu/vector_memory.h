// Loads and stores whole vectors, or their first lanes, at addresses that need not be aligned.
#pragma once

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

// These move only the first `count` lanes. They touch no memory beyond those, and the other lanes load as 0.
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
  // This stores in pieces, because AMD's masked stores are very slow.
  if (count == Lanes<T>::kWidth) return store_vector(to, from);
  int words = count * sizeof(T) / 4;
  float* next = reinterpret_cast<float*>(to);
  __m128 rest = _mm256_castps256_ps128(__m256(from.all));
  if (words & 4) {
    _mm_storeu_ps(next, rest);
    rest = _mm256_extractf128_ps(__m256(from.all), 1);
    next += 4;
  }
  if (words & 2) {
    _mm_storeu_si64(next, __m128i(rest));
    rest = _mm_movehl_ps(rest, rest);
    next += 2;
  }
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

}  // namespace bezier::BT_TARGET
