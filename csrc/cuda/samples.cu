#include "algorithms/exchange.h"
#include "cuda/segment_sums.h"
#include "cuda/sort.h"

namespace bezier::BT_TARGET {

struct WriteKeys {
  Times times;
  Polygons polygons;
  Pairs pairs;

  BT_INLINE void operator()(int64_t index, Arena) const {
    Sample sample(times, index);
    int64_t key = polygons.curves * polygons.segments;
    if (sample.curve >= 0 && sample.curve < polygons.curves) {
      Clock clock(times, polygons, sample.curve);
      key = sample.curve * polygons.segments + clock.find(clock.since(times, sample.offset(times))).segment;
    }
    pairs.keys[index] = key;
    pairs.values[index] = index;
  }
};

static SampleOrder order_by_segment(const SplineCall& call, Host& host) {
  SampleOrder order{nullptr, nullptr, call.times.samples, call.times.per_curve,
                    call.polygons.curves * call.polygons.segments};
  if (call.pass != Pass::kPullback || (!call.times.index && call.polygons.segments == 1)) return order;
  Pairs pairs(order.count, host);
  for_each(WriteKeys{call.times, call.polygons, pairs}, order.count, 0, host);
  pairs = sorted(pairs, order.count, order.key_count, host);
  order.keys = pairs.keys, order.samples = pairs.values;
  return order;
}

// Neighbouring segments share a control point, so even and odd ones take turns.
template <class T>
struct AddSegments {
  SegmentSums<T> sums;
  Polygons polygons;
  T* gradients;
  int size, parity;

  BT_INLINE void operator()(int64_t item, Arena) const {
    int64_t line = sums.copies * sums.width, key = item / line, copy = item % line / sums.width,
            column = item % sums.width;
    int64_t curve = key / polygons.segments, segment = key % polygons.segments;
    if (segment % 2 != parity || column >= int64_t(degree_of(polygons, segment) + 1) * size) return;
    int64_t begin = sums.order.lower_bound(key, 0, sums.order.count),
            end = sums.order.lower_bound(key + 1, begin, sums.order.count);
    if (begin == end) return;
    T total = sums.heads[item];
    for (int64_t chunk = begin / sums.rows_each + 1; chunk * sums.rows_each < end; ++chunk)
      total += sums.tails[chunk * line + item % line];
    gradients[((curve * sums.copies + copy) * polygons.count + first_point(polygons, segment)) * size + column] +=
        total;
  }
};

template <class T>
static void add(const SplineCall& call, const SegmentSums<T>& sums, const PolygonArrays& arrays, Host& host) {
  for (int parity = 0; parity < lesser(call.polygons.segments, int64_t(2)); ++parity) {
    AddSegments<T> body{sums, call.polygons, static_cast<T*>(arrays.chained.changes), arrays.size, parity};
    for_each(body, sums.order.key_count * sums.copies * sums.width, 0, host);
  }
}

void add_segments(const SplineCall& call, const SegmentSums<float>& sums, const PolygonArrays& arrays, Host& host) {
  add(call, sums, arrays, host);
}
void add_segments(const SplineCall& call, const SegmentSums<double>& sums, const PolygonArrays& arrays, Host& host) {
  add(call, sums, arrays, host);
}

void run_samples(const SplineCall& call, const PolygonArrays* arrays, Host& host) {
  constexpr decltype(&run_part<0>) kByOrder[] = {run_part<0>, run_part<1>, run_part<2>, run_part<3>};
  SampleOrder order = order_by_segment(call, host);
  for (int i = 0; i < call.group.count; ++i) {
    Scratch scratch(host);
    kByOrder[Request(call).series_order()](call, i, arrays[i], order, host);
  }
}

}  // namespace bezier::BT_TARGET
