// Tiles, of one vector each, whose samples share their control points.
#pragma once

#include "algorithms/locate.h"
#include "cpu/rows.h"
#include "math/twice.h"

namespace bezier::BT_TARGET {

// Consecutive samples that, as far as their times allow, lie in one segment.
template <class V>
class Run {
 public:
  using T = typename V::Real;
  static constexpr int W = V::kWidth;

  Place place;

  BT_INLINE Run(const CurveCall& call, int64_t first, int64_t end) : call_(call), next_(first) {
    Sample sample(call, first);
    curve_ = sample.curve;
    offset_ = sample.offset(call);
    end_ = call.index ? end : lesser(end, first - sample.column + call.times_per_curve);
    place = locate(call, curve_, call.segments > 1 ? segment_at(call, time_at(call, offset_)) : 0);
    start_ = place.segment;
    is_direct_ = call.times_are_double != V::kSingle && call.time_stride == 1 && place.segment < (1 << 24);
  }

  BT_INLINE int64_t position() const { return next_; }

  // Steps to the next tile, unless it leaves the segment or, at the start of the run, is mostly empty.
  BT_INLINE bool advance(bool is_first, Rows& rows, V& t, bool& is_inside) {
    int count = int(lesser(end_ - next_, int64_t(W)));
    if (count == 0 || (is_first && 2 * count <= W)) return false;
    if (!is_on_curve(count)) return false;
    t = times(offset_, count);
    is_inside = !leaves_segment(t);
    if (!is_inside) {
      bool is_before = place.segment > 0 && any(t < 0), is_after = place.segment + 1 < call_.segments && any(t >= 1);
      if (is_before || is_after) return false;
      is_inside = !any((t < 0) | (t > 1));
    }
    rows = {next_, count};
    move(count);
    return true;
  }

  // Steps over two full tiles, which start at `first`, if both lie inside the segment.
  BT_INLINE bool advance_twice(int64_t& first, Twice<V>& t) {
    if (end_ - next_ < 2 * W || !is_on_curve(2 * W)) return false;
    t = {times(offset_, W), times(offset_ + W * call_.time_stride, W)};
    if (leaves_segment(t.half[0]) || leaves_segment(t.half[1])) return false;
    first = next_;
    move(2 * W);
    return true;
  }

  BT_INLINE void move(int count) {
    next_ += count;
    offset_ += count * call_.time_stride;
  }

 private:
  static BT_INLINE bool leaves_segment(V t) { return any((t < 0) | (t >= 1)); }

  BT_INLINE bool is_on_curve(int count) const {
    if (!call_.index) return true;
    int64_t differs = 0;
    for (int lane = 0; lane < count; ++lane) differs |= call_.index[next_ + lane] ^ curve_;
    return !differs;
  }

  BT_INLINE V times(int64_t offset, int count) const {
    if (is_direct_ && count == W) return load_vector(static_cast<const T*>(call_.times) + offset) - start_;
    T times[W];
    if (call_.times_are_double && call_.time_stride == 1 && count == W) {
      const double* from = static_cast<const double*>(call_.times) + offset;
      BT_KEEP_LOOP
      for (int lane = 0; lane < W; ++lane) times[lane] = T(from[lane] - place.segment);
    } else {
      for (int lane = 0; lane < W; ++lane) {
        times[lane] = T(time_at(call_, offset + lesser(lane, count - 1) * call_.time_stride) - place.segment);
      }
    }
    return load_vector(times);
  }

  const CurveCall& call_;
  int64_t next_, end_, curve_, offset_;
  bool is_direct_;
  V start_;
};

}  // namespace bezier::BT_TARGET
