// Euclidean space. It also shows what the algorithms ask of a geometry. Its functions take pointers to any type of
// number, and are those of the Python twin also off the manifold, so that both have the same gradients.
#pragma once

#include "math/slerp.h"
#include "math/team.h"

namespace bezier::BT_TARGET {

// D is the number of coordinates, or 0 if only the call knows it.
template <int D>
struct Flat {
  static constexpr int kColumns = 0;  // of a point that is a matrix
  static constexpr int kLeastSize = 1;
  // Whether geodesics can use the series in Blend, which then needs what Quadric has for curves.
  static constexpr bool kHasSeries = false;
  // Whether several arrays stand for one point, which then needs `align` and its adjoint.
  static constexpr bool kHasGauge = false;
  // Whether it is a chart: see rotation_matrices.h.
  static constexpr bool kConverts = false;
  // Whether it has what Quadric has for Sasaki steps, and for fits.
  static constexpr bool kHasSasaki = false, kHasFrames = false;
  // Whether all its sums over coordinates go through `team`.
  static constexpr bool kHasTeams = false;
  // The metric's factor on `dist2`; and on the coordinates' dot product, or 0 if it needs `inner` and `gradient`.
  static constexpr double kMetricScale = 1, kDotScale = 1;

  Count<D> size, stored;         // coordinates of a point in here, and in the caller's arrays
  Team<kIsGrid && D == 0> team;  // See `kHasTeams`.

  BT_INLINE explicit Flat(int coordinates) : size(count_of<D>(coordinates)), stored(size) {}

  // The point of the manifold that the caller's coordinates stand for. `point` may be `raw`.
  BT_INLINE void enter(auto raw, auto point) const { copy(size, raw, point); }

  // Turns a gradient in `point` into one in `raw`, in place of the latter.
  BT_INLINE void enter_adjoint(auto raw, auto, auto gradient) const { copy(size, gradient, raw); }

  BT_INLINE void enter_tangent(auto, auto raw, auto tangent) const { copy(size, raw, tangent); }

  // Moves q, and the vectors at it that are stored behind it, to its representative nearest to p.
  BT_INLINE void align(auto, auto, int /* vectors */ = 0) const {}

  // `out` may be `p`.
  template <class S>
  BT_INLINE void geodesic(const Blend<S>& blend, auto p, auto q, auto out) const {
    S rest = 1 - blend.t;
    for (int i = 0; i < size; ++i) out[i] = rest * p[i] + blend.t * q[i];
  }

  // Turns the gradient in the geodesic's point into the one in p, in place, and adds the one in q to `to_q`.
  template <class S>
  BT_INLINE void geodesic_adjoint(const Blend<S>& blend, auto, auto, auto gradient, auto to_q) const {
    for (int i = 0; i < size; ++i) {
      to_q[i] += blend.t * gradient[i];
      gradient[i] *= 1 - blend.t;
    }
  }

  // Turns the derivatives of a curve's coordinates, which are stored behind its point, into its velocity and, for
  // order 2, its covariant acceleration.
  BT_INLINE void to_motion(int /* order */, auto /* jet */) const {}

  // The adjoint, in place. It may overwrite the jet.
  BT_INLINE void motion_adjoint(int /* order */, auto /* jet */, auto /* gradients */) const {}

  BT_INLINE auto dist2(auto p, auto q) const {
    return total(size, [&](int i) BT_INLINE_LAMBDA { return (q[i] - p[i]) * (q[i] - p[i]); });
  }

  // `seed` times the gradients of dist2. That in q is optional, and so is being right off the manifold.
  static constexpr bool kHasDistanceAdjoint = true;
  template <bool kBoth, class V>
  BT_INLINE void dist2_adjoint(auto p, auto q, V seed, auto to_p, auto to_q) const {
    for (int i = 0; i < size; ++i) {
      V pull = (q[i] - p[i]) * (2 * seed);
      to_p[i] = -pull;
      if constexpr (kBoth) to_q[i] = pull;
    }
  }

  // `out` may be q.
  BT_INLINE void log(auto p, auto q, auto out) const {
    for (int i = 0; i < size; ++i) out[i] = q[i] - p[i];
  }

  // Moves p along `step`, and with it, in parallel, the vectors stored behind it.
  template <int kVectors>
  BT_INLINE void advance(auto p, auto step) const {
    for (int i = 0; i < size; ++i) p[i] += step[i];
  }

  // An upper bound on the operations of any map, joint or Sasaki step that carries so many vectors.
  BT_INLINE int64_t tape_size(int /* vectors */) const { return 32 * int64_t(size) + 64; }
};

// What a chart's points are points of. Any other geometry is its own core.
template <class G>
BT_INLINE auto core_of(const G& geometry) {
  if constexpr (G::kConverts) {
    return typename G::Core(geometry.size);
  } else {
    return geometry;
  }
}

template <class G>
using Core = decltype(core_of(some<G>()));

// A geometry that has a version for any size says so by specialising this for its other versions.
template <class G>
struct AnySize {
  using Type = G;
};

template <int D>
struct AnySize<Flat<D>> {
  using Type = Flat<0>;
};

// The version of a geometry that runs on a tape. Memory traffic sets a tape's speed, so on the CPU a fixed size would
// only lengthen the build.
template <class G>
BT_INLINE auto taped_version(const G& geometry) {
  if constexpr (kIsGrid) {
    return geometry;
  } else {
    return typename AnySize<G>::Type(geometry.stored);
  }
}

template <class G>
inline constexpr bool kHasShooting = G::kHasSasaki && !G::kConverts;

template <class G>
inline constexpr int kInnerSize = kStatic<decltype(G::size)>;

template <class G>
inline constexpr int kStoredSize = kStatic<decltype(G::stored)>;

}  // namespace bezier::BT_TARGET
