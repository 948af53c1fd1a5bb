// Forward-mode derivatives: any formula run on Dual numbers also yields its directional derivative.
#pragma once

#include "math/lanes.h"

namespace bezier::BT_TARGET {

template <class V>
struct Dual {
  using Plain = typename V::Plain;

  V primal, tangent;

  Dual() = default;
  BT_INLINE explicit Dual(V constant) : primal(constant), tangent(0) {}
  BT_INLINE Dual(V primal, V tangent) : primal(primal), tangent(tangent) {}

  friend BT_INLINE Dual operator+(Dual a, Dual b) { return {a.primal + b.primal, a.tangent + b.tangent}; }
  friend BT_INLINE Dual operator+(Dual a, V b) { return {a.primal + b, a.tangent}; }
  friend BT_INLINE Dual operator+(V a, Dual b) { return b + a; }
  friend BT_INLINE Dual operator-(Dual a) { return {-a.primal, -a.tangent}; }
  friend BT_INLINE Dual operator-(Dual a, Dual b) { return {a.primal - b.primal, a.tangent - b.tangent}; }
  friend BT_INLINE Dual operator-(Dual a, V b) { return {a.primal - b, a.tangent}; }
  friend BT_INLINE Dual operator-(V a, Dual b) { return {a - b.primal, -b.tangent}; }
  friend BT_INLINE Dual operator*(Dual a, V b) { return {a.primal * b, a.tangent * b}; }
  friend BT_INLINE Dual operator*(V a, Dual b) { return b * a; }
  friend BT_INLINE Dual operator*(Dual a, Dual b) {
    return {a.primal * b.primal, a.tangent * b.primal + a.primal * b.tangent};
  }
  friend BT_INLINE Dual operator/(V a, Dual b) {
    V inverse = 1 / b.primal, quotient = a * inverse;
    return {quotient, -quotient * inverse * b.tangent};
  }
  friend BT_INLINE Dual sqrt(Dual a) {
    V root = sqrt(a.primal);
    return {root, 0.5 * a.tangent / root};
  }
  friend BT_INLINE Dual select(Mask<typename V::Real> mask, Dual a, Dual b) {
    return {select(mask, a.primal, b.primal), select(mask, a.tangent, b.tangent)};
  }
  friend BT_INLINE V value(Dual a) { return a.primal; }
};

}  // namespace bezier::BT_TARGET
