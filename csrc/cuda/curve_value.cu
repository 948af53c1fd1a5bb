// De Casteljau's algorithm and its directional derivative, one thread per sample.
#include "algorithms/locate.h"
#include "cuda/grid.h"

namespace bezier::BT_TARGET {

void launch_pullback(const CurveCall& call, Host& host);

template <class Algorithm, class S>
struct Evaluate {
  using V = typename S::Plain;
  using T = typename V::Real;
  // Small points pass through shared memory, so that a warp writes one contiguous range.
  static constexpr int kStaged = Algorithm::kStored;

  CurveCall call;
  Algorithm widest;

  int64_t bytes() const {
    return Algorithm::template RawControls<S>::bytes(widest.raw_size()) + widest.template evaluate_bytes<S>() +
           Algorithm::template Controls<S>::bytes(widest.controls_size()) + Buffer<S, kStaged>::bytes(call.size);
  }

  static BT_INLINE S number(T primal, const void* tangents, int64_t offset) {
    if constexpr (kIsPlain<S>) {
      return primal;
    } else {
      return {primal, tangents ? static_cast<const T*>(tangents)[offset] : T(0)};
    }
  }

  static BT_INLINE T result(V plain) { return plain[0]; }
  static BT_INLINE T result(Dual<V> dual) { return dual.tangent[0]; }

  BT_INLINE void compute(int64_t index, T* out, Arena arena) const {
    Sample sample(call, index);
    double time = time_at(call, sample.offset(call));
    Place place = locate(call, sample.curve, segment_at(call, time));
    if (place.first < 0) {
      for (int i = 0; i < call.size; ++i) out[i] = NAN;
      return;
    }
    // Interleaved arrays must be laid out alike in all threads, hence the sizes of the highest degree.
    Algorithm algorithm(widest.geometry, place.degree);
    typename Algorithm::template RawControls<S> raw(arena, widest.raw_size());
    typename Algorithm::template Controls<S> controls(arena, widest.controls_size());
    Buffer<S, kStaged> point(arena, call.size);
    repeat<Algorithm::kFixed>(algorithm.raw_size(), [&](int i) BT_INLINE_LAMBDA {
      int64_t offset = place.first * call.size + i;
      raw[i] = number(static_cast<const T*>(call.points)[offset], call.point_tangents, offset);
    });
    algorithm.enter(raw + 0, controls + 0);
    Blend<S> blend(number(T(time - place.segment), call.time_tangents, index));
    algorithm.evaluate(blend, controls + 0, point + 0, arena);
    for (int i = 0; i < algorithm.geometry.stored; ++i) out[i] = result(point[i]);
  }

  BT_INLINE void operator()(Block block) const {
    T* stage = reinterpret_cast<T*>(block.shared);
    for (int64_t first = block.index * block.threads; first < call.samples; first += block.blocks * block.threads) {
      int count = int(lesser(call.samples - first, int64_t(block.threads)));
      T* out = static_cast<T*>(call.out) + first * call.size;
      block.phase([&](int thread) BT_INLINE_LAMBDA {
        if (thread >= count) return;
        compute(first + thread, (kStaged ? stage : out) + int64_t(thread) * call.size, block.arena(thread));
      });
      if constexpr (kStaged > 0) {
        block.phase([&](int thread) BT_INLINE_LAMBDA {
          for (int i = thread; i < count * kStaged; i += block.threads) out[i] = stage[i];
        });
      }
    }
  }
};

template <class S, class Algorithm>
void evaluate_all(const CurveCall& call, Algorithm algorithm, Host& host) {
  Evaluate<Algorithm, S> kernel{call, algorithm};
  Grid grid(call.samples, kernel.bytes());
  grid.shared_bytes = grid.threads * Algorithm::kStored * sizeof(typename S::Plain);
  run_grid(kernel, grid, host);
}

void launch(const CurveCall& call, Host& host) {
  if (call.pass == Pass::kPullback) return launch_pullback(call, host);
  with_algorithm(call, [&]<class V>(auto algorithm, V) {
    if (call.pass == Pass::kValue) return evaluate_all<V>(call, algorithm, host);
    evaluate_all<Dual<V>>(call, algorithm, host);
  });
}

}  // namespace bezier::BT_TARGET
