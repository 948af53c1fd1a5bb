// Moves the cells of a group between the caller's arrays and tiles. A tile is one vector for each coordinate, and so
// holds one cell in each lane.
#pragma once

#include "cpu/rows.h"

namespace bezier::BT_TARGET {

// Says which cells a few consecutive tiles hold. There are three arrangements:
// - Usually the lanes run over the rows of one copy.
// - With `copy_lanes`, each tile is one row, and the lanes run over that many copies.
// - With `starts`, each lane runs through its own stretch of whole points, and tile i holds row `first + i` of each
// stretch. `copy_lanes` is then the number of lanes.
struct TileBatch {
  const int64_t* rows;  // the rows' numbers, or null if they are consecutive from `first`
  int64_t first;
  int count;     // of rows
  int64_t copy;  // the first one
  int copy_lanes;
  const int64_t* starts = nullptr;

  BT_INLINE int64_t row(int i) const { return rows ? rows[i] : first + i; }
};

template <class V>
class Cells {
 public:
  using T = typename V::Real;
  static constexpr int W = V::kWidth, kMaxTiles = 16;

  // Returns how many tiles make a batch that stays in the L1 cache, if each tile has so many arrays.
  static int tiles_for(const Group& group, int slots) {
    return int(clamped((16 << 10) / (sizeof(V) * group.cell * slots) / 2 * 2, 1, kMaxTiles));
  }

  // Returns whether the group has enough copies to fill most of the lanes.
  static bool has_copies_in_lanes(const Group& group) {
    return 10 * group.copies >= 7 * W * divide_up(group.copies, W);
  }

  static BT_INLINE int tiles(const TileBatch& batch) {
    return batch.copy_lanes ? batch.count : (batch.count + W - 1) / W;
  }
  static BT_INLINE int lanes(const TileBatch& batch, int tile) {
    return batch.copy_lanes ? batch.copy_lanes : lesser(W, batch.count - tile * W);
  }

  static BT_INLINE Mask<T> is_below(int count) {
    V places = 0;
    BT_UNROLL
    for (int lane = 0; lane < W; ++lane) places.set(lane, T(lane));
    return places < count;
  }

  explicit Cells(const Group& group) : group_(group) {}

  // Loads tile i to `to + i * cell`, with its parts end to end. Spare lanes repeat the last one.
  void load(const void* array, bool is_shared, const TileBatch& batch, V* to) const;

  // Stores the tiles, and may overwrite them. A homogeneous matrix gets `corner` as its last entry.
  void store(void* array, const TileBatch& batch, V* from, T corner) const;

  // These move one number for each row. Spare lanes load as 0.
  void load_numbers(const void* array, const TileBatch& batch, V* to) const;
  void store_numbers(void* array, const TileBatch& batch, const V* from) const;

  // Returns the factor on one part's squared distance, for each lane.
  BT_INLINE V weight(int part, const TileBatch& batch) const {
    V weights = group_.parts[part].scale;
    for (int lane = 0; lane < W && group_.weights; ++lane) {
      int64_t copy = batch.copy + (batch.copy_lanes && !batch.starts ? lesser(lane, batch.copy_lanes - 1) : 0);
      weights.set(lane, T(group_.parts[part].scale * group_.weights[copy * group_.count + part]));
    }
    return weights;
  }

 private:
  // Returns how many of the batch's tiles are contiguous in memory.
  int dense_tiles(const TileBatch& batch) const;
  int64_t start_of(const TileBatch& batch) const {
    return batch.first * group_.point_size + group_.offset + batch.copy * group_.cell;
  }
  int64_t step_of(const TileBatch& batch) const { return batch.copy_lanes ? group_.point_size : W * group_.point_size; }
  void place(const TileBatch& batch, int tile, int64_t stride, int64_t* offsets) const;

  const Group& group_;
};

extern template class Cells<Lanes<float>>;
extern template class Cells<Lanes<double>>;

}  // namespace bezier::BT_TARGET
