// Differentiates a segment in its window, which is the unknown points that determine it. Each moves in its own frame.
// A dependent segment's window starts with the last points of the segment before.
#pragma once

#include "algorithms/fit_pieces.h"
#include "algorithms/splines/cached_triangle.h"
#include "algorithms/splines/de_casteljau.h"
#include "algorithms/splines/joint.h"
#include "algorithms/splines/series_triangle.h"

namespace bezier::BT_TARGET {

template <class G, int K>
class FitWindow {
 public:
  using V = Lanes<double>;
  using Jet = Series<V, 2>;  // a coordinate of the curve, as a power series in time
  using Algorithm = DeCasteljau<G, K>;
  static constexpr int D = Algorithm::kSize, N = kStatic<decltype(declval<G>().dimension())>;
  static constexpr bool kFixed = K > 0;

  Algorithm algorithm;
  V longest_leg = 0;  // A dependent one counts in full, even where it wraps round the sphere.

  static int64_t bytes(const Algorithm& algorithm) {
    const G& geometry = algorithm.geometry;
    int64_t size = geometry.size, frame = geometry.dimension() * size;
    return 2 * Arena::bytes<V>(algorithm.controls_size()) + Arena::bytes<V>((algorithm.degree + 1) * frame) +
           Arena::bytes<V>(6 * frame) + joint_bytes(geometry) + 2 * Arena::bytes<Jet>(algorithm.controls_size()) +
           CachedTriangle<G, Jet>::bytes(geometry, algorithm.degree);
  }

  // `dependents` is the number of control points after the first that follow from the segment before.
  BT_DEVICE FitWindow(const Algorithm& algorithm, const FitPieces& pieces, int dependents, Arena& arena)
      : algorithm(algorithm),
        dependents_(dependents),
        controls_(arena, algorithm.controls_size()),
        frames_(arena.take<V>(columns() * size())),
        successors_(arena.take<V>(6 * dimension() * size())) {
    const G& geometry = algorithm.geometry;
    for (int i = 0; i <= algorithm.degree; ++i) pieces.load_point(i, size(), control(i));
    for (int i = 0; i < dependents; ++i) geometry.align(control(i), control(i + 1));
    for (int i = 0; i <= dependents; ++i) geometry.frame(control(i), frame(i));
    if (dependents > 0) {
      continue_polygon(JointRatios<V>::of(pieces.degree_before(), V(int(algorithm.degree)), pieces.stretch()), arena);
    }
    arena.next += joint_bytes(geometry) * arena.threads;  // On a grid, series of two orders must not share memory.
    for (int i = dependents; i < algorithm.degree; ++i) geometry.align(control(i), control(i + 1));
    V widest = algorithm.longest_chord2(control(0));
    for (int i = dependents + 1; i <= algorithm.degree; ++i) geometry.frame(control(i), frame(i));
    for (int i = 0; i < algorithm.degree; ++i) {
      longest_leg = max(longest_leg, sqrt(geometry.dist2(control(i), control(i + 1))));
    }
    double longest = 0;
    for (int lane = 0; lane < V::kWidth; ++lane) longest = greater(longest, widest[lane]);
    widest_ = longest;
    terms_ = SlerpSeries<V>::terms_for(longest, 1);
  }

  BT_INLINE auto size() const { return algorithm.geometry.size; }
  BT_INLINE auto dimension() const { return algorithm.geometry.dimension(); }
  BT_INLINE int columns() const { return (algorithm.degree + 1) * dimension(); }
  BT_INLINE auto control(int i) const { return controls_ + i * size(); }

  // Finds the covectors that give a vector's components in the frame at a point.
  BT_INLINE void coframe(auto point, auto covectors) const {
    algorithm.geometry.frame(point, covectors);
    for (int axis = 0; axis < dimension(); ++axis) algorithm.geometry.lower(covectors + axis * size());
  }

  // Finds the curve's point at t and its coframe. Sets each row to the derivatives of the point along one covector.
  BT_INLINE void linearize(V t, auto point, auto covectors, auto rows, Arena arena) const {
    typename Blend<V>::Coefficients room;
    typename Algorithm::template Controls<V> gradients(arena, algorithm.controls_size());
    Blend<V> blend(t, any((t < 0) | (t > 1)) ? 0 : terms_, room);
    auto use = [&](const auto& triangle, auto top) BT_INLINE_LAMBDA {
      copy(size(), top, point);
      coframe(point, covectors);
      int axes = dimension();
      BT_KEEP_LOOP
      for (int axis = 0; axis < axes; ++axis) {
        copy(size(), covectors + axis * size(), gradients + 0);
        triangle.backward(gradients + 0);
        to_window(gradients + 0, rows + axis * columns());
      }
    };
    if constexpr (kFixed && SlerpSeries<V>::kMaxTerms > 0) {
      if (blend.uses_series()) {
        SeriesTriangle<G, K, V, true> triangle(algorithm.geometry, blend, control(0));
        return use(triangle, triangle.point().at + 0);
      }
    }
    CachedTriangle<G, V> triangle(algorithm.geometry, algorithm.degree, control(0), arena);
    triangle.forward(blend);
    use(triangle, triangle.point());
  }

  // Calls use(jet, find_rows) with the curve's power series at t. find_rows(order, normal_part, covectors, rows) sets
  // the rows to the derivatives of the covectors' products with the velocity or the covariant acceleration.
  BT_INLINE void linearize_motion(V t, Arena arena, auto use) const {
    typename Blend<Jet>::Coefficients room;
    typename Algorithm::template Controls<Jet> gradients(arena, algorithm.controls_size());
    typename Algorithm::template Controls<V> last_terms(arena, algorithm.controls_size());
    for (int i = 0; i < algorithm.controls_size(); ++i) gradients[i] = Jet(controls_[i]);
    CachedTriangle<G, Jet> triangle(algorithm.geometry, algorithm.degree, gradients + 0, arena);
    triangle.forward(Blend<Jet>(Jet(t, V(1)), SlerpSeries<V>::terms_for(widest_, 3), room));

    use(triangle.point(), [&](int order, V normal_part, auto covectors, auto rows) BT_INLINE_LAMBDA {
      int axes = dimension();
      BT_KEEP_LOOP
      for (int axis = 0; axis < axes; ++axis) {
        // The adjoint takes its gradients as a series in reverse order, as jet_triangle.h explains. The last one is
        // that in the point, whose frame turns towards the derivative's normal part as it moves.
        for (int i = 0; i < size(); ++i) {
          V covector = covectors[axis * size() + i];
          gradients[i] = order == 2 ? Jet(2 * covector) : Jet(V(0), covector);
          gradients[i][2] = -normal_part * covector;
        }
        triangle.backward(gradients + 0);
        for (int i = 0; i < algorithm.controls_size(); ++i) last_terms[i] = gradients[i][2];
        to_window(last_terms + 0, rows + axis * columns());
      }
    });
  }

 private:
  static BT_INLINE int64_t joint_bytes(const G& geometry) {
    return Arena::bytes<Dual<V>>(5 * geometry.size) + Joint<G>{geometry}.template bytes<Dual<V>>();
  }

  BT_INLINE Span<V> frame(int i) const { return frames_ + i * dimension() * size(); }

  // Replaces the last points of the segment before with the joint and the dependent points.
  BT_OUTLINE void continue_polygon(const JointRatios<V> ratios, Arena arena) {
    const G& geometry = algorithm.geometry;
    int known = (dependents_ + 1) * size(), found = dependents_ * size();
    longest_leg = ratios.leg * sqrt(geometry.dist2(control(dependents_ - 1), control(dependents_)));
    Span<Dual<V>> ends = arena.take<Dual<V>>(5 * size()), next = ends + known;
    for (int column = 0; column < (dependents_ + 1) * dimension(); ++column) {
      for (int i = 0; i < known; ++i) ends[i] = Dual<V>(controls_[i]);
      for (int i = 0; i < size(); ++i) ends[column / dimension() * size() + i][1] = frames_[column * size() + i];
      if (dependents_ == 1) Joint<G>{geometry}.continue_c1(ratios, ends, next);
      if constexpr (!kFixed) {
        if (dependents_ == 2) Joint<G>{geometry}.continue_c2(ratios, ends, next, arena);
      }
      for (int i = found; i < known + found - size(); i += size()) geometry.align(ends + i, ends + (i + size()));
      for (int i = 0; i < found; ++i) successors_[column * found + i] = next[i][1];
    }
    for (int i = 0; i < known; ++i) controls_[i] = ends[found + i][0];
  }

  // Turns gradients in the segment's control points into a row of derivatives in the window's frames.
  BT_INLINE void to_window(auto gradients, auto row) const {
    auto found = count_of<kFixed ? D : 0>(dependents_ * size());  // A cubic has one dependent point at most.
    repeat<kFixed>(columns(), [&](int column) BT_INLINE_LAMBDA {
      int point = column / dimension();
      if ((!kFixed || point < 2) && dependents_ > 0 && point <= dependents_) {
        row[column] = dot(found, gradients + size(), successors_ + column * found);
        if (point == dependents_) row[column] += dot(size(), gradients, frames_ + column * size());
      } else {
        row[column] = dot(size(), gradients + point * size(), frames_ + column * size());
      }
    });
  }

  int dependents_;
  mutable typename Algorithm::template Controls<V> controls_;
  Span<V> frames_, successors_;  // how the window's points, and the dependent ones, move with each column
  double widest_;                // the longest squared chord of any lane
  int terms_;
};

}  // namespace bezier::BT_TARGET
