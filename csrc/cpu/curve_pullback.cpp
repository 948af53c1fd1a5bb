// Gradients without atomics. Samples are visited curve by curve, so a block shares at most its first curve with
// the blocks before it. It sums that one aside, and those sums are added in order at the end.
#include "cpu/curves.h"

namespace bezier::BT_TARGET {
namespace {

template <class Algorithm, class V>
struct Accumulator : TileWorker<Algorithm, V> {
  using Base = TileWorker<Algorithm, V>;
  using T = typename V::Real;
  using Base::call;

  int64_t owned_from;  // the first control point whose gradient this block may write
  T* aside;

  static int64_t bytes(const Algorithm& algorithm) {
    return Arena::bytes<V>(algorithm.raw_size() + 3 * algorithm.controls_size() + algorithm.raw_at(1)) +
           algorithm.template pull_back_bytes<V>() + Base::gram_bytes(algorithm);
  }

  BT_INLINE T* destination(int64_t first) const {
    if (first < owned_from) return aside + (first - owned_from + call.points_per_curve) * call.size;
    return static_cast<T*>(call.out) + first * call.size;
  }

  static BT_OUTLINE void compute(const Algorithm algorithm, V* controls, V t, int terms, V* cotangent, V* gradients,
                                 Arena arena) {
    typename Blend<V>::Coefficients room;
    if constexpr (Algorithm::kFixed) {
      typename Algorithm::template Controls<V> local(arena, 0);  // which the compiler can keep in registers
      algorithm.pull_back(Blend<V>(t, terms, room), controls, cotangent, local + 0, arena);
      repeat<true>(algorithm.controls_size(), [&](int i) BT_INLINE_LAMBDA { gradients[i] = local[i]; });
    } else {
      algorithm.pull_back(Blend<V>(t, terms, room), controls, cotangent, gradients, arena);
    }
  }

  static BT_OUTLINE void leave(const Algorithm algorithm, V* raw, V* controls, V* gradients) {
    algorithm.enter_adjoint(raw, controls, gradients);
  }

  // Adds up the lanes of one curve's gradients, in the caller's coordinates.
  static BT_INLINE void add_shared(const Algorithm& algorithm, V* raw, V* controls, V* sums, T* out) {
    auto total = [](V lanes) BT_INLINE_LAMBDA { return reduce(lanes, [](V a, V b) { return a + b; }); };
    if constexpr (Base::kPacks) {
      constexpr int N = Algorithm::kStored, D = Algorithm::kSize;
      auto pack = [&](auto entry) BT_INLINE_LAMBDA { return Base::pack(algorithm, entry); };
      auto given =
          Vector<V, N>::of([&](int j) BT_INLINE_LAMBDA { return pack([&](int i) { return raw[i * N + j]; }); });
      V points[D], gradients[D];
      repeat<true>(D, [&](int j) BT_INLINE_LAMBDA {
        points[j] = pack([&](int i) { return controls[i * D + j]; });
        gradients[j] = pack([&](int i) BT_INLINE_LAMBDA { return V(total(sums[i * D + j])); });
      });
      algorithm.geometry.enter_adjoint(given.at + 0, points + 0, gradients + 0);
      for (int i = 0; i < algorithm.raw_size(); ++i) out[i] += given[i % N][i / N];
    } else {
      leave(algorithm, raw, controls, sums);
      for (int64_t i = 0; i < algorithm.raw_size(); ++i) out[i] += total(raw[i]);
    }
  }

  // The usual case: two full tiles on short legs.
  BT_INLINE void twice(const Algorithm& algorithm, V* controls, Twice<V> t, int terms, int64_t first, V* sums) const {
    typename Blend<Twice<V>>::Coefficients room;
    typename Algorithm::template Controls<Twice<V>> gradients(this->arena, 0);
    V halves[2][Algorithm::kStored];
    repeat<true>(2, [&](int half) BT_INLINE_LAMBDA {
      Rows rows{first + half * V::kWidth, V::kWidth};
      rows.load(static_cast<const T*>(call.cotangents), algorithm.geometry.stored, halves[half]);
    });
    auto cotangent = Vector<Twice<V>, Algorithm::kStored>::of(
        [&](int i) BT_INLINE_LAMBDA { return Twice<V>(halves[0][i], halves[1][i]); });
    algorithm.pull_back_short(Blend<Twice<V>>(t, terms, room), controls, cotangent.at + 0, gradients + 0);
    repeat<true>(algorithm.controls_size(),
                 [&](int i) BT_INLINE_LAMBDA { sums[i] += gradients[i].half[0] + gradients[i].half[1]; });
  }

  BT_OUTLINE int64_t shared(int64_t position, int64_t end) const {
    const CurveCall call = this->call;  // a copy, which the stores below cannot alias
    Run<V> run(call, position, end);
    Rows rows;
    V t;
    bool is_inside;
    if (!run.advance(true, rows, t, is_inside)) return position;

    Arena arena = this->arena;
    Algorithm algorithm(this->widest.geometry, run.place.degree);
    int64_t size = algorithm.controls_size();
    V *raw = arena.take<V>(algorithm.raw_size()), *controls = arena.take<V>(size), *sums = arena.take<V>(size);
    Base::broadcast(algorithm, call.points, run.place.first, raw);
    int terms = Base::prepare_shared(algorithm, raw, controls, true);
    repeat<Algorithm::kFixed>(size, [&](int i) BT_INLINE_LAMBDA { sums[i] = 0; });
    Buffer<V, Algorithm::kStored> cotangent(arena, algorithm.raw_at(1));
    typename Algorithm::template Controls<V> gradients(arena, size);
    auto load_cotangent = [&](V* to) BT_INLINE_LAMBDA {
      rows.load(static_cast<const T*>(call.cotangents), algorithm.geometry.stored, to);
      if (rows.count == V::kWidth) return;
      V is_on = 0;
      for (int lane = 0; lane < rows.count; ++lane) is_on.set(lane, 1);
      for (int i = 0; i < algorithm.geometry.stored; ++i) to[i] = select(is_on > 0, to[i], V(0));
    };
    auto by_gram = [&](auto gram) {
      do {
        rows.prefetch(static_cast<const T*>(call.cotangents), call.size);
        gram.descend(t, is_inside);
        load_cotangent(cotangent + 0);
        gram.pull_back(cotangent + 0, sums);
      } while (run.advance(false, rows, t, is_inside));
      gram.finish(sums);
    };
    if (!Base::with_gram(algorithm, controls, arena, by_gram)) {
      for (run.move(-rows.count);;) {
        if constexpr (Algorithm::kFixed) {
          Twice<V> times;
          for (int64_t first; terms > 0 && run.advance_twice(first, times);)
            twice(algorithm, controls, times, terms, first, sums);
        }
        if (!run.advance(false, rows, t, is_inside)) break;
        load_cotangent(cotangent + 0);
        compute(algorithm, controls, t, is_inside ? terms : 0, cotangent + 0, gradients + 0, arena);
        repeat<Algorithm::kFixed>(size, [&](int i) BT_INLINE_LAMBDA { sums[i] += gradients[i]; });
      }
    }

    add_shared(algorithm, raw, controls, sums, destination(run.place.first));
    return run.position();
  }

  BT_OUTLINE void mixed(const MixedTile<V>& tile) const {
    Arena arena = this->arena;
    Algorithm algorithm(this->widest.geometry, tile.degree);
    int64_t size = algorithm.controls_size(), stored = algorithm.raw_at(1);
    V *raw = arena.take<V>(algorithm.raw_size()), *controls = arena.take<V>(size), *gradients = arena.take<V>(size);
    V* cotangent = arena.take<V>(stored);
    Base::gather(call.points, tile.firsts, stored, algorithm.raw_size(), raw);
    if (tile.is_dense) {
      tile.rows.load(static_cast<const T*>(call.cotangents), algorithm.geometry.stored, cotangent);
    } else {
      Base::gather(call.cotangents, tile.samples, stored, stored, cotangent);
    }
    int terms = Base::prepare(algorithm, raw, controls, true);
    compute(algorithm, controls, tile.t, Base::is_inside(tile.t) ? terms : 0, cotangent, gradients, arena);
    leave(algorithm, raw, controls, gradients);

    T* rows[V::kWidth];
    for (int lane = 0; lane < V::kWidth; ++lane)
      rows[lane] = tile.is_on[lane] ? destination(tile.firsts[lane]) : nullptr;
    scatter_rows<true>(rows, algorithm.raw_size(), raw);
  }
};

// The samples in order of their curves, by a counting sort, or null if they are in that order already.
const int64_t* order_by_curve(const CurveCall& call, Host& host) {
  if (!call.index) return nullptr;
  int64_t descents = 0;
  for (int64_t i = 1; i < call.samples; ++i) descents += call.index[i] < call.index[i - 1];
  if (descents == 0) return nullptr;
  auto* order = static_cast<int64_t*>(host.allocate((call.samples + call.curves + 1) * sizeof(int64_t)));
  int64_t* starts = order + call.samples;
  clear(call.curves + 1, starts);
  for (int64_t i = 0; i < call.samples; ++i) ++starts[call.index[i] + 1];
  for (int64_t curve = 0; curve < call.curves; ++curve) starts[curve + 1] += starts[curve];
  for (int64_t i = 0; i < call.samples; ++i) order[starts[call.index[i]]++] = i;
  return order;
}

}  // namespace

void launch_pullback(const CurveCall& call, Host& host) {
  const int64_t* order = order_by_curve(call, host);
  // Blocks this long keep the sums set aside below a quarter of the cotangents' size.
  int64_t size = block_size(call, 4 * call.points_per_curve), blocks = divide_up(call.samples, size);
  int64_t curve_size = call.points_per_curve * call.size;
  auto curve_at = [&](int64_t position) { return Sample(call, order ? order[position] : position).curve; };
  auto shares_curve = [&](int64_t block) { return block > 0 && curve_at(block * size) == curve_at(block * size - 1); };

  with_algorithm(call, [&]<class Algorithm, class V>(Algorithm algorithm, V) {
    using T = typename V::Real;
    using Worker = Accumulator<Algorithm, V>;
    T* asides = blocks > 1 ? static_cast<T*>(host.allocate((blocks - 1) * curve_size * sizeof(T))) : nullptr;
    for_each_block(host, blocks, Worker::bytes(algorithm), [&](int64_t block, Arena arena) {
      Worker worker{{call, algorithm, arena}, 0, nullptr};
      if (shares_curve(block)) {
        worker.owned_from = (curve_at(block * size) + 1) * call.points_per_curve;
        worker.aside = asides + (block - 1) * curve_size;
        clear(curve_size, worker.aside);
      }
      walk<V>(call, order, block * size, lesser((block + 1) * size, call.samples), worker);
    });
    for (int64_t block = 1; block < blocks; ++block) {
      if (!shares_curve(block)) continue;
      T* out = static_cast<T*>(call.out) + curve_at(block * size) * curve_size;
      for (int64_t i = 0; i < curve_size; ++i) out[i] += asides[(block - 1) * curve_size + i];
    }
  });
}

}  // namespace bezier::BT_TARGET
