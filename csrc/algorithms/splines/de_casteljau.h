// De Casteljau's algorithm and its adjoint, for any geometry and number type. A leg is the geodesic between two
// neighbouring points of one level, and the triangle consists of all levels.
#pragma once

#include "geometry/flat.h"
#include "math/storage.h"

namespace bezier::BT_TARGET {

// K is the degree, or 0 if only the call knows it. With a fixed degree and size everything stays in registers.
template <class G, int K>
struct DeCasteljau {
  static constexpr int kSize = kInnerSize<G>;
  static constexpr bool kFixed = K > 0;

  template <class S>
  using Controls = Buffer<S, kFixed ? (K + 1) * kSize : 0>;

  G geometry;
  Count<K> degree;

  BT_INLINE DeCasteljau(G geometry, int degree) : geometry(geometry), degree(count_of<K>(degree)) {}

  BT_INLINE int64_t at(int point) const { return int64_t(point) * geometry.size; }
  BT_INLINE int64_t controls_size() const { return at(degree + 1); }
  BT_INLINE int64_t triangle_size() const { return at(degree * (degree + 1) / 2); }

  // Returns the longest squared chord between aligned control points. For t in [0, 1] it bounds all chords in the
  // triangle.
  template <class Pointer>
  BT_INLINE Element<Pointer> longest_chord2(Pointer controls) const {
    Element<Pointer> longest = 0;
    repeat<kFixed>(degree, [&](int i) BT_INLINE_LAMBDA {
      longest = max(longest, geometry.chord2(controls + at(i), controls + at(i + 1)));
    });
    return longest;
  }

  // Makes one level from the level above it. `to` may be `from`.
  BT_INLINE void blend_level(const auto& blend, int legs, auto from, auto to) const {
    repeat<kFixed>(
        legs, [&](int i) BT_INLINE_LAMBDA { geometry.geodesic(blend, from + at(i), from + at(i + 1), to + at(i)); });
  }

  // Returns the level at this depth. Depth 0 is the control points, and depth `degree` is the curve's point.
  template <class Pointer>
  BT_INLINE Pointer level(Pointer controls, Pointer triangle, int depth) const {
    return depth == 0 ? controls : triangle + start(depth);
  }

  // Turns the gradient in the curve's point, at the front of `gradients`, into those in all control points.
  BT_INLINE void backward(const auto& blend, auto controls, auto triangle, auto gradients) const {
    repeat<kFixed>(degree, [&](int done) BT_INLINE_LAMBDA {
      level_adjoint(blend, done + 1, level(controls, triangle, degree - 1 - done), gradients);
    });
  }

 private:
  // Returns where a level, from 1 to the degree, starts in the triangle.
  BT_INLINE int64_t start(int level) const { return at((level - 1) * (2 * degree + 2 - level) / 2); }

  BT_INLINE void level_adjoint(const auto& blend, int legs, auto points, auto gradients) const {
    clear(geometry.size, gradients + at(legs));
    repeat<kFixed>(legs, [&](int done) BT_INLINE_LAMBDA {
      int i = legs - 1 - done;
      geometry.geodesic_adjoint(blend, points + at(i), points + at(i + 1), gradients + at(i), gradients + at(i + 1));
    });
  }
};

}  // namespace bezier::BT_TARGET
