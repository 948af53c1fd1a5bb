// Macros and small helpers that let one header serve every CPU instruction set and CUDA.
#pragma once

#include <cstddef>
#include <cstdint>
#include <type_traits>

// Each target compiles the maths into a namespace of its own, so that the linker cannot hand AVX-512 code to
// a caller that runs on an older processor.
#ifndef BT_TARGET
#error "Define BT_TARGET as the name of the instruction set being compiled."
#endif

#ifdef __CUDACC__
#define BT_DEVICE __host__ __device__
#define BT_UNROLL_FULLY _Pragma("unroll")
#define BT_KEEP_LOOP _Pragma("unroll 1")
#else
#define BT_DEVICE
#define BT_UNROLL_FULLY _Pragma("GCC unroll 16")
#define BT_KEEP_LOOP _Pragma("GCC unroll 1")
#endif

// BT_INLINE marks the functions that make up a kernel, and BT_OUTLINE those that stay calls. BT_FLATTEN marks any other
// function that is the root of a kernel.
#if defined(BT_QUICK_BUILD)
// Where speed matters less, keeping loops and leaving inlining to the compiler make the build several times faster.
#define BT_UNROLL BT_KEEP_LOOP
#define BT_INLINE_LAMBDA
#define BT_FLATTEN
#elif defined(BT_INSTANTIATE) && !defined(__clang__) && !defined(__CUDACC__)
// Left to its own heuristics, GCC makes gradients up to 1.8 times as slow. But it optimises an always_inline function
// again at each level that it is inlined into, so the geometries' kernels are flattened once, at their roots.
#define BT_UNROLL BT_UNROLL_FULLY
#define BT_INLINE_LAMBDA
#define BT_FLATTEN __attribute__((flatten))
#else
#define BT_UNROLL BT_UNROLL_FULLY
#define BT_INLINE_LAMBDA __attribute__((always_inline))
#define BT_FLATTEN
#endif
#define BT_INLINE BT_DEVICE inline BT_INLINE_LAMBDA
#define BT_OUTLINE BT_DEVICE BT_FLATTEN __attribute__((noinline))

// This marks code that is long only because it loops over a vector's lanes. The CPU's kernels share one copy of it.
#ifdef BT_SCALAR
#define BT_OUTLINE_ON_CPU BT_INLINE
#else
#define BT_OUTLINE_ON_CPU BT_OUTLINE
#endif

namespace bezier::BT_TARGET {

// Whether this is compiled for CUDA or its emulator, where each thread has a single lane.
#ifdef BT_SCALAR
inline constexpr bool kIsCuda = true;
#else
inline constexpr bool kIsCuda = false;
#endif

// A count known at compile time. Code that takes `auto count` serves both this and a plain int.
template <int N>
struct Int {
  BT_INLINE constexpr operator int() const { return N; }
};

// This is a count's value if it is known at compile time, and otherwise 0.
template <class Count>
inline constexpr int kStatic = 0;
template <int N>
inline constexpr int kStatic<Int<N>> = N;

// This type holds the count N at compile time or, for N = 0, any count at run time.
template <int N>
using Count = std::conditional_t<(N > 0), Int<N>, int>;

template <int N>
BT_INLINE Count<N> count_of(int value) {
  if constexpr (N > 0) {
    return {};
  } else {
    return value;
  }
}

// Calls body(0), ..., body(count - 1). With kUnroll, the loop is unrolled however long the body is.
template <bool kUnroll, class Body>
BT_INLINE void repeat(int count, Body body) {
  if constexpr (kUnroll) {
    BT_UNROLL
    for (int i = 0; i < count; ++i) body(i);
  } else {
    for (int i = 0; i < count; ++i) body(i);
  }
}

// These stand in for std::min and std::max, which device code cannot call.
template <class N>
BT_INLINE constexpr N lesser(N a, N b) {
  return b < a ? b : a;
}

template <class N>
BT_INLINE constexpr N greater(N a, N b) {
  return a < b ? b : a;
}

BT_INLINE constexpr int64_t clamped(int64_t x, int64_t low, int64_t high) { return lesser(greater(x, low), high); }

// Divides numbers that are not negative. It avoids a 64-bit division where it can, since that takes several times as
// long on GPUs and on many CPUs.
BT_INLINE constexpr int64_t quotient(int64_t a, int64_t b) { return (a | b) >> 32 ? a / b : uint32_t(a) / uint32_t(b); }

BT_INLINE constexpr int64_t divide_up(int64_t a, int64_t b) { return (a + b - 1) / b; }

}  // namespace bezier::BT_TARGET
