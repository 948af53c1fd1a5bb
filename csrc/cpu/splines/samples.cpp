// Cuts the samples into blocks, and hands each block to a SampleScheduler on some thread.
//
// Gradients need no atomics. Samples are visited curve by curve, so a block shares at most its first curve with the
// blocks before it. It keeps a partial sum for that curve, and the partial sums are added in order at the end.
#include <new>
#include <vector>

#include "cpu/splines/scheduler.h"
#include "cpu/threads.h"

namespace bezier::BT_TARGET {
namespace {

// Returns the samples in order of their curves, by a counting sort, or null if they are in that order already.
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

// Returns how many samples make a block: enough to outweigh starting a thread, and whole curves where they fit.
int64_t block_size(const SplineCall& call, int64_t copies) {
  // Blocks this long keep the partial sums below a quarter of the cotangents' size.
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
  WorkerFactory<V> factories[Group::kMaxParts];
  for (int i = 0; i < group.count; ++i) factories[i] = choose_worker<V>(call, group.parts[i]);

  // Many copies are cut into ranges too, unless a result is their sum.
  int64_t copies = call.results ? group.copies : lesser(group.copies, int64_t(256)),
          ranges = divide_up(group.copies, copies);
  int64_t size = block_size(call, copies), blocks = divide_up(times.samples, size);
  int64_t per_curve = group.copies * call.polygons.count;
  auto curve_at = [&](int64_t position) { return Sample(times, order ? order[position] : position).curve; };
  auto shares_curve = [&](int64_t block) {
    return is_pullback && block > 0 && curve_at(block * size) == curve_at(block * size - 1);
  };
  std::vector<T*> partials(is_pullback ? blocks * group.count : 0);
  for (int64_t slot = 0; slot < int64_t(partials.size()); ++slot) {
    if (!shares_curve(slot / group.count)) continue;
    int64_t count = per_curve * arrays[slot % group.count].size;
    clear(count, partials[slot] = static_cast<T*>(host.allocate(count * sizeof(T))));
  }

  for_each_block(host, blocks * ranges, SampleScheduler<V>::bytes(call, factories), [&](int64_t job, Arena arena) {
    int64_t block = job / ranges, first_copy = job % ranges * copies, curve = curve_at(block * size);
    auto& scheduler = *new (arena.next) SampleScheduler<V>(call, arrays, factories, arena);
    for (int i = 0; i < group.count && is_pullback; ++i) {
      T* partial = partials[block * group.count + i];
      scheduler.gradient_targets[i] = {.all = static_cast<T*>(arrays[i].aligned.derivatives),
                                       .partial = partial,
                                       .owned_from = partial ? (curve + 1) * per_curve : 0,
                                       .partial_from = curve * per_curve,
                                       .size = arrays[i].size};
    }
    scheduler.run_block(order, block * size, lesser((block + 1) * size, times.samples), first_copy,
                        lesser(first_copy + copies, group.copies));
  });

  for (int64_t slot = 0; slot < int64_t(partials.size()); ++slot) {
    if (!partials[slot]) continue;
    const PolygonArrays& own = arrays[slot % group.count];
    T* out = static_cast<T*>(own.aligned.derivatives) + curve_at(slot / group.count * size) * per_curve * own.size;
    for (int64_t i = 0; i < per_curve * own.size; ++i) out[i] += partials[slot][i];
  }
}

}  // namespace

void run_samples(const SplineCall& call, const PolygonArrays* arrays, Host& host) {
  with_lanes(call.is_double, [&]<class V>(V) { run_blocks<V>(call, arrays, host); });
}

}  // namespace bezier::BT_TARGET
