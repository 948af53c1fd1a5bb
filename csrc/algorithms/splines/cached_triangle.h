// De Casteljau's triangle on a Quadric, for any degree and legs of any length. It caches the weights, so that the
// backward pass, which a fit takes once for each dimension, needs no trigonometry.
#pragma once

#include "geometry/flat.h"
#include "math/matrix.h"
#include "math/storage.h"

namespace bezier::BT_TARGET {

template <class G, class V>
class CachedTriangle {
 public:
  static BT_INLINE int64_t bytes(const G& geometry, int degree) {
    return Arena::bytes<V>(int64_t(points(degree)) * geometry.size) + Arena::bytes<V>(4 * points(degree));
  }

  BT_INLINE CachedTriangle(const G& geometry, int degree, auto controls, Arena& arena)
      : geometry_(geometry),
        degree_(degree),
        points_(arena.take<V>(int64_t(points(degree)) * geometry.size)),
        legs_(arena.take<V>(4 * points(degree))) {
    copy((degree + 1) * geometry.size, controls, points_);
  }

  BT_OUTLINE void forward(const Blend<V>& blend) const {
    const G geometry = geometry_;
    for (int legs = degree_, first = 0; legs > 0; first += legs-- + 1) {
      // A long leg is one long chain of dependent operations. Its first half runs here, where those of several legs
      // overlap.
      for (int i = first; i < first + legs && !blend.uses_series(); ++i) {
        HalfAngle<V> angle = geometry.half_angle_of(point(i), point(i + 1));
        legs_[4 * i] = angle.over_sin;
        legs_[4 * i + 1] = angle.cos;
        legs_[4 * i + 2] = angle.secant;
      }
      for (int i = first; i < first + legs; ++i) {
        EndWeights<V> weights, slopes;
        Span<V> p = point(i), q = point(i + 1), out = point(i + legs + 1);
        if (blend.uses_series()) {
          geometry.series_weights(blend, p, q, out, weights, slopes);
        } else {
          HalfAngle<V> angle{legs_[4 * i], legs_[4 * i + 1], legs_[4 * i + 2]};
          geometry.long_weights(blend, angle, p, q, out, weights, slopes);
        }
        legs_[4 * i] = weights.p;
        legs_[4 * i + 1] = weights.q;
        legs_[4 * i + 2] = slopes.p;
        legs_[4 * i + 3] = slopes.q;
      }
    }
  }

  BT_INLINE Span<V> point() const { return point(points(degree_) - 1); }

  // Turns the gradient in the curve's point, at the front of `gradients`, into those in all control points.
  template <class Pointer>
  BT_OUTLINE void backward(Pointer gradients) const {
    const G geometry = geometry_;
    constexpr int D = kInnerSize<G>;
    for (int legs = 1, first = points(degree_) - 3; legs <= degree_; first -= ++legs + 1) {
      clear(geometry.size, gradients + legs * geometry.size);
      for (int i = legs - 1; i >= 0; --i) {
        Span<V> leg = legs_ + 4 * (first + i), p = point(first + i), q = p + geometry.size;
        Pointer own = gradients + i * geometry.size, next = own + geometry.size;
        EndWeights<V> weights{leg[0], leg[1]}, slopes{leg[2], leg[3]};
        if constexpr (D > 0) {  // in registers, where nothing can alias
          auto ends = Vector<V, 2 * D>::load(p), both = Vector<V, 2 * D>::load(own);
          geometry.mix_adjoint(weights, slopes, ends.at + 0, ends.at + D, both.at + 0, both.at + D, false);
          both.store(own);
        } else {
          geometry.mix_adjoint(weights, slopes, p, q, own, next, false);
        }
      }
    }
  }

 private:
  static BT_INLINE int points(int degree) { return (degree + 1) * (degree + 2) / 2; }

  BT_INLINE Span<V> point(int place) const { return points_ + int64_t(place) * geometry_.size; }

  G geometry_;
  int degree_;
  Span<V> points_, legs_;  // level by level; the weights and slopes of the leg that starts at each point
};

}  // namespace bezier::BT_TARGET
