// Memory for temporaries. They live in registers if their size is known at compile time, and otherwise in a slice of
// the thread's workspace.
#pragma once

#include "math/config.h"

#ifdef BT_EMULATED
#include "cuda/emulator.h"
#endif

namespace bezier::BT_TARGET {

#if defined(BT_SCALAR)
// The threads of a grid interleave their arrays, so that neighbouring threads touch neighbouring addresses.
template <class S>
struct Span {
  S* data;
  int64_t stride;

  BT_INLINE S& operator[](int64_t i) const { return data[i * stride]; }
  BT_INLINE Span operator+(int64_t i) const { return {data + i * stride, stride}; }
};
#else
template <class S>
using Span = S*;
#endif

// A bump allocator. Functions take it by value, so what they reserve is free again when they return.
struct Arena {
  char* next;
  int64_t threads = 1, thread = 0;
  // Interleaved arrays with elements of two sizes would overlap between threads. So where plain numbers and numbers
  // with derivatives may take the same memory in turn, the latter lie this many bytes further on.
  int64_t derivative_offset = 0;

  template <class S>
  static BT_INLINE int64_t bytes(int64_t count) {
    return divide_up(count * int64_t(sizeof(S)), 16) * 16;
  }

  template <class S>
  BT_INLINE Span<S> take(int64_t count) {
    constexpr bool kIsOffset = kIsCuda && !requires { S::kWidth; };
    S* start = reinterpret_cast<S*>(next + (kIsOffset ? derivative_offset : 0));
    next += bytes<S>(count) * threads;
#if defined(BT_EMULATED)
    emulator::claim(start + thread, sizeof(S), threads, count, thread);
#endif
#if defined(BT_SCALAR)
    return {start + thread, threads};
#else
    return start;
#endif
  }
};

// Holds N numbers in registers or, for N = 0, `count` numbers in the arena. `buffer + 0` gives a pointer to either.
template <class S, int N>
struct Buffer {
  S data[N];

  BT_INLINE Buffer(const Arena&, int64_t) {}
  static BT_INLINE int64_t bytes(int64_t) { return 0; }
  BT_INLINE S& operator[](int64_t i) { return data[i]; }
  BT_INLINE S* operator+(int64_t i) { return data + i; }
};

template <class S>
struct Buffer<S, 0> {
  Span<S> data;

  BT_INLINE Buffer(Arena& arena, int64_t count) : data(arena.take<S>(count)) {}
  static BT_INLINE int64_t bytes(int64_t count) { return Arena::bytes<S>(count); }
  BT_INLINE S& operator[](int64_t i) { return data[i]; }
  BT_INLINE Span<S> operator+(int64_t i) { return data + i; }
};

}  // namespace bezier::BT_TARGET
