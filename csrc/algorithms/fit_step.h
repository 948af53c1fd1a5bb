// Solves a spline fit's damped normal equations and moves its points, with one problem in each lane.
#pragma once

#include "algorithms/fit_state.h"
#include "algorithms/skyline.h"
#include "launchers/rows.h"

namespace bezier::BT_TARGET {

template <class G>
struct FitStep {
  using V = Lanes<double>;
  static constexpr int W = V::kWidth, N = kStatic<decltype(declval<G>().dimension())>;

  G geometry;
  StepCall call;

  int64_t bytes() const {
    const FitLayout& layout = call.layout;
    int64_t dimension = layout.dimension;
    return Arena::bytes<V>(layout.profile * dimension * dimension) + 2 * Arena::bytes<V>(layout.unknowns * dimension) +
           Arena::bytes<V>(layout.block_size) + Arena::bytes<V>(layout.unknowns * layout.size) +
           Arena::bytes<V>(dimension * layout.size) + Arena::bytes<V>(layout.size) + Arena::bytes<V>(2 * dimension);
  }

  BT_DEVICE void run(const Rows& rows, Arena arena) const {
    const FitLayout& layout = call.layout;
    auto dimension = geometry.dimension();
    Places places{{}, rows.count};
    for (int lane = 0; lane < W; ++lane)
      places.of[lane] = FitPlace(call.state, rows.first + lesser(lane, rows.count - 1));
    Skyline<V, N> matrix{arena.take<V>(layout.profile * dimension * dimension), dimension, layout.unknowns,
                         layout.reach, layout.row_starts};
    Span<V> descent = arena.take<V>(matrix.rows()), step = arena.take<V>(matrix.rows());
    assemble(places, matrix, descent, arena);

    int64_t coordinates = layout.unknowns * geometry.size;
    Span<V> points = arena.take<V>(coordinates);
    places.load(&FitPlace::current, call.state.points, coordinates, coordinates, points);

    V damping, scale = matrix.mean_diagonal(), report[kStepReport];
    places.load(&FitPlace::problem, call.damping, 1, 1, &damping);
    bool is_damped = any(damping > 0);
    if (is_damped) {
      for_each_long_leg(points, arena, [&](int64_t first, Span<V> row, V weight) {
        for (int a = 0; a < 2 * dimension; ++a) {
          for (int b = 0; b <= a; ++b) matrix(first + a, first + b) += scale * damping * weight * row[a] * row[b];
        }
      });
    }
    hold_fixed(matrix, descent, scale);
    matrix.factor(scale * damping);
    report[kSmallestEigenvalue] = call.checks_rank ? matrix.smallest_eigenvalue(step) / scale : V(NAN);
    copy(matrix.rows(), descent, step);
    matrix.solve(step);

    V gain = dot(matrix.rows(), descent, step), square = dot(matrix.rows(), step, step);
    for_each_long_leg(points, arena, [&](int64_t first, Span<V> row, V weight) {
      V change = dot(2 * dimension, row, step + first);
      square += weight * change * change;
    });
    report[kRayleighQuotient] = gain / (square * scale);
    report[kLength] = longest_move(step);
    // No move is longer than 1, beyond which the linear model says little. Without a step, the points stay.
    V share = 1 / max(report[kLength], V(1));
    report[kGain] = gain * share * (2 - share);
    move(points, step, share, arena);
    places.store(&FitPlace::trial, call.state.points, coordinates, points);
    places.store(&FitPlace::problem, call.report, kStepReport, report + 0);
  }

 private:
  struct Places {
    FitPlace of[W];
    int count;

    BT_INLINE void load(int64_t FitPlace::* row, const double* array, int64_t stride, int64_t width, auto to) const {
      int64_t offsets[W];
      for (int lane = 0; lane < W; ++lane) offsets[lane] = of[lane].*row * stride;
      gather_rows(array, offsets, width, to);
    }

    BT_INLINE void store(int64_t FitPlace::* row, double* array, int64_t width, auto from) const {
      double* rows[W];
      for (int lane = 0; lane < W; ++lane) rows[lane] = lane < count ? array + of[lane].*row * width : nullptr;
      scatter_rows<false>(rows, width, from);
    }
  };

  // Adds the segments' blocks up to the matrix and the right-hand side.
  BT_INLINE void assemble(const Places& places, const Skyline<V, N>& matrix, Span<V> descent, Arena arena) const {
    const FitLayout& layout = call.layout;
    auto dimension = geometry.dimension();
    Span<V> block = arena.take<V>(layout.block_size);
    clear(matrix.size(), matrix.entries);
    clear(matrix.rows(), descent);
    for (int64_t segment = 0; segment < layout.segments; ++segment) {
      const double* blocks = call.state.blocks + segment * layout.block_size;
      places.load(&FitPlace::current, blocks, layout.segments * layout.block_size, layout.block_size, block);
      const int64_t* window = layout.windows + layout.window_starts[segment];
      int columns = int(layout.window_starts[segment + 1] - layout.window_starts[segment]) * dimension;
      Span<V> entry = block + columns;
      for (int a = 0; a < columns; ++a) {
        int64_t i = window[a / dimension] * dimension + a % dimension;
        descent[i] += block[a];
        for (int b = 0; b <= a; ++b, entry = entry + 1) {
          // A closed spline can hold one unknown twice in a window, and then both triangles meet on the diagonal.
          int64_t j = window[b / dimension] * dimension + b % dimension;
          matrix(greater(i, j), lesser(i, j)) += i == j && a != b ? 2 * entry[0] : entry[0];
        }
      }
    }
  }

  // Replaces the equations of the fixed points with ones that make their steps 0.
  BT_INLINE void hold_fixed(const Skyline<V, N>& matrix, Span<V> descent, V scale) const {
    int64_t begin = call.fixed[0] * matrix.n, end = matrix.rows() - call.fixed[1] * matrix.n;
    for (int64_t i = 0; i < matrix.rows() && end - begin < matrix.rows(); ++i) {
      bool is_fixed = i < begin || i >= end;
      for (int64_t j = matrix.first(i); j < (is_fixed ? i : begin); ++j) matrix(i, j) = 0;
      if (is_fixed) matrix(i, i) = scale, descent[i] = 0;
    }
  }

  // A leg that reaches the injectivity radius flips to the other way round. So the damping on a long leg's change of
  // length grows as its room shrinks (Dikin's scaling), and the other points go on moving.
  //
  // Calls body(first row, the length's derivatives in both ends, weight) for neighbouring unknowns.
  BT_INLINE void for_each_long_leg(Span<V> points, Arena arena, auto body) const {
    constexpr double kRadius = G::kInjectivityRadius;
    if constexpr (kRadius < INFINITY) {
      const FitLayout& layout = call.layout;
      Span<V> row = arena.take<V>(2 * geometry.dimension());
      for (int64_t segment = 0; segment < layout.segments; ++segment) {
        const int64_t* window = layout.windows + layout.window_starts[segment];
        int64_t count = layout.window_starts[segment + 1] - layout.window_starts[segment];
        // Within a dependent segment's window, its own points come after those of the segment before.
        bool is_first = segment == 0 && !layout.is_closed;
        for (int64_t i = is_first || layout.continuity == 0 ? 0 : layout.continuity + 1; i + 1 < count; ++i) {
          if (window[i + 1] != window[i] + 1) continue;
          Span<V> ends = points + window[i] * geometry.size;
          if (!any(geometry.chord2(ends, ends + geometry.size) > 0.5)) continue;
          V room = kRadius - leg_slopes(ends, row, arena);
          body(window[i] * geometry.dimension(), row,
               max(1 / (room * room + V::kEpsilon) - 4 / (kRadius * kRadius), V(0)));
        }
      }
    }
  }

  // Returns a leg's length, and sets `row` to that length's derivatives in the frames of both ends.
  BT_OUTLINE V leg_slopes(Span<V> ends, Span<V> row, Arena arena) const {
    auto size = geometry.size;
    auto dimension = geometry.dimension();
    Span<V> frame = arena.take<V>(dimension * size), log = arena.take<V>(size);
    V length = sqrt(geometry.dist2(ends, ends + size));
    for (int end = 0; end < 2; ++end) {
      geometry.log(ends + end * size, ends + (1 - end) * size, log);
      geometry.frame(ends + end * size, frame);
      for (int axis = 0; axis < dimension; ++axis) {
        row[end * dimension + axis] = dot(size, log, frame + axis * size) / max(length, V(V::kTiny));
      }
    }
    return length;
  }

  // Returns the length of the longest move of a point, or infinity if the equations had no solution.
  BT_INLINE V longest_move(Span<V> steps) const {
    auto dimension = geometry.dimension();
    V longest = 0;
    for (int64_t i = 0; i < call.layout.unknowns; ++i) {
      V square = dot(dimension, steps + i * dimension, steps + i * dimension);
      longest = select(square < INFINITY, max(longest, square), V(INFINITY));
    }
    return sqrt(longest);
  }

  // Moves each point along its geodesic by a share of its step, which is given in its frame.
  BT_INLINE void move(Span<V> points, Span<V> steps, V share, Arena arena) const {
    auto size = geometry.size;
    auto dimension = geometry.dimension();
    Span<V> frame = arena.take<V>(dimension * size), move = arena.take<V>(size);
    for (int64_t i = 0; i < call.layout.unknowns; ++i) {
      Span<V> point = points + i * size, step = steps + i * dimension;
      geometry.frame(point, frame);
      for (int j = 0; j < size; ++j) {
        V sum = 0;
        for (int axis = 0; axis < dimension; ++axis) sum += step[axis] * frame[axis * size + j];
        move[j] = select(share > 0, sum * share, V(0));
      }
      geometry.template advance<0>(point, move);
      geometry.to_internal(point, point);
    }
  }
};

}  // namespace bezier::BT_TARGET
