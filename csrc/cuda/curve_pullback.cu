// Gradients without atomics. Samples are sorted by segment, each block sums the runs in its chunk of them as a
// tree, and a last kernel adds up each segment's sums in order.
#include "algorithms/locate.h"
#include "cuda/rows.h"
#include "cuda/sort.h"

namespace bezier::BT_TARGET {

// A sample's key is curve * segments + segment. Malformed samples get the one after all others.
BT_INLINE int64_t key_count(const CurveCall& call) { return call.curves * call.segments; }

struct WriteKeys {
  CurveCall call;
  Pairs pairs;

  BT_INLINE void operator()(int64_t index, Arena) const {
    Sample sample(call, index);
    Place place = locate(call, sample.curve, segment_at(call, time_at(call, sample.offset(call))));
    pairs.keys[index] = place.first < 0 ? key_count(call) : sample.curve * call.segments + place.segment;
    pairs.values[index] = index;
  }
};

template <class T>
struct Sums {
  CurveCall call;
  Pairs order;    // null if the samples are in order as they stand
  int64_t width;  // numbers in the gradient of one segment
  int chunk;
  T *heads, *tails;  // by key, from the chunk where its run starts; by chunk, for a run that continues into it

  BT_INLINE int64_t key_at(int64_t position) const {
    return order.keys ? order.keys[position] : quotient(position, call.times_per_curve);
  }

  // The first position from `low` to `high` whose key is at least `key`.
  BT_INLINE int64_t lower_bound(int64_t key, int64_t low, int64_t high) const {
    if (!order.keys) return lesser(greater(key * call.times_per_curve, low), high);
    while (low < high) {
      int64_t middle = (low + high) / 2;
      if (order.keys[middle] < key) {
        low = middle + 1;
      } else {
        high = middle;
      }
    }
    return low;
  }
};

template <class Algorithm, class V>
struct SumChunks {
  using T = typename V::Real;

  Sums<T> sums;
  Algorithm widest;
  T* spilled;  // the threads' gradients, if they do not fit in shared memory

  int64_t bytes() const {
    return Algorithm::template RawControls<V>::bytes(widest.raw_size()) + widest.template pull_back_bytes<V>() +
           2 * Algorithm::template Controls<V>::bytes(widest.controls_size()) +
           Buffer<V, Algorithm::kStored>::bytes(sums.call.size);
  }

  BT_INLINE void compute(int64_t position, Span<T> out, Arena arena) const {
    const CurveCall& call = sums.call;
    int64_t index = sums.order.values ? sums.order.values[position] : position;
    Sample sample(call, index);
    double time = time_at(call, sample.offset(call));
    Place place = locate(call, sample.curve, segment_at(call, time));
    Algorithm algorithm(widest.geometry, place.degree);
    for (int64_t i = place.first < 0 ? 0 : algorithm.raw_size(); i < sums.width; ++i) out[i] = 0;
    if (place.first < 0) return;

    typename Algorithm::template RawControls<V> raw(arena, widest.raw_size());
    typename Algorithm::template Controls<V> controls(arena, widest.controls_size());
    typename Algorithm::template Controls<V> gradients(arena, widest.controls_size());
    Buffer<V, Algorithm::kStored> cotangent(arena, call.size);
    const T* points = static_cast<const T*>(call.points) + place.first * call.size;
    repeat<Algorithm::kFixed>(algorithm.raw_size(), [&](int i) BT_INLINE_LAMBDA { raw[i] = points[i]; });
    Rows{index}.load(static_cast<const T*>(call.cotangents), algorithm.geometry.stored, cotangent + 0);
    algorithm.enter(raw + 0, controls + 0);
    algorithm.pull_back(Blend<V>(V(time - place.segment)), controls + 0, cotangent + 0, gradients + 0, arena);
    algorithm.enter_adjoint(raw + 0, controls + 0, gradients + 0);
    repeat<Algorithm::kFixed>(algorithm.raw_size(), [&](int i) BT_INLINE_LAMBDA { out[i] = raw[i][0]; });
  }

  BT_INLINE void operator()(Block block) const {
    int threads = block.threads;
    int* run_starts = reinterpret_cast<int*>(block.shared);
    T* tile =
        spilled ? spilled + block.index * threads * sums.width : reinterpret_cast<T*>(run_starts + Grid::kMaxThreads);
    for (int64_t first = block.index * threads; first < sums.call.samples; first += block.blocks * threads) {
      int count = int(lesser(sums.call.samples - first, int64_t(threads)));
      block.phase([&](int thread) BT_INLINE_LAMBDA {
        if (thread >= count) return;
        run_starts[thread] = int(sums.lower_bound(sums.key_at(first + thread), first, first + thread) - first);
        compute(first + thread, Span<T>{tile + thread, threads}, block.arena(thread));
      });
      for (int stride = 1; stride < count; stride *= 2) {
        block.phase([&](int thread) BT_INLINE_LAMBDA {
          if (thread + stride >= count || run_starts[thread + stride] != run_starts[thread]) return;
          if ((thread - run_starts[thread]) % (2 * stride) != 0) return;
          for (int64_t i = 0; i < sums.width; ++i) tile[i * threads + thread] += tile[i * threads + thread + stride];
        });
      }
      block.phase([&](int thread) BT_INLINE_LAMBDA {
        if (thread >= count || run_starts[thread] != thread) return;
        int64_t key = sums.key_at(first + thread);
        if (key == key_count(sums.call)) return;
        bool continues = thread == 0 && first > 0 && sums.key_at(first - 1) == key;
        T* out = continues ? sums.tails + first / threads * sums.width : sums.heads + key * sums.width;
        for (int64_t i = 0; i < sums.width; ++i) out[i] = tile[i * threads + thread];
      });
    }
  }
};

// Neighbouring segments share a control point, so even and odd ones take turns.
template <class T>
struct AddSegments {
  Sums<T> sums;
  int parity;

  BT_INLINE void operator()(int64_t item, Arena) const {
    const CurveCall& call = sums.call;
    int64_t key = item / sums.width, column = item % sums.width;
    Place place = locate(call, key / call.segments, key % call.segments);
    if (place.first < 0 || place.segment % 2 != parity || column >= int64_t(place.degree + 1) * call.size) return;
    int64_t begin = sums.lower_bound(key, 0, call.samples), end = sums.lower_bound(key + 1, begin, call.samples);
    if (begin == end) return;
    T total = sums.heads[item];
    for (int64_t chunk = begin / sums.chunk + 1; chunk * sums.chunk < end; ++chunk) {
      total += sums.tails[chunk * sums.width + column];
    }
    static_cast<T*>(call.out)[place.first * call.size + column] += total;
  }
};

void launch_pullback(const CurveCall& call, Host& host) {
  Pairs order;
  if (call.index || call.segments > 1) {
    Pairs pairs(call.samples, host);
    for_each(WriteKeys{call, pairs}, call.samples, 0, host);
    order = sorted(pairs, call.samples, key_count(call), host);
  }
  with_algorithm(call, [&]<class Algorithm, class V>(Algorithm algorithm, V) {
    using T = typename V::Real;
    constexpr int64_t kSharedLimit = 47 << 10;
    int64_t width = algorithm.raw_size();
    auto allocate = [&](int64_t rows) { return static_cast<T*>(host.allocate(rows * width * sizeof(T))); };
    SumChunks<Algorithm, V> kernel{{call, order, width, 0, nullptr, nullptr}, algorithm, nullptr};
    Grid grid(call.samples, kernel.bytes());
    int64_t tile_bytes = grid.threads * width * sizeof(T);
    grid.shared_bytes = Grid::kMaxThreads * sizeof(int) + (tile_bytes > kSharedLimit ? 0 : tile_bytes);
    if (tile_bytes > kSharedLimit) kernel.spilled = allocate(grid.blocks * grid.threads);
    kernel.sums.chunk = grid.threads;
    kernel.sums.heads = allocate(key_count(call));
    kernel.sums.tails = allocate(divide_up(call.samples, grid.threads));
    run_grid(kernel, grid, host);
    for (int parity = 0; parity < lesser(call.segments, int64_t(2)); ++parity) {
      for_each(AddSegments<T>{kernel.sums, parity}, key_count(call) * width, 0, host);
    }
  });
}

}  // namespace bezier::BT_TARGET
