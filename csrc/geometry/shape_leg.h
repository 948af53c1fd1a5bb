// A geodesic between two shapes, as far as it follows from their moments.
#pragma once

#include "math/dual.h"
#include "math/rotation.h"
#include "math/slerp.h"

namespace bezier::BT_TARGET {

// The geodesic's point is weights.p * p + weights.q * q * rotation.
template <int M, class S>
struct ShapeLeg {
  Matrix<S, M> moments, rotation;
  S versine;
  Ends<S> weights, slopes;  // the latter in the versine

  // From the moments q^T p.
  BT_INLINE void align(const Matrix<S, M>& given) {
    moments = given;
    rotation = nearest_rotation<M>(moments);
    versine = 1 - dot(M * M, moments.at, rotation.at);
  }

  template <bool kSlopes>
  BT_INLINE void weigh(const Blend<S>& blend) {
    if (blend.is_narrow()) return blend.template narrow<1, kSlopes>(&versine, &weights, &slopes);
    if constexpr (kSlopes) {
      Ends<Dual<S>> both = wide(blend, Dual<S>(versine, S(1)));
      weights = {both.p.primal, both.q.primal};
      slopes = {both.p.tangent, both.q.tangent};
    } else {
      weights = wide(blend, versine);
    }
  }

  // The gradient in the moments, from <p, g> and q^T g for the gradient g in the geodesic's point.
  BT_INLINE Matrix<S, M> by_moments(S by_on_p, const Matrix<S, M>& by_rotation) const {
    S by_versine = by_on_p * slopes.p + dot(M * M, by_rotation.at, rotation.at) * slopes.q;
    return turn_rows<M, S>(rotation, rotation_rate<M>(moments, rotation, by_rotation) * weights.q) -
           rotation * by_versine;
  }

 private:
  template <class Z>
  static BT_INLINE Ends<Z> wide(const Blend<S>& blend, const Z& versine) {
    Weights<Z> halves = blend.wide(2 * versine, 4 - 2 * versine);
    return {halves.sum - halves.difference, halves.sum + halves.difference};
  }
};

}  // namespace bezier::BT_TARGET
