// De Casteljau's algorithm and its adjoint, for any geometry and number type.
#pragma once

#include "algorithms/short_triangle.h"
#include "math/storage.h"

namespace bezier::BT_TARGET {

// K is the degree, or 0 if only the call knows it. With a fixed degree and size everything stays in registers.
template <class G, int K>
struct DeCasteljau {
  static constexpr int kSize = kStatic<decltype(G::size)>, kStored = kStatic<decltype(G::stored)>;
  static constexpr bool kFixed = K > 0;
  template <class S>
  static constexpr bool kHasShortTriangle = kFixed && Blend<S>::kMaxTerms > 0;

  // Buffers of the control points, in the geometry's and in the caller's coordinates, and of the triangle.
  template <class S>
  using Controls = Buffer<S, kFixed ? (K + 1) * kSize : 0>;
  template <class S>
  using RawControls = Buffer<S, kFixed ? (K + 1) * kStored : 0>;
  template <class S>
  using Triangle = Buffer<S, K*(K + 1) / 2 * kSize>;
  template <class S>
  using Level = Buffer<S, K * kSize>;

  G geometry;
  Count<K> degree;

  BT_INLINE DeCasteljau(G geometry, int degree) : geometry(geometry), degree(count_of<K>(degree)) {}

  BT_INLINE int64_t at(int point) const { return int64_t(point) * geometry.size; }
  BT_INLINE int64_t raw_at(int point) const { return int64_t(point) * geometry.stored; }
  BT_INLINE int64_t controls_size() const { return at(degree + 1); }
  BT_INLINE int64_t raw_size() const { return raw_at(degree + 1); }
  BT_INLINE int64_t triangle_size() const { return at(degree * (degree + 1) / 2); }

  BT_INLINE void enter(auto raw, auto controls) const {
    repeat<kFixed>(degree + 1, [&](int i) BT_INLINE_LAMBDA { geometry.enter(raw + raw_at(i), controls + at(i)); });
  }

  BT_INLINE void enter_adjoint(auto raw, auto controls, auto gradients) const {
    repeat<kFixed>(degree + 1, [&](int i) BT_INLINE_LAMBDA {
      geometry.enter_adjoint(raw + raw_at(i), controls + at(i), gradients + at(i));
    });
  }

  // Aligns the control points and returns their longest chord, which for t in [0, 1] bounds all in the triangle.
  BT_INLINE auto align(auto controls) const {
    typename Element<decltype(controls)>::Plain widest = 0;
    if constexpr (G::kHasSeries) {
      repeat<kFixed>(degree, [&](int i) BT_INLINE_LAMBDA {
        geometry.align(controls + at(i), controls + at(i + 1));
        widest = max(widest, value(geometry.chord(controls + at(i), controls + at(i + 1))));
      });
    }
    return widest;
  }

  // The curve's point, in the caller's coordinates.
  template <class S>
  BT_INLINE void evaluate(const Blend<S>& given, auto controls, auto out, Arena arena) const {
    if constexpr (kHasShortTriangle<S>) {
      if (given.is_narrow()) return evaluate_short(given, controls, out);
    }
    const Blend<S> blend = kFixed ? Blend<S>(given.t) : given;
    Level<S> level(arena, at(degree));
    blend_level(blend, degree, controls, level + 0);
    repeat<kFixed>(degree - 1,
                   [&](int done) BT_INLINE_LAMBDA { blend_level(blend, degree - 1 - done, level + 0, level + 0); });
    if (degree > 0) {
      leave(level + 0, out);
    } else {
      leave(controls, out);
    }
  }

  // As `evaluate` and `pull_back`, for a narrow blend alone. They need nothing of S but its arithmetic.
  template <class S>
  BT_INLINE void evaluate_short(const Blend<S>& blend, auto controls, auto out) const {
    leave(ShortTriangle<G, K, S, false>(geometry, blend, controls).point().at, out);
  }

  template <class S>
  BT_INLINE void pull_back_short(const Blend<S>& blend, auto controls, auto cotangent, auto gradients) const {
    ShortTriangle<G, K, S, true> triangle(geometry, blend, controls);
    leave_adjoint(triangle.point().at, cotangent, gradients);
    triangle.ascend(gradients);
  }

  template <class S>
  BT_INLINE int64_t evaluate_bytes() const {
    return Level<S>::bytes(at(degree));
  }

  // Calls use(point, ascend) with the curve's point, if it is wanted, and a function that turns the gradient in that
  // point, at the front of an array, into those in all control points.
  template <bool kWantsPoint, class V>
  BT_INLINE void with_triangle(const Blend<V>& given, auto controls, Arena arena, auto use) const {
    if constexpr (kHasShortTriangle<V>) {
      if (given.is_narrow()) {
        ShortTriangle<G, K, V, true> triangle(geometry, given, controls);
        return use(triangle.point().at, [&](auto gradients) BT_INLINE_LAMBDA { triangle.ascend(gradients); });
      }
    }
    const Blend<V> blend = kFixed ? Blend<V>(given.t) : given;
    Triangle<V> triangle(arena, triangle_size());
    descend(blend, controls, triangle + 0, kWantsPoint ? int(degree) : degree - 1);
    auto back = [&](auto gradients) BT_INLINE_LAMBDA { ascend(blend, controls, triangle + 0, gradients); };
    if constexpr (kFixed) {
      use(triangle + start(degree), back);
    } else {
      use(degree > 0 ? triangle + start(degree) : controls, back);
    }
  }

  // The gradients in the control points, from a cotangent in the caller's coordinates. Nothing of the forward
  // pass is kept: recomputing the triangle is cheaper than reading it back from memory.
  template <class V>
  BT_INLINE void pull_back(const Blend<V>& blend, auto controls, auto cotangent, auto gradients, Arena arena) const {
    with_triangle<G::kConverts>(blend, controls, arena, [&](auto point, auto back) BT_INLINE_LAMBDA {
      leave_adjoint(point, cotangent, gradients);
      back(gradients);
    });
  }

  template <class V>
  BT_INLINE int64_t pull_back_bytes() const {
    return Triangle<V>::bytes(triangle_size());
  }

 private:
  // Where a level, from 1 to the degree, starts in the triangle.
  BT_INLINE int64_t start(int level) const { return at((level - 1) * (2 * degree + 2 - level) / 2); }

  // Fills the first `levels` levels below the control points. Level `degree` is the curve's point.
  template <class V>
  BT_INLINE void descend(const Blend<V>& blend, auto controls, auto triangle, int levels) const {
    if (levels > 0) blend_level(blend, degree, controls, triangle);
    repeat<kFixed>(levels - 1, [&](int done) BT_INLINE_LAMBDA {
      blend_level(blend, degree - 1 - done, triangle + start(done + 1), triangle + start(done + 2));
    });
  }

  template <class V>
  BT_INLINE void ascend(const Blend<V>& blend, auto controls, auto triangle, auto gradients) const {
    repeat<kFixed>(degree - 1, [&](int done) BT_INLINE_LAMBDA {
      spread_level(blend, done + 1, triangle + start(degree - 1 - done), gradients);
    });
    if (degree > 0) spread_level(blend, degree, controls, gradients);
  }

  BT_INLINE void leave(auto point, auto out) const {
    if constexpr (G::kConverts) {
      geometry.leave(point, out);
    } else {
      copy(geometry.size, point, out);
    }
  }

  BT_INLINE void leave_adjoint(auto point, auto cotangent, auto gradient) const {
    if constexpr (G::kConverts) {
      geometry.leave_adjoint(point, cotangent, gradient);
    } else {
      copy(geometry.size, cotangent, gradient);
    }
  }

  BT_INLINE void blend_level(const auto& blend, int legs, auto from, auto to) const {
    repeat<kFixed>(
        legs, [&](int i) BT_INLINE_LAMBDA { geometry.geodesic(blend, from + at(i), from + at(i + 1), to + at(i)); });
  }

  BT_INLINE void spread_level(const auto& blend, int legs, auto points, auto gradients) const {
    clear(geometry.size, gradients + at(legs));
    repeat<kFixed>(legs, [&](int done) BT_INLINE_LAMBDA {
      int i = legs - 1 - done;
      geometry.geodesic_adjoint(blend, points + at(i), points + at(i + 1), gradients + at(i), gradients + at(i + 1));
    });
  }
};

}  // namespace bezier::BT_TARGET
