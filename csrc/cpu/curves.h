// The CPU launchers of de Casteljau's algorithm. Each pass has a file of its own, so that they compile in parallel.
#pragma once

#include "cpu/tile_worker.h"

namespace bezier::BT_TARGET {

void launch_pushforward(const CurveCall& call, Host& host);
void launch_pullback(const CurveCall& call, Host& host);

// Values if S is the lane type, and their directional derivatives if it is Dual.
template <class Algorithm, class S, class V = typename S::Plain>
struct Evaluator : TileWorker<Algorithm, V> {
  using Base = TileWorker<Algorithm, V>;
  using T = typename V::Real;
  using Base::call;

  static int64_t bytes(const Algorithm& algorithm) {
    return Arena::bytes<V>(algorithm.raw_size()) + Arena::bytes<S>(algorithm.raw_size() + algorithm.controls_size()) +
           Arena::bytes<V>(algorithm.raw_at(1)) + Arena::bytes<S>(algorithm.raw_at(1)) +
           algorithm.template evaluate_bytes<S>() + Base::gram_bytes(algorithm);
  }

  // Loads the control points through read(array, to) and prepares them.
  template <bool kIsShared>
  BT_INLINE S* load(const Algorithm& algorithm, Arena& arena, int& terms, auto read) const {
    S* controls = arena.take<S>(algorithm.controls_size());
    Arena rest = arena;
    V* plain = rest.take<V>(algorithm.raw_size());
    read(call.points, plain);
    if constexpr (kIsPlain<S>) {
      terms = kIsShared ? Base::prepare_shared(algorithm, plain, controls, false)
                        : Base::prepare(algorithm, plain, controls, false);
    } else {
      S* raw = rest.take<S>(algorithm.raw_size());
      for (int64_t i = 0; i < algorithm.raw_size(); ++i) raw[i] = S(plain[i]);
      if (call.point_tangents) read(call.point_tangents, plain);
      for (int64_t i = 0; i < algorithm.raw_size() && call.point_tangents; ++i) raw[i].tangent = plain[i];
      terms = Base::prepare(algorithm, raw, controls, true);
    }
    return controls;
  }

  static BT_OUTLINE void compute(const Algorithm algorithm, S* controls, V t, V rate, int terms, V* out, Arena arena) {
    typename Blend<S>::Coefficients room;
    if constexpr (kIsPlain<S>) {
      algorithm.evaluate(Blend<S>(t, terms, room), controls, out, arena);
    } else {
      Buffer<S, Algorithm::kStored> point(arena, algorithm.raw_at(1));
      algorithm.evaluate(Blend<S>(S(t, rate), terms, room), controls, point + 0, arena);
      for (int i = 0; i < algorithm.geometry.stored; ++i) out[i] = point[i].tangent;
    }
  }

  // The usual case: two full tiles on short legs.
  BT_INLINE void twice(const Algorithm& algorithm, S* controls, Twice<V> t, int terms, int64_t first) const {
    typename Blend<Twice<V>>::Coefficients room;
    Twice<V> points[Algorithm::kStored];
    algorithm.evaluate_short(Blend<Twice<V>>(t, terms, room), controls, points + 0);
    repeat<true>(2, [&](int half) BT_INLINE_LAMBDA {
      auto point = Vector<V, Algorithm::kStored>::of([&](int i) BT_INLINE_LAMBDA { return points[i].half[half]; });
      Rows{first + half * V::kWidth, V::kWidth}.store(static_cast<T*>(call.out), algorithm.geometry.stored, point.at);
    });
  }

  BT_OUTLINE int64_t shared(int64_t position, int64_t end) const {
    const CurveCall call = this->call;  // a copy, which the stores below cannot alias
    Run<V> run(call, position, end);
    Rows rows;
    V t, rate = 0;
    bool is_inside;
    if (!run.advance(true, rows, t, is_inside)) return position;

    Arena arena = this->arena;
    Algorithm algorithm(this->widest.geometry, run.place.degree);
    int terms;
    S* controls = load<true>(algorithm, arena, terms, [&](const void* array, V* to) BT_INLINE_LAMBDA {
      Base::broadcast(algorithm, array, run.place.first, to);
    });
    Buffer<V, Algorithm::kStored> out(arena, algorithm.raw_at(1));
    if constexpr (kIsPlain<S>) {
      auto by_gram = [&](auto gram) {
        do {
          rows.prefetch(static_cast<T*>(call.out), call.size);
          gram.descend(t, is_inside);
          gram.expand(out + 0);
          rows.store(static_cast<T*>(call.out), call.size, out + 0);
        } while (run.advance(false, rows, t, is_inside));
      };
      if (Base::with_gram(algorithm, controls, arena, by_gram)) return run.position();
    }
    for (run.move(-rows.count);;) {
      if constexpr (Algorithm::kFixed) {
        Twice<V> times;
        for (int64_t first; terms > 0 && run.advance_twice(first, times);)
          twice(algorithm, controls, times, terms, first);
      }
      if (!run.advance(false, rows, t, is_inside)) break;
      if (!kIsPlain<S> && call.time_tangents) rows.load(static_cast<const T*>(call.time_tangents), Int<1>(), &rate);
      compute(algorithm, controls, t, rate, is_inside ? terms : 0, out + 0, arena);
      rows.store(static_cast<T*>(call.out), algorithm.geometry.stored, out + 0);
    }
    return run.position();
  }

  BT_OUTLINE void mixed(const MixedTile<V>& tile) const {
    Arena arena = this->arena;
    Algorithm algorithm(this->widest.geometry, tile.degree);
    int terms;
    S* controls = load<false>(algorithm, arena, terms, [&](const void* array, V* to) BT_INLINE_LAMBDA {
      Base::gather(array, tile.firsts, algorithm.raw_at(1), algorithm.raw_size(), to);
    });
    V rate = 0;
    if (!kIsPlain<S> && call.time_tangents) Base::gather(call.time_tangents, tile.samples, 1, 1, &rate);
    Buffer<V, Algorithm::kStored> out(arena, algorithm.raw_at(1));
    compute(algorithm, controls, tile.t, rate, Base::is_inside(tile.t) ? terms : 0, out + 0, arena);

    T *array = static_cast<T*>(call.out), *rows[V::kWidth];
    if (tile.is_dense) return tile.rows.store(array, algorithm.geometry.stored, out + 0);
    for (int lane = 0; lane < V::kWidth; ++lane) {
      rows[lane] = tile.is_on[lane] ? array + tile.samples[lane] * algorithm.geometry.stored : nullptr;
    }
    scatter_rows<false>(rows, algorithm.raw_at(1), out + 0);
  }
};

template <class S, class Algorithm>
void evaluate_all(const CurveCall& call, Algorithm algorithm, Host& host) {
  using Worker = Evaluator<Algorithm, S>;
  int64_t size = block_size(call, 0);
  for_each_block(host, divide_up(call.samples, size), Worker::bytes(algorithm), [&](int64_t block, Arena arena) {
    walk<typename S::Plain>(call, nullptr, block * size, lesser((block + 1) * size, call.samples),
                            Worker{{call, algorithm, arena}});
  });
}

}  // namespace bezier::BT_TARGET
