// Moves the cells of a group between the caller's arrays and tiles, which hold one cell in each lane.
#pragma once

#include "cpu/rows.h"

namespace bezier::BT_TARGET {

// Some tiles. The lanes of one run over rows of one copy or, if `across` is set, over so many copies in one row.
// With `starts`, they run over stretches of whole points instead, and a row is counted from each lane's start.
struct Batch {
  const int64_t* rows;  // or null if they are consecutive
  int64_t first;
  int count;
  int64_t copy;
  int across;
  const int64_t* starts = nullptr;

  BT_INLINE int64_t row(int i) const { return rows ? rows[i] : first + i; }
};

template <class V>
class Cells {
 public:
  using T = typename V::Real;
  static constexpr int W = V::kWidth, kMaxTiles = 16;

  // How many tiles make a batch, if each has so many slots. They stay in the first cache.
  static int tiles_for(const Group& group, int slots) {
    return int(clamped((16 << 10) / (sizeof(V) * group.cell * slots) / 2 * 2, 1, kMaxTiles));
  }

  // Whether there are enough copies to fill the lanes.
  static bool runs_across(const Group& group) { return 10 * group.copies >= 7 * W * divide_up(group.copies, W); }

  static BT_INLINE int tiles(const Batch& batch) { return batch.across ? batch.count : (batch.count + W - 1) / W; }
  static BT_INLINE int lanes(const Batch& batch, int tile) {
    return batch.across ? batch.across : lesser(W, batch.count - tile * W);
  }

  static BT_INLINE Mask<T> is_below(int count) {
    V places = 0;
    BT_UNROLL
    for (int lane = 0; lane < W; ++lane) places.set(lane, T(lane));
    return places < count;
  }

  explicit Cells(const Group& group) : group_(group) {}

  // Spare lanes repeat the last one. Tile i goes to `to + i * cell`, with its parts end to end.
  void load(const void* array, bool is_shared, const Batch& batch, V* to) const;

  // A homogeneous cell gets `corner` as its last entry. It spoils the tiles.
  void store(void* array, const Batch& batch, V* from, T corner) const;

  // One number for each row. Spare lanes get 0.
  void load_numbers(const void* array, const Batch& batch, V* to) const;
  void store_numbers(void* array, const Batch& batch, const V* from) const;

  BT_INLINE V weight(int part, const Batch& batch) const {
    V weights = group_.parts[part].scale;
    for (int lane = 0; lane < W && group_.weights; ++lane) {
      int64_t copy = batch.copy + (batch.across && !batch.starts ? lesser(lane, batch.across - 1) : 0);
      weights.set(lane, T(group_.parts[part].scale * group_.weights[copy * group_.count + part]));
    }
    return weights;
  }

 private:
  // How many of the tiles are contiguous in memory.
  int dense_tiles(const Batch& batch) const;
  int64_t start_of(const Batch& batch) const {
    return batch.first * group_.point_size + group_.offset + batch.copy * group_.cell;
  }
  int64_t step_of(const Batch& batch) const { return batch.across ? group_.point_size : W * group_.point_size; }
  void place(const Batch& batch, int tile, int64_t stride, int64_t* offsets) const;

  const Group& group_;
};

extern template class Cells<Lanes<float>>;
extern template class Cells<Lanes<double>>;

}  // namespace bezier::BT_TARGET
