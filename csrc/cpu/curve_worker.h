// The PartWorker of a geometry G, for series of order N.
#pragma once

#include <new>

#include "algorithms/jets.h"
#include "algorithms/sample.h"
#include "cpu/flat_run.h"
#include "cpu/part_worker.h"
#include "cpu/shape_run.h"
#include "cpu/short_levels.h"

namespace bezier::BT_TARGET {

// Returns the longest squared chord in any lane of so many tiles, whose control points lie end to end.
template <class C, class V>
BT_OUTLINE typename V::Real longest_chord(const DeCasteljau<C, 0> algorithm, const V* controls, int tiles) {
  V longest = 0;
  for (int tile = 0; tile < tiles; ++tile) {
    longest = max(longest, algorithm.widest(controls + tile * algorithm.controls_size()));
  }
  return reduce(longest, [](V a, V b) { return max(a, b); });
}

namespace {

// Stands for a way through the triangle that a geometry does not have.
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
  static constexpr bool kHasLevels = N < 3 && G::kHasSeries && D > 0;
  static constexpr bool kIsStraight = N == 0 && D > 0 && std::is_same_v<C, Flat<D>>;
  static constexpr bool kHasShapes = N < 3 && requires(G geometry) { geometry.landmarks; };
  using Levels = std::conditional_t<kHasLevels, ShortLevels<C, V, N>, Absent>;
  using Shapes = std::conditional_t<kHasShapes, ShapeRun<G::kColumns, V, N>, Absent>;

  static int64_t bytes(const SplineCall& call, const G& geometry) {
    int degree = call.polygons.degree;
    return divide_up(sizeof(CurveWorker), 64) * 64 +
           Jets<C, V, N>::bytes(core_of(geometry), degree, call.pass == Pass::kPullback) +
           SamplePass<G, V, N>::bytes(geometry) + 2 * Arena::bytes<V>(room(call, geometry)) + Levels::bytes(degree) +
           Shapes::bytes(call, geometry.size);
  }

  static PartWorker<V>* make(const SplineCall& call, const Part& part, const PolygonArrays& arrays, Arena& arena) {
    void* place = arena.next;
    arena.next += divide_up(sizeof(CurveWorker), 64) * 64;
    return new (place) CurveWorker(call, G(part.size), arrays.chained, arena);
  }

  BT_FLATTEN void start(const Sheet<V>& sheet) override {
    degree_ = sheet.degree, spacing_ = sheet.count > 1 ? controls_size() : 0, way_ = Way::kJets, lifted_ = -1;
    if (pass() == Pass::kPullback) clear(sheet.count * controls_size(), sums_);
    if constexpr (kHasShapes) {
      if (sheet.lanes == 0 && shapes_.pays(degree_, sheet.samples)) {
        way_ = Way::kShapes;
        return shapes_.start(static_cast<const T*>(arrays_.values) + sheet.firsts[0] * size(), degree_);
      }
    }
    read(sheet, arrays_.values, controls_);
    terms_ = terms_for(controls_, sheet.count);
    if (N == 1 && pass() == Pass::kPushforward) return read(sheet, arrays_.changes, sums_);
    if constexpr (kHasLevels) {
      if (terms_ == 0 || degree_ == 0 || degree_ > Levels::kMaxDegree) return;
      way_ = Way::kLevels, at_once_ = levels_.start(spacing_, degree_, terms_, pass() == Pass::kPullback);
    }
  }

  BT_FLATTEN void run(const Tiles<V>& tiles) override {
    if constexpr (kIsStraight) {
      if (degree_ <= FlatRun<D, V>::kMaxDegree) return run_straight(tiles);
    }
    if constexpr (kHasLevels) {
      if (way_ == Way::kLevels && tiles.is_inside) return run_levels(tiles);
    }
    run_each(tiles, 0, tiles.count, nullptr);
  }

  BT_FLATTEN void finish(const Sheet<V>& sheet, const Destination<T>& destination) override {
    sheet.add_gradients(sums_, destination);
    if constexpr (kHasShapes) {
      if (way_ == Way::kShapes) shapes_.finish(destination(sheet.firsts[0]));
    }
  }

 private:
  enum class Way { kJets, kLevels, kShapes };

  // What SamplePass sees of the triangle. `point` is set if another way has been through it, and will go back.
  struct Triangle {
    CurveWorker& worker;
    S* point;

    BT_INLINE void descend(V t, V rate, bool is_inside, V* jet, bool needs_jet) const {
      if (point) return needs_jet ? to_jet(Int<D>(), point, jet) : void();
      if constexpr (kHasShapes) {
        if (worker.way_ == Way::kShapes) return worker.shapes_.descend(t, rate, is_inside, needs_jet ? jet : nullptr);
      }
      worker.jets_.descend(t, rate, is_inside ? worker.terms_ : 0, jet, needs_jet);
    }

    BT_INLINE void ascend(V* by_jet, V* sums) const {
      if (point) return from_jet_gradient(Int<D>(), by_jet, point);
      if constexpr (kHasShapes) {
        if (worker.way_ == Way::kShapes) return worker.shapes_.ascend(by_jet, sums);
      }
      worker.jets_.ascend(by_jet, sums);
    }
  };

  CurveWorker(const SplineCall& call, const G& geometry, const Controls& arrays, Arena& arena)
      : exchanger_{geometry, Request(call)},
        arrays_(arrays),
        cell_(call.group.cell),
        jets_(core_of(geometry), call.polygons.degree, call.pass == Pass::kPullback, arena),
        pass_(exchanger_, arena),
        controls_(N == 0 && Sheet<V>::most_tiles(call) == 1 ? &term(*jets_.controls(0), 0)
                                                            : arena.take<V>(room(call, geometry))),
        sums_(arena.take<V>(room(call, geometry))),
        levels_(call.polygons.degree, arena),
        shapes_(call, geometry.size, arena) {}

  static int64_t room(const SplineCall& call, const G& geometry) {
    return int64_t(Sheet<V>::most_tiles(call)) * (call.polygons.degree + 1) * geometry.size;
  }

  BT_INLINE Pass pass() const { return exchanger_.request.pass; }
  BT_INLINE auto size() const { return exchanger_.geometry.size; }
  BT_INLINE int64_t controls_size() const { return int64_t(degree_ + 1) * size(); }

  BT_INLINE void read(const Sheet<V>& sheet, const void* array, V* to) const {
    sheet.load_controls(static_cast<const T*>(array), size(), to);
  }

  // Returns how many terms the slerp series needs for the control points of so many tiles, or 0 if it cannot serve.
  BT_INLINE int terms_for(const V* controls, int tiles) const {
    if constexpr (G::kHasSeries) {
      T chord = longest_chord(DeCasteljau<C, 0>(core_of(exchanger_.geometry), degree_), controls, tiles);
      return SlerpSeries<V>::terms_for(chord, N + (pass() == Pass::kPullback));
    }
    return 0;
  }

  // Jets takes the control points that start at `first` as series.
  BT_INLINE void lift(int64_t first) {
    S* lifted = jets_.controls(degree_);
    bool is_in_place = N == 0 && &term(*lifted, 0) == controls_;
    for (int64_t i = 0; i < controls_size() && !is_in_place; ++i) lifted[i] = S(controls_[first + i]);
    if constexpr (N == 1) {
      for (int64_t i = 0; i < controls_size() && pass() == Pass::kPushforward; ++i) lifted[i][1] = sums_[first + i];
    }
    if (spacing_) terms_ = terms_for(controls_ + first, 1);
    lifted_ = first;
  }

  BT_OUTLINE void run_each(const Tiles<V>& tiles, int first, int count, S* points) {
    for (int tile = first; tile < first + count; ++tile) {
      if (!points && way_ != Way::kShapes && lifted_ != tile * spacing_) lift(tile * spacing_);
      V t = tiles.t[tile];
      bool is_inside = tiles.is_inside || !any((t < 0) | (t > 1));
      Triangle triangle{*this, points ? points + (tile - first) * D : nullptr};
      Exchange<V> io{tiles.fields + tile * cell_, tiles.spacing, tiles.weight, tiles.seeds[tile]};
      tiles.results[tile] += pass_.run(triangle, t, tiles.rates[tile], is_inside, io, sums_ + tile * spacing_);
    }
  }

  BT_INLINE void run_straight(const Tiles<V>& tiles) {
    const FlatRun<D, V> flat(degree_, spacing_);
    bool needs_jet = exchanger_.needs_jet();
    V points[Cells<V>::kMaxTiles * D], *own = needs_jet ? points : tiles.fields;
    if (needs_jet || pass() != Pass::kPullback)
      flat.descend(controls_, tiles.t, tiles.count, own, needs_jet ? D : cell_);
    if (needs_jet) run_each(tiles, 0, tiles.count, points);
    if (pass() == Pass::kPullback) flat.ascend(tiles.t, tiles.count, own, needs_jet ? D : cell_, sums_);
  }

  BT_INLINE void run_levels(const Tiles<V>& tiles) {
    bool is_pullback = pass() == Pass::kPullback;
    S points[Cells<V>::kMaxTiles * D];
    for (int first = 0; first < tiles.count; first += at_once_) {
      int count = lesser(at_once_, tiles.count - first);
      S* own = points;
      int64_t stride = D;
      if constexpr (N == 0) {
        if (!exchanger_.needs_jet()) own = tiles.fields + first * cell_, stride = cell_;
      }
      levels_.descend(controls_ + first * spacing_, tiles.t + first, tiles.rates + first, count,
                      is_pullback ? points : own, is_pullback ? D : stride);
      if (own == points) run_each(tiles, first, count, points);
      if (is_pullback) levels_.ascend(count, own, stride, sums_ + first * spacing_);
    }
  }

  const Exchanger<G, V> exchanger_;
  const Controls arrays_;
  const int64_t cell_;
  Jets<C, V, N> jets_;
  SamplePass<G, V, N> pass_;
  V *const controls_, *const sums_;
  Levels levels_;
  Shapes shapes_;
  Way way_;
  int degree_, terms_ = 0, at_once_;
  int64_t spacing_;  // of the tiles' control points, or 0 if they share them
  int64_t lifted_;   // where those that Jets holds start, or -1
};

}  // namespace

template <class G, class V, int N>
WorkerKind<V> SampleLauncher<G, V, N>::worker_kind(G geometry, const SplineCall& call) {
  return {CurveWorker<G, V, N>::bytes(call, geometry), &CurveWorker<G, V, N>::make};
}

}  // namespace bezier::BT_TARGET
