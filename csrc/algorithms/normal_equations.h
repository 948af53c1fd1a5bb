// The Gauss-Newton equations of a spline fit, as a row program over the pieces of one kind of segment.
#pragma once

#include "algorithms/fit_window.h"

namespace bezier::BT_TARGET {

template <class G, int K>
struct NormalEquations {
  using V = Lanes<double>;
  using Window = FitWindow<G, K>;
  static constexpr int D = Window::D, N = Window::N, kColumns = K > 0 ? (K + 1) * N : 0;

  DeCasteljau<G, K> algorithm;
  LinearizeCall call;
  SegmentKind kind;
  double *summaries, *blocks;  // of each piece; the latter is null unless segments are split

  int64_t bytes() const {
    int64_t size = algorithm.geometry.size, dimension = algorithm.geometry.dimension();
    return Window::bytes(algorithm) + Arena::bytes<V>(call.layout.block_size) + 4 * Arena::bytes<V>(size) +
           Arena::bytes<V>(dimension) + Arena::bytes<V>(dimension * size) +
           3 * Arena::bytes<V>((algorithm.degree + 1) * dimension * dimension);
  }

  BT_DEVICE void run(const Rows& items, Arena arena) const {
    FitPieces pieces(call, kind, items);
    Span<V> block = arena.take<V>(call.layout.block_size);
    clear(call.layout.block_size, block);
    Window window(algorithm, pieces, kind.is_dependent, arena);
    V summary[kSummary] = {0, 0, window.longest_leg, 0};
    add_samples(pieces, window, block, summary, arena);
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

  BT_OUTLINE void add_samples(const FitPieces& pieces, const Window& window, Span<V> block, V* summary,
                              Arena arena) const {
    auto size = window.size();
    Buffer<V, D> point(arena, size), target(arena, size);
    Buffer<V, N> pull(arena, window.dimension());
    Buffer<V, N * D> covectors(arena, window.dimension() * size);
    Buffer<V, N * kColumns> rows(arena, window.dimension() * window.columns());
    pieces.for_each_sample([&](V t, V weight, auto load_target) BT_INLINE_LAMBDA {
      window.template linearize<true>(t, point + 0, covectors + 0, rows + 0, arena);
      load_target(size, point + 0, target + 0);
      algorithm.geometry.log(point + 0, target + 0, target + 0);
      V miss = algorithm.geometry.inner(point + 0, target + 0, target + 0);
      summary[kCost] += weight * miss;
      summary[kNoiseWeight] += weight * dot(size, point + 0, point + 0);
      summary[kWidestMiss] = max(summary[kWidestMiss], miss);
      for (int axis = 0; axis < window.dimension(); ++axis) {
        pull[axis] = weight * dot(size, target + 0, covectors + axis * size);
      }
      if (K > 0 || algorithm.degree > 0) return add_rows(window, rows + 0, pull + 0, weight, block);
      // For a mean, the squared distance's own Hessian makes the steps Newton's.
      V across = max(G::stiffness(miss), V(0.05));
      add_rows(window, rows + 0, pull + 0, weight * across, block);
      add_radial(window, rows + 0, pull + 0, (1 - across) / max(weight * miss, V(V::kTiny)), block);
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
    Span<V> covectors = arena.take<V>(window.dimension() * size), own = arena.take<V>(entries);
    Span<V> derivatives[2] = {arena.take<V>(size), arena.take<V>(size)};
    Span<V> rows[2] = {arena.take<V>(entries), arena.take<V>(entries)};
    auto penalties = Vector<V, kPenalties>::of([&](int column) { return pieces.penalty(column); });
    clear(window.dimension() * size, covectors);

    for (int node = 0; node < call.nodes; ++node) {
      for (int order = 0; order < 2; ++order) clear(entries, rows[order]), clear(size, derivatives[order]);
      // The centre comes first for its frame, and again last for the turning of that frame.
      for (int visit = 0; visit < 6; ++visit) {
        window.template linearize<false>(call.rule[node] + offsets[visit % 5] * spacing, point, covectors, own, arena);
        if (visit == 0) {
          copy(size, point, center);
          window.coframe(center, covectors);
          continue;
        }
        V factors[2];
        for (int order = 0; order < 2; ++order) {
          factors[order] = stencils[order][visit % 5] * scales[order];
          for (int i = 0; i < size; ++i) derivatives[order][i] += (point[i] - center[i]) * factors[order];
          if (visit == 5) factors[order] -= algorithm.geometry.radial(center, derivatives[order]);
        }
        for (int i = 0; i < entries; ++i) rows[0][i] += factors[0] * own[i], rows[1][i] += factors[1] * own[i];
      }
      for (int order = algorithm.degree < 2; order < 2; ++order) {
        V measure = call.rule[call.nodes + node], weight = measure * penalties[order];
        for (int axis = 0; axis < window.dimension(); ++axis) {
          V residual = dot(size, derivatives[order], covectors + axis * size);
          summary[kCost] += weight * residual * residual;
          pull[axis] = -weight * residual;
        }
        add_rows(window, rows[order], pull, measure * penalties[kMatrixBending + order], block);
        // The stencil magnifies rounding errors.
        summary[kNoiseWeight] += weight * dot(size, center, center) * (1000 * scales[order] * scales[order]);
      }
    }
  }
};

}  // namespace bezier::BT_TARGET
