// Two vectors as one number. Polynomials are long chains of dependent operations, and two chains fill the pipeline.
#pragma once

#include "math/lanes.h"

namespace bezier::BT_TARGET {

template <class V>
struct Twice {
  using Plain = V;

  V half[2];

  Twice() = default;
  BT_INLINE Twice(V first, V second) : half{first, second} {}
  template <class Number, std::enable_if_t<std::is_convertible_v<Number, V>, int> = 0>
  BT_INLINE Twice(Number both) : Twice(V(both), V(both)) {}

  friend BT_INLINE Twice operator+(Twice a, Twice b) { return {a.half[0] + b.half[0], a.half[1] + b.half[1]}; }
  friend BT_INLINE Twice operator-(Twice a, Twice b) { return {a.half[0] - b.half[0], a.half[1] - b.half[1]}; }
  friend BT_INLINE Twice operator*(Twice a, Twice b) { return {a.half[0] * b.half[0], a.half[1] * b.half[1]}; }
  friend BT_INLINE Twice operator/(Twice a, Twice b) { return {a.half[0] / b.half[0], a.half[1] / b.half[1]}; }
  friend BT_INLINE Twice operator-(Twice a) { return {-a.half[0], -a.half[1]}; }
};

}  // namespace bezier::BT_TARGET
