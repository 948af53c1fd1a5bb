// What the workers of all passes do with a tile's control points.
#pragma once

#include "algorithms/shape_gram.h"
#include "cpu/walk.h"

namespace bezier::BT_TARGET {

template <class Algorithm, class V>
struct TileWorker {
  using T = typename V::Real;
  static constexpr int W = V::kWidth;

  const CurveCall& call;
  Algorithm widest;  // for the highest degree
  Arena arena;

  static constexpr bool kHasGram = requires { decltype(Algorithm::geometry)::landmarks; };

  static int64_t gram_bytes(const Algorithm& algorithm) {
    if constexpr (kHasGram)
      return ShapeGram<decltype(Algorithm::geometry)::kColumns, V>::bytes(algorithm.geometry, algorithm.degree);
    return 0;
  }

  // Calls use(gram), and returns true, where runs are long enough to pay for the Gram matrix.
  BT_INLINE bool with_gram(const Algorithm& algorithm, const V* controls, Arena rest, auto use) const {
    if constexpr (kHasGram) {
      using Gram = ShapeGram<decltype(Algorithm::geometry)::kColumns, V>;
      if (call.samples >= 2 * W * call.curves * call.segments && Gram::pays(algorithm.geometry, algorithm.degree)) {
        use(Gram(algorithm.geometry, algorithm.degree, controls, rest));
        return true;
      }
    }
    return false;
  }

  static BT_INLINE void broadcast(const Algorithm& algorithm, const void* array, int64_t first, V* raw) {
    const T* from = static_cast<const T*>(array) + first * algorithm.geometry.stored;
    repeat<Algorithm::kFixed>(algorithm.raw_size(), [&](int i) BT_INLINE_LAMBDA { raw[i] = from[i]; });
  }

  static BT_INLINE void gather(const void* array, const int64_t* rows, int64_t row_size, int64_t count, V* to) {
    int64_t offsets[W];
    for (int lane = 0; lane < W; ++lane) offsets[lane] = rows[lane] * row_size;
    gather_rows(static_cast<const T*>(array), offsets, count, to);
  }

  // Projects and aligns the control points, and returns how many terms of the series they need.
  template <class S>
  static BT_OUTLINE int prepare(const Algorithm algorithm, S* raw, S* controls, bool differentiated) {
    algorithm.enter(raw, controls);
    if constexpr (!decltype(Algorithm::geometry)::kHasSeries) return 0;
    T widest = reduce(algorithm.align(controls), [](V a, V b) { return max(a, b); });
    return Blend<S>::terms_for(widest, differentiated);
  }

  // Where all lanes hold one curve, its control points can take a lane each, and be converted all at once.
  static constexpr bool kPacks = Algorithm::kFixed && W > kStatic<decltype(Algorithm::degree)>;

  // Lane i of the result is that of entry(i), for each control point i.
  static BT_INLINE V pack(const Algorithm& algorithm, auto entry) {
    V lanes = 0, packed = entry(0);
    repeat<true>(W, [&](int lane) BT_INLINE_LAMBDA { lanes.set(lane, T(lane)); });
    repeat<true>(algorithm.degree, [&](int i) BT_INLINE_LAMBDA { packed = select(lanes > i, entry(i + 1), packed); });
    return packed;
  }

  // As `prepare`, for lanes that all hold one curve.
  static BT_INLINE int prepare_shared(const Algorithm& algorithm, V* raw, V* controls, bool differentiated) {
    if constexpr (kPacks) {
      constexpr int N = Algorithm::kStored, D = Algorithm::kSize;
      auto packed = Vector<V, N>::of(
          [&](int j) BT_INLINE_LAMBDA { return pack(algorithm, [&](int i) { return raw[i * N + j]; }); });
      V points[D];
      algorithm.geometry.enter(packed.at + 0, points + 0);
      repeat<true>(algorithm.controls_size(), [&](int i) BT_INLINE_LAMBDA { controls[i] = points[i % D][i / D]; });
      return Blend<V>::terms_for(algorithm.align(controls)[0], differentiated);
    }
    return prepare(algorithm, raw, controls, differentiated);
  }

  static BT_INLINE bool is_inside(V t) { return !any((t < 0) | (t > 1)); }
};

}  // namespace bezier::BT_TARGET
