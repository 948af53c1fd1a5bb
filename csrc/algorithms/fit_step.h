// One damped step of a spline fit, as a row program.
#pragma once

#include "algorithms/fit_state.h"
#include "algorithms/skyline.h"
#include "launchers/rows.h"

namespace bezier::BT_TARGET {

template <class G>
struct FitStep {
  using V = Lanes<double>;
  static constexpr int W = V::kWidth, N = kStatic<decltype(some<G>().dimension())>;

  G geometry;
  StepCall call;

  int64_t bytes() const {
    const FitLayout& layout = call.layout;
    int64_t dimension = layout.dimension;
    return Arena::bytes<V>(layout.profile * dimension * dimension) + 2 * Arena::bytes<V>(layout.unknowns * dimension) +
           Arena::bytes<V>(layout.block_size) + Arena::bytes<V>(layout.unknowns * layout.size) +
           Arena::bytes<V>(dimension * layout.size) + Arena::bytes<V>(layout.size);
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

    V damping, scale = matrix.mean_diagonal(), report[kStepReport];
    places.load(&FitPlace::problem, call.damping, 1, 1, &damping);
    matrix.factor(scale * damping);
    report[kSmallestEigenvalue] = call.checks_rank ? matrix.smallest_eigenvalue(step) / scale : V(NAN);
    copy(matrix.rows(), descent, step);
    matrix.solve(step);
    report[kGain] = dot(matrix.rows(), descent, step);
    report[kLength] = move(places, step, arena);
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

  // Returns the longest move, or infinity if there is no step. The points then stay.
  BT_INLINE V move(const Places& places, Span<V> steps, Arena arena) const {
    auto size = geometry.size;
    auto dimension = geometry.dimension();
    int64_t count = call.layout.unknowns;
    Span<V> points = arena.take<V>(count * size), frame = arena.take<V>(dimension * size), move = arena.take<V>(size);
    places.load(&FitPlace::current, call.state.points, count * size, count * size, points);
    V longest = 0;
    for (int64_t i = 0; i < count; ++i) {
      Span<V> point = points + i * size, step = steps + i * dimension;
      V square = dot(dimension, step, step);
      auto is_finite = square < INFINITY;
      longest = select(is_finite, max(longest, square), V(INFINITY));
      geometry.frame(point, frame);
      for (int j = 0; j < size; ++j) {
        V sum = 0;
        for (int axis = 0; axis < dimension; ++axis) sum += step[axis] * frame[axis * size + j];
        move[j] = select(is_finite, sum, V(0));
      }
      // No move is longer than 1, beyond which the linear model says little.
      V shrink = 1 / sqrt(1 + select(is_finite, square, V(0)));
      for (int j = 0; j < size; ++j) move[j] *= shrink;
      geometry.template advance<0>(point, move);
      geometry.enter(point, point);
    }
    places.store(&FitPlace::trial, call.state.points, count * size, points);
    return sqrt(longest);
  }
};

}  // namespace bezier::BT_TARGET
