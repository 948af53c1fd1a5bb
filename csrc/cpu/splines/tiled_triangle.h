// De Casteljau's triangle for the usual case: a small Quadric, legs that are short enough for the series, and times
// within their segments.
//
// It takes several tiles through one level at a time. The loops are then short and their iterations independent, which
// keeps the pipeline full with few registers. The backward pass reads the weights that the forward pass has left.
#pragma once

#include "math/matrix.h"
#include "math/slerp_series.h"
#include "math/storage.h"
#include "math/taylor.h"

namespace bezier::BT_TARGET {

template <class G, class V, int N>
class TiledTriangle {
 public:
  using S = Series<V, N>;
  static constexpr int D = kStatic<decltype(G::size)>, kMaxDegree = 16;
  using Point = Vector<S, D>;

  static int64_t bytes(int degree) {
    return greater(kBudget, 2 * tile_bytes(lesser(degree, kMaxDegree), SlerpSeries<V>::kMaxTerms, true));
  }

  TiledTriangle(int degree, Arena& arena) : room_(arena.take<char>(bytes(degree))) {}

  // Starts a segment, and returns how many tiles it can take at once. The tiles' control points, and the sums of their
  // gradients, lie `spacing` apart, which is 0 if the tiles share them.
  BT_INLINE int start(int64_t spacing, int degree, int terms, bool has_adjoint) {
    spacing_ = spacing;
    degree_ = degree;
    terms_ = terms;
    has_adjoint_ = has_adjoint;
    pitch_ = tile_bytes(degree, terms, has_adjoint);
    return 16 * pitch_ <= kBudget ? 16 : 8 * pitch_ <= kBudget ? 8 : 4 * pitch_ <= kBudget ? 4 : 2;
  }

  // Writes the point of tile i to `out + i * stride`.
  BT_OUTLINE void forward(const V* controls, const V* t, const V* rates, int count, S* out, int64_t stride) {
    controls_ = controls;
    for (int tile = 0; tile < count; ++tile) series(tile).expand(variable<S>(t[tile], rates[tile]));
    has_adjoint_ ? forward<true>(count, out, stride) : forward<false>(count, out, stride);
  }

  // Takes the gradients in the points that `forward` wrote, and adds those in the control points to the sums.
  BT_OUTLINE void backward(int count, const S* given, int64_t stride, V* sums) const {
    TileArrays<const S> gradients{given, stride};
    const TileArrays<S> own = arrays<S>(points_at(degree_ * (degree_ + 1) / 2));
    for (int legs = 1, first = degree_ * (degree_ + 1) / 2 - 1; legs < degree_; first -= ++legs) {
      level_adjoint(count, legs, arrays<S>(points_at(first - legs - 1)), arrays<Leg>(legs_at(first)), gradients, own);
      gradients = {own.first, own.stride};
    }
    for (int tile = 0, alike = spacing_ ? 1 : count; tile < count; tile += alike) {
      for (int leg = 0; leg < degree_; ++leg) first_leg_adjoint(tile, tile + alike, leg, gradients, sums);
    }
  }

 private:
  static constexpr int64_t kBudget = 24 << 10;

  struct Leg {
    EndWeights<S> weights, slopes;
  };

  // One array for each tile.
  template <class Entry>
  struct TileArrays {
    Entry* first;
    int64_t stride;

    BT_INLINE Entry* operator[](int tile) const { return first + tile * stride; }
  };

  // A tile holds its legs, its series, its points and one level's gradients. Without an adjoint it needs only the
  // series and one level's points.
  static BT_INLINE int64_t tile_bytes(int degree, int terms, bool has_adjoint) {
    int64_t legs = has_adjoint ? degree * (degree + 1) / 2 : 0;
    return divide_up(4 * legs + 2 * (terms + 1) + (legs + degree) * D, 4) * sizeof(Leg);
  }

  template <class Entry>
  BT_INLINE TileArrays<Entry> arrays(int64_t offset) const {
    return {reinterpret_cast<Entry*>(reinterpret_cast<S*>(room_) + offset), pitch_ / int64_t(sizeof(Entry))};
  }

  BT_INLINE int64_t legs_at(int leg) const { return has_adjoint_ ? 4 * leg : 0; }
  BT_INLINE int64_t series_at() const { return legs_at(degree_ * (degree_ + 1) / 2); }
  BT_INLINE int64_t points_at(int point) const { return series_at() + 2 * (terms_ + 1) + point * D; }
  BT_INLINE SlerpSeries<S> series(int tile) const { return {arrays<EndWeights<S>>(series_at())[tile], terms_}; }

  template <bool kCaches>
  BT_INLINE void forward(int count, S* out, int64_t stride) const {
    TileArrays<const S> from{};
    for (int legs = degree_, first = 0; legs > 0; first += legs--) {
      TileArrays<S> to = legs == 1 ? TileArrays<S>{out, stride} : arrays<S>(points_at(kCaches ? first : 0));
      for (int leg = 0; leg < legs;) {
        auto blend = [&](auto many, auto ends) BT_INLINE_LAMBDA {
          ends.first += leg * D;
          blend_legs<many, kCaches>(count, ends, arrays<Leg>(legs_at(first + leg)), {to.first + leg * D, to.stride});
          leg += many;
        };
        // Several legs at once hide each other's latency. Power series have enough independent operations without that.
        constexpr int kFirstLegs = N == 0 ? 3 : 1, kLaterLegs = N == 0 ? 2 : 1;
        if (legs == degree_) {
          ControlArrays ends{{controls_, spacing_}};
          (kFirstLegs > 1 && legs - leg >= kFirstLegs) ? blend(Int<kFirstLegs>(), ends) : blend(Int<1>(), ends);
        } else {
          (kLaterLegs > 1 && legs - leg >= kLaterLegs) ? blend(Int<kLaterLegs>(), from) : blend(Int<1>(), from);
        }
      }
      from = {to.first, to.stride};
    }
  }

  // The control points have a type of their own, so that the first level can be told apart at compile time.
  struct ControlArrays : TileArrays<const V> {};

  template <int kLegs, bool kCaches, class Source>
  BT_INLINE void blend_legs(int count, const Source from, const TileArrays<Leg> cached, const TileArrays<S> to) const {
    using Z = Element<decltype(from[0])>;
    constexpr bool kIsFirst = std::is_same_v<Source, ControlArrays>;
    const G geometry(D);
    const TileArrays<EndWeights<S>> coefficients = arrays<EndWeights<S>>(series_at());
    const int terms = terms_;
    Z versines[kLegs];
    auto measure = [&](const Z* points) BT_INLINE_LAMBDA {
      BT_UNROLL
      for (int i = 0; i < kLegs; ++i) versines[i] = geometry.versine(points + i * D, points + (i + 1) * D);
    };
    if constexpr (kIsFirst) measure(from[0]);
    for (int tile = 0; tile < count; ++tile) {
      if (!kIsFirst || (from.stride && tile > 0)) measure(from[tile]);
      EndWeights<S> weights[kLegs], slopes[kLegs];
      SlerpSeries<S>{coefficients[tile], terms}.template sum<kLegs, kCaches>(versines, weights, slopes);
      BT_UNROLL
      for (int i = 0; i < kLegs; ++i) {
        if constexpr (kCaches) cached[tile][i] = {weights[i], slopes[i]};
        Point point;
        geometry.mix(weights[i], from[tile] + i * D, from[tile] + (i + 1) * D, point.at);
        point.store(to[tile] + i * D);
      }
    }
  }

  // Pulls the gradients of one level back to the level above it. `to` may be `from`.
  static BT_INLINE void level_adjoint(int count, int legs, const TileArrays<S> points, const TileArrays<Leg> cached,
                                      const TileArrays<const S> from, const TileArrays<S> to) {
    const G geometry(D);
    for (int tile = 0; tile < count; ++tile) {
      Point carried = Point::zero();
      for (int i = legs - 1; i >= 0; --i) {
        Point gradient = Point::load(from[tile] + i * D);
        const S* p = points[tile] + i * D;
        geometry.mix_adjoint(cached[tile][i].weights, cached[tile][i].slopes, p, p + D, gradient.at, carried.at, false);
        carried.store(to[tile] + (i + 1) * D);
        carried = gradient;
      }
      carried.store(to[tile]);
    }
  }

  // Pulls the gradients back through one leg of the control polygon. These tiles share that leg, so the gradient in its
  // versine is summed over them first.
  BT_INLINE void first_leg_adjoint(int begin, int end, int leg, const TileArrays<const S> gradients, V* sums) const {
    const V *p = controls_ + begin * spacing_ + leg * D, *q = p + D;
    sums += begin * spacing_ + leg * D;
    const TileArrays<Leg> cached = arrays<Leg>(legs_at(leg));
    auto to_p = Vector<V, D>::load(sums), to_q = Vector<V, D>::load(sums + D);
    V by_versine = 0;
    auto last = [](S series) BT_INLINE_LAMBDA { return term(series, N); };
    for (int tile = begin; tile < end; ++tile) {
      const S* gradient = gradients[tile] + leg * D;
      const Leg& own = *cached[tile];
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
