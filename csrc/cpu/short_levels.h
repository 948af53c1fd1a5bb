// De Casteljau's triangle in the usual case: a small Quadric, legs short enough for the series, and times inside.
//
// It takes several tiles through one level at a time. The loops are then short and their turns independent, which
// keeps the pipeline full with few registers. The way back reads the weights that the way down has left.
#pragma once

#include "math/matrix.h"
#include "math/slerp_series.h"
#include "math/storage.h"
#include "math/taylor.h"

namespace bezier::BT_TARGET {

template <class G, class V, int N>
class ShortLevels {
 public:
  using S = Series<V, N>;
  static constexpr int D = kStatic<decltype(G::size)>, kMaxDegree = 16;
  using Point = Vector<S, D>;

  static int64_t bytes(int degree) {
    return greater(kBudget, 2 * tile_bytes(lesser(degree, kMaxDegree), SlerpSeries<V>::kMaxTerms, true));
  }

  ShortLevels(int degree, Arena& arena) : room_(arena.take<char>(bytes(degree))) {}

  // Returns how many tiles it can take at once. Their control points, and the sums, lie `spacing` apart or are shared.
  BT_INLINE int start(int64_t spacing, int degree, int terms, bool has_adjoint) {
    spacing_ = spacing, degree_ = degree, terms_ = terms, has_adjoint_ = has_adjoint;
    pitch_ = tile_bytes(degree, terms, has_adjoint);
    return 16 * pitch_ <= kBudget ? 16 : 8 * pitch_ <= kBudget ? 8 : 4 * pitch_ <= kBudget ? 4 : 2;
  }

  // Writes the point of tile i to `out + i * stride`.
  BT_OUTLINE void descend(const V* controls, const V* t, const V* rates, int count, S* out, int64_t stride) {
    controls_ = controls;
    for (int tile = 0; tile < count; ++tile) series(tile).expand(variable<S>(t[tile], rates[tile]));
    has_adjoint_ ? descend<true>(count, out, stride) : descend<false>(count, out, stride);
  }

  // From the gradients in those points. It adds the last terms of those in the control points to the sums.
  BT_OUTLINE void ascend(int count, const S* given, int64_t stride, V* sums) const {
    Lines<const S> gradients{given, stride};
    const Lines<S> own = lines<S>(points_at(degree_ * (degree_ + 1) / 2));
    for (int legs = 1, first = degree_ * (degree_ + 1) / 2 - 1; legs < degree_; first -= ++legs) {
      spread(count, legs, lines<S>(points_at(first - legs - 1)), lines<Leg>(legs_at(first)), gradients, own);
      gradients = {own.first, own.stride};
    }
    for (int tile = 0, alike = spacing_ ? 1 : count; tile < count; tile += alike) {
      for (int leg = 0; leg < degree_; ++leg) spread_first(tile, tile + alike, leg, gradients, sums);
    }
  }

 private:
  static constexpr int64_t kBudget = 24 << 10;

  struct Leg {
    Ends<S> weights, slopes;
  };

  // An array for each tile.
  template <class Entry>
  struct Lines {
    Entry* first;
    int64_t stride;

    BT_INLINE Entry* operator[](int tile) const { return first + tile * stride; }
  };

  // A tile has its legs, its series, its points and one level's gradients. Without an adjoint, one level's points do.
  static BT_INLINE int64_t tile_bytes(int degree, int terms, bool has_adjoint) {
    int64_t legs = has_adjoint ? degree * (degree + 1) / 2 : 0;
    return divide_up(4 * legs + 2 * (terms + 1) + (legs + degree) * D, 4) * sizeof(Leg);
  }

  template <class Entry>
  BT_INLINE Lines<Entry> lines(int64_t offset) const {
    return {reinterpret_cast<Entry*>(reinterpret_cast<S*>(room_) + offset), pitch_ / int64_t(sizeof(Entry))};
  }

  BT_INLINE int64_t legs_at(int leg) const { return has_adjoint_ ? 4 * leg : 0; }
  BT_INLINE int64_t series_at() const { return legs_at(degree_ * (degree_ + 1) / 2); }
  BT_INLINE int64_t points_at(int point) const { return series_at() + 2 * (terms_ + 1) + point * D; }
  BT_INLINE SlerpSeries<S> series(int tile) const { return {lines<Ends<S>>(series_at())[tile], terms_}; }

  template <bool kKeeps>
  BT_INLINE void descend(int count, S* out, int64_t stride) const {
    Lines<const S> from{};
    for (int legs = degree_, first = 0; legs > 0; first += legs--) {
      Lines<S> to = legs == 1 ? Lines<S>{out, stride} : lines<S>(points_at(kKeeps ? first : 0));
      for (int leg = 0; leg < legs;) {
        auto blend = [&](auto many, auto ends) BT_INLINE_LAMBDA {
          ends.first += leg * D;
          blend_legs<many, kKeeps>(count, ends, lines<Leg>(legs_at(first + leg)), {to.first + leg * D, to.stride});
          leg += many;
        };
        constexpr bool kGroups = N == 0;  // Series have chains enough of their own.
        if (legs == degree_) {
          Corners ends{{controls_, spacing_}};
          kGroups&& legs - leg >= 3 ? blend(Int<kGroups ? 3 : 1>(), ends) : blend(Int<1>(), ends);
        } else {
          kGroups&& legs - leg >= 2 ? blend(Int<kGroups ? 2 : 1>(), from) : blend(Int<1>(), from);
        }
      }
      from = {to.first, to.stride};
    }
  }

  // The control points, as a type of their own.
  struct Corners : Lines<const V> {};

  template <int kLegs, bool kKeeps, class Source>
  BT_INLINE void blend_legs(int count, const Source from, const Lines<Leg> kept, const Lines<S> to) const {
    using Z = Element<decltype(from[0])>;
    constexpr bool kIsFirst = std::is_same_v<Source, Corners>;
    const G geometry(D);
    const Lines<Ends<S>> coefficients = lines<Ends<S>>(series_at());
    const int terms = terms_;
    Z versines[kLegs];
    auto measure = [&](const Z* points) BT_INLINE_LAMBDA {
      BT_UNROLL
      for (int i = 0; i < kLegs; ++i) versines[i] = geometry.versine(points + i * D, points + (i + 1) * D);
    };
    if constexpr (kIsFirst) measure(from[0]);
    for (int tile = 0; tile < count; ++tile) {
      if (!kIsFirst || (from.stride && tile > 0)) measure(from[tile]);
      Ends<S> weights[kLegs], slopes[kLegs];
      SlerpSeries<S>{coefficients[tile], terms}.template sum<kLegs, kKeeps>(versines, weights, slopes);
      BT_UNROLL
      for (int i = 0; i < kLegs; ++i) {
        if constexpr (kKeeps) kept[tile][i] = {weights[i], slopes[i]};
        Point point;
        geometry.mix(weights[i], from[tile] + i * D, from[tile] + (i + 1) * D, point.at);
        point.store(to[tile] + i * D);
      }
    }
  }

  // `to` may be `from`.
  static BT_INLINE void spread(int count, int legs, const Lines<S> points, const Lines<Leg> kept,
                               const Lines<const S> from, const Lines<S> to) {
    const G geometry(D);
    for (int tile = 0; tile < count; ++tile) {
      Point carried = Point::zero();
      for (int i = legs - 1; i >= 0; --i) {
        Point gradient = Point::load(from[tile] + i * D);
        const S* p = points[tile] + i * D;
        geometry.mix_adjoint(kept[tile][i].weights, kept[tile][i].slopes, p, p + D, gradient.at, carried.at, false);
        carried.store(to[tile] + (i + 1) * D);
        carried = gradient;
      }
      carried.store(to[tile]);
    }
  }

  // The leg is the same in these tiles, so the gradient in its versine is summed first.
  BT_INLINE void spread_first(int begin, int end, int leg, const Lines<const S> gradients, V* sums) const {
    const V *p = controls_ + begin * spacing_ + leg * D, *q = p + D;
    sums += begin * spacing_ + leg * D;
    const Lines<Leg> kept = lines<Leg>(legs_at(leg));
    auto to_p = Vector<V, D>::load(sums), to_q = Vector<V, D>::load(sums + D);
    V by_versine = 0;
    auto last = [](S series) BT_INLINE_LAMBDA { return term(series, N); };
    for (int tile = begin; tile < end; ++tile) {
      const S* gradient = gradients[tile] + leg * D;
      const Leg& own = *kept[tile];
      by_versine += last(dot(D, gradient, p) * own.slopes.p + dot(D, gradient, q) * own.slopes.q);
      BT_UNROLL
      for (int i = 0; i < D; ++i) {
        to_p[i] += last(gradient[i] * own.weights.p);
        to_q[i] += last(gradient[i] * own.weights.q);
      }
    }
    BT_UNROLL
    for (int i = 0; i < D; ++i) {
      V by_product = by_versine * (G::kCurvature * G::sign(i));
      sums[i] = to_p[i] - by_product * q[i];
      sums[D + i] = to_q[i] - by_product * p[i];
    }
  }

  char* room_;
  const V* controls_;
  int degree_, terms_;
  bool has_adjoint_;
  int64_t spacing_;
  int64_t pitch_;  // in bytes
};

}  // namespace bezier::BT_TARGET
