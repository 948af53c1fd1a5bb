// Euclidean space, which also documents what the algorithms ask of every geometry.
//
// A geometry's functions take pointers to numbers of any type: plain, with derivatives or on a tape. They agree with
// the Python twin also off the manifold, so that both have the same gradients. A function named `*_adjoint` is the
// reverse-mode derivative of the one without that suffix.
#pragma once

#include "math/slerp.h"
#include "math/team.h"

namespace bezier::BT_TARGET {

// D is the number of coordinates, or 0 if only the call knows it.
template <int D>
struct Flat {
  static constexpr int kColumns = 0;  // of a point that is a matrix
  static constexpr int kLeastSize = 1;
  // Whether short geodesics can use the series in Blend. The geometry must then be a Quadric.
  static constexpr bool kHasSeries = false;
  // Whether several arrays stand for one point, as q and -q do. The geometry then needs `align` and its adjoint.
  static constexpr bool kIsQuotient = false;
  // Whether the geometry is a chart, which runs in the coordinates of another: see rotation_matrices.h.
  static constexpr bool kIsChart = false;
  // Whether it has the functions that Quadric has for Sasaki steps, and those for fits.
  static constexpr bool kHasSasaki = false, kHasFrames = false;
  // Whether all its sums over coordinates go through `team`.
  static constexpr bool kHasTeams = false;
  // The manifold's squared distance is kMetricScale times `dist2`. Its inner product is kDotScale times the dot product
  // of the caller's coordinates. If there is no such factor, kDotScale is 0 and the geometry needs `inner` and
  // `gradient`.
  static constexpr double kMetricScale = 1, kDotScale = 1;

  Count<D> size, stored;         // the coordinates of a point inside the kernels, and in the caller's arrays
  Team<kIsCuda && D == 0> team;  // See `kHasTeams`.

  BT_INLINE explicit Flat(int coordinates) : size(count_of<D>(coordinates)), stored(size) {}

  // Takes the caller's coordinates `raw` to the point of the manifold that they stand for, which is usually the nearest
  // one. `point` may be `raw`.
  BT_INLINE void to_internal(auto raw, auto point) const { copy(size, raw, point); }

  // Turns a gradient in `point` into the gradient in `raw`, and writes that over `raw`.
  BT_INLINE void to_internal_adjoint(auto raw, auto, auto gradient) const { copy(size, gradient, raw); }

  // Takes a vector in the caller's coordinates to a tangent vector at the point that is the first argument.
  BT_INLINE void tangent_to_internal(auto, auto raw, auto tangent) const { copy(size, raw, tangent); }

  // Moves q, and the vectors at it that are stored behind it, to its representative nearest to p.
  BT_INLINE void align(auto, auto, int /* vectors */ = 0) const {}

  // Finds the point at the blend's time on the geodesic from p to q. `out` may be `p`.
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

  // Turns the gradients in the results of `to_motion` into those in its arguments, in place. It may overwrite the jet.
  BT_INLINE void motion_adjoint(int /* order */, auto /* jet */, auto /* gradients */) const {}

  BT_INLINE auto dist2(auto p, auto q) const {
    return sum_of(size, [&](int i) BT_INLINE_LAMBDA { return (q[i] - p[i]) * (q[i] - p[i]); });
  }

  // Whether `dist2_adjoint` can give the gradient in q too, and is right also for points off the manifold.
  static constexpr bool kHasDistanceAdjoint = true;

  // Sets `to_p`, and with kBoth `to_q`, to `seed` times the gradient of `dist2` in that point.
  template <bool kBoth, class V>
  BT_INLINE void dist2_adjoint(auto p, auto q, V seed, auto to_p, auto to_q) const {
    for (int i = 0; i < size; ++i) {
      V pull = (q[i] - p[i]) * (2 * seed);
      to_p[i] = -pull;
      if constexpr (kBoth) to_q[i] = pull;
    }
  }

  // Finds the tangent vector at p that points to q. `out` may be q.
  BT_INLINE void log(auto p, auto q, auto out) const {
    for (int i = 0; i < size; ++i) out[i] = q[i] - p[i];
  }

  // Moves p along `step`, and with it, in parallel, the vectors stored behind it.
  template <int kVectors>
  BT_INLINE void advance(auto p, auto step) const {
    for (int i = 0; i < size; ++i) p[i] += step[i];
  }

  // Returns an upper bound on the taped operations of any map, joint or Sasaki step that transports so many vectors.
  BT_INLINE int64_t tape_size(int /* vectors */) const { return 32 * int64_t(size) + 64; }
};

// Returns the geometry in whose coordinates a chart runs. Any other geometry is its own core.
template <class G>
BT_INLINE auto core_of(const G& geometry) {
  if constexpr (G::kIsChart) {
    return typename G::Core(geometry.size);
  } else {
    return geometry;
  }
}

template <class G>
using Core = decltype(core_of(declval<G>()));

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
  if constexpr (kIsCuda) {
    return geometry;
  } else {
    return typename AnySize<G>::Type(geometry.stored);
  }
}

template <class G>
inline constexpr bool kHasShooting = G::kHasSasaki && !G::kIsChart;

template <class G>
inline constexpr int kInnerSize = kStatic<decltype(G::size)>;

template <class G>
inline constexpr int kStoredSize = kStatic<decltype(G::stored)>;

}  // namespace bezier::BT_TARGET
