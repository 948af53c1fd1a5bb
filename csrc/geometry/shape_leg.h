// All that the moments of two shapes say about the geodesic between them.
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
  EndWeights<S> weights, slopes;  // The slopes are the weights' derivatives in the versine.

  // Finds the rotation that aligns q with p, and their versine, from the moments q^T p.
  BT_OUTLINE void align(const Matrix<S, M>& given) {
    moments = given;
    rotation = nearest_rotation<M>(moments);
    versine = 1 - dot(M * M, moments.at, rotation.at);
  }

  template <bool kSlopes>
  BT_INLINE void find_weights(const Blend<S>& blend) {
    if constexpr (Blend<S>::kHasSeries) {
      if (blend.uses_series()) return blend.series.template sum<1, kSlopes>(&versine, &weights, &slopes);
    }
    if constexpr (kSlopes) {
      EndWeights<Dual<S>> both = trigonometric_weights(blend, Dual<S>(versine, S(1)));
      weights = {both.p[0], both.q[0]};
      slopes = {both.p[1], both.q[1]};
    } else {
      weights = trigonometric_weights(blend, versine);
    }
  }

  // Returns the gradient in the versine from <p, g> and q^T g, where g is the gradient in the geodesic's point.
  BT_INLINE S by_versine(const S& by_on_p, const Matrix<S, M>& by_on_q) const {
    return by_on_p * slopes.p + dot(M * M, by_on_q.at, rotation.at) * slopes.q;
  }

  BT_OUTLINE Matrix<S, M> by_moments(const S& by_versine, const Matrix<S, M>& by_rotation) const {
    return rows_times_skew<M, S>(rotation, rotation_rate<M>(moments, rotation, by_rotation)) - rotation * by_versine;
  }

 private:
  template <class Z>
  static BT_INLINE EndWeights<Z> trigonometric_weights(const Blend<S>& blend, const Z& versine) {
    Weights<Z> halves = blend.trigonometric_weights(2 * versine, 4 - 2 * versine);
    return {halves.sum - halves.difference, halves.sum + halves.difference};
  }
};

}  // namespace bezier::BT_TARGET
