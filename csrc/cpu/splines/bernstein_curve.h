// Evaluates a curve in a small flat space as the sum of its control points times the Bernstein polynomials.
#pragma once

#include "math/matrix.h"

namespace bezier::BT_TARGET {

template <int D, class V>
class BernsteinCurve {
 public:
  static constexpr int kMaxDegree = 16;

  // The tiles' control points, and the sums of their gradients, lie `spacing` apart, which is 0 if the tiles share
  // them. Below, the tiles' points lie `stride` apart.
  BT_INLINE BernsteinCurve(int degree, int64_t spacing) : degree_(degree), spacing_(spacing) {}

  BT_OUTLINE void forward(const V* controls, const V* t, int count, V* out, int64_t stride) const {
    with_weights(t, count, [&](int tile, auto degree, const V* weights) BT_INLINE_LAMBDA {
      const V* own = controls + tile * spacing_;
      Point point = Point::load(own) * weights[0];
      repeat<(kStatic<decltype(degree)> > 0)>(
          degree, [&](int i) BT_INLINE_LAMBDA { point = point + Point::load(own + (i + 1) * D) * weights[i + 1]; });
      point.store(out + tile * stride);
    });
  }

  BT_OUTLINE void backward(const V* t, int count, const V* gradients, int64_t stride, V* sums) const {
    with_weights(t, count, [&](int tile, auto degree, const V* weights) BT_INLINE_LAMBDA {
      const Point gradient = Point::load(gradients + tile * stride);
      V* own = sums + tile * spacing_;
      repeat<(kStatic<decltype(degree)> > 0)>(degree + 1, [&](int i) BT_INLINE_LAMBDA {
        (Point::load(own + i * D) + gradient * weights[i]).store(own + i * D);
      });
    });
  }

 private:
  using Point = Vector<V, D>;

  // Calls use(tile, degree, weights) for each tile. The weights come from de Casteljau's own recursion.
  BT_INLINE void with_weights(const V* t, int count, auto use) const {
    auto run = [&](auto degree) BT_INLINE_LAMBDA {
      for (int tile = 0; tile < count; ++tile) {
        V weights[kMaxDegree + 1], time = t[tile], rest = 1 - time;
        weights[0] = 1;
        repeat<(kStatic<decltype(degree)> > 0)>(degree, [&](int level) BT_INLINE_LAMBDA {
          weights[level + 1] = weights[level] * time;
          for (int i = level; i > 0; --i) weights[i] = weights[i] * rest + weights[i - 1] * time;
          weights[0] *= rest;
        });
        use(tile, degree, weights);
      }
    };
    degree_ == 3 ? run(Int<3>()) : run(degree_);
  }

  int degree_;
  int64_t spacing_;
};

}  // namespace bezier::BT_TARGET
