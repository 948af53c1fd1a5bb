// Reads a fit's data with one piece in each lane. A piece is a segment's samples, or a share of them if they are many.
#pragma once

#include "algorithms/fit_state.h"
#include "launchers/rows.h"

namespace bezier::BT_TARGET {

class FitPieces {
 public:
  using V = Lanes<double>;
  static constexpr int W = V::kWidth;

  // The pieces of a kind are numbered by segment, then by split, then by problem. On a grid, neighbouring threads
  // take neighbouring copies or, if there are none, a segment's samples in turn.
  BT_DEVICE FitPieces(const LinearizeCall& call, const SegmentKind& kind, const Rows& items)
      : call_(call), count_(items.count) {
    for (int lane = 0; lane < W; ++lane) {
      int64_t item = items.first + lesser(lane, items.count - 1),
              place = quotient(item, call.state.active * call.splits);
      item -= place * call.state.active * call.splits;
      int64_t split = quotient(item, call.state.active), active = item - split * call.state.active;
      if (kIsCuda && call.copies == 1) active = quotient(item, call.splits), split = item - active * call.splits;
      FitPlace own(call.state, active);
      trials_[lane] = own.trial;
      segments_[lane] = call.layout.by_kind[kind.first + place];
      pieces_[lane] = (active * call.layout.segments + segments_[lane]) * call.splits + split;
      is_first_.set(lane, split == 0);
      curves_[lane] = quotient(own.problem, call.copies);
      copies_[lane] = own.problem - curves_[lane] * call.copies;
      const int64_t* bounds = call.starts + curves_[lane] * call.layout.segments + segments_[lane];
      int64_t begin = clamped(bounds[0], 0, call.samples), end = clamped(bounds[1], begin, call.samples);
      int64_t share = quotient(end - begin + call.splits - 1 - (kIsCuda ? split : 0), call.splits);
      begins_[lane] = lesser(begin + split * (kIsCuda ? 1 : share), end);
      counts_[lane] = lesser(share, end - begins_[lane]);
    }
  }

  // Loads one point of the segment's window.
  BT_INLINE void load_point(int place, auto size, auto to) const {
    const FitLayout& layout = call_.layout;
    int64_t offsets[W];
    for (int lane = 0; lane < W; ++lane) {
      offsets[lane] =
          (trials_[lane] * layout.unknowns + layout.windows[layout.window_starts[segments_[lane]] + place]) * size;
    }
    for (int i = 0; i < size; ++i) to[i] = gather([&](int lane) { return call_.state.points[offsets[lane] + i]; });
  }

  // Returns the ratio of the segment's duration to that of the one before.
  BT_INLINE V stretch() const {
    return gather([&](int lane) {
      const double* lengths = call_.lengths + curves_[lane] * call_.layout.segments;
      return lengths[segments_[lane]] / lengths[before(lane)];
    });
  }

  BT_INLINE V degree_before() const {
    const int64_t* starts = call_.layout.window_starts;
    return gather([&](int lane) { return double(starts[before(lane) + 1] - starts[before(lane)] - 1); });
  }

  // Returns one of the segment's penalties in its first piece, and 0 in the others.
  BT_INLINE V penalty(int column) const {
    auto read = [&](int lane) {
      return call_.penalties[(curves_[lane] * call_.layout.segments + segments_[lane]) * kPenalties + column];
    };
    return select(is_first_ > 0, gather(read), V(0));
  }

  // Calls body(t, weight, load_target) for each sample, with t from 0 to 1 over the segment. In a lane that has run
  // out the weight is 0, and load_target(size, fallback, to) gives the fallback.
  BT_INLINE void for_each_sample(auto body) const {
    int64_t most = 0, step = kIsCuda ? call_.splits : 1;
    for (int lane = 0; lane < W; ++lane) most = greater(most, counts_[lane]);
    V counts = gather([&](int lane) { return double(counts_[lane]); });
    V starts = gather([&](int lane) { return double(segments_[lane]); });
    for (int64_t i = 0; i < most; ++i) {
      int64_t samples[W];
      for (int lane = 0; lane < W; ++lane) samples[lane] = i < counts_[lane] ? begins_[lane] + i * step : 0;
      auto is_sample = V(i) < counts;
      V t = select(is_sample, gather([&](int lane) { return call_.times[samples[lane]]; }) - starts, V(0));
      V weight = select(is_sample, gather([&](int lane) { return call_.weights[samples[lane]]; }), V(0));
      body(t, weight, [&](auto size, auto fallback, auto to) BT_INLINE_LAMBDA {
        for (int axis = 0; axis < size; ++axis) {
          auto read = [&](int lane) {
            return call_.targets[(samples[lane] * call_.copies + copies_[lane]) * size + axis];
          };
          to[axis] = select(is_sample, gather(read), fallback[axis]);
        }
      });
    }
  }

  // Stores each piece's numbers in an array (active, segments, splits, width).
  BT_INLINE void store(double* array, int64_t width, auto from) const {
    double* rows[W];
    for (int lane = 0; lane < W; ++lane) rows[lane] = lane < count_ ? array + pieces_[lane] * width : nullptr;
    scatter_rows<false>(rows, width, from);
  }

  // Stores each piece's equations in the state. That needs pieces that are whole segments.
  BT_INLINE void store_block(auto from) const {
    const FitLayout& layout = call_.layout;
    double* rows[W];
    for (int lane = 0; lane < W; ++lane) {
      int64_t block = trials_[lane] * layout.segments + segments_[lane];
      rows[lane] = lane < count_ ? call_.state.blocks + block * layout.block_size : nullptr;
    }
    scatter_rows<false>(rows, layout.block_size, from);
  }

 private:
  static BT_INLINE V gather(auto read) {
    V result = 0;
    BT_UNROLL
    for (int lane = 0; lane < W; ++lane) result.set(lane, read(lane));
    return result;
  }

  BT_INLINE int64_t before(int lane) const {
    return (segments_[lane] > 0 ? segments_[lane] : call_.layout.segments) - 1;
  }

  const LinearizeCall& call_;
  int count_;
  int64_t trials_[W], segments_[W], pieces_[W], curves_[W], copies_[W], begins_[W], counts_[W];
  V is_first_ = 0;
};

}  // namespace bezier::BT_TARGET
