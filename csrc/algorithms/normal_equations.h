// The Gauss-Newton equations of a spline fit, as a row program over the pieces of one kind of segment.
#pragma once

#include "algorithms/fit_window.h"

namespace bezier::BT_TARGET {

template <class G, int K>
struct NormalEquations {
  using V = Lanes<double>;
  using Window = FitWindow<G, K>;
  static constexpr int D = Window::D, N = Window::N, kColumns = K > 0 ? (K + 1) * N : 0;

  static constexpr double kLeastStiffness = 1e-3;  // of a far sample along its geodesic, which keeps the matrix's rank

  DeCasteljau<G, K> algorithm;
  LinearizeCall call;
  SegmentKind kind;
  double *summaries, *blocks;  // of each piece; the latter is null unless segments are split

  int64_t bytes() const {
    int64_t size = algorithm.geometry.size, dimension = algorithm.geometry.dimension();
    return Window::bytes(algorithm) + Arena::bytes<V>(call.layout.block_size) + 4 * Arena::bytes<V>(size) +
           Arena::bytes<V>(dimension) + Arena::bytes<V>(dimension * size) +
           4 * Arena::bytes<V>((algorithm.degree + 1) * dimension * dimension);
  }

  BT_DEVICE void run(const Rows& items, Arena arena) const {
    FitPieces pieces(call, kind, items);
    Span<V> block = arena.take<V>(call.layout.block_size);
    clear(call.layout.block_size, block);
    Window window(algorithm, pieces, kind.is_dependent * call.layout.continuity, arena);
    V summary[kSummary] = {0, 0, window.longest_leg, 0};
    if constexpr (K == 0) {
      if (kind.degree == 0) add_to_mean(pieces, window, block, summary, arena);
    }
    if (kind.degree > 0) add_samples(pieces, window, block, summary, arena);
    if (kind.degree > 0 && any(pieces.penalty(kMatrixBending) + pieces.penalty(kMatrixStretching) > 0)) {
      add_penalties(pieces, window, block, summary, arena);
    }
    blocks ? pieces.store(blocks, call.layout.block_size, block) : pieces.store_block(block);
    pieces.store(summaries, kSummary, summary + 0);
  }

 private:
  static BT_INLINE void add_rows(const Window& window, auto rows, auto pull, V weight, Span<V> block) {
    int columns = window.columns();
    auto product = [&](auto factors, int column) BT_INLINE_LAMBDA {
      V sum = factors(0) * rows[column];
      for (int axis = 1; axis < window.dimension(); ++axis) sum += factors(axis) * rows[axis * columns + column];
      return sum;
    };
    repeat<Window::kFixed>(columns, [&](int a) BT_INLINE_LAMBDA {
      block[a] += product([&](int axis) BT_INLINE_LAMBDA { return pull[axis]; }, a);
      Span<V> line = block + (columns + a * (a + 1) / 2);
      repeat<Window::kFixed>(a + 1, [&](int b) BT_INLINE_LAMBDA {
        line[b] += weight * product([&](int axis) BT_INLINE_LAMBDA { return rows[axis * columns + a]; }, b);
      });
    });
  }

  // Adds the square of the rows' part along the pull. The first row is overwritten.
  static BT_INLINE void add_radial(const Window& window, auto rows, auto pull, V weight, Span<V> block) {
    int columns = window.columns();
    for (int a = 0; a < columns; ++a) {
      rows[a] *= pull[0];
      for (int axis = 1; axis < window.dimension(); ++axis) rows[a] += pull[axis] * rows[axis * columns + a];
      V weighted = weight * rows[a];
      for (int b = 0; b <= a; ++b) block[columns + a * (a + 1) / 2 + b] += weighted * rows[b];
    }
  }

  // Adds a sample to the summary, and sets its weighted residual in the coframe. Returns its squared distance.
  BT_INLINE V measure(auto point, auto covectors, auto target, V& weight, auto pull, V* summary) const {
    const G& geometry = algorithm.geometry;
    geometry.log(point, target, target);
    V miss = geometry.inner(point, target, target);
    summary[kWidestMiss] = max(summary[kWidestMiss], miss);
    V factor = any(is_far(miss)) ? select(is_far(miss), call.huber_scale / sqrt(miss), V(1)) : V(1);
    weight *= factor;
    summary[kCost] += weight * miss * (2 - factor);
    summary[kNoiseWeight] += weight * dot(geometry.size, point, point);
    for (int axis = 0; axis < geometry.dimension(); ++axis) {
      pull[axis] = weight * dot(geometry.size, target, covectors + axis * geometry.size);
    }
    return miss;
  }

  BT_INLINE auto is_far(V miss) const { return miss > call.huber_scale * call.huber_scale; }

  // The weight on the square of the pull that gives a sample Huber's own stiffness along its geodesic.
  BT_INLINE V radial_weight(V miss, V weight, V across) const {
    return (select(is_far(miss), V(kLeastStiffness), V(1)) - across) / max(weight * miss, V(V::kTiny));
  }

  BT_OUTLINE void add_samples(const FitPieces& pieces, const Window& window, Span<V> block, V* summary,
                              Arena arena) const {
    auto size = window.size();
    Buffer<V, D> point(arena, size), target(arena, size);
    Buffer<V, N> pull(arena, window.dimension());
    Buffer<V, N * D> covectors(arena, window.dimension() * size);
    Buffer<V, N * kColumns> rows(arena, window.dimension() * window.columns());
    pieces.for_each_sample([&](V t, V weight, auto load_target) BT_INLINE_LAMBDA {
      window.linearize(t, true, point + 0, covectors + 0, rows + 0, arena);
      load_target(size, point + 0, target + 0);
      V miss = measure(point + 0, covectors + 0, target + 0, weight, pull + 0, summary);
      add_rows(window, rows + 0, pull + 0, weight, block);
      if (any(is_far(miss))) add_radial(window, rows + 0, pull + 0, radial_weight(miss, weight, 1), block);
    });
  }

  // A constant is a mean, for which the distance's own Hessian is at hand, and so the steps are Newton's.
  BT_OUTLINE void add_to_mean(const FitPieces& pieces, const Window& window, Span<V> block, V* summary,
                              Arena arena) const {
    auto size = window.size();
    auto dimension = window.dimension();
    Buffer<V, D> target(arena, size);
    Buffer<V, N> pull(arena, dimension);
    Buffer<V, N * D> covectors(arena, dimension * size);
    auto point = window.control(0);
    window.coframe(point, covectors + 0);
    pieces.for_each_sample([&](V, V weight, auto load_target) BT_INLINE_LAMBDA {
      load_target(size, point, target + 0);
      V miss = measure(point, covectors + 0, target + 0, weight, pull + 0, summary);
      V across = max(G::stiffness(miss), V(0.05)), radial = radial_weight(miss, weight, across);
      for (int a = 0; a < dimension; ++a) {
        Span<V> line = block + (dimension + a * (a + 1) / 2);
        block[a] += pull[a];
        line[a] += weight * across;
        for (int b = 0; b <= a; ++b) line[b] += radial * pull[a] * pull[b];
      }
    });
  }

  // Adds the squares of the covariant acceleration and of the velocity at each quadrature node.
  BT_OUTLINE void add_penalties(const FitPieces& pieces, const Window& window, Span<V> block, V* summary,
                                Arena arena) const {
    auto size = window.size();
    Buffer<V, D> point(arena, size), derivative(arena, size);
    Buffer<V, N> pull(arena, window.dimension());
    Buffer<V, N * D> covectors(arena, window.dimension() * size);
    Buffer<V, N * kColumns> rows(arena, window.dimension() * window.columns());
    auto penalties = Vector<V, kPenalties>::of([&](int column) { return pieces.penalty(column); });
    int highest = lesser(int(algorithm.degree), 2), lowest = any(penalties[kMatrixStretching] > 0) ? 1 : 2;

    for (int node = 0; node < call.nodes; ++node) {
      window.linearize_motion(call.rule[node], arena, [&](auto jet, auto find_rows) BT_INLINE_LAMBDA {
        for (int i = 0; i < size; ++i) point[i] = jet[i][0];
        window.coframe(point + 0, covectors + 0);
        BT_KEEP_LOOP
        for (int order = highest; order >= lowest; --order) {
          for (int i = 0; i < size; ++i) derivative[i] = order == 2 ? 2 * jet[i][2] : jet[i][1];
          find_rows(order, algorithm.geometry.radial(point + 0, derivative + 0), covectors + 0, rows + 0);
          V share = call.rule[call.nodes + node], weight = share * penalties[order == 2 ? kBending : kStretching];
          for (int axis = 0; axis < window.dimension(); ++axis) {
            V residual = dot(size, derivative + 0, covectors + axis * size);
            summary[kCost] += weight * residual * residual;
            pull[axis] = -weight * residual;
          }
          add_rows(window, rows + 0, pull + 0, share * penalties[order == 2 ? kMatrixBending : kMatrixStretching],
                   block);
          // Each derivative magnifies the control points' rounding errors by up to twice the degree.
          double growth = 4.0 * algorithm.degree * algorithm.degree;
          summary[kNoiseWeight] += weight * dot(size, point + 0, point + 0) * (order == 2 ? growth * growth : growth);
        }
      });
    }
  }
};

}  // namespace bezier::BT_TARGET
