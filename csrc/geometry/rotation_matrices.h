// Rotations as 3x3 matrices. They run as quaternions and are converted on the way in and out.
#pragma once

#include "geometry/quaternions.h"

namespace bezier::BT_TARGET {

struct RotationMatrices : Quaternions {
  static constexpr int kColumns = 3;
  static constexpr bool kConverts = true, kHasFrames = false;
  Int<9> stored;

  BT_INLINE explicit RotationMatrices(int) : Quaternions(4) {}

  BT_INLINE void enter(auto raw, auto point) const {
    nearest_quaternion(Matrix<Element<decltype(point)>, 3>::load(raw)).store(point);
  }

  BT_INLINE void enter_adjoint(auto raw, auto point, auto gradient) const {
    using V = Element<decltype(point)>;
    Matrix<V, 3> rotation = to_matrix<V>(point);
    Sylvester<V, 3> optimality(transposed_product<3>(rotation, Matrix<V, 3>::load(raw)));
    turn_rows<3, V>(rotation, optimality.solve(pure_part<V>(point, gradient) * 0.5)).store(raw);
  }

  BT_INLINE void leave(auto point, auto raw) const { to_matrix<Element<decltype(point)>>(point).store(raw); }

  BT_INLINE void leave_adjoint(auto point, auto raw, auto gradient) const { lift(point, raw, 2, gradient); }

  BT_INLINE void enter_tangent(auto point, auto raw, auto tangent) const { lift(point, raw, 0.25, tangent); }

  BT_INLINE void leave_tangent(auto point, auto tangent, auto raw) const {
    using S = Element<decltype(point)>;
    turn_rows<3, S>(to_matrix<S>(point), pure_part<S>(point, tangent) * 2).store(raw);
  }

  BT_INLINE int64_t tape_size() const { return 1024; }

 private:
  // q (0, scale * spin of R^T raw)
  static BT_INLINE void lift(auto point, auto raw, double scale, auto out) {
    using S = Element<decltype(point)>;
    times_pure(point, spin_of<3>(transposed_product<3>(to_matrix<S>(point), raw)) * scale).store(out);
  }
};

}  // namespace bezier::BT_TARGET
