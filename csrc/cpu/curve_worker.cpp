// The PartWorker of each geometry, for series of the order BT_ORDER.
#include <new>

#include "algorithms/jets.h"
#include "algorithms/sample.h"
#include "cpu/part_worker.h"
#include "cpu/shape_run.h"
#include "cpu/short_levels.h"
#include "geometry/registry.h"

namespace bezier::BT_TARGET {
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
  static constexpr bool kHasShapes = N < 3 && requires(G geometry) { geometry.landmarks; };
  using Levels = std::conditional_t<kHasLevels, ShortLevels<C, V, N>, Absent>;
  using Shapes = std::conditional_t<kHasShapes, ShapeRun<G::kColumns, V, N>, Absent>;

  static int64_t bytes(const SplineCall& call, const G& geometry) {
    int degree = call.polygons.degree;
    return divide_up(sizeof(CurveWorker), 64) * 64 +
           Jets<C, V, N>::bytes(core_of(geometry), degree, call.pass == Pass::kPullback) +
           SamplePass<G, V, N>::bytes(geometry) + 2 * Arena::bytes<V>(int64_t(degree + 1) * geometry.size) +
           Levels::bytes(degree) + Shapes::bytes(call, geometry.size);
  }

  static PartWorker<V>* make(const SplineCall& call, const Part& part, const PolygonArrays& arrays, Arena& arena) {
    void* place = arena.next;
    arena.next += divide_up(sizeof(CurveWorker), 64) * 64;
    return new (place) CurveWorker(call, G(part.size), arrays.chained, arena);
  }

  void start(const Sheet<V>& sheet) override {
    degree_ = sheet.degree, rate_ = sheet.rate, way_ = Way::kJets, is_lifted_ = false;
    if (pass() == Pass::kPullback) clear(controls_size(), sums_);
    if constexpr (kHasShapes) {
      if (sheet.lanes == 0 && shapes_.pays(degree_, sheet.samples)) {
        way_ = Way::kShapes;
        return shapes_.start(static_cast<const T*>(arrays_.values) + sheet.firsts[0] * size(), degree_);
      }
    }
    read(sheet, arrays_.values, controls_);
    if constexpr (G::kHasSeries) {
      V widest = DeCasteljau<C, 0>(core_of(exchanger_.geometry), degree_).widest(controls_);
      terms_ = SlerpSeries<V>::terms_for(reduce(widest, [](V a, V b) { return max(a, b); }),
                                         N + (pass() == Pass::kPullback));
    }
    if constexpr (N == 1) {
      if (pass() == Pass::kPushforward) return lift_with_tangents(sheet);
    }
    if constexpr (kHasLevels) {
      if (terms_ == 0 || degree_ == 0 || degree_ > Levels::kMaxDegree) return;
      way_ = Way::kLevels, at_once_ = levels_.start(controls_, degree_, terms_, pass() == Pass::kPullback);
    }
  }

  void run(const Tiles<V>& tiles) override {
    if constexpr (kHasLevels) {
      if (way_ == Way::kLevels && tiles.is_inside) return run_levels(tiles);
    }
    if (way_ != Way::kShapes && !is_lifted_) lift();
    run_each(tiles, 0, tiles.count, nullptr);
  }

  void finish(const Sheet<V>& sheet, const Destination<T>& destination) override {
    if (sheet.lanes == 0) {
      add_lane_sums(sums_, controls_size(), destination(sheet.firsts[0]));
      if constexpr (kHasShapes) {
        if (way_ == Way::kShapes) shapes_.finish(destination(sheet.firsts[0]));
      }
      return;
    }
    T* rows[W];
    for (int lane = 0; lane < W; ++lane) rows[lane] = lane < sheet.lanes ? destination(sheet.firsts[lane]) : nullptr;
    scatter_rows<true>(rows, controls_size(), sums_);
  }

 private:
  enum class Way { kJets, kLevels, kShapes };

  // What SamplePass sees of the triangle. `point` is set if ShortLevels has been through it, and will go back.
  struct Triangle {
    CurveWorker& worker;
    S* point;

    BT_INLINE void descend(V t, V rate, bool is_inside, V* const* jet) const {
      if (kHasLevels && point) return jet ? to_jet(Int<D>(), point, *jet) : void();
      if constexpr (kHasShapes) {
        if (worker.way_ == Way::kShapes) return worker.shapes_.descend(t, rate, is_inside, jet ? *jet : nullptr);
      }
      worker.jets_.descend(t, rate, is_inside ? worker.terms_ : 0, jet);
    }

    BT_INLINE void ascend(V* by_jet, V* sums) const {
      if (kHasLevels && point) return from_jet_gradient(Int<D>(), by_jet, point);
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
        controls_(N == 0 ? &term(*jets_.controls(0), 0)
                         : arena.take<V>(int64_t(call.polygons.degree + 1) * geometry.size)),
        sums_(arena.take<V>(int64_t(call.polygons.degree + 1) * geometry.size)),
        levels_(call.polygons.degree, arena),
        shapes_(call, geometry.size, arena) {}

  BT_INLINE Pass pass() const { return exchanger_.request.pass; }
  BT_INLINE auto size() const { return exchanger_.geometry.size; }
  BT_INLINE int64_t controls_size() const { return int64_t(degree_ + 1) * size(); }

  BT_INLINE void read(const Sheet<V>& sheet, const void* array, V* to) const {
    const T* from = static_cast<const T*>(array);
    int64_t offsets[W];
    if (sheet.lanes == 0) return copy(controls_size(), from + sheet.firsts[0] * size(), to);
    for (int lane = 0; lane < W; ++lane) offsets[lane] = sheet.firsts[lane] * size();
    gather_rows(from, offsets, controls_size(), to);
  }

  // Jets takes the control points as series.
  BT_INLINE S* lift() {
    S* lifted = jets_.controls(degree_);
    for (int64_t i = 0; i < controls_size() && N > 0; ++i) lifted[i] = S(controls_[i]);
    is_lifted_ = true;
    return lifted;
  }

  BT_INLINE void lift_with_tangents(const Sheet<V>& sheet) {
    S* lifted = lift();
    read(sheet, arrays_.changes, sums_);
    for (int64_t i = 0; i < controls_size(); ++i) lifted[i][1] = sums_[i];
  }

  BT_OUTLINE void run_each(const Tiles<V>& tiles, int first, int count, S* points) {
    for (int tile = first; tile < first + count; ++tile) {
      V t = tiles.t[tile];
      bool is_inside = tiles.is_inside || !any((t < 0) | (t > 1));
      Triangle triangle{*this, points ? points + (tile - first) * D : nullptr};
      Exchange<V> io{tiles.fields + tile * cell_, tiles.spacing, tiles.weight, tiles.seeds[tile]};
      tiles.results[tile] += pass_.run(triangle, t, rate_, is_inside, io, sums_);
    }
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
      levels_.descend(tiles.t + first, rate_, count, is_pullback ? points : own, is_pullback ? D : stride);
      if (own == points) run_each(tiles, first, count, points);
      if (is_pullback) levels_.ascend(count, own, stride, sums_);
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
  bool is_lifted_;
  int degree_, terms_ = 0, at_once_;
  V rate_;
};

}  // namespace

template <int N, class V>
WorkerKind<V> worker_kind(const SplineCall& call, const Part& part) {
  WorkerKind<V> kind;
  with_geometry(part.geometry, part.size, [&]<class G>(G geometry) {
    kind = {CurveWorker<G, V, N>::bytes(call, geometry), &CurveWorker<G, V, N>::make};
  });
  return kind;
}

template WorkerKind<Lanes<float>> worker_kind<BT_ORDER>(const SplineCall&, const Part&);
template WorkerKind<Lanes<double>> worker_kind<BT_ORDER>(const SplineCall&, const Part&);

}  // namespace bezier::BT_TARGET
