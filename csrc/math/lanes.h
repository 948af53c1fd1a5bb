// The lane type: a SIMD vector on the CPU, a scalar on CUDA. Every formula is written over it.
#pragma once

#include <math.h>

#include "math/config.h"

#if !defined(BT_SCALAR) && defined(__AVX2__)
#include <immintrin.h>
#elif !defined(BT_SCALAR) && defined(__SSE2__)
#include <emmintrin.h>
#elif !defined(BT_SCALAR) && defined(__aarch64__)
#include <arm_neon.h>
#endif

namespace bezier::BT_TARGET {

#if defined(BT_SCALAR)
template <class T>
using Native = T;
#else
#if defined(__AVX512F__)
inline constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
inline constexpr int kVectorBytes = 32;
#else
inline constexpr int kVectorBytes = 16;
#endif
template <class T>
struct NativeOf {
  typedef T type __attribute__((vector_size(kVectorBytes)));
};
template <class T>
using Native = typename NativeOf<T>::type;
#endif

// These are the few operations that the vector extensions of GCC and Clang lack.
namespace native {
#if defined(BT_SCALAR)
BT_INLINE float root(float x) { return sqrtf(x); }
BT_INLINE double root(double x) { return ::sqrt(x); }
BT_INLINE bool any(bool mask) { return mask; }
#elif defined(__AVX512F__)
BT_INLINE Native<float> root(Native<float> x) { return _mm512_maskz_sqrt_ps(0xffff, x); }
BT_INLINE Native<double> root(Native<double> x) { return _mm512_maskz_sqrt_pd(0xff, x); }
BT_INLINE bool any(auto mask) { return _mm512_test_epi32_mask(__m512i(mask), __m512i(mask)) != 0; }
#elif defined(__AVX2__)
BT_INLINE Native<float> root(Native<float> x) { return _mm256_sqrt_ps(x); }
BT_INLINE Native<double> root(Native<double> x) { return _mm256_sqrt_pd(x); }
BT_INLINE bool any(auto mask) { return _mm256_movemask_ps(__m256(mask)) != 0; }
#elif defined(__SSE2__)
BT_INLINE Native<float> root(Native<float> x) { return _mm_sqrt_ps(x); }
BT_INLINE Native<double> root(Native<double> x) { return _mm_sqrt_pd(x); }
BT_INLINE bool any(auto mask) { return _mm_movemask_ps(__m128(mask)) != 0; }
#elif defined(__aarch64__)
BT_INLINE Native<float> root(Native<float> x) { return vsqrtq_f32(x); }
BT_INLINE Native<double> root(Native<double> x) { return vsqrtq_f64(x); }
BT_INLINE bool any(auto mask) { return vmaxvq_u32(uint32x4_t(mask)) != 0; }
#else
#error "The kernels support x86-64 and AArch64. Set BEZIER_TORCH_NATIVE=0 to install without them."
#endif
}  // namespace native

// The result of comparing two Lanes.
template <class T>
struct Mask {
  decltype(Native<T>{} < Native<T>{}) bits;

  friend BT_INLINE Mask operator&(Mask a, Mask b) { return {decltype(bits)(a.bits & b.bits)}; }
  friend BT_INLINE Mask operator|(Mask a, Mask b) { return {decltype(bits)(a.bits | b.bits)}; }
  friend BT_INLINE Mask operator!(Mask a) { return {a.bits == 0}; }
  friend BT_INLINE bool any(Mask a) { return native::any(a.bits); }
};

template <class T>
struct Lanes {
  using Real = T;
  using Plain = Lanes;              // the same number without derivatives
  static constexpr int kOrder = 0;  // of the derivatives that it carries
  static constexpr int kWidth = sizeof(Native<T>) / sizeof(T);
  static constexpr bool kSingle = sizeof(T) == 4;
  static constexpr double kEpsilon = kSingle ? 1.1920928955078125e-7 : 2.220446049250313e-16;
  static constexpr double kTiny = kSingle ? 1e-30 : 1e-200;  // far enough from underflow to divide by

  Native<T> all;

  Lanes() = default;
  template <class Number, std::enable_if_t<std::is_arithmetic_v<Number>, int> = 0>
  BT_INLINE Lanes(Number x) : all(T(x) - Native<T>{}) {}

  static BT_INLINE Lanes from(Native<T> x) {
    Lanes result;
    result.all = x;
    return result;
  }

#if defined(BT_SCALAR)
  BT_INLINE T operator[](int) const { return all; }
  BT_INLINE void set(int, T x) { all = x; }
#else
  BT_INLINE T operator[](int lane) const { return all[lane]; }
  BT_INLINE void set(int lane, T x) { all[lane] = x; }
#endif

  friend BT_INLINE Lanes operator+(Lanes a, Lanes b) { return from(a.all + b.all); }
  friend BT_INLINE Lanes operator-(Lanes a, Lanes b) { return from(a.all - b.all); }
  friend BT_INLINE Lanes operator*(Lanes a, Lanes b) { return from(a.all * b.all); }
  friend BT_INLINE Lanes operator/(Lanes a, Lanes b) { return from(a.all / b.all); }
  friend BT_INLINE Lanes operator-(Lanes a) { return from(-a.all); }
  friend BT_INLINE Mask<T> operator<(Lanes a, Lanes b) { return {a.all < b.all}; }
  friend BT_INLINE Mask<T> operator>(Lanes a, Lanes b) { return {a.all > b.all}; }
  friend BT_INLINE Mask<T> operator<=(Lanes a, Lanes b) { return {a.all <= b.all}; }
  friend BT_INLINE Mask<T> operator>=(Lanes a, Lanes b) { return {a.all >= b.all}; }
  friend BT_INLINE Lanes select(Mask<T> mask, Lanes a, Lanes b) { return from(mask.bits ? a.all : b.all); }
  friend BT_INLINE Lanes sqrt(Lanes a) { return from(native::root(a.all)); }
  friend BT_INLINE Lanes value(Lanes a) { return a; }

  // A NaN in `a` is kept and one in `b` is passed over.
  friend BT_INLINE Lanes max(Lanes a, Lanes b) { return select(a < b, b, a); }
  friend BT_INLINE Lanes min(Lanes a, Lanes b) { return select(b < a, b, a); }
  friend BT_INLINE Lanes abs(Lanes a) { return max(a, -a); }
};

// Calls visit(lanes) with a value of the lane type for float64 or for float32.
void with_lanes(bool is_double, auto visit) { return is_double ? visit(Lanes<double>(0)) : visit(Lanes<float>(0)); }

template <class S>
inline constexpr bool kIsPlain = std::is_same_v<S, typename S::Plain>;

template <class S, class Other, class = typename S::Plain>
BT_INLINE void operator+=(S& a, const Other& b) {
  a = a + b;
}

template <class S, class Other, class = typename S::Plain>
BT_INLINE void operator-=(S& a, const Other& b) {
  a = a - b;
}

template <class S, class Other, class = typename S::Plain>
BT_INLINE void operator*=(S& a, const Other& b) {
  a = a * b;
}

// Returns max(x, floor). Where the floor applies, the derivatives are 0.
template <class S>
BT_INLINE S at_least(const S& x, double floor) {
  return select(value(x) < floor, S(floor), x);
}

// This stands in for std::declval in device code.
template <class Pointer>
BT_DEVICE Pointer& declval();

// The type of the numbers in anything that can be indexed.
template <class Pointer>
using Element = std::remove_cvref_t<decltype(declval<Pointer>()[0])>;

// Returns term(0) + ... + term(size - 1).
template <class Term>
BT_INLINE auto sum_of(int size, Term term) {
  auto sum = term(0);
  for (int i = 1; i < size; ++i) sum += term(i);
  return sum;
}

template <class A, class B>
BT_INLINE auto dot(int size, A a, B b) {
  auto sum = a[0] * b[0];
  for (int i = 1; i < size; ++i) sum += a[i] * b[i];
  return sum;
}

template <class From, class To>
BT_INLINE void copy(int64_t size, From from, To to) {
  for (int64_t i = 0; i < size; ++i) to[i] = from[i];
}

template <class To>
BT_INLINE void clear(int64_t size, To to) {
  for (int64_t i = 0; i < size; ++i) to[i] = Element<To>(0);
}

}  // namespace bezier::BT_TARGET
