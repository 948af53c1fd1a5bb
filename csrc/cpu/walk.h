// Cuts the samples into blocks, and a block into tiles.
#pragma once

#include "cpu/mixed_tiles.h"
#include "cpu/runs.h"

namespace bezier::BT_TARGET {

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

}  // namespace bezier::BT_TARGET
