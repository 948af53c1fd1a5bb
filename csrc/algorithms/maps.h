// A manifold's own maps at one point, in the caller's coordinates, as bezier_torch/manifolds/geometry.py has them.
#pragma once

#include "algorithms/parallel.h"
#include "calls.h"
#include "math/storage.h"

namespace bezier::BT_TARGET {

// Arrays of one point each, evenly spaced.
template <class S>
struct Slots {
  Span<S> first;
  int64_t spacing;

  BT_INLINE Span<S> operator[](int slot) const { return first + slot * spacing; }
  BT_INLINE Slots from(int slot) const { return {(*this)[slot], spacing}; }
};

// A geometry that is no chart, with the interface of a chart's `Entered`.
template <class G, class S>
struct Unconverted {
  const G& geometry;
  Span<S> point;

  BT_INLINE void enter_tangent(auto raw, auto tangent) const { copy(geometry.size, raw, tangent); }
  BT_INLINE void leave_tangent(auto tangent, auto raw) const { copy(geometry.size, tangent, raw); }
};

template <class G, class S>
struct Maps {
  static constexpr int D = kInnerSize<G>;

  G geometry;

  BT_INLINE int64_t bytes() const { return Buffer<S, D>::bytes(4 * int64_t(geometry.size)); }

  // Returns the result if it is a number, and otherwise writes it. The metric's weight is left to the caller.
  BT_INLINE S run(Map kind, Slots<S> in, Slots<S> out, Arena arena) const {
    switch (kind) {
      case Map::kProject:
        project(in[0], out[0]);
        break;
      case Map::kTangent:
        tangent(in[0], in[1], out[0]);
        break;
      case Map::kGradient:
        gradient(in[0], in[1], out[0]);
        break;
      case Map::kInner:
        return inner(in[0], in[1], in[2]);
      case Map::kDist2:
        return dist2(in[0], in[1]);
      case Map::kLog:
        log(in[0], in[1], out[0]);
        break;
      case Map::kExp:
      case Map::kRetract:
        advance<0>(kind == Map::kRetract, in, out, arena);
        break;
      case Map::kAdvance:
      case Map::kRetractCarry:
        advance<1>(kind == Map::kRetractCarry, in, out, arena);
        break;
      case Map::kTransport:
        carry(in, out[0], arena);
    }
    return S(0);
  }

  BT_INLINE auto entered(Span<S> raw) const {
    if constexpr (G::kConverts) {
      return chart_at(raw);
    } else {
      return Unconverted<G, S>{geometry, raw};
    }
  }

 private:
  BT_OUTLINE auto chart_at(Span<S> raw) const { return typename G::template Entered<S>(raw); }

  static BT_INLINE auto point_of(auto& at) {
    if constexpr (G::kConverts) {
      return at.point.at + 0;
    } else {
      return at.point;
    }
  }

  BT_INLINE void project(Span<S> x, Span<S> out) const {
    if constexpr (G::kConverts) {
      geometry.project(x, out);
    } else {
      geometry.enter(x, out);
    }
  }

  BT_INLINE void tangent(Span<S> x, Span<S> u, Span<S> out) const {
    if constexpr (G::kConverts) {
      geometry.tangent(x, u, out);
    } else {
      geometry.enter_tangent(x, u, out);
    }
  }

  BT_INLINE void gradient(Span<S> x, Span<S> u, Span<S> out) const {
    if constexpr (G::kDotScale > 0) {
      tangent(x, u, out);
      for (int i = 0; i < geometry.stored; ++i) out[i] *= 1 / G::kDotScale;
    } else {
      geometry.gradient(x, u, out);
    }
  }

  BT_INLINE S inner(Span<S> x, Span<S> u, Span<S> v) const {
    if constexpr (G::kDotScale > 0) {
      return dot(geometry.stored, u, v) * G::kDotScale;
    } else {
      return geometry.inner(x, u, v);
    }
  }

  BT_INLINE S dist2(Span<S> x, Span<S> y) const {
    auto from = entered(x), to = entered(y);
    return core_of(geometry).dist2(point_of(from), point_of(to)) * G::kMetricScale;
  }

  BT_INLINE void log(Span<S> x, Span<S> y, Span<S> out) const {
    if constexpr (G::kConverts) {
      auto from = entered(x), to = entered(y);
      core_of(geometry).log(point_of(from), point_of(to), point_of(to));
      from.leave_tangent(point_of(to), out);
    } else {
      geometry.log(x, y, out);
    }
  }

  // A retraction takes the vectors' tangent parts, and projects its result.
  template <int kVectors>
  BT_INLINE void advance(bool is_retraction, Slots<S> in, Slots<S> out, Arena arena) const {
    auto core = core_of(geometry);
    Buffer<S, 4 * D> room(arena, 4 * int64_t(core.size));
    auto jet = room + 0, vector = room + core.size, step = room + 2 * core.size;
    auto at = entered(in[0]);
    copy(core.size, point_of(at), jet);
    BT_KEEP_LOOP
    for (int i = 0; i <= kVectors; ++i) {
      auto own = i == 0 ? step : vector;
      at.enter_tangent(in[1 + i], own);
      if (is_retraction) core.enter_tangent(jet, own, own);
    }
    follow<kVectors>(core, jet, step);
    if (is_retraction) core.enter(jet, jet);
    if constexpr (G::kConverts) {
      geometry.leave(jet, out[0]);
      if constexpr (kVectors > 0) geometry.leave_tangent(jet, vector, out[1]);
    } else {
      for (int i = 0; i <= kVectors; ++i) copy(core.size, jet + i * core.size, out[i]);
    }
  }

  BT_INLINE void carry(Slots<S> in, Span<S> out, Arena arena) const {
    auto core = core_of(geometry);
    Buffer<S, 4 * D> room(arena, 4 * int64_t(core.size));
    auto from = entered(in[0]), to = entered(in[1]);
    copy(core.size, point_of(from), room + 0);
    copy(core.size, point_of(to), room + 2 * core.size);
    from.enter_tangent(in[2], room + core.size);
    transport(core, room + 0, room + 2 * core.size, room + 3 * core.size);
    to.leave_tangent(room + core.size, out);
  }
};

}  // namespace bezier::BT_TARGET
