// Arranges one block of samples in tiles, moves their data, and has each part's worker compute them.
//
// A long run of samples in one segment fills its own tiles. Short runs of equal length get a lane each. The samples
// that are in no run get a lane each too, with their own control points.
#pragma once

#include "cpu/splines/part_worker.h"
#include "cpu/splines/run_finder.h"

namespace bezier::BT_TARGET {

template <class V>
class SampleScheduler {
 public:
  using T = typename V::Real;
  using Run = typename RunFinder<T>::Run;
  static constexpr int W = V::kWidth;

  GradientTarget<T> gradient_targets[Group::kMaxParts];

  static int64_t bytes(const SplineCall& call, const WorkerFactory<V>* factories) {
    int fields = SampleRequest(call).fields;
    int64_t sum = divide_up(sizeof(SampleScheduler), 64) * 64 +
                  Arena::bytes<V>(int64_t(Cells<V>::tiles_for(call.group, fields)) * call.group.cell * fields);
    for (int i = 0; i < call.group.count; ++i) sum += factories[i].bytes;
    return sum;
  }

  // The scheduler must be constructed at the front of the arena, and takes its buffers and workers from the rest.
  SampleScheduler(const SplineCall& call, const PolygonArrays* arrays, const WorkerFactory<V>* factories, Arena arena)
      : call_(call),
        request_(call),
        cells_(call.group),
        at_once_(Cells<V>::tiles_for(call.group, request_.fields)),
        isolated_at_once_(lesser(at_once_, LaneSegments<V>::most_tiles(call))),
        finder_(has_copy_lanes_ ? 1 : W / 2 + 1) {
    arena.next += divide_up(sizeof(SampleScheduler), 64) * 64;
    spacing_ = int64_t(at_once_) * call.group.cell;
    fields_ = arena.take<V>(spacing_ * request_.fields);
    for (int i = 0; i < call.group.count; ++i)
      workers_[i] = factories[i].make(call, call.group.parts[i], arrays[i], arena);
  }

  // Computes the samples at the positions from `begin` to `end`, for a range of the group's copies. `order` lists the
  // sample at each position, or is null.
  void run_block(const int64_t* order, int64_t begin, int64_t end, int64_t first_copy, int64_t end_copy) {
    first_copy_ = first_copy;
    end_copy_ = end_copy;
    int64_t per_curve = call_.times.index ? 0 : call_.times.per_curve, size = RunFinder<T>::kSize;
    // The run finder takes whole curves where it can, and if possible a multiple of W of them.
    if (per_curve > 0 && per_curve < size) size -= size % (per_curve * (per_curve * W <= size ? W : 1));
    for (; begin < end; begin += size) {
      finder_.find(call_, order, begin, int(lesser(size, end - begin)));
      for (const Run *run = finder_.runs, *last = run + finder_.run_count; run < last;) {
        if (last - run >= W && fit_one_per_lane(run)) {
          run_one_per_lane(run);
          run += W;
        } else {
          run_in_own_tiles(*run++);
        }
      }
      if (call_.polygons.starts) {
        run_isolated_by_degree();
      } else {
        run_isolated(call_.polygons.degree, 0, finder_.isolated.count);
      }
    }
  }

 private:
  BT_INLINE int64_t first_control(int64_t curve, int64_t copy, int64_t point) const {
    return (curve * call_.group.copies + copy) * call_.polygons.count + point;
  }

  // Computes one run. All its tiles share their control points.
  void run_in_own_tiles(const Run& run) {
    segments_.degree = degree_of(call_.polygons, run.segment);
    segments_.count = 1;
    segments_.samples = run.count;
    for (V& rate : rates_) rate = run.rate;
    int step = has_copy_lanes_ ? at_once_ : at_once_ * W;
    for (int64_t copy = first_copy_; copy < end_copy_; copy += has_copy_lanes_ ? W : 1) {
      segments_.lanes = has_copy_lanes_ ? int(lesser(end_copy_ - copy, int64_t(W))) : 0;
      for (int lane = 0; lane < (has_copy_lanes_ ? W : 1); ++lane) {
        int64_t own = copy + lesser(lane, greater(segments_.lanes - 1, 0));
        segments_.firsts[lane] = first_control(run.curve, own, first_point(call_.polygons, run.segment));
      }
      start();
      for (int begin = 0; begin < run.count; begin += step) {
        TileBatch batch{.rows = run.samples ? run.samples + begin : nullptr,
                        .first = run.first + begin,
                        .count = lesser(step, run.count - begin),
                        .copy = copy,
                        .copy_lanes = segments_.lanes};
        set_times(batch, run.times + begin);
        run_batch(batch);
      }
      finish();
    }
  }

  // Returns whether the next W runs are short and alike. If each of them gets a lane, they share their set-up and leave
  // no lane idle.
  BT_INLINE bool fit_one_per_lane(const Run* runs) const {
    const Group& group = call_.group;
    if (runs->count > 6 * W || group.cell > 16 || group.cell != group.point_size) return false;
    for (const Run* run = runs; run < runs + W; ++run) {
      if (run->samples || run->count != runs->count) return false;
      if (degree_of(call_.polygons, run->segment) != degree_of(call_.polygons, runs->segment)) return false;
    }
    return true;
  }

  void run_one_per_lane(const Run* runs) {
    int64_t starts[W], offsets[W];
    T rates[W];
    for (int lane = 0; lane < W; ++lane) {
      segments_.firsts[lane] = first_control(runs[lane].curve, 0, first_point(call_.polygons, runs[lane].segment));
      starts[lane] = runs[lane].first;
      offsets[lane] = runs[lane].times - runs->times;
      rates[lane] = runs[lane].rate;
    }
    segments_.degree = degree_of(call_.polygons, runs->segment);
    segments_.count = 1;
    segments_.lanes = W;
    segments_.samples = 0;
    for (V& rate : rates_) rate = load_vector(rates);
    start();
    for (int begin = 0; begin < runs->count; begin += at_once_) {
      TileBatch batch{
          .first = begin, .count = lesser(at_once_, runs->count - begin), .copy_lanes = W, .starts = starts};
      gather_rows(runs->times + begin, offsets, batch.count, times_);
      run_batch(batch);
    }
    finish();
  }

  // All lanes of a tile must have one degree, so the isolated samples are first grouped by their degrees.
  void run_isolated_by_degree() {
    auto& isolated = finder_.isolated;
    for (int begin = 0, end; begin < isolated.count; begin = end) {
      int degree = degree_of(call_.polygons, isolated.segments[begin]);
      end = begin;
      for (int i = begin; i < isolated.count; ++i) {
        if (degree_of(call_.polygons, isolated.segments[i]) == degree) isolated.swap(i, end++);
      }
      run_isolated(degree, begin, end);
    }
  }

  // Fills tiles with these isolated samples, each lane with its own control points.
  void run_isolated(int degree, int begin, int end) {
    const auto& isolated = finder_.isolated;
    const Polygons polygons = call_.polygons;
    const int64_t per_curve = first_control(1, 0, 0), skipped = first_control(0, first_copy_, 0);
    for (int lanes; begin < end; begin += lanes) {
      lanes = lesser(isolated_at_once_ * W, end - begin);
      int count = int(divide_up(lanes, W));
      int64_t* firsts = segments_.firsts;
      const int64_t* samples = isolated.samples + begin;
      int64_t gaps = 0;
      for (int i = 0; i < lanes; ++i) {
        firsts[i] =
            isolated.curves[begin + i] * per_curve + skipped + first_point(polygons, isolated.segments[begin + i]);
        gaps |= samples[i] - samples[0] - i;
      }
      for (int i = lanes; i < count * W; ++i) firsts[i] = firsts[lanes - 1];
      for (int tile = 0; tile < count; ++tile)
        rates_[tile] = load_padded(isolated.rates + begin + tile * W, lanes - tile * W);
      segments_.degree = degree;
      segments_.count = count;
      segments_.lanes = lanes;
      segments_.samples = 0;
      for (int64_t copy = first_copy_; copy < end_copy_; ++copy) {
        for (int i = 0; i < count * W && copy > first_copy_; ++i) firsts[i] += polygons.count;
        start();
        TileBatch batch{.rows = gaps ? samples : nullptr, .first = samples[0], .count = lanes, .copy = copy};
        set_times(batch, isolated.times + begin);
        run_batch(batch);
        finish();
      }
    }
  }

  // Loads `count` numbers. The lanes beyond those repeat the first.
  static BT_INLINE V load_padded(const T* from, int count) {
    return count >= W ? load_vector(from) : select(Cells<V>::is_below(count), load_first(from, count), V(*from));
  }

  BT_INLINE void start() {
    for (int i = 0; i < call_.group.count; ++i) workers_[i]->start(segments_);
  }

  BT_INLINE void finish() {
    for (int i = 0; i < call_.group.count && call_.pass == Pass::kPullback; ++i)
      workers_[i]->finish(segments_, gradient_targets[i]);
  }

  BT_INLINE void set_times(const TileBatch& batch, const T* times) {
    const int tiles = cells_.tiles(batch);
    // Unrolled, this loop would prepare the masks of all tiles, though only the last tile needs one.
    BT_KEEP_LOOP
    for (int tile = 0; tile < tiles; ++tile) {
      times_[tile] = batch.copy_lanes ? V(times[tile]) : load_padded(times + tile * W, batch.count - tile * W);
    }
  }

  // Loads a batch's inputs, lets each part's worker compute it, and stores its outputs.
  void run_batch(const TileBatch& batch) {
    const Group& group = call_.group;
    int count = cells_.tiles(batch), last = cells_.lanes(batch, count - 1);
    V seeds[Cells<V>::kMaxTiles], results[Cells<V>::kMaxTiles], lowest = 0, highest = 0;
    for (int tile = 0; tile < count; ++tile) {
      lowest = min(lowest, times_[tile]);
      highest = max(highest, times_[tile]);
      seeds[tile] = results[tile] = 0;
    }
    if (call_.seeds) cells_.load_numbers(call_.seeds, batch, seeds);
    if (call_.targets) cells_.load(call_.targets, call_.shares_target, batch, fields_);
    for (int k = 0; k < 3 && request_.reads_fields(); ++k) {
      if (!call_.fields[k]) continue;
      V* field = fields_ + request_.positions[k] * spacing_;
      cells_.load(call_.fields[k], false, batch, field);
      if (batch.copy_lanes || last == W) continue;
      V* spare = field + int64_t(count - 1) * group.cell;  // Its spare lanes must add nothing.
      for (int i = 0; i < group.cell; ++i) spare[i] = select(cells_.is_below(last), spare[i], V(0));
    }
    // Rounding may carry a time at a knot just outside.
    bool is_inside = !any((lowest < -1e-4) | (highest > 1 + 1e-4));
    for (int i = 0; i < group.count; ++i) {
      workers_[i]->run({.count = count,
                        .t = times_,
                        .rates = rates_,
                        .is_inside = is_inside,
                        .fields = fields_ + group.parts[i].first,
                        .spacing = spacing_,
                        .weight = cells_.weight(i, batch),
                        .seeds = seeds,
                        .results = results});
    }
    if (call_.results) cells_.store_numbers(call_.results, batch, results);
    for (int k = 0; k < 3 && !request_.reads_fields(); ++k) {
      if (!call_.fields[k]) continue;
      cells_.store(call_.fields[k], batch, fields_ + request_.positions[k] * spacing_,
                   k == 0 && call_.pass == Pass::kValue);
    }
  }

  const SplineCall& call_;
  const SampleRequest request_;
  const Cells<V> cells_;
  const bool has_copy_lanes_ = Cells<V>::has_copies_in_lanes(call_.group);
  const int at_once_, isolated_at_once_;  // the most tiles in a batch, and the most if each has its own control points
  int64_t spacing_, first_copy_, end_copy_;
  V* fields_;
  PartWorker<V>* workers_[Group::kMaxParts];
  LaneSegments<V> segments_;
  V times_[Cells<V>::kMaxTiles], rates_[Cells<V>::kMaxTiles];
  RunFinder<T> finder_;
};

}  // namespace bezier::BT_TARGET
