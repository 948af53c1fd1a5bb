// Assembles the Gauss-Newton equations of a spline fit, as a row program over the pieces of one kind of segment.
//
// A residual's `rows` are its Jacobian in the segment's window, and its `pull` is the residual times its weight.
#pragma once

#include "algorithms/fit_window.h"

namespace bezier::BT_TARGET {

template <class G, int K>
struct NormalEquations {
  using V = Lanes<double>;
  using Window = FitWindow<G, K>;
  static constexpr int D = Window::D, N = Window::N, kColumns = K > 0 ? (K + 1) * N : 0;

  // Beyond Huber's scale a sample's loss has no curvature along its geodesic. This share keeps the matrix's rank.
  static constexpr double kLeastRadialWeight = 1e-3;

  DeCasteljau<G, K> algorithm;
  LinearizeCall call;
  SegmentKind kind;
  double *evaluations, *blocks;  // of each piece; the latter is null unless segments are split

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
    V evaluation[kEvaluation] = {0, 0, window.longest_leg, 0};
    if constexpr (K == 0) {
      if (kind.degree == 0) add_to_mean(pieces, window, block, evaluation, arena);
    }
    if (kind.degree > 0) add_samples(pieces, window, block, evaluation, arena);
    if (kind.degree > 0 && any(pieces.penalty(kMatrixBending) + pieces.penalty(kMatrixStretching) > 0)) {
      add_penalties(pieces, window, block, evaluation, arena);
    }
    blocks ? pieces.store(blocks, call.layout.block_size, block) : pieces.store_block(block);
    pieces.store(evaluations, kEvaluation, evaluation + 0);
  }

 private:
  // Adds a residual to the right-hand side and to the lower triangle of a block.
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

  // Adds a sample to the evaluation, and sets its weighted residual in the coframe. Returns its squared distance.
  BT_INLINE V measure(auto point, auto covectors, auto target, V& weight, auto pull, V* evaluation) const {
    const G& geometry = algorithm.geometry;
    geometry.log(point, target, target);
    V squared = geometry.inner(point, target, target);
    evaluation[kMaxSquaredResidual] = max(evaluation[kMaxSquaredResidual], squared);
    V factor = any(is_far(squared)) ? select(is_far(squared), call.huber_scale / sqrt(squared), V(1)) : V(1);
    weight *= factor;
    evaluation[kCost] += weight * squared * (2 - factor);
    evaluation[kRoundingWeight] += weight * dot(geometry.size, point, point);
    for (int axis = 0; axis < geometry.dimension(); ++axis) {
      pull[axis] = weight * dot(geometry.size, target, covectors + axis * geometry.size);
    }
    return squared;
  }

  BT_INLINE auto is_far(V squared) const { return squared > call.huber_scale * call.huber_scale; }

  // Returns the weight on the square of the pull that gives a sample the loss's own curvature along its geodesic.
  BT_INLINE V radial_weight(V squared, V weight, V across) const {
    return (select(is_far(squared), V(kLeastRadialWeight), V(1)) - across) / max(weight * squared, V(V::kTiny));
  }

  BT_OUTLINE void add_samples(const FitPieces& pieces, const Window& window, Span<V> block, V* evaluation,
                              Arena arena) const {
    auto size = window.size();
    Buffer<V, D> point(arena, size), target(arena, size);
    Buffer<V, N> pull(arena, window.dimension());
    Buffer<V, N * D> covectors(arena, window.dimension() * size);
    Buffer<V, N * kColumns> rows(arena, window.dimension() * window.columns());
    pieces.for_each_sample([&](V t, V weight, auto load_target) BT_INLINE_LAMBDA {
      window.linearize(t, point + 0, covectors + 0, rows + 0, arena);
      load_target(size, point + 0, target + 0);
      V squared = measure(point + 0, covectors + 0, target + 0, weight, pull + 0, evaluation);
      add_rows(window, rows + 0, pull + 0, weight, block);
      if (any(is_far(squared))) add_radial(window, rows + 0, pull + 0, radial_weight(squared, weight, 1), block);
    });
  }

  // A constant is a mean, for which the distance's own Hessian is at hand, and so the steps are Newton's.
  BT_OUTLINE void add_to_mean(const FitPieces& pieces, const Window& window, Span<V> block, V* evaluation,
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
      V squared = measure(point, covectors + 0, target + 0, weight, pull + 0, evaluation);
      V across = max(G::stiffness(squared), V(0.05)), radial = radial_weight(squared, weight, across);
      for (int a = 0; a < dimension; ++a) {
        Span<V> line = block + (dimension + a * (a + 1) / 2);
        block[a] += pull[a];
        line[a] += weight * across;
        for (int b = 0; b <= a; ++b) line[b] += radial * pull[a] * pull[b];
      }
    });
  }

  // Adds the squares of the covariant acceleration and of the velocity at each quadrature node.
  BT_OUTLINE void add_penalties(const FitPieces& pieces, const Window& window, Span<V> block, V* evaluation,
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
            evaluation[kCost] += weight * residual * residual;
            pull[axis] = -weight * residual;
          }
          add_rows(window, rows + 0, pull + 0, share * penalties[order == 2 ? kMatrixBending : kMatrixStretching],
                   block);
          // Each derivative magnifies the control points' rounding errors by up to twice the degree.
          double growth = 4.0 * algorithm.degree * algorithm.degree;
          evaluation[kRoundingWeight] +=
              weight * dot(size, point + 0, point + 0) * (order == 2 ? growth * growth : growth);
        }
      });
    }
  }
};

}  // namespace bezier::BT_TARGET
