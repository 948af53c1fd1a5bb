// A segment as a function of its window: the unknown points that determine it, each moving in its own frame.
// A dependent segment's window starts with the last points of the segment before.
#pragma once

#include "algorithms/de_casteljau.h"
#include "algorithms/fit_pieces.h"
#include "math/taylor.h"

namespace bezier::BT_TARGET {

template <class G, int K>
class FitWindow {
 public:
  using V = Lanes<double>;
  using Algorithm = DeCasteljau<G, K>;
  static constexpr int D = Algorithm::kSize, N = kStatic<decltype(some<G>().dimension())>;
  static constexpr bool kFixed = K > 0;

  Algorithm algorithm;
  V longest_leg = 0;  // A dependent one counts in full, even where it wraps round the sphere.

  static int64_t bytes(const Algorithm& algorithm) {
    int64_t size = algorithm.geometry.size, frame = algorithm.geometry.dimension() * size;
    return 2 * Arena::bytes<V>(algorithm.controls_size()) + Arena::bytes<V>((algorithm.degree + 1) * frame) +
           Arena::bytes<V>(2 * frame) + Arena::bytes<Dual<V>>(3 * size) + Arena::bytes<V>(algorithm.triangle_size());
  }

  BT_DEVICE FitWindow(const Algorithm& algorithm, const FitPieces& pieces, bool is_dependent, Arena& arena)
      : algorithm(algorithm),
        is_dependent_(is_dependent),
        controls_(arena, algorithm.controls_size()),
        frames_(arena.take<V>(columns() * size())),
        successor_(arena.take<V>(2 * dimension() * size())) {
    const G& geometry = algorithm.geometry;
    for (int i = 0; i <= algorithm.degree; ++i) pieces.load_point(i, size(), control(i));
    if (is_dependent) {
      geometry.align(control(0), control(1));
      for (int i = 0; i < 2; ++i) geometry.frame(control(i), frame(i));
      continue_leg(pieces.stretch() * pieces.degree_before() * (1.0 / algorithm.degree), arena);
    }
    for (int i = 0; i < algorithm.degree; ++i) geometry.align(control(i), control(i + 1));
    V widest = algorithm.widest(control(0));
    for (int i = is_dependent ? 2 : 0; i <= algorithm.degree; ++i) geometry.frame(control(i), frame(i));
    for (int i = 0; i < algorithm.degree; ++i) {
      longest_leg = max(longest_leg, sqrt(geometry.dist2(control(i), control(i + 1))));
    }
    double longest = 0;
    for (int lane = 0; lane < V::kWidth; ++lane) longest = greater(longest, widest[lane]);
    terms_ = SlerpSeries<V>::terms_for(longest, 1);
  }

  BT_INLINE auto size() const { return algorithm.geometry.size; }
  BT_INLINE auto dimension() const { return algorithm.geometry.dimension(); }
  BT_INLINE int columns() const { return (algorithm.degree + 1) * dimension(); }

  // The covectors that give a vector's components in the frame at a point.
  BT_INLINE void coframe(auto point, auto covectors) const {
    algorithm.geometry.frame(point, covectors);
    for (int axis = 0; axis < dimension(); ++axis) algorithm.geometry.lower(covectors + axis * size());
  }

  // The curve's point and, as rows, the derivatives of its products with the covectors: on request, its own coframe.
  template <bool kSetsCovectors>
  BT_INLINE void linearize(V t, auto point, auto covectors, auto rows, Arena arena) const {
    typename Blend<V>::Coefficients room;
    typename Algorithm::template Controls<V> gradients(arena, algorithm.controls_size());
    Blend<V> blend(t, any((t < 0) | (t > 1)) ? 0 : terms_, room);
    algorithm.with_triangle(blend, control(0), arena, [&](auto top, auto ascend) BT_INLINE_LAMBDA {
      copy(size(), top, point);
      if constexpr (kSetsCovectors) coframe(point, covectors);
      int axes = dimension();
      BT_KEEP_LOOP
      for (int axis = 0; axis < axes; ++axis) {
        copy(size(), covectors + axis * size(), gradients + 0);
        ascend(gradients + 0);
        to_window(gradients + 0, rows + axis * columns());
      }
    });
  }

 private:
  BT_INLINE auto control(int i) const { return controls_ + i * size(); }
  BT_INLINE Span<V> frame(int i) const { return frames_ + i * dimension() * size(); }

  // Replaces (predecessor, joint) with (joint, successor), whose leg is `ratio` times as long.
  BT_OUTLINE void continue_leg(V ratio, Arena arena) {
    const G& geometry = algorithm.geometry;
    longest_leg = ratio * sqrt(geometry.dist2(control(0), control(1)));
    Blend<Dual<V>> blend{Dual<V>(1 + ratio)};
    Buffer<Dual<V>, 3 * D> ends(arena, 3 * size());
    auto next = ends + 2 * size();
    for (int column = 0; column < 2 * dimension(); ++column) {
      for (int i = 0; i < 2 * size(); ++i) ends[i] = Dual<V>(controls_[i]);
      for (int i = 0; i < size(); ++i) ends[column / dimension() * size() + i][1] = frames_[column * size() + i];
      geometry.geodesic(blend, ends + 0, ends + size(), next);
      geometry.align(ends + size(), next);
      for (int i = 0; i < size(); ++i) successor_[column * size() + i] = next[i][1];
    }
    copy(size(), control(1), control(0));
    for (int i = 0; i < size(); ++i) control(1)[i] = next[i][0];
  }

  BT_INLINE void to_window(auto gradients, auto row) const {
    repeat<kFixed>(columns(), [&](int column) BT_INLINE_LAMBDA {
      int point = column / dimension();
      if (is_dependent_ && point < 2) {
        row[column] = dot(size(), gradients + size(), successor_ + column * size());
        if (point == 1) row[column] += dot(size(), gradients, frames_ + column * size());
      } else {
        row[column] = dot(size(), gradients + point * size(), frames_ + column * size());
      }
    });
  }

  bool is_dependent_;
  mutable typename Algorithm::template Controls<V> controls_;
  Span<V> frames_, successor_;  // how the window's points, and the dependent one, move with each column
  int terms_;
};

}  // namespace bezier::BT_TARGET
