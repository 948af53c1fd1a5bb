// Cuts the samples into blocks, and a block into sheets and tiles.
//
// Gradients need no atomics. Samples are visited curve by curve, so a block shares at most its first curve with the
// blocks before it. It sums that one aside, and those sums are added in order at the end.
#include <new>
#include <vector>

#include "cpu/part_worker.h"
#include "cpu/window.h"
#include "geometry/registry.h"

namespace bezier::BT_TARGET {
namespace {

template <class V>
class Walker {
 public:
  using T = typename V::Real;
  using Run = typename Window<T>::Run;
  static constexpr int W = V::kWidth;

  Destination<T> destinations[Group::kMaxParts];

  static int64_t bytes(const SplineCall& call, const WorkerKind<V>* kinds) {
    int fields = Request(call).fields;
    int64_t sum = divide_up(sizeof(Walker), 64) * 64 +
                  Arena::bytes<V>(int64_t(Cells<V>::tiles_for(call.group, fields)) * call.group.cell * fields);
    for (int i = 0; i < call.group.count; ++i) sum += kinds[i].bytes;
    return sum;
  }

  // It lives at the front of the arena.
  Walker(const SplineCall& call, const PolygonArrays* arrays, const WorkerKind<V>* kinds, Arena arena)
      : call_(call), request_(call), cells_(call.group), at_once_(Cells<V>::tiles_for(call.group, request_.fields)) {
    arena.next += divide_up(sizeof(Walker), 64) * 64;
    spacing_ = int64_t(at_once_) * call.group.cell;
    fields_ = arena.take<V>(spacing_ * request_.fields);
    for (int i = 0; i < call.group.count; ++i) workers_[i] = kinds[i].make(call, call.group.parts[i], arrays[i], arena);
  }

  void walk(const int64_t* order, int64_t begin, int64_t end, int64_t first_copy, int64_t end_copy) {
    first_copy_ = first_copy, end_copy_ = end_copy;
    int64_t per_curve = call_.times.index ? 0 : call_.times.per_curve, size = Window<T>::kSize;
    if (per_curve > 0 && per_curve < size) size -= size % per_curve;
    for (; begin < end; begin += size) {
      window_.fill(call_, order, begin, int(lesser(size, end - begin)));
      uint64_t degrees[2] = {};  // of the runs that are too short for tiles of their own
      for (int i = 0; i < window_.run_count; ++i) {
        const Run& run = window_.runs[i];
        int degree = degree_of(call_.polygons, run.segment);
        if (is_long(run)) {
          take(run, degree);
        } else {
          degrees[degree / 64] |= uint64_t(1) << degree % 64;
        }
      }
      for (int degree = 0; degree <= call_.polygons.degree; ++degree) {
        if (degrees[degree / 64] >> degree % 64 & 1) pool(degree);
      }
    }
  }

 private:
  BT_INLINE bool is_long(const Run& run) const { return is_across_ || 2 * (run.end - run.begin) > W; }
  BT_INLINE int64_t sample(int i) const { return window_.samples ? window_.samples[i] : window_.first + i; }

  BT_INLINE int64_t first_control(const Run& run) const {
    return (run.curve * call_.group.copies + first_copy_) * call_.polygons.count +
           first_point(call_.polygons, run.segment);
  }

  void take(const Run& run, int degree) {
    Sheet<V> sheet;
    sheet.degree = degree, sheet.rate = run.rate, sheet.samples = run.end - run.begin;
    int step = is_across_ ? at_once_ : at_once_ * W;
    for (int64_t copy = first_copy_; copy < end_copy_; copy += is_across_ ? W : 1) {
      sheet.lanes = is_across_ ? int(lesser(end_copy_ - copy, int64_t(W))) : 0;
      for (int lane = 0; lane < (is_across_ ? W : 1); ++lane) {
        sheet.firsts[lane] = first_control(run) +
                             (copy - first_copy_ + lesser(lane, greater(sheet.lanes - 1, 0))) * call_.polygons.count;
      }
      start(sheet);
      for (int begin = run.begin; begin < run.end; begin += step) {
        Batch batch{window_.samples ? window_.samples + begin : nullptr, window_.first + begin,
                    lesser(step, run.end - begin), copy, sheet.lanes};
        work(batch, window_.times + begin);
      }
      finish(sheet);
    }
  }

  // Fills tiles with the samples of the short runs, which then have their own control points each.
  void pool(int degree) {
    Sheet<V> sheet;
    sheet.degree = degree, sheet.lanes = sheet.samples = 0;
    int64_t samples[W];
    T times[W], rates[W];
    int lanes = 0;
    auto flush = [&] {
      for (int lane = lanes; lane < W; ++lane) sheet.firsts[lane] = sheet.firsts[0], rates[lane] = rates[0];
      sheet.lanes = lanes, sheet.rate = load_vector(rates);
      bool is_consecutive = !window_.samples && samples[lanes - 1] - samples[0] == lanes - 1;
      for (int64_t copy = first_copy_; copy < end_copy_; ++copy) {
        start(sheet);
        work({is_consecutive ? nullptr : samples, samples[0], lanes, copy, 0}, times);
        finish(sheet);
        for (int lane = 0; lane < W; ++lane) sheet.firsts[lane] += call_.polygons.count;
      }
      lanes = 0;
    };
    for (int i = 0; i < window_.run_count; ++i) {
      const Run& run = window_.runs[i];
      if (is_long(run) || degree_of(call_.polygons, run.segment) != degree) continue;
      BT_KEEP_LOOP
      for (int j = run.begin; j < run.end; ++j) {
        samples[lanes] = sample(j), times[lanes] = window_.times[j], rates[lanes] = run.rate;
        sheet.firsts[lanes] = first_control(run);
        if (++lanes == W) flush();
      }
    }
    if (lanes > 0) flush();
  }

  BT_INLINE void start(const Sheet<V>& sheet) {
    for (int i = 0; i < call_.group.count; ++i) workers_[i]->start(sheet);
  }

  BT_INLINE void finish(const Sheet<V>& sheet) {
    for (int i = 0; i < call_.group.count && call_.pass == Pass::kPullback; ++i)
      workers_[i]->finish(sheet, destinations[i]);
  }

  void work(const Batch& batch, const T* times) {
    const Group& group = call_.group;
    int count = cells_.tiles(batch), last = cells_.lanes(batch, count - 1);
    V t[Cells<V>::kMaxTiles], seeds[Cells<V>::kMaxTiles], results[Cells<V>::kMaxTiles], lowest = 0, highest = 0;
    for (int tile = 0; tile < count; ++tile) {
      if (batch.across) {
        t[tile] = times[tile];
      } else if (tile + 1 < count || last == W) {
        t[tile] = load_vector(times + tile * W);
      } else {
        t[tile] = select(cells_.is_below(last), load_first(times + tile * W, last), V(times[tile * W]));
      }
      lowest = min(lowest, t[tile]), highest = max(highest, t[tile]);
      seeds[tile] = results[tile] = 0;
    }
    if (call_.seeds) cells_.load_numbers(call_.seeds, batch, seeds);
    if (call_.targets) cells_.load(call_.targets, call_.shares_target, batch, fields_);
    for (int k = 0; k < 3 && request_.reads_fields(); ++k) {
      if (!call_.fields[k]) continue;
      V* field = fields_ + request_.places[k] * spacing_;
      cells_.load(call_.fields[k], false, batch, field);
      if (batch.across || last == W) continue;
      V* spare = field + int64_t(count - 1) * group.cell;  // Its spare lanes must add nothing.
      for (int i = 0; i < group.cell; ++i) spare[i] = select(cells_.is_below(last), spare[i], V(0));
    }
    // Rounding may carry a time at a knot just outside.
    bool is_inside = !any((lowest < -1e-4) | (highest > 1 + 1e-4));
    for (int i = 0; i < group.count; ++i) {
      workers_[i]->run(
          {count, t, is_inside, fields_ + group.parts[i].first, spacing_, cells_.weight(i, batch), seeds, results});
    }
    if (call_.results) cells_.store_numbers(call_.results, batch, results);
    for (int k = 0; k < 3 && !request_.reads_fields(); ++k) {
      if (!call_.fields[k]) continue;
      cells_.store(call_.fields[k], batch, fields_ + request_.places[k] * spacing_,
                   k == 0 && call_.pass == Pass::kValue);
    }
  }

  const SplineCall& call_;
  const Request request_;
  const Cells<V> cells_;
  const bool is_across_ = Cells<V>::runs_across(call_.group);
  const int at_once_;
  int64_t spacing_, first_copy_, end_copy_;
  V* fields_;
  PartWorker<V>* workers_[Group::kMaxParts];
  Window<T> window_;
};

// The samples in order of their curves, by a counting sort, or null if they are in that order already.
const int64_t* order_by_curve(const Times& times, int64_t curves, Host& host) {
  if (!times.index) return nullptr;
  int64_t descents = 0;
  for (int64_t i = 1; i < times.samples; ++i) descents += times.index[i] < times.index[i - 1];
  if (descents == 0) return nullptr;
  auto* order = static_cast<int64_t*>(host.allocate((times.samples + curves + 1) * sizeof(int64_t)));
  int64_t* starts = order + times.samples;
  clear(curves + 1, starts);
  for (int64_t i = 0; i < times.samples; ++i) ++starts[times.index[i] + 1];
  for (int64_t curve = 0; curve < curves; ++curve) starts[curve + 1] += starts[curve];
  for (int64_t i = 0; i < times.samples; ++i) order[starts[times.index[i]]++] = i;
  return order;
}

// How many samples make a block: enough to outweigh starting a thread, and whole curves where they fit.
int64_t block_size(const SplineCall& call, int64_t copies) {
  int degree = call.polygons.degree, order = Request(call).series_order();
  int64_t cost = copies * call.group.cell * (degree * (degree + 1) / 2 + 1) * (order + 1) * (order + 1);
  // Blocks this long keep the sums set aside below a quarter of the cotangents' size.
  int64_t least = call.pass == Pass::kPullback ? 4 * call.polygons.count : 1;
  int64_t size = greater(greater(least, 100000 / cost), divide_up(call.times.samples, 256));
  int64_t per_curve = call.times.per_curve,
          unit = !call.times.index && per_curve <= greater(size, int64_t(256)) ? per_curve : 1;
  if (unit < 16 && copies == 1) unit *= 16;
  return divide_up(size, unit) * unit;
}

template <class V>
WorkerKind<V> kind_for(const SplineCall& call, const Part& part) {
  constexpr decltype(&worker_kind<0, V>) kByOrder[] = {worker_kind<0, V>, worker_kind<1, V>, worker_kind<2, V>,
                                                       worker_kind<3, V>};
  return kByOrder[Request(call).series_order()](call, part);
}

template <class V>
void run_blocks(const SplineCall& call, const PolygonArrays* arrays, Host& host) {
  using T = typename V::Real;
  const Group& group = call.group;
  const Times& times = call.times;
  bool is_pullback = call.pass == Pass::kPullback;
  const int64_t* order = is_pullback ? order_by_curve(times, call.polygons.curves, host) : nullptr;
  WorkerKind<V> kinds[Group::kMaxParts];
  for (int i = 0; i < group.count; ++i) kinds[i] = kind_for<V>(call, group.parts[i]);

  // Many copies are cut into ranges too, unless a result is their sum.
  int64_t copies = call.results ? group.copies : lesser(group.copies, int64_t(256)),
          ranges = divide_up(group.copies, copies);
  int64_t size = block_size(call, copies), blocks = divide_up(times.samples, size);
  int64_t per_curve = group.copies * call.polygons.count;
  auto curve_at = [&](int64_t position) { return Sample(times, order ? order[position] : position).curve; };
  auto shares_curve = [&](int64_t block) {
    return is_pullback && block > 0 && curve_at(block * size) == curve_at(block * size - 1);
  };
  std::vector<T*> asides(is_pullback ? blocks * group.count : 0);
  for (int64_t slot = 0; slot < int64_t(asides.size()); ++slot) {
    if (!shares_curve(slot / group.count)) continue;
    int64_t count = per_curve * arrays[slot % group.count].size;
    clear(count, asides[slot] = static_cast<T*>(host.allocate(count * sizeof(T))));
  }

  for_each_block(host, blocks * ranges, Walker<V>::bytes(call, kinds), [&](int64_t job, Arena arena) {
    int64_t block = job / ranges, first_copy = job % ranges * copies, curve = curve_at(block * size);
    auto& walker = *new (arena.next) Walker<V>(call, arrays, kinds, arena);
    for (int i = 0; i < group.count && is_pullback; ++i) {
      T* aside = asides[block * group.count + i];
      walker.destinations[i] = {static_cast<T*>(arrays[i].chained.changes), aside, aside ? (curve + 1) * per_curve : 0,
                                curve * per_curve, arrays[i].size};
    }
    walker.walk(order, block * size, lesser((block + 1) * size, times.samples), first_copy,
                lesser(first_copy + copies, group.copies));
  });

  for (int64_t slot = 0; slot < int64_t(asides.size()); ++slot) {
    if (!asides[slot]) continue;
    const PolygonArrays& own = arrays[slot % group.count];
    T* out = static_cast<T*>(own.chained.changes) + curve_at(slot / group.count * size) * per_curve * own.size;
    for (int64_t i = 0; i < per_curve * own.size; ++i) out[i] += asides[slot][i];
  }
}

}  // namespace

void run_samples(const SplineCall& call, const PolygonArrays* arrays, Host& host) {
  with_lanes(call.is_double, [&]<class V>(V) { run_blocks<V>(call, arrays, host); });
}

}  // namespace bezier::BT_TARGET
