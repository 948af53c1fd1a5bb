// Euclidean space. It also shows what the algorithms ask of a geometry.
#pragma once

#include "math/slerp.h"

namespace bezier::BT_TARGET {

// D is the number of coordinates, or 0 if only the call knows it.
template <int D>
struct Flat {
  static constexpr int kColumns = 0;  // of a point that is a matrix
  static constexpr int kLeastSize = 1;
  // Whether geodesics can use the series in Blend, which then needs what Quadric has for curves.
  static constexpr bool kHasSeries = false;
  // Whether points are held in other coordinates than the caller's, which then needs `leave` and its adjoint.
  static constexpr bool kConverts = false;
  // Whether it has what Quadric has for Sasaki steps, and for fits.
  static constexpr bool kHasSasaki = false, kHasFrames = false;

  Count<D> size, stored;  // coordinates of a point in here, and in the caller's arrays

  BT_INLINE explicit Flat(int coordinates) : size(count_of<D>(coordinates)), stored(size) {}

  // The point of the manifold that the caller's coordinates stand for.
  BT_INLINE void enter(auto raw, auto point) const { copy(size, raw, point); }

  // Turns a gradient in `point` into one in `raw`, in place of the latter.
  BT_INLINE void enter_adjoint(auto raw, auto, auto gradient) const { copy(size, gradient, raw); }

  // `out` may be `p`.
  template <class S>
  BT_INLINE void geodesic(const Blend<S>& blend, auto p, auto q, auto out) const {
    S rest = 1 - blend.t;
    for (int i = 0; i < size; ++i) out[i] = rest * p[i] + blend.t * q[i];
  }

  // Turns the gradient in the geodesic's point into the one in p, in place, and adds the one in q to `to_q`.
  template <class V>
  BT_INLINE void geodesic_adjoint(const Blend<V>& blend, auto, auto, auto gradient, auto to_q) const {
    for (int i = 0; i < size; ++i) {
      to_q[i] += blend.t * gradient[i];
      gradient[i] *= 1 - blend.t;
    }
  }
};

}  // namespace bezier::BT_TARGET
