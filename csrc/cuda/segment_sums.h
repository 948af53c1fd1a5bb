// Sums the samples' gradients without atomics, as a segmented reduction. The samples are put in order of their
// segments, so that each segment is one run. Each block sums the runs in its chunk of samples as a tree, and further
// trees add up the chunks of each run.
#pragma once

#include "algorithms/splines/locate.h"
#include "cuda/staging_tile.h"
#include "launchers/splines.h"

namespace bezier::BT_TARGET {

// A sample's segment, its time within that, and the rate of this time.
template <class T>
struct SegmentTime {
  int64_t segment;
  T time, rate = 1;

  BT_INLINE SegmentTime(const Times& times, const Polygons& polygons, const Sample& sample) {
    // Most GPUs take 32 times as long over float64, which plain float32 times do not need.
    if (times.type == TimeType::kFloat && !times.knots && !polygons.is_closed && polygons.segments < 1 << 24) {
      float given = static_cast<const float*>(times.values)[sample.offset(times)];
      int whole = int(lesser(greater(0.0f, given), float(int(polygons.segments) - 1)));
      segment = whole;
      time = T(given) - T(whole);
      return;
    }
    Clock clock(times, polygons, sample.curve);
    double since = clock.since(times, sample.offset(times));
    SegmentInterval interval = clock.find(since);
    segment = interval.segment;
    time = T(since - interval.start);
    if (interval.length != 1) {
      time = T(interval.local(since));
      rate = T(1 / interval.length);
    }
  }
};

// A sample's key is curve * pieces + piece, where a piece is a segment or a whole curve. One whose index is out of
// range gets the key after all others.
struct SampleOrder {
  const int64_t *keys, *samples;  // null if the samples are in order as they stand
  int64_t count, per_curve, pieces, key_count;

  // Returns the most control points that one piece has.
  BT_INLINE int64_t points(const Polygons& polygons) const { return pieces > 1 ? polygons.degree + 1 : polygons.count; }

  BT_INLINE int64_t key_at(int64_t position) const { return keys ? keys[position] : quotient(position, per_curve); }

  // Returns the first position from `low` to `high` whose key is at least `key`.
  BT_INLINE int64_t lower_bound(int64_t key, int64_t low, int64_t high) const {
    if (!keys) return clamped(key * per_curve, low, high);
    return low + last_true(high - low + 1, [&](int64_t i) { return keys[low + i - 1] < key; });
  }
};

template <class T>
struct SegmentSums {
  SampleOrder order;
  int64_t copies, width;  // `width` counts the numbers in one piece's gradient.
  int rows_each;          // of a chunk
  // Both are (..., width, copies). A head is a run's sum in the chunk where it starts, and is indexed by its key. A
  // tail is the sum of a run that continues from the chunk before, and is indexed by its chunk.
  T *heads, *tails;

  // Sums one chunk into heads and tails. The threads' gradients start at entry `slot` of the staging tile.
  template <class V>
  BT_INLINE void add(Block block, const Chunk& chunk, const StagingTile<V>& stage, int64_t slot) const {
    auto run_start = [&](int item) {
      return order.lower_bound(order.key_at(chunk.position(item)), chunk.first, chunk.position(item));
    };
    block.phase([&](int thread) BT_INLINE_LAMBDA {
      if (thread < chunk.items()) stage.result(block, thread) = T(chunk.position(thread) - run_start(thread));
    });
    auto place_in_run = [&](int item) { return int(stage.result(block, item)[0]); };
    BT_KEEP_LOOP
    for (int stride = 1; stride < chunk.rows; stride *= 2) {
      block.phase([&](int thread) BT_INLINE_LAMBDA {
        int other = thread + stride * chunk.copies;
        if (other >= chunk.items() || place_in_run(thread) % (2 * stride) ||
            place_in_run(other) != place_in_run(thread) + stride)
          return;
        BT_KEEP_LOOP
        for (int64_t i = slot; i < slot + width; ++i) stage.of(block, thread)[i] += stage.of(block, other)[i];
      });
    }
    block.phase([&](int thread) BT_INLINE_LAMBDA {
      BT_KEEP_LOOP
      for (int64_t next = thread; next < chunk.items() * width; next += block.threads) {
        int64_t line = quotient(next, chunk.copies), row = quotient(line, width), column = line - row * width;
        int item = int(next - (line - row) * chunk.copies);
        if (place_in_run(item) > 0) continue;
        int64_t key = order.key_at(chunk.position(item));
        if (key == order.key_count) continue;
        bool continues = item < chunk.copies && chunk.first > 0 && order.key_at(chunk.first - 1) == key;
        T* out = continues ? tails + chunk.first / rows_each * copies * width : heads + key * copies * width;
        out[column * copies + chunk.copy(item)] = stage.of(block, item)[slot + column][0];
      }
    });
  }
};

// Adds the heads and tails to the gradients in all control points.
void add_segments(const SplineCall& call, const SegmentSums<float>& sums, const PolygonArrays& arrays, Host& host);
void add_segments(const SplineCall& call, const SegmentSums<double>& sums, const PolygonArrays& arrays, Host& host);

}  // namespace bezier::BT_TARGET
