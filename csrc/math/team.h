// On CUDA, the threads of one warp can share a large point as a team. Member m holds the rows m, m + kTeamSize, ...,
// padded with zeros. The formulas stay as they are, except that each sum over the rows passes through `sum`.
#pragma once

#include "math/lanes.h"

#ifdef BT_EMULATED
#include "cuda/emulator.h"
#endif

namespace bezier::BT_TARGET {

inline constexpr int kTeamSize = 32;

// Where no team is possible, one thread has the whole point and these functions do nothing.
template <bool kIsPossible>
struct Team {
  BT_INLINE constexpr bool is_on() const { return false; }
  BT_INLINE int held(int own_rows) const { return own_rows; }
  BT_INLINE int all(int own_rows) const { return own_rows; }
  BT_INLINE auto sum(auto own) const { return own; }
  BT_INLINE auto share(auto whole) const { return whole; }
};

template <>
struct Team<true> {
  int rows = 0;  // of the whole point, or 0 if one thread has it all

  BT_INLINE bool is_on() const { return rows > 0; }

  // Given this thread's number of rows, these return how many of them are no padding, and how many the whole point has.
  BT_INLINE int held(int own_rows) const { return is_on() ? (rows - member() + kTeamSize - 1) / kTeamSize : own_rows; }
  BT_INLINE int all(int own_rows) const { return is_on() ? rows : own_rows; }

  // Adds up the members' values. All members get the same bits, and so go on branching alike.
  BT_INLINE auto sum(auto own) const {
    if (is_on()) add_up(own);
    return own;
  }

  // Returns one member's share of a result that each of them knows in full, but that will be summed over them.
  BT_INLINE auto share(auto whole) const { return is_on() ? whole * (1.0 / kTeamSize) : whole; }

 private:
  static BT_INLINE int member() {
#if defined(__CUDA_ARCH__)
    return threadIdx.x % kTeamSize;
#elif defined(BT_EMULATED)
    return emulator::member();
#else
    return 0;
#endif
  }

  template <class T>
  static BT_OUTLINE T warp_sum(T x) {
#if defined(__CUDA_ARCH__)
    for (int bit = 1; bit < kTeamSize; bit *= 2) x += __shfl_xor_sync(0xffffffff, x, bit);
#elif defined(BT_EMULATED)
    x = emulator::warp_sum(x);
#endif
    return x;
  }

  // This serves numbers, series and small matrices. A point on a tape is never shared by a team.
  template <class S>
  static BT_INLINE void add_up(S& x) {
    if constexpr (requires { S::kWidth; }) {
      x = warp_sum(x[0]);
    } else if constexpr (requires { x.terms; }) {
      for (auto& each : x.terms) add_up(each);
    } else if constexpr (requires { x.at; }) {
      for (auto& each : x.at) add_up(each);
    }
  }
};

}  // namespace bezier::BT_TARGET
