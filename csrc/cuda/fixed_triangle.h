// De Casteljau's triangle for any degree up to K, in registers. Its loops are unrolled, and skip the legs that are not
// there.
#pragma once

#include "geometry/flat.h"
#include "math/storage.h"

namespace bezier::BT_TARGET {

template <class G, class V, int K>
class FixedTriangle {
 public:
  static BT_INLINE int64_t bytes(const G&, int, bool) { return 0; }

  BT_INLINE FixedTriangle(const G& geometry, int, bool, Arena&) : geometry_(geometry), blend_(V(0)) {}

  BT_INLINE V* controls(int degree) {
    degree_ = degree;
    return points_;
  }

  BT_INLINE void forward(V t, V, bool, V* jet, bool needs_jet) {
    blend_ = Blend<V>(t);
    repeat<true>(K + 1, [&](int depth) BT_INLINE_LAMBDA {
      // As a branch, this would become an index that only memory can take.
      for (int i = 0; i < D; ++i)
        jet[i] = depth == 0 ? points_[i] : select(V(depth) <= degree_, point(depth, 0)[i], jet[i]);
      repeat<true>(K - depth, [&](int i) BT_INLINE_LAMBDA {
        if (depth + i < degree_ && (needs_jet || depth + 1 < degree_))
          geometry_.geodesic(blend_, point(depth, i), point(depth, i + 1), point(depth + 1, i));
      });
    });
  }

  BT_INLINE void backward(const V* by_point, auto sums) {
    V gradients[(K + 1) * D];
    repeat<true>((K + 1) * D, [&](int i) BT_INLINE_LAMBDA { gradients[i] = i < D ? by_point[i] : V(0); });
    repeat<true>(K, [&](int done) BT_INLINE_LAMBDA {
      repeat<true>(done + 1, [&](int from_last) BT_INLINE_LAMBDA {
        int depth = K - 1 - done, i = done - from_last;
        if (depth + i >= degree_) return;
        geometry_.geodesic_adjoint(blend_, point(depth, i), point(depth, i + 1), gradients + i * D,
                                   gradients + (i + 1) * D);
      });
    });
    repeat<true>((K + 1) * D, [&](int i) BT_INLINE_LAMBDA {
      if (i / D <= degree_) sums[i] = gradients[i];
    });
  }

 private:
  static constexpr int D = kInnerSize<G>;

  BT_INLINE V* point(int depth, int i) { return points_ + (depth * (2 * K + 3 - depth) / 2 + i) * D; }

  G geometry_;
  Blend<V> blend_;
  int degree_;
  V points_[(K + 1) * (K + 2) / 2 * D] = {};
};

}  // namespace bezier::BT_TARGET
