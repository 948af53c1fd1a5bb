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

  // Velocity and acceleration at each quadrature node come from a five-point stencil, so that their
  // derivatives need nothing beyond the adjoint. Covariant acceleration is the ambient one's tangent part.
  BT_OUTLINE void add_penalties(const FitPieces& pieces, const Window& window, Span<V> block, V* summary,
                                Arena arena) const {
    const double offsets[5] = {0, -2, -1, 1, 2}, spacing = lesser(1.0 / 64, call.rule[0] / 2);
    const double stencils[2][5] = {{-30, -1, 16, 16, -1}, {0, 1, -8, 8, -1}};
    const double scales[2] = {1 / (12 * spacing * spacing), 1 / (12 * spacing)};
    auto size = window.size();
    int entries = window.dimension() * window.columns();
    Span<V> center = arena.take<V>(size), point = arena.take<V>(size), pull = arena.take<V>(window.dimension());
    Span<V> covectors = arena.take<V>(window.dimension() * size);
    Span<V> own = arena.take<V>(entries), central = arena.take<V>(entries);
    Span<V> derivatives[2] = {arena.take<V>(size), arena.take<V>(size)};
    Span<V> rows[2] = {arena.take<V>(entries), arena.take<V>(entries)};
    auto penalties = Vector<V, kPenalties>::of([&](int column) { return pieces.penalty(column); });
    int first = algorithm.degree < 2, end = any(penalties[kMatrixStretching] > 0) ? 2 : 1;

    for (int node = 0; node < call.nodes; ++node) {
      for (int order = first; order < end; ++order) clear(entries, rows[order]), clear(size, derivatives[order]);
      BT_KEEP_LOOP
      for (int visit = 0; visit < 5; ++visit) {
        V t = call.rule[node] + offsets[visit] * spacing;
        window.linearize(t, visit == 0, visit == 0 ? center : point, covectors, visit == 0 ? central : own, arena);
        for (int order = first; order < end && visit > 0; ++order) {
          V factor = stencils[order][visit] * scales[order];
          for (int i = 0; i < size; ++i) derivatives[order][i] += (point[i] - center[i]) * factor;
          for (int i = 0; i < entries; ++i) rows[order][i] += factor * own[i];
        }
      }
      for (int order = first; order < end; ++order) {
        // The frame turns as the centre moves.
        V factor = stencils[order][0] * scales[order] - algorithm.geometry.radial(center, derivatives[order]);
        for (int i = 0; i < entries; ++i) rows[order][i] += factor * central[i];
        V share = call.rule[call.nodes + node], weight = share * penalties[order];
        for (int axis = 0; axis < window.dimension(); ++axis) {
          V residual = dot(size, derivatives[order], covectors + axis * size);
          summary[kCost] += weight * residual * residual;
          pull[axis] = -weight * residual;
        }
        add_rows(window, rows[order], pull, share * penalties[kMatrixBending + order], block);
        // The stencil magnifies rounding errors.
        summary[kNoiseWeight] += weight * dot(size, center, center) * (1000 * scales[order] * scales[order]);
      }
    }
  }
};

}  // namespace bezier::BT_TARGET
