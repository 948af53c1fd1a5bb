// De Casteljau's triangle on a Quadric, for a fixed degree and legs short enough for Blend's series.
//
// It sums the series of a whole level in one loop, whose independent chains keep the pipeline full. It caches the
// weights, so that the backward pass needs no series.
#pragma once

#include "math/matrix.h"
#include "math/slerp.h"

namespace bezier::BT_TARGET {

template <class G, int K, class S, bool kHasAdjoint>
class SeriesTriangle {
 public:
  static constexpr int D = kStatic<decltype(G::size)>;

  template <class Controls>
  BT_INLINE SeriesTriangle(const G& geometry, const Blend<S>& blend, Controls controls) : geometry_(geometry) {
    BT_UNROLL
    for (int i = 0; i < K + 1; ++i) points_[i] = Point::load(controls + i * D);
    forward<K>(blend);
  }

  BT_INLINE const Vector<S, D>& point() const { return points_[start(0)]; }

  // Turns the gradient in the curve's point, at the front of `gradients`, into those in all control points.
  BT_INLINE void backward(auto gradients) const {
    BT_UNROLL
    for (int done = 0; done < K; ++done) {
      int legs = done + 1;
      BT_UNROLL
      for (int from_last = 0; from_last < legs; ++from_last) {
        int i = legs - 1 - from_last, at = start(legs) + i;
        geometry_.mix_adjoint(weights_[at], slopes_[at], points_[at].at, points_[at + 1].at, gradients + i * D,
                              gradients + (i + 1) * D, from_last == 0);
      }
    }
  }

 private:
  using Point = Vector<S, D>;
  static constexpr int kPoints = (K + 1) * (K + 2) / 2;

  // Returns where the level with this many legs starts.
  static BT_INLINE constexpr int start(int legs) { return kPoints - (legs + 1) * (legs + 2) / 2; }

  template <int kLegs>
  BT_INLINE void forward(const Blend<S>& blend) {
    const Point* level = points_ + start(kLegs);
    EndWeights<S>* weights = weights_ + start(kLegs);
    S versines[kLegs];
    BT_UNROLL
    for (int i = 0; i < kLegs; ++i) versines[i] = geometry_.versine(level[i].at, level[i + 1].at);
    blend.series.template sum<kLegs, kHasAdjoint>(versines, weights, slopes_ + start(kLegs));
    BT_UNROLL
    for (int i = 0; i < kLegs; ++i)
      points_[start(kLegs - 1) + i] = level[i] * weights[i].p + level[i + 1] * weights[i].q;

    if constexpr (kLegs > 1) forward<kLegs - 1>(blend);
  }

  G geometry_;
  Point points_[kPoints];
  EndWeights<S> weights_[kPoints], slopes_[kPoints];  // of the leg that starts at each point
};

}  // namespace bezier::BT_TARGET
