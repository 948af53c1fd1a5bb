// Rotations as 3x3 matrices. They run as quaternions and are converted on the way in and out.
//
// That makes this geometry a chart. A chart has a Core and the functions below, and the algorithms do all the rest on
// its core.
#pragma once

#include "geometry/quaternions.h"

namespace bezier::BT_TARGET {

struct RotationMatrices : Quaternions {
  using Core = Quaternions;
  static constexpr int kColumns = 3;
  static constexpr bool kIsChart = true, kHasFrames = false;
  static constexpr double kDotScale = 0.5;
  Int<9> stored;

  BT_INLINE explicit RotationMatrices(int) : Quaternions(4) {}

  // A point of the core that is made from the caller's coordinates, with whatever the conversion's derivatives need.
  template <class S>
  struct ChartPoint {
    Quaternion<S> point;

    ChartPoint() = default;
    template <class Pointer>
    BT_INLINE explicit ChartPoint(Pointer raw) {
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
      rows_times_skew<3, S>(rotation, spin).store(out);
    }

    BT_INLINE void tangent_to_internal(auto raw, auto tangent) const {
      RotationMatrices::tangent_to_internal(point.at, raw, tangent);
    }
    BT_INLINE void tangent_to_external(auto tangent, auto raw) const {
      RotationMatrices::tangent_to_external(point.at, tangent, raw);
    }
  };

  BT_INLINE void to_internal(auto raw, auto point) const {
    ChartPoint<Element<decltype(point)>>(raw).point.store(point);
  }

  static BT_INLINE void tangent_to_internal(auto point, auto raw, auto tangent) {
    using S = Element<decltype(point)>;
    times_pure(point, spin_of<3>(transposed_product<3>(to_matrix<S>(point), raw)) * 0.25).store(tangent);
  }

  BT_INLINE void to_external(auto point, auto raw) const { to_matrix<Element<decltype(point)>>(point).store(raw); }

  static BT_INLINE void tangent_to_external(auto point, auto tangent, auto raw) {
    using S = Element<decltype(point)>;
    rows_times_skew<3, S>(to_matrix<S>(point), pure_part<S>(point, tangent) * 2).store(raw);
  }

  // Finds the gradient of <cotangent, to_external(point)>, for one smooth extension of `to_external` beyond the core.
  BT_INLINE void to_external_adjoint(auto point, auto cotangent, auto gradient) const {
    using S = Element<decltype(point)>;
    Matrix<typename S::Plain, 4> form = horn_matrix<typename S::Plain>(cotangent, 0);
    for (int i = 0; i < 4; ++i) gradient[i] = dot(4, point, form.at + 4 * i) * 2;
  }

  // These two take and give the caller's coordinates.
  BT_INLINE void project(auto raw, auto out) const {
    to_external(ChartPoint<Element<decltype(out)>>(raw).point.at, out);
  }

  BT_INLINE void tangent(auto raw, auto vector, auto out) const {
    using S = Element<decltype(out)>;
    rows_times_skew<3, S>(Matrix<S, 3>::load(raw), spin_of<3>(transposed_product<3>(raw, vector)) * 0.5).store(out);
  }
};

}  // namespace bezier::BT_TARGET
