// Cuts a run of samples into tiles of one vector each.
#pragma once

#include "algorithms/locate.h"
#include "algorithms/shape_gram.h"
#include "cpu/transpose.h"
#include "math/twice.h"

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

// Hands the positions from begin to end to worker.shared(run), which takes as many tiles of one segment as it
// can, and otherwise to worker.mixed(tile).
template <class V, class Worker>
void walk(const CurveCall& call, const int64_t* order, int64_t begin, int64_t end, const Worker& worker) {
  bool has_runs = !order && (call.index || 2 * call.times_per_curve > V::kWidth);
  for (int64_t position = begin, misses = 0; position < end;) {
    // Where no run has turned up for a while, as with unsorted times, the search for one is mostly skipped.
    int64_t reached = has_runs && (misses < 4 || misses % 8 == 0) ? worker.shared(position, end) : position;
    misses = reached == position ? misses + 1 : 0;
    if (reached == position) {
      Rows rows{position, int(lesser(end - position, int64_t(V::kWidth)))};
      MixedTiles<V> tiles(call, order, rows);
      while (const MixedTile<V>* tile = tiles.next()) worker.mixed(*tile);
      reached += rows.count;
    }
    position = reached;
  }
}

// How many samples make a block: enough to outweigh starting a thread, and whole curves where they fit.
inline int64_t block_size(const CurveCall& call, int64_t at_least) {
  int64_t cost = int64_t(call.size) * (call.degree * (call.degree + 1) / 2 + 1);
  int64_t size = greater(greater(at_least, 100000 / cost), divide_up(call.samples, 256));
  int64_t unit = !call.index && call.times_per_curve <= size ? call.times_per_curve : 1;
  if (unit < 16) unit *= 16;
  return divide_up(greater(size, int64_t(1)), unit) * unit;
}

// What both workers do with a tile's control points.
template <class Algorithm, class V>
struct TileWorker {
  using T = typename V::Real;
  static constexpr int W = V::kWidth;

  const CurveCall& call;
  Algorithm widest;  // for the highest degree
  Arena arena;

  static constexpr bool kHasGram = requires { decltype(Algorithm::geometry)::kColumns; };

  static int64_t gram_bytes(const Algorithm& algorithm) {
    if constexpr (kHasGram)
      return ShapeGram<decltype(Algorithm::geometry)::kColumns, V>::bytes(algorithm.geometry, algorithm.degree);
    return 0;
  }

  // Calls use(gram), and returns true, where runs are long enough to pay for the Gram matrix.
  BT_INLINE bool with_gram(const Algorithm& algorithm, const V* controls, Arena rest, auto use) const {
    if constexpr (kHasGram) {
      using Gram = ShapeGram<decltype(Algorithm::geometry)::kColumns, V>;
      if (call.samples >= 2 * W * call.curves * call.segments && Gram::pays(algorithm.geometry, algorithm.degree)) {
        use(Gram(algorithm.geometry, algorithm.degree, controls, rest));
        return true;
      }
    }
    return false;
  }

  static BT_INLINE void broadcast(const Algorithm& algorithm, const void* array, int64_t first, V* raw) {
    const T* from = static_cast<const T*>(array) + first * algorithm.geometry.stored;
    repeat<Algorithm::kFixed>(algorithm.raw_size(), [&](int i) BT_INLINE_LAMBDA { raw[i] = from[i]; });
  }

  static BT_INLINE void gather(const void* array, const int64_t* rows, int64_t row_size, int64_t count, V* to) {
    int64_t offsets[W];
    for (int lane = 0; lane < W; ++lane) offsets[lane] = rows[lane] * row_size;
    gather_rows(static_cast<const T*>(array), offsets, count, to);
  }

  // Projects and aligns the control points, and returns how many terms of the series they need.
  template <class S>
  static BT_OUTLINE int prepare(const Algorithm algorithm, S* raw, S* controls, bool differentiated) {
    algorithm.enter(raw, controls);
    if constexpr (!decltype(Algorithm::geometry)::kHasSeries) return 0;
    T widest = reduce(algorithm.align(controls), [](V a, V b) { return max(a, b); });
    return Blend<S>::terms_for(widest, differentiated);
  }

  // Where all lanes hold one curve, its control points can take a lane each, and be converted all at once.
  static constexpr bool kPacks = Algorithm::kFixed && W > kStatic<decltype(Algorithm::degree)>;

  // Lane i of the result is that of entry(i), for each control point i.
  static BT_INLINE V pack(const Algorithm& algorithm, auto entry) {
    V lanes = 0, packed = entry(0);
    repeat<true>(W, [&](int lane) BT_INLINE_LAMBDA { lanes.set(lane, T(lane)); });
    repeat<true>(algorithm.degree, [&](int i) BT_INLINE_LAMBDA { packed = select(lanes > i, entry(i + 1), packed); });
    return packed;
  }

  // As `prepare`, for lanes that all hold one curve.
  static BT_INLINE int prepare_shared(const Algorithm& algorithm, V* raw, V* controls, bool differentiated) {
    if constexpr (kPacks) {
      constexpr int N = Algorithm::kStored, D = Algorithm::kSize;
      auto packed = Vector<V, N>::of(
          [&](int j) BT_INLINE_LAMBDA { return pack(algorithm, [&](int i) { return raw[i * N + j]; }); });
      V points[D];
      algorithm.geometry.enter(packed.at + 0, points + 0);
      repeat<true>(algorithm.controls_size(), [&](int i) BT_INLINE_LAMBDA { controls[i] = points[i % D][i / D]; });
      return Blend<V>::terms_for(algorithm.align(controls)[0], differentiated);
    }
    return prepare(algorithm, raw, controls, differentiated);
  }

  static BT_INLINE bool is_inside(V t) { return !any((t < 0) | (t > 1)); }
};

}  // namespace bezier::BT_TARGET
