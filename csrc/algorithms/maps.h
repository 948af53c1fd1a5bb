// A manifold's own maps at one point, in the caller's coordinates. They match the methods of Geometry in Python.
#pragma once

#include "algorithms/transport.h"
#include "calls.h"
#include "math/storage.h"

namespace bezier::BT_TARGET {

// Evenly spaced arrays, each of which holds one point or vector.
template <class S>
struct Slots {
  Span<S> first;
  int64_t spacing;

  BT_INLINE Span<S> operator[](int slot) const { return first + slot * spacing; }
  BT_INLINE Slots from(int slot) const { return {(*this)[slot], spacing}; }
};

// Gives a geometry that is no chart the interface of a ChartPoint.
template <class G, class S>
struct Unconverted {
  const G& geometry;
  Span<S> point;

  BT_INLINE void tangent_to_internal(auto raw, auto tangent) const { copy(geometry.size, raw, tangent); }
  BT_INLINE void tangent_to_external(auto tangent, auto raw) const { copy(geometry.size, tangent, raw); }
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
      case Map::kRetractTransport:
        advance<1>(kind == Map::kRetractTransport, in, out, arena);
        break;
      case Map::kTransport:
        transport_vector(in, out[0], arena);
    }
    return S(0);
  }

  BT_INLINE auto internal_point(Span<S> raw) const {
    if constexpr (G::kIsChart) {
      return chart_at(raw);
    } else {
      return Unconverted<G, S>{geometry, raw};
    }
  }

 private:
  BT_OUTLINE auto chart_at(Span<S> raw) const { return typename G::template ChartPoint<S>(raw); }

  static BT_INLINE auto point_of(auto& at) {
    if constexpr (G::kIsChart) {
      return at.point.at + 0;
    } else {
      return at.point;
    }
  }

  BT_INLINE void project(Span<S> x, Span<S> out) const {
    if constexpr (G::kIsChart) {
      geometry.project(x, out);
    } else {
      geometry.to_internal(x, out);
    }
  }

  BT_INLINE void tangent(Span<S> x, Span<S> u, Span<S> out) const {
    if constexpr (G::kIsChart) {
      geometry.tangent(x, u, out);
    } else {
      geometry.tangent_to_internal(x, u, out);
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
    auto from = internal_point(x), to = internal_point(y);
    return core_of(geometry).dist2(point_of(from), point_of(to)) * G::kMetricScale;
  }

  BT_INLINE void log(Span<S> x, Span<S> y, Span<S> out) const {
    if constexpr (G::kIsChart) {
      auto from = internal_point(x), to = internal_point(y);
      core_of(geometry).log(point_of(from), point_of(to), point_of(to));
      from.tangent_to_external(point_of(to), out);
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
    auto at = internal_point(in[0]);
    copy(core.size, point_of(at), jet);
    BT_KEEP_LOOP
    for (int i = 0; i <= kVectors; ++i) {
      auto own = i == 0 ? step : vector;
      at.tangent_to_internal(in[1 + i], own);
      if (is_retraction) core.tangent_to_internal(jet, own, own);
    }
    advance_accurately<kVectors>(core, jet, step);
    if (is_retraction) core.to_internal(jet, jet);
    if constexpr (G::kIsChart) {
      geometry.to_external(jet, out[0]);
      if constexpr (kVectors > 0) geometry.tangent_to_external(jet, vector, out[1]);
    } else {
      for (int i = 0; i <= kVectors; ++i) copy(core.size, jet + i * core.size, out[i]);
    }
  }

  BT_INLINE void transport_vector(Slots<S> in, Span<S> out, Arena arena) const {
    auto core = core_of(geometry);
    Buffer<S, 4 * D> room(arena, 4 * int64_t(core.size));
    auto from = internal_point(in[0]), to = internal_point(in[1]);
    copy(core.size, point_of(from), room + 0);
    copy(core.size, point_of(to), room + 2 * core.size);
    from.tangent_to_internal(in[2], room + core.size);
    transport(core, room + 0, room + 2 * core.size, room + 3 * core.size);
    to.tangent_to_external(room + core.size, out);
  }
};

}  // namespace bezier::BT_TARGET
