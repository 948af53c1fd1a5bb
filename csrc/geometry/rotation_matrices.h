// Rotations as 3x3 matrices. They run as quaternions and are converted on the way in and out.
//
// That makes them a chart. A chart has a Core and the functions below, and the algorithms do the rest on its core.
#pragma once

#include "geometry/quaternions.h"

namespace bezier::BT_TARGET {

struct RotationMatrices : Quaternions {
  using Core = Quaternions;
  static constexpr int kColumns = 3;
  static constexpr bool kConverts = true, kHasFrames = false;
  static constexpr double kDotScale = 0.5;
  Int<9> stored;

  BT_INLINE explicit RotationMatrices(int) : Quaternions(4) {}

  // A point of the core, made from the caller's coordinates.
  template <class S>
  struct Entered {
    Quaternion<S> point;

    Entered() = default;
    template <class Pointer>
    BT_INLINE explicit Entered(Pointer raw) {
      auto matrix = Matrix<S, 3>::load(raw);
      point = with_derivatives(quaternion_of(values(matrix)), matrix);
    }

    // Takes the core's gradient to the caller's coordinates. `out` may be `raw`.
    BT_INLINE void adjoint(auto raw, auto gradient, auto out) const {
      Matrix<S, 3> rotation = to_matrix<S>(point.at), defect = Matrix<S, 3>::load(raw) - rotation;
      Spin<S, 3> spin = pure_part<S>(point.at, gradient) * 0.25;
      if (__builtin_expect(any(dot(9, defect.at, defect.at) > 256 * S::kEpsilon * S::kEpsilon), 0)) {
        spin = Sylvester<S, 3>(transposed_product<3>(rotation, raw)).solve(spin * 2);
      }
      turn_rows<3, S>(rotation, spin).store(out);
    }

    BT_INLINE void enter_tangent(auto raw, auto tangent) const {
      RotationMatrices::enter_tangent(point.at, raw, tangent);
    }
    BT_INLINE void leave_tangent(auto tangent, auto raw) const {
      RotationMatrices::leave_tangent(point.at, tangent, raw);
    }
  };

  BT_INLINE void enter(auto raw, auto point) const { Entered<Element<decltype(point)>>(raw).point.store(point); }

  static BT_INLINE void enter_tangent(auto point, auto raw, auto tangent) {
    using S = Element<decltype(point)>;
    times_pure(point, spin_of<3>(transposed_product<3>(to_matrix<S>(point), raw)) * 0.25).store(tangent);
  }

  BT_INLINE void leave(auto point, auto raw) const { to_matrix<Element<decltype(point)>>(point).store(raw); }

  static BT_INLINE void leave_tangent(auto point, auto tangent, auto raw) {
    using S = Element<decltype(point)>;
    turn_rows<3, S>(to_matrix<S>(point), pure_part<S>(point, tangent) * 2).store(raw);
  }

  // The gradient of <cotangent, leave(point)>, for any one smooth extension of `leave` beyond the core.
  BT_INLINE void leave_adjoint(auto point, auto cotangent, auto gradient) const {
    using S = Element<decltype(point)>;
    Matrix<typename S::Plain, 4> form = horn_matrix<typename S::Plain>(cotangent, 0);
    for (int i = 0; i < 4; ++i) gradient[i] = dot(4, point, form.at + 4 * i) * 2;
  }

  // These two work in the caller's coordinates.
  BT_INLINE void project(auto raw, auto out) const { leave(Entered<Element<decltype(out)>>(raw).point.at, out); }

  BT_INLINE void tangent(auto raw, auto vector, auto out) const {
    using S = Element<decltype(out)>;
    turn_rows<3, S>(Matrix<S, 3>::load(raw), spin_of<3>(transposed_product<3>(raw, vector)) * 0.5).store(out);
  }
};

}  // namespace bezier::BT_TARGET
