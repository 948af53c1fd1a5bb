// A geodesic between two shapes, as far as it follows from their moments.
#pragma once

#include "math/rotation.h"
#include "math/slerp.h"
#include "math/taylor.h"

namespace bezier::BT_TARGET {

// The geodesic's point is weights.p * p + weights.q * q * rotation.
template <int M, class S>
struct ShapeLeg {
  Matrix<S, M> moments, rotation;
  S versine;
  Ends<S> weights, slopes;  // the latter in the versine

  // From the moments q^T p.
  BT_OUTLINE void align(const Matrix<S, M>& given) {
    moments = given;
    rotation = nearest_rotation<M>(moments);
    versine = 1 - dot(M * M, moments.at, rotation.at);
  }

  template <bool kSlopes>
  BT_INLINE void weigh(const Blend<S>& blend) {
    if constexpr (Blend<S>::kHasSeries) {
      if (blend.is_narrow()) return blend.series.template sum<1, kSlopes>(&versine, &weights, &slopes);
    }
    if constexpr (kSlopes) {
      Ends<Dual<S>> both = wide(blend, Dual<S>(versine, S(1)));
      weights = {both.p[0], both.q[0]};
      slopes = {both.p[1], both.q[1]};
    } else {
      weights = wide(blend, versine);
    }
  }

  // The gradient in the versine, from <p, g> and q^T g for the gradient g in the geodesic's point.
  BT_INLINE S by_versine(const S& by_on_p, const Matrix<S, M>& by_on_q) const {
    return by_on_p * slopes.p + dot(M * M, by_on_q.at, rotation.at) * slopes.q;
  }

  BT_OUTLINE Matrix<S, M> by_moments(const S& by_versine, const Matrix<S, M>& by_rotation) const {
    return turn_rows<M, S>(rotation, rotation_rate<M>(moments, rotation, by_rotation)) - rotation * by_versine;
  }

 private:
  template <class Z>
  static BT_INLINE Ends<Z> wide(const Blend<S>& blend, const Z& versine) {
    Weights<Z> halves = blend.wide(2 * versine, 4 - 2 * versine);
    return {halves.sum - halves.difference, halves.sum + halves.difference};
  }
};

}  // namespace bezier::BT_TARGET
