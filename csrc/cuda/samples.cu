#include "algorithms/splines/output_map.h"
#include "cuda/sample_launchers.h"
#include "cuda/sort.h"
#include "launchers/dispatch.h"

namespace bezier::BT_TARGET {

// Pairs each sample with its key: see SampleOrder.
struct WriteKeys {
  Times times;
  Polygons polygons;
  int64_t pieces;
  Pairs pairs;

  BT_INLINE void operator()(int64_t index, Arena) const {
    Sample sample(times, index);
    int64_t key = polygons.curves * pieces;
    if (sample.curve >= 0 && sample.curve < polygons.curves) {
      key = sample.curve * pieces + (pieces > 1 ? SegmentTime<float>(times, polygons, sample).segment : 0);
    }
    pairs.keys[index] = key;
    pairs.values[index] = index;
  }
};

// Orders the samples of a pullback by curve and segment. A small spline counts as one piece, so its times need no
// order. That does not hold with many copies: a chunk then has few rows, and a sum for the whole spline in each chunk
// would take too much memory.
static SampleOrder order_samples(const SplineCall& call, const PolygonArrays* arrays, Host& host) {
  constexpr int64_t kSmall = 64, kFewCopies = 4;
  int64_t pieces = 1;
  for (int i = 0; i < call.group.count; ++i) {
    if (call.polygons.count * arrays[i].size > kSmall || call.group.copies > kFewCopies)
      pieces = call.polygons.segments;
  }
  SampleOrder order{.count = call.times.samples,
                    .per_curve = call.times.per_curve,
                    .pieces = pieces,
                    .key_count = call.polygons.curves * pieces};
  if (call.pass != Pass::kPullback || (!call.times.index && pieces == 1)) return order;
  Pairs pairs(order.count, host);
  for_each(WriteKeys{call.times, call.polygons, pieces, pairs}, order.count, 0, host);
  sort(pairs, order.count, order.key_count, host);
  order.keys = pairs.keys;
  order.samples = pairs.values;
  return order;
}

// One level of the tree that adds all tails of a run into its first tail. The sums of the level below lie `stride`
// chunks apart.
template <class T>
struct ReduceTails {
  static constexpr int kFanIn = 16;

  SegmentSums<T> sums;
  int64_t stride;

  BT_INLINE void operator()(int64_t item, Arena) const {
    const SampleOrder& order = sums.order;
    int64_t line = sums.copies * sums.width, chunk = quotient(item, line), position = chunk * sums.rows_each;
    int64_t key = order.key_at(position),
            place = chunk - quotient(order.lower_bound(key, 0, position), sums.rows_each) - 1;
    if (key == order.key_count || place < 0 || place % (kFanIn * stride)) return;
    T total = sums.tails[item];
    for (int i = 1; i < kFanIn; ++i) {
      position += stride * sums.rows_each;
      if (position < order.count && order.key_at(position) == key) total += sums.tails[item + i * stride * line];
    }
    sums.tails[item] = total;
  }
};

// Adds each run's head and first tail to the control points' gradients. Neighbouring segments share a control point, so
// the even and the odd ones take turns.
template <class T>
struct AddSegments {
  SegmentSums<T> sums;
  Polygons polygons;
  PolygonOrder places;
  T* gradients;
  int parity;

  BT_INLINE void operator()(int64_t item, Arena) const {
    const SampleOrder& order = sums.order;
    int64_t line = sums.copies * sums.width, key = quotient(item, line), entry = item - key * line;
    int64_t curve = quotient(key, order.pieces), piece = key - curve * order.pieces;
    int64_t points = order.pieces > 1 ? degree_of(polygons, piece) + 1 : polygons.count;
    if (piece % 2 != parity || entry >= points * places.size * sums.copies) return;
    int64_t begin = order.lower_bound(key, 0, order.count), tail = quotient(begin, sums.rows_each) + 1;
    auto holds = [&](int64_t position) { return position < order.count && order.key_at(position) == key; };
    if (!holds(begin)) return;
    T total = sums.heads[item] + (holds(tail * sums.rows_each) ? sums.tails[tail * line + entry] : 0);
    gradients[places.at(curve, 0, first_point(polygons, piece)) + entry] += total;
  }
};

template <class T>
static void add(const SplineCall& call, const SegmentSums<T>& sums, const PolygonArrays& arrays, Host& host) {
  const SampleOrder& order = sums.order;
  int64_t line = sums.copies * sums.width, chunks = divide_up(order.count, sums.rows_each);
  int64_t most_tails = lesser(divide_up(order.per_curve - 1, sums.rows_each), chunks - 1);
  for (int64_t stride = 1; stride < most_tails; stride *= ReduceTails<T>::kFanIn) {
    for_each(ReduceTails<T>{sums, stride}, chunks * line, 0, host);
  }
  for (int parity = 0; parity < lesser(order.pieces, int64_t(2)); ++parity) {
    AddSegments<T> body{sums, call.polygons, {call, arrays.size}, static_cast<T*>(arrays.aligned.derivatives), parity};
    for_each(body, order.key_count * line, 0, host);
  }
}

void add_segments(const SplineCall& call, const SegmentSums<float>& sums, const PolygonArrays& arrays, Host& host) {
  add(call, sums, arrays, host);
}
void add_segments(const SplineCall& call, const SegmentSums<double>& sums, const PolygonArrays& arrays, Host& host) {
  add(call, sums, arrays, host);
}

void run_samples(const SplineCall& call, const PolygonArrays* arrays, Host& host) {
  SampleOrder order = order_samples(call, arrays, host);
  for (int i = 0; i < call.group.count; ++i) {
    Scratch scratch(host);
    with_geometry(call.group.parts[i], [&]<class G>(G geometry) {
      if (RegisterLauncher<G>::serves(call)) return RegisterLauncher<G>::run(geometry, call, i, arrays[i], order, host);
      with_lanes(call.is_double, [&]<class V>(V) {
        with_series_order(
            call, [&]<int N>(Int<N>) { SampleLauncher<G, V, N>::run(geometry, call, i, arrays[i], order, host); });
      });
    });
  }
}

}  // namespace bezier::BT_TARGET
