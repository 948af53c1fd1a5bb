// The PartWorker of a geometry G, for series of order N. For each segment it chooses the fastest method that applies: a
// BernsteinCurve in flat space, a TiledTriangle on short legs, a GramCurve for many times on shapes, and otherwise the
// general JetTriangle.
#pragma once

#include <new>

#include "algorithms/splines/jet_triangle.h"
#include "algorithms/splines/sample_pass.h"
#include "cpu/splines/bernstein_curve.h"
#include "cpu/splines/gram_curve.h"
#include "cpu/splines/part_worker.h"
#include "cpu/splines/tiled_triangle.h"

namespace bezier::BT_TARGET {

// Returns the longest squared chord in any lane of so many tiles, whose control points lie end to end.
template <class C, class V>
BT_OUTLINE typename V::Real longest_chord2_in_tiles(const DeCasteljau<C, 0> algorithm, const V* controls, int tiles) {
  V longest = 0;
  for (int tile = 0; tile < tiles; ++tile) {
    longest = max(longest, algorithm.longest_chord2(controls + tile * algorithm.controls_size()));
  }
  return reduce(longest, [](V a, V b) { return max(a, b); });
}

namespace {

// This stands in for a method that the geometry does not have.
struct Absent {
  static int64_t bytes(const auto&...) { return 0; }
  explicit Absent(const auto&...) {}
};

template <class G, class V, int N>
class CurveWorker final : public PartWorker<V> {
 public:
  using T = typename V::Real;
  using S = Series<V, N>;
  using C = Core<G>;
  static constexpr int W = V::kWidth, D = kInnerSize<G>;
  static constexpr bool kHasTiled = N < 3 && G::kHasSeries && D > 0;
  static constexpr bool kHasBernstein = N == 0 && D > 0 && std::is_same_v<C, Flat<D>>;
  static constexpr bool kHasGram = N < 3 && requires(G geometry) { geometry.landmarks; };
  using Tiled = std::conditional_t<kHasTiled, TiledTriangle<C, V, N>, Absent>;
  using Gram = std::conditional_t<kHasGram, GramCurve<G::kColumns, V, N>, Absent>;

  static int64_t bytes(const SplineCall& call, const G& geometry) {
    int degree = call.polygons.degree;
    return divide_up(sizeof(CurveWorker), 64) * 64 +
           JetTriangle<C, V, N>::bytes(core_of(geometry), degree, call.pass == Pass::kPullback) +
           SamplePass<G, V, N>::bytes(geometry) + 2 * Arena::bytes<V>(room(call, geometry)) + Tiled::bytes(degree) +
           Gram::bytes(call, geometry.size);
  }

  static PartWorker<V>* make(const SplineCall& call, const Part& part, const PolygonArrays& arrays, Arena& arena) {
    void* place = arena.next;
    arena.next += divide_up(sizeof(CurveWorker), 64) * 64;
    return new (place) CurveWorker(call, G(part.size), arrays.aligned, arena);
  }

  BT_FLATTEN void start(const LaneSegments<V>& segments) override {
    degree_ = segments.degree;
    spacing_ = segments.count > 1 ? controls_size() : 0;
    method_ = Method::kGeneral;
    loaded_ = -1;
    if (pass() == Pass::kPullback) clear(segments.count * controls_size(), sums_);
    if constexpr (kHasGram) {
      if (segments.lanes == 0 && gram_.is_faster(degree_, segments.samples)) {
        method_ = Method::kGram;
        return gram_.start(static_cast<const T*>(arrays_.values) + segments.firsts[0] * size(), degree_);
      }
    }
    read(segments, arrays_.values, controls_);
    terms_ = terms_for(controls_, segments.count);
    if (N == 1 && pass() == Pass::kPushforward) return read(segments, arrays_.derivatives, sums_);
    if constexpr (kHasTiled) {
      if (terms_ == 0 || degree_ == 0 || degree_ > Tiled::kMaxDegree) return;
      method_ = Method::kTiled;
      at_once_ = tiled_.start(spacing_, degree_, terms_, pass() == Pass::kPullback);
    }
  }

  BT_FLATTEN void run(const Tiles<V>& tiles) override {
    if constexpr (kHasBernstein) {
      if (degree_ <= BernsteinCurve<D, V>::kMaxDegree) return run_bernstein(tiles);
    }
    if constexpr (kHasTiled) {
      if (method_ == Method::kTiled && tiles.is_inside) return run_tiled(tiles);
    }
    run_each(tiles, 0, tiles.count, nullptr);
  }

  BT_FLATTEN void finish(const LaneSegments<V>& segments, const GradientTarget<T>& target) override {
    segments.add_gradients(sums_, target);
    if constexpr (kHasGram) {
      if (method_ == Method::kGram) gram_.finish(target(segments.firsts[0]));
    }
  }

 private:
  enum class Method { kGeneral, kTiled, kGram };

  // The triangle as SamplePass sees it. If `point` is set, a method that works on many tiles at once has already
  // computed that point, and will take its gradient from the same place.
  struct Triangle {
    CurveWorker& worker;
    S* point;

    BT_INLINE void forward(V t, V rate, bool is_inside, V* jet, bool needs_jet) const {
      if (point) return needs_jet ? to_jet(Int<D>(), point, jet) : void();
      if constexpr (kHasGram) {
        if (worker.method_ == Method::kGram) return worker.gram_.forward(t, rate, is_inside, needs_jet ? jet : nullptr);
      }
      worker.general_.forward(t, rate, is_inside ? worker.terms_ : 0, jet, needs_jet);
    }

    BT_INLINE void backward(V* by_jet, V* sums) const {
      if (point) return from_jet_gradient(Int<D>(), by_jet, point);
      if constexpr (kHasGram) {
        if (worker.method_ == Method::kGram) return worker.gram_.backward(by_jet, sums);
      }
      worker.general_.backward(by_jet, sums);
    }
  };

  CurveWorker(const SplineCall& call, const G& geometry, const ArrayPair& arrays, Arena& arena)
      : output_map_{geometry, SampleRequest(call)},
        arrays_(arrays),
        cell_(call.group.cell),
        general_(core_of(geometry), call.polygons.degree, call.pass == Pass::kPullback, arena),
        pass_(output_map_, arena),
        controls_(N == 0 && LaneSegments<V>::most_tiles(call) == 1 ? &term(*general_.controls(0), 0)
                                                                   : arena.take<V>(room(call, geometry))),
        sums_(arena.take<V>(room(call, geometry))),
        tiled_(call.polygons.degree, arena),
        gram_(call, geometry.size, arena) {}

  static int64_t room(const SplineCall& call, const G& geometry) {
    return int64_t(LaneSegments<V>::most_tiles(call)) * (call.polygons.degree + 1) * geometry.size;
  }

  BT_INLINE Pass pass() const { return output_map_.request.pass; }
  BT_INLINE auto size() const { return output_map_.geometry.size; }
  BT_INLINE int64_t controls_size() const { return int64_t(degree_ + 1) * size(); }

  BT_INLINE void read(const LaneSegments<V>& segments, const void* array, V* to) const {
    segments.load_controls(static_cast<const T*>(array), size(), to);
  }

  // Returns how many terms the slerp series needs for the control points of so many tiles, or 0 if it cannot serve.
  BT_INLINE int terms_for(const V* controls, int tiles) const {
    if constexpr (G::kHasSeries) {
      T chord = longest_chord2_in_tiles(DeCasteljau<C, 0>(core_of(output_map_.geometry), degree_), controls, tiles);
      return SlerpSeries<V>::terms_for(chord, N + (pass() == Pass::kPullback));
    }
    return 0;
  }

  // Hands the control points that start at `first` to the JetTriangle, as constant series.
  BT_INLINE void load_general(int64_t first) {
    S* series = general_.controls(degree_);
    bool is_in_place = N == 0 && &term(*series, 0) == controls_;
    for (int64_t i = 0; i < controls_size() && !is_in_place; ++i) series[i] = S(controls_[first + i]);
    if constexpr (N == 1) {
      for (int64_t i = 0; i < controls_size() && pass() == Pass::kPushforward; ++i) series[i][1] = sums_[first + i];
    }
    if (spacing_) terms_ = terms_for(controls_ + first, 1);
    loaded_ = first;
  }

  // Runs the SamplePass on each tile. `points` holds the tiles' points if they are known already, and is otherwise
  // null.
  BT_OUTLINE void run_each(const Tiles<V>& tiles, int first, int count, S* points) {
    for (int tile = first; tile < first + count; ++tile) {
      if (!points && method_ != Method::kGram && loaded_ != tile * spacing_) load_general(tile * spacing_);
      V t = tiles.t[tile];
      bool is_inside = tiles.is_inside || !any((t < 0) | (t > 1));
      Triangle triangle{*this, points ? points + (tile - first) * D : nullptr};
      SampleSlots<V> io{.first = tiles.fields + tile * cell_,
                        .spacing = tiles.spacing,
                        .weight = tiles.weight,
                        .seed = tiles.seeds[tile]};
      tiles.results[tile] += pass_.run(triangle, t, tiles.rates[tile], is_inside, io, sums_ + tile * spacing_);
    }
  }

  BT_INLINE void run_bernstein(const Tiles<V>& tiles) {
    const BernsteinCurve<D, V> curve(degree_, spacing_);
    bool needs_jet = output_map_.needs_jet();
    V points[Cells<V>::kMaxTiles * D], *own = needs_jet ? points : tiles.fields;
    if (needs_jet || pass() != Pass::kPullback)
      curve.forward(controls_, tiles.t, tiles.count, own, needs_jet ? D : cell_);
    if (needs_jet) run_each(tiles, 0, tiles.count, points);
    if (pass() == Pass::kPullback) curve.backward(tiles.t, tiles.count, own, needs_jet ? D : cell_, sums_);
  }

  BT_INLINE void run_tiled(const Tiles<V>& tiles) {
    bool is_pullback = pass() == Pass::kPullback;
    S points[Cells<V>::kMaxTiles * D];
    for (int first = 0; first < tiles.count; first += at_once_) {
      int count = lesser(at_once_, tiles.count - first);
      S* own = points;
      int64_t stride = D;
      if constexpr (N == 0) {
        if (!output_map_.needs_jet()) {
          own = tiles.fields + first * cell_;
          stride = cell_;
        }
      }
      tiled_.forward(controls_ + first * spacing_, tiles.t + first, tiles.rates + first, count,
                     is_pullback ? points : own, is_pullback ? D : stride);
      if (own == points) run_each(tiles, first, count, points);
      if (is_pullback) tiled_.backward(count, own, stride, sums_ + first * spacing_);
    }
  }

  const OutputMap<G, V> output_map_;
  const ArrayPair arrays_;
  const int64_t cell_;
  JetTriangle<C, V, N> general_;
  SamplePass<G, V, N> pass_;
  V* const controls_;
  V* const sums_;  // of the control points' gradients; in a pushforward it holds their tangents
  Tiled tiled_;
  Gram gram_;
  Method method_;
  int degree_;
  int terms_ = 0;    // of the slerp series
  int at_once_;      // how many tiles the TiledTriangle takes at a time
  int64_t spacing_;  // between the tiles' control points, or 0 if they share them
  int64_t loaded_;   // where the control points that the JetTriangle holds start, or -1
};

}  // namespace

template <class G, class V, int N>
WorkerFactory<V> SampleLauncher<G, V, N>::worker_factory(G geometry, const SplineCall& call) {
  return {.bytes = CurveWorker<G, V, N>::bytes(call, geometry), .make = &CurveWorker<G, V, N>::make};
}

}  // namespace bezier::BT_TARGET
