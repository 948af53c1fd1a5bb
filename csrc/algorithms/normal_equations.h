// The Gauss-Newton matrix and right-hand side of a spline fit, one curve per lane.
#pragma once

#include "algorithms/de_casteljau.h"
#include "algorithms/skyline.h"
#include "calls.h"
#include "math/dual.h"
#include "math/matrix.h"

namespace bezier::BT_TARGET {

template <class G, int K>
struct NormalEquations {
  using V = Lanes<double>;
  using Algorithm = DeCasteljau<G, K>;
  static constexpr int W = V::kWidth, D = Algorithm::kSize, N = G::kDimension;
  static constexpr bool kFixed = K > 0;
  static constexpr int kColumns = kFixed ? (K + 1) * N : 0;
  using Point = Vector<V, D>;
  using Frame = Vector<Point, N>;

  G geometry;
  const FitCall& call;
  int64_t curves[W], copies[W];  // each lane's problem

  struct Totals {
    V cost, weight, longest_leg;
    V widest_miss;  // the largest squared chord from a sample to the curve
  };

  static BT_INLINE int64_t bytes(const FitCall& call) {
    int64_t points = call.degree + 1, columns = points * N;
    return 2 * Arena::bytes<Frame>(points) + 3 * Arena::bytes<V>(points * D) + 4 * Arena::bytes<V>(columns * N) +
           Arena::bytes<V>(columns * columns) + Arena::bytes<V>(points * points * D);
  }

  template <class Read>
  static BT_INLINE V gather(Read read) {
    V result = 0;
    BT_UNROLL
    for (int lane = 0; lane < W; ++lane) result.set(lane, read(lane));
    return result;
  }

  // Returns the objective at `points`, and fills the matrix and minus half the gradient, in each point's frame.
  BT_DEVICE Totals assemble(Span<V> points, const Skyline<V, N>& matrix, Span<V> descent, Arena arena) const {
    clear(matrix.size(), matrix.entries);
    clear(matrix.rows(), descent);
    Totals totals{0, 0, 0, 0};
    for (int64_t index = 0; index < call.segments; ++index) {
      const int64_t* window = call.windows + call.window_starts[index];
      Arena rest = arena;
      Segment segment(*this, index, points, rest);
      totals.longest_leg = max(totals.longest_leg, segment.longest_leg);
      segment.add_samples(totals, rest);
      if (any(penalty(index, kMatrixBending) + penalty(index, kMatrixStretching) > 0))
        segment.add_penalties(totals, rest);

      // A closed spline can hold one unknown twice in a window, so both triangles of the block are visited.
      for (int a = 0; a < segment.columns(); ++a) {
        int64_t i = window[a / N] * N + a % N;
        descent[i] += segment.descent[a];
        for (int b = 0; b < segment.columns(); ++b) {
          int64_t j = window[b / N] * N + b % N;
          if (j <= i) matrix(i, j) += segment.block[greater(a, b) * (greater(a, b) + 1) / 2 + lesser(a, b)];
        }
      }
    }
    return totals;
  }

  // The weighted sum of squared distances to the Frechet mean, which for a narrow cloud a few unit steps find.
  BT_OUTLINE V spread(Point mean) const {
    V result = NAN;
    for (int round = 0; round < 6 && any(!(result >= 0)); ++round) {
      Point pull = Point::zero();
      V cost = 0, total = 0;
      for_each_sample(0, call.segments, [&](V, V weight, auto target_near) BT_INLINE_LAMBDA {
        Point target = target_near(mean);
        pull = pull + (round == 0 ? (target - mean) * weight : attraction(mean, target, weight, cost));
        total += weight;
      });
      if (round > 0) geometry.enter_tangent(mean.at, pull.at, pull.at);
      V gain = dot(D, pull.at, pull.at) / total;
      auto is_found = (cost < 0.2 * total) & (gain < 1e-12 * cost + 1e-30 * total);
      if (round > 0) result = select(is_found, max(cost - gain, V(0)), result);
      geometry.enter((mean + pull * (1 / total)).at, mean.at);
    }
    return result;
  }

 private:
  // Calls body(time, weight, target_near) for each lane's samples in a range of segments. A lane that has run out
  // gets the weight 0. target_near(point) is the sample, aligned with that point.
  BT_INLINE void for_each_sample(int64_t first, int64_t last, auto body) const {
    int64_t begin[W], count[W], most = 0;
    for (int lane = 0; lane < W; ++lane) {
      const int64_t* bounds = call.starts + curves[lane] * call.segments;
      begin[lane] = lesser(greater(bounds[first], int64_t(0)), call.samples);
      count[lane] = lesser(greater(bounds[last], begin[lane]), call.samples) - begin[lane];
      most = greater(most, count[lane]);
    }
    V counts = gather([&](int lane) { return double(count[lane]); });
    for (int64_t i = 0; i < most; ++i) {
      int64_t samples[W];
      for (int lane = 0; lane < W; ++lane) samples[lane] = i < count[lane] ? begin[lane] + i : 0;
      auto is_sample = V(i) < counts;
      V time = select(is_sample, gather([&](int lane) { return call.times[samples[lane]]; }), V(first));
      V weight = select(is_sample, gather([&](int lane) { return call.weights[samples[lane]]; }), V(0));
      body(time, weight, [&](const Point& point) BT_INLINE_LAMBDA {
        Point target = Point::of([&](int axis) BT_INLINE_LAMBDA {
          auto read = [&](int lane) { return call.targets[(samples[lane] * call.copies + copies[lane]) * D + axis]; };
          return select(is_sample, gather(read), point[axis]);
        });
        geometry.align(point.at, target.at);
        return target;
      });
    }
  }

  // The weighted logarithm, up to a multiple of the point. Adds the weighted squared distance to `cost`.
  BT_INLINE Point attraction(const Point& point, const Point& target, V weight, V& cost) const {
    V chord = geometry.chord(point.at, target.at);
    HalfAngle<V> phi = half_angle(chord, max(geometry.span(point.at, target.at), V(V::kEpsilon)));
    cost += weight * chord * phi.over_sin * phi.over_sin;
    return (target - point) * (weight * phi.over_sin * phi.secant);
  }

  static BT_INLINE V angle(V chord) { return sqrt(chord) * half_angle(chord, max(4 - chord, V(V::kEpsilon))).over_sin; }

  BT_INLINE V length(int64_t segment) const {
    return gather([&](int lane) { return call.lengths[curves[lane] * call.segments + segment]; });
  }

  BT_INLINE V penalty(int64_t segment, int column) const {
    return gather(
        [&](int lane) { return call.penalties[(curves[lane] * call.segments + segment) * kPenalties + column]; });
  }

  BT_INLINE int degree(int64_t segment) const {
    return int(call.window_starts[segment + 1] - call.window_starts[segment]) - 1;
  }

  // One segment's share, in the coordinates of its window. The window of a dependent segment starts with the
  // two last points of the segment before; otherwise it is the control points themselves.
  struct Segment {
    const NormalEquations& fit;
    int64_t index;
    Algorithm algorithm;
    bool is_dependent;
    Span<V> controls, block, descent;
    Span<Frame> frames, successor;  // how the window's points, and the dependent one, move with each coordinate
    int terms = 0;
    V longest_leg = 0;  // A dependent one counts in full, even where it wraps round the sphere.

    BT_INLINE int columns() const { return (algorithm.degree + 1) * N; }

    BT_DEVICE Segment(const NormalEquations& fit, int64_t index, Span<V> points, Arena& arena)
        : fit(fit),
          index(index),
          algorithm(fit.geometry, fit.degree(index)),
          is_dependent(index >= fit.call.first_dependent),
          controls(arena.take<V>(algorithm.controls_size())),
          block(arena.take<V>(columns() * (columns() + 1) / 2)),
          descent(arena.take<V>(columns())),
          frames(arena.take<Frame>(algorithm.degree + 1)),
          successor(arena.take<Frame>(is_dependent ? 2 : 0)) {
      const int64_t* window = fit.call.windows + fit.call.window_starts[index];
      for (int i = 0; i <= algorithm.degree; ++i) copy(D, points + window[i] * D, controls + i * D);
      if (is_dependent) fit.geometry.align(controls, controls + D);
      for (int i = 0; i < 2 && is_dependent; ++i) frames[i] = fit.geometry.frame(Point::load(controls + i * D));
      if (is_dependent) continue_leg();
      V widest = algorithm.align(controls);
      longest_leg = max(longest_leg, angle(widest));
      for (int i = is_dependent ? 2 : 0; i <= algorithm.degree; ++i) {
        frames[i] = fit.geometry.frame(Point::load(controls + i * D));
      }
      double longest = 0;
      for (int lane = 0; lane < W; ++lane) longest = greater(longest, widest[lane]);
      terms = Blend<V>::terms_for(longest, true);
      clear(columns() * (columns() + 1) / 2, block);
      clear(columns(), descent);
    }

    // Replaces (predecessor, joint) with (joint, successor).
    BT_OUTLINE void continue_leg() {
      using Moving = Vector<Dual<V>, D>;
      int64_t before = (index + fit.call.segments - 1) % fit.call.segments;
      V ratio = fit.length(index) * fit.degree(before) / (fit.length(before) * int(algorithm.degree));
      longest_leg = ratio * angle(fit.geometry.chord(controls, controls + D));
      Blend<Dual<V>> blend{Dual<V>(1 + ratio)};
      Moving ends[2], next;
      for (int column = 0; column < 2 * N; ++column) {
        for (int i = 0; i < 2 * D; ++i) {
          ends[i / D][i % D] = {controls[i], i / D == column / N ? frames[i / D][column % N][i % D] : V(0)};
        }
        fit.geometry.geodesic(blend, ends[0].at, ends[1].at, next.at);
        fit.geometry.align(ends[1].at, next.at);
        successor[column / N][column % N] = Point::of([&](int i) { return next[i].tangent; });
      }
      copy(D, controls + D, controls);
      values(next).store(controls + D);
    }

    // The curve's point and, as rows in the window's coordinates, the derivatives of its components in a frame.
    template <bool kSetsFrame>
    BT_INLINE Point linearize(const Blend<V>& blend, Frame& frame, auto rows, auto gradients, Arena arena) const {
      Point point;
      algorithm.template with_triangle<true>(blend, controls, arena, [&](auto top, auto ascend) BT_INLINE_LAMBDA {
        point = Point::load(top);
        if constexpr (kSetsFrame) frame = fit.geometry.frame(point);
        BT_KEEP_LOOP
        for (int axis = 0; axis < N; ++axis) {
          frame[axis].store(gradients);
          ascend(gradients);
          to_window(gradients, rows + axis * columns());
        }
      });
      return point;
    }

    BT_INLINE void to_window(auto gradients, auto row) const {
      repeat<kFixed>(columns(), [&](int column) BT_INLINE_LAMBDA {
        int point = column / N, axis = column % N;
        if (is_dependent && point < 2) {
          row[column] = dot(D, gradients + D, successor[point][axis].at);
          if (point == 1) row[column] += dot(D, gradients + 0, frames[1][axis].at);
        } else {
          row[column] = dot(D, gradients + point * D, frames[point][axis].at);
        }
      });
    }

    BT_INLINE void add_rows(auto rows, const Vector<V, N>& pull, V weight) const {
      auto column = [&](int a) BT_INLINE_LAMBDA {
        return Vector<V, N>::of([&](int axis) BT_INLINE_LAMBDA { return rows[axis * columns() + a]; });
      };
      repeat<kFixed>(columns(), [&](int a) BT_INLINE_LAMBDA {
        descent[a] += dot(N, pull.at, column(a).at);
        Vector<V, N> weighted = column(a) * weight;
        repeat<kFixed>(
            a + 1, [&](int b) BT_INLINE_LAMBDA { block[a * (a + 1) / 2 + b] += dot(N, weighted.at, column(b).at); });
      });
    }

    BT_OUTLINE void add_samples(Totals& totals, Arena arena) const {
      typename Algorithm::template Controls<V> gradients(arena, algorithm.controls_size());
      Buffer<V, N * kColumns> rows(arena, N * columns());
      typename Blend<V>::Coefficients room;
      fit.for_each_sample(index, index + 1, [&](V time, V weight, auto target_near) BT_INLINE_LAMBDA {
        V t = time - index;
        Frame frame;
        Point point = linearize<true>(Blend<V>(t, any((t < 0) | (t > 1)) ? 0 : terms, room), frame, rows + 0,
                                      gradients + 0, arena);
        Point target = target_near(point), pull = fit.attraction(point, target, weight, totals.cost);
        totals.widest_miss = max(totals.widest_miss, fit.geometry.chord(point.at, target.at));
        totals.weight += weight;
        add_rows(rows + 0, Vector<V, N>::of([&](int axis) BT_INLINE_LAMBDA { return dot(D, pull.at, frame[axis].at); }),
                 weight);
      });
    }

    // Velocity and acceleration at each quadrature node come from a five-point stencil, so that their
    // derivatives need nothing beyond the adjoint. Covariant acceleration is the ambient one's tangent part.
    BT_OUTLINE void add_penalties(Totals& totals, Arena arena) const {
      const FitCall& call = fit.call;
      const double offsets[5] = {0, -2, -1, 1, 2}, spacing = lesser(1.0 / 64, call.rule[0] / 2);
      const double stencils[2][5] = {{-30, -1, 16, 16, -1}, {0, 1, -8, 8, -1}};
      const double scales[2] = {1 / (12 * spacing * spacing), 1 / (12 * spacing)};
      typename Algorithm::template Controls<V> gradients(arena, algorithm.controls_size());
      Span<V> own = arena.take<V>(N * columns());
      typename Blend<V>::Coefficients room;
      Span<V> rows[2] = {arena.take<V>(N * columns()), arena.take<V>(N * columns())};
      auto penalties = Vector<V, kPenalties>::of([&](int column) { return fit.penalty(index, column); });

      for (int node = 0; node < call.nodes; ++node) {
        Point center, derivatives[2] = {Point::zero(), Point::zero()};
        Frame frame = frames[0];
        for (int order = 0; order < 2; ++order) clear(N * columns(), rows[order]);
        // The centre comes first for its frame, and again last for the turning of that frame.
        for (int visit = 0; visit < 6; ++visit) {
          Blend<V> blend(V(call.rule[node] + offsets[visit % 5] * spacing), terms, room);
          Point point = linearize<false>(blend, frame, own, gradients + 0, arena);
          if (visit == 0) {
            center = point;
            frame = fit.geometry.frame(center);
            continue;
          }
          V factors[2];
          for (int order = 0; order < 2; ++order) {
            factors[order] = stencils[order][visit % 5] * scales[order];
            derivatives[order] = derivatives[order] + (point - center) * factors[order];
            if (visit == 5) factors[order] -= dot(D, derivatives[order].at, center.at);
          }
          for (int i = 0; i < N * columns(); ++i) rows[0][i] += factors[0] * own[i], rows[1][i] += factors[1] * own[i];
        }
        for (int order = algorithm.degree < 2; order < 2; ++order) {
          V measure = call.rule[call.nodes + node], weight = measure * penalties[order];
          auto residuals = Vector<V, N>::of([&](int axis) { return dot(D, derivatives[order].at, frame[axis].at); });
          totals.cost += weight * dot(N, residuals.at, residuals.at);
          add_rows(rows[order], residuals * -weight, measure * penalties[kMatrixBending + order]);
          totals.weight += weight * (1000 * scales[order] * scales[order]);  // the stencil magnifies rounding errors
        }
      }
    }
  };
};

}  // namespace bezier::BT_TARGET
