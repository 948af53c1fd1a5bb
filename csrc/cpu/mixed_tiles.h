// Tiles whose samples each have their own control points.
#pragma once

#include "algorithms/locate.h"
#include "cpu/rows.h"

namespace bezier::BT_TARGET {

// Samples anywhere, which share only their degree. Lanes that are off repeat one that is on.
template <class V>
struct MixedTile {
  int degree;
  V t;
  Rows rows;      // the positions that the tile covers
  bool is_dense;  // whether lane l is on, and is sample rows.first + l, for all l below rows.count
  bool is_on[V::kWidth];
  int64_t samples[V::kWidth], firsts[V::kWidth];
};

// The samples at up to one vector's worth of positions, as one tile for each degree among them.
template <class V>
class MixedTiles {
 public:
  static constexpr int W = V::kWidth;

  // `order` lists the sample at each position, or is null.
  BT_OUTLINE MixedTiles(const CurveCall& __restrict call, const int64_t* order, Rows rows)
      : pending_((1u << rows.count) - 1) {
    int64_t curves[W], *samples = all_.samples;
    double times[W];
    BT_KEEP_LOOP  // which the compiler then vectorises
        for (int lane = 0; lane < W; ++lane) samples[lane] = rows.first + lesser(lane, rows.count - 1);
    for (int lane = 0; lane < W && order; ++lane) samples[lane] = order[samples[lane]];
    if (Sample first(call, rows.first); !call.index && rows.count == W && call.time_stride == 1 &&
                                        first.column + W <= call.times_per_curve) {  // all on one curve
      auto read = [&](const auto* from) BT_INLINE_LAMBDA {
        BT_KEEP_LOOP
        for (int lane = 0; lane < W; ++lane) curves[lane] = first.curve, times[lane] = from[first.offset(call) + lane];
      };
      call.times_are_double ? read(static_cast<const double*>(call.times))
                            : read(static_cast<const float*>(call.times));
    } else if (call.index || call.times_per_curve == 1) {
      int64_t stride = call.index ? call.time_stride : call.curve_stride;
      for (int lane = 0; lane < W; ++lane) curves[lane] = call.index ? call.index[samples[lane]] : samples[lane];
      for (int lane = 0; lane < W; ++lane) times[lane] = time_at(call, samples[lane] * stride);
    } else {
      Sample sample(call, rows.first);
      for (int lane = 0; lane < W; ++lane) {
        curves[lane] = sample.curve;
        times[lane] = time_at(call, sample.offset(call));
        if (lane + 1 < rows.count && ++sample.column == call.times_per_curve) sample.column = 0, ++sample.curve;
      }
    }

    int64_t segments[W];
    typename V::Real local[W];
    BT_KEEP_LOOP
    for (int lane = 0; lane < W; ++lane) {
      segments[lane] = segment_at(call, times[lane]);
      local[lane] = times[lane] - segments[lane];
      all_.firsts[lane] = curves[lane] * call.points_per_curve + segments[lane] * call.degree;
    }
    for (int lane = 0; lane < W; ++lane) all_.is_on[lane] = lane < rows.count;
    for (int lane = 0; lane < W && call.offsets; ++lane) {
      Place place = locate(call, curves[lane], segments[lane]);
      all_.firsts[lane] = place.first;
      degrees_[lane] = place.degree;
    }
    all_.t = load_vector(local);
    all_.degree = call.degree;
    all_.rows = rows;
    all_.is_dense = !order;
    has_one_degree_ = !call.offsets;
  }

  // The next tile, or null.
  BT_INLINE const MixedTile<V>* next() {
    if (pending_ == 0) return nullptr;
    if (!has_one_degree_) return next_degree();
    pending_ = 0;
    return &all_;
  }

 private:
  BT_OUTLINE const MixedTile<V>* next_degree() {
    int leader = __builtin_ctz(pending_);
    part_ = all_;
    part_.degree = degrees_[leader];
    part_.is_dense = false;
    for (int lane = 0; lane < W; ++lane) {
      part_.is_on[lane] = (pending_ >> lane & 1) && degrees_[lane] == part_.degree;
      if (part_.is_on[lane]) {
        pending_ &= ~(1u << lane);
      } else {
        part_.samples[lane] = all_.samples[leader];
        part_.firsts[lane] = all_.firsts[leader];
        part_.t.set(lane, all_.t[leader]);
      }
    }
    return &part_;
  }

  MixedTile<V> all_, part_;
  int degrees_[W];
  unsigned pending_;
  bool has_one_degree_;
};

}  // namespace bezier::BT_TARGET
