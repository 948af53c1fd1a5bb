// The exponential and the logarithm of plain numbers, to the last digit or two.
#pragma once

#include "math/series.h"

namespace bezier::BT_TARGET {

#if defined(BT_SCALAR)
BT_INLINE Lanes<float> exponential(Lanes<float> x) { return expf(x.all); }
BT_INLINE Lanes<double> exponential(Lanes<double> x) { return ::exp(x.all); }
BT_INLINE Lanes<float> logarithm(Lanes<float> x) { return logf(x.all); }
BT_INLINE Lanes<double> logarithm(Lanes<double> x) { return ::log(x.all); }
#else
// Reads and writes the exponents of floating-point numbers through their bits.
template <class T>
struct Binary {
  using V = Lanes<T>;
  using Word = std::conditional_t<V::kSingle, uint32_t, uint64_t>;
  using Words = Native<Word>;
  static constexpr int kDigits = V::kSingle ? 23 : 52, kBias = V::kSingle ? 127 : 1023;
  static constexpr T kWhole = T(Word(1) << kDigits);  // A number of this size has a last digit worth 1.
  // These add up to log 2. The first is short enough to be multiplied exactly.
  static constexpr double kLog2[2] = {0.693145751953125, 1.42860682030941723212e-6};

  static BT_INLINE V rounded(V x) { return (x + 1.5 * kWhole) - 1.5 * kWhole; }
  static BT_INLINE V two_to(V power) { return V::from(Native<T>(Words((power + (kWhole + kBias)).all) << kDigits)); }

  static BT_INLINE V exponent(V x) {
    return V::from(Native<T>(Words(x.all) >> kDigits | Words(V(kWhole).all))) - (kWhole + kBias);
  }
};

template <class T>
BT_INLINE Lanes<T> exponential(Lanes<T> x) {
  using V = Lanes<T>;
  using B = Binary<T>;
  x = min(max(x, V(-1.3 * B::kBias)), V(1.3 * B::kBias));
  V power = B::rounded(x * 1.4426950408889634), half = B::rounded(power * 0.5);
  V rest = x - power * B::kLog2[0] - power * B::kLog2[1], square = rest * rest, tail;
  if constexpr (V::kSingle) {
    tail = polynomial(rest, square, 1 / 2., 1 / 6., 1 / 24., 1 / 120., 1 / 720., 1 / 5040.);
  } else {
    tail = polynomial(rest, square, 1 / 2., 1 / 6., 1 / 24., 1 / 120., 1 / 720., 1 / 5040., 1 / 40320., 1 / 362880.,
                      1 / 3628800., 1 / 39916800., 1 / 479001600., 1 / 6227020800.);
  }
  return (1 + (rest + tail * square)) * B::two_to(half) * B::two_to(power - half);  // Two factors reach 0 and infinity.
}

// The argument must be positive.
template <class T>
BT_INLINE Lanes<T> logarithm(Lanes<T> x) {
  using V = Lanes<T>;
  using B = Binary<T>;
  auto is_small = x < V::kTiny;  // Such a number may be subnormal.
  x *= select(is_small, V(0x1p64), V(1));
  V power = B::exponent(x * 0.7071067811865476), rest = x * 0.5 * B::two_to(-power);
  power += select(is_small, V(-63), V(1));
  V tanh = (rest - 1) / (rest + 1), square = tanh * tanh, tail;
  if constexpr (V::kSingle) {
    tail = polynomial(square, square * square, 2 / 3., 2 / 5., 2 / 7., 2 / 9.);
  } else {
    tail = polynomial(square, square * square, 2 / 3., 2 / 5., 2 / 7., 2 / 9., 2 / 11., 2 / 13., 2 / 15., 2 / 17.,
                      2 / 19., 2 / 21.);
  }
  return power * B::kLog2[0] + (2 * tanh + (tail * square * tanh + power * B::kLog2[1]));
}
#endif

}  // namespace bezier::BT_TARGET
