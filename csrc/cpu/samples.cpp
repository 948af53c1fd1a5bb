// Cuts the samples into blocks, and a block into sheets and tiles.
//
// Gradients need no atomics. Samples are visited curve by curve, so a block shares at most its first curve with the
// blocks before it. It sums that one aside, and those sums are added in order at the end.
#include <new>
#include <vector>

#include "cpu/part_worker.h"
#include "cpu/threads.h"
#include "cpu/window.h"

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
      : call_(call),
        request_(call),
        cells_(call.group),
        at_once_(Cells<V>::tiles_for(call.group, request_.fields)),
        pooled_(lesser(at_once_, Sheet<V>::most_tiles(call))),
        window_(is_across_ ? 1 : W / 2 + 1) {
    arena.next += divide_up(sizeof(Walker), 64) * 64;
    spacing_ = int64_t(at_once_) * call.group.cell;
    fields_ = arena.take<V>(spacing_ * request_.fields);
    for (int i = 0; i < call.group.count; ++i) workers_[i] = kinds[i].make(call, call.group.parts[i], arrays[i], arena);
  }

  void walk(const int64_t* order, int64_t begin, int64_t end, int64_t first_copy, int64_t end_copy) {
    first_copy_ = first_copy, end_copy_ = end_copy;
    int64_t per_curve = call_.times.index ? 0 : call_.times.per_curve, size = Window<T>::kSize;
    if (per_curve > 0 && per_curve < size) size -= size % (per_curve * (per_curve * W <= size ? W : 1));
    for (; begin < end; begin += size) {
      window_.fill(call_, order, begin, int(lesser(size, end - begin)));
      for (const Run *run = window_.runs, *last = run + window_.run_count; run < last;) {
        if (last - run >= W && go_abreast(run)) {
          take_abreast(std::exchange(run, run + W));
        } else {
          take(*run++);
        }
      }
      if (call_.polygons.starts) {
        pool_by_degree();
      } else {
        pool(call_.polygons.degree, 0, window_.strays.count);
      }
    }
  }

 private:
  BT_INLINE int64_t first_control(int64_t curve, int64_t copy, int64_t point) const {
    return (curve * call_.group.copies + copy) * call_.polygons.count + point;
  }

  void take(const Run& run) {
    sheet_.degree = degree_of(call_.polygons, run.segment), sheet_.count = 1, sheet_.samples = run.count;
    for (V& rate : rates_) rate = run.rate;
    int step = is_across_ ? at_once_ : at_once_ * W;
    for (int64_t copy = first_copy_; copy < end_copy_; copy += is_across_ ? W : 1) {
      sheet_.lanes = is_across_ ? int(lesser(end_copy_ - copy, int64_t(W))) : 0;
      for (int lane = 0; lane < (is_across_ ? W : 1); ++lane) {
        int64_t own = copy + lesser(lane, greater(sheet_.lanes - 1, 0));
        sheet_.firsts[lane] = first_control(run.curve, own, first_point(call_.polygons, run.segment));
      }
      start();
      for (int begin = 0; begin < run.count; begin += step) {
        Batch batch{run.samples ? run.samples + begin : nullptr, run.first + begin, lesser(step, run.count - begin),
                    copy, sheet_.lanes};
        set_times(batch, run.times + begin);
        work(batch);
      }
      finish();
    }
  }

  // Whether these runs are short and alike. In a lane each, they share a sheet's set-up and leave no lane idle.
  BT_INLINE bool go_abreast(const Run* runs) const {
    const Group& group = call_.group;
    if (runs->count > 6 * W || group.cell > 16 || group.cell != group.point_size) return false;
    for (const Run* run = runs; run < runs + W; ++run) {
      if (run->samples || run->count != runs->count) return false;
      if (degree_of(call_.polygons, run->segment) != degree_of(call_.polygons, runs->segment)) return false;
    }
    return true;
  }

  void take_abreast(const Run* runs) {
    int64_t starts[W], places[W];
    T rates[W];
    for (int lane = 0; lane < W; ++lane) {
      sheet_.firsts[lane] = first_control(runs[lane].curve, 0, first_point(call_.polygons, runs[lane].segment));
      starts[lane] = runs[lane].first, places[lane] = runs[lane].times - runs->times, rates[lane] = runs[lane].rate;
    }
    sheet_.degree = degree_of(call_.polygons, runs->segment), sheet_.count = 1, sheet_.lanes = W, sheet_.samples = 0;
    for (V& rate : rates_) rate = load_vector(rates);
    start();
    for (int begin = 0; begin < runs->count; begin += at_once_) {
      Batch batch{nullptr, begin, lesser(at_once_, runs->count - begin), 0, W, starts};
      gather_rows(runs->times + begin, places, batch.count, times_);
      work(batch);
    }
    finish();
  }

  // A tile has one degree, so the strays of each are moved together first.
  void pool_by_degree() {
    auto& strays = window_.strays;
    for (int begin = 0, end; begin < strays.count; begin = end) {
      int degree = degree_of(call_.polygons, strays.segments[begin]);
      end = begin;
      for (int i = begin; i < strays.count; ++i) {
        if (degree_of(call_.polygons, strays.segments[i]) == degree) strays.swap(i, end++);
      }
      pool(degree, begin, end);
    }
  }

  // Fills tiles with these strays, which have their own control points each.
  void pool(int degree, int begin, int end) {
    const auto& strays = window_.strays;
    const Polygons polygons = call_.polygons;
    const int64_t per_curve = first_control(1, 0, 0), skipped = first_control(0, first_copy_, 0);
    for (int lanes; begin < end; begin += lanes) {
      lanes = lesser(pooled_ * W, end - begin);
      int count = int(divide_up(lanes, W));
      int64_t* firsts = sheet_.firsts;
      const int64_t* samples = strays.samples + begin;
      int64_t gaps = 0;
      for (int i = 0; i < lanes; ++i) {
        firsts[i] = strays.curves[begin + i] * per_curve + skipped + first_point(polygons, strays.segments[begin + i]);
        gaps |= samples[i] - samples[0] - i;
      }
      for (int i = lanes; i < count * W; ++i) firsts[i] = firsts[lanes - 1];
      for (int tile = 0; tile < count; ++tile)
        rates_[tile] = load_padded(strays.rates + begin + tile * W, lanes - tile * W);
      sheet_.degree = degree, sheet_.count = count, sheet_.lanes = lanes, sheet_.samples = 0;
      for (int64_t copy = first_copy_; copy < end_copy_; ++copy) {
        for (int i = 0; i < count * W && copy > first_copy_; ++i) firsts[i] += polygons.count;
        start();
        Batch batch{gaps ? samples : nullptr, samples[0], lanes, copy, 0};
        set_times(batch, strays.times + begin);
        work(batch);
        finish();
      }
    }
  }

  // Lanes beyond the count repeat the first.
  static BT_INLINE V load_padded(const T* from, int count) {
    return count >= W ? load_vector(from) : select(Cells<V>::is_below(count), load_first(from, count), V(*from));
  }

  BT_INLINE void start() {
    for (int i = 0; i < call_.group.count; ++i) workers_[i]->start(sheet_);
  }

  BT_INLINE void finish() {
    for (int i = 0; i < call_.group.count && call_.pass == Pass::kPullback; ++i)
      workers_[i]->finish(sheet_, destinations[i]);
  }

  BT_INLINE void set_times(const Batch& batch, const T* times) {
    const int tiles = cells_.tiles(batch);
    // Unrolled, this loop would prepare the masks of all tiles, though only the last tile needs one.
    BT_KEEP_LOOP
    for (int tile = 0; tile < tiles; ++tile) {
      times_[tile] = batch.across ? V(times[tile]) : load_padded(times + tile * W, batch.count - tile * W);
    }
  }

  void work(const Batch& batch) {
    const Group& group = call_.group;
    int count = cells_.tiles(batch), last = cells_.lanes(batch, count - 1);
    V seeds[Cells<V>::kMaxTiles], results[Cells<V>::kMaxTiles], lowest = 0, highest = 0;
    for (int tile = 0; tile < count; ++tile) {
      lowest = min(lowest, times_[tile]), highest = max(highest, times_[tile]);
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
      workers_[i]->run({count, times_, rates_, is_inside, fields_ + group.parts[i].first, spacing_,
                        cells_.weight(i, batch), seeds, results});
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
  const int at_once_, pooled_;  // tiles in a batch; the same with control points of their own
  int64_t spacing_, first_copy_, end_copy_;
  V* fields_;
  PartWorker<V>* workers_[Group::kMaxParts];
  Sheet<V> sheet_;
  V times_[Cells<V>::kMaxTiles], rates_[Cells<V>::kMaxTiles];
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
  // Blocks this long keep the sums set aside below a quarter of the cotangents' size.
  int64_t least = call.pass == Pass::kPullback ? 4 * call.polygons.count : 1;
  int64_t size = greater(greater(least, samples_worth_a_thread(call, copies)), divide_up(call.times.samples, 256));
  int64_t per_curve = call.times.per_curve,
          unit = !call.times.index && per_curve <= greater(size, int64_t(256)) ? per_curve : 1;
  if (unit < 16 && copies == 1) unit *= 16;
  return divide_up(size, unit) * unit;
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
