// Moves one part's coordinates between the caller's arrays and a block's threads, which hold one copy in one row each.
// They pass through a tile, so that neighbouring threads read and write neighbouring addresses.
#pragma once

#include "cuda/grid.h"

namespace bezier::BT_TARGET {

// The rows and copies that a block takes at one time. Thread i has copy i % copies of row i / copies.
struct Chunk {
  int64_t first;
  int rows;
  int64_t first_copy;
  int copies;
  const int64_t* order;  // of the rows, or null

  BT_INLINE int items() const { return rows * copies; }
  BT_INLINE int64_t position(int item) const { return first + item / copies; }
  BT_INLINE int64_t row(int item) const { return order ? order[position(item)] : position(item); }
  BT_INLINE int64_t copy(int item) const { return first_copy + item % copies; }
};

template <class V>
class StagingTile {
 public:
  using T = typename V::Real;

  // The tile holds `entries` numbers for each thread, and one more for a result. Each thread also needs `bytes`.
  StagingTile(const Group& group, int number, int64_t rows, int64_t entries, int64_t bytes, bool sums_copies,
              Host& host)
      : part_(group.parts[number]),
        point_size_(group.point_size),
        offset_(group.offset),
        copies_(group.copies),
        rows_(rows),
        entries_(entries),
        cell_(group.cell),
        parts_(group.count),
        weights_(group.weights ? group.weights + number : nullptr),
        is_last_(group.is_homogeneous && number == 1),
        adds_(group.offset > 0 || number > 0),
        grid_(rows * copies_, bytes, (entries + 1) * sizeof(T), part_.team_rows > 0) {
    copies_each_ = int(lesser(copies_, int64_t(grid_.threads)));
    rows_each_ = grid_.threads / copies_each_;
    ranges_ = sums_copies ? 1 : divide_up(copies_, copies_each_);
    grid_.fit(divide_up(rows, rows_each_) * ranges_);
    int64_t tile = tile_size() * sizeof(T);
    grid_.shared_bytes = tile <= kSharedLimit ? tile : 0;
    spilled_ = tile <= kSharedLimit ? nullptr : static_cast<V*>(host.allocate(tile * grid_.launched()));
  }

  const Grid& grid() const { return grid_; }
  BT_INLINE int rows_each() const { return rows_each_; }

  // Calls body(chunk) for each of the block's chunks. Where a result is a sum over the copies, one block takes all
  // chunks of a row in turn.
  BT_INLINE void for_each_chunk(Block block, const int64_t* order, auto body) const {
    for (int64_t job = block.index; job < divide_up(rows_, rows_each_) * ranges_; job += block.blocks) {
      int64_t line = quotient(job, ranges_), first = line * rows_each_, copy = (job - line * ranges_) * copies_each_;
      do {
        body(Chunk{first, int(lesser(rows_ - first, int64_t(rows_each_))), copy,
                   int(lesser(copies_ - copy, int64_t(copies_each_))), order});
      } while (ranges_ == 1 && (copy += copies_each_) < copies_);
    }
  }

  // Returns one thread's numbers. Their odd stride keeps a point's coordinates in different banks of shared memory.
  BT_INLINE Span<V> of(Block block, int thread) const {
    return {(spilled_ ? spilled_ + block.index * tile_size() : reinterpret_cast<V*>(block.shared)) + thread,
            grid_.threads + 1};
  }

  BT_INLINE V& result(Block block, int thread) const { return of(block, thread)[entries_]; }

  BT_INLINE V weight(int64_t copy) const { return part_.scale * (weights_ ? weights_[copy * parts_] : 1); }

  // All threads of a block must call `load`, `store` and `store_results` together, within one phase.
  BT_INLINE void load(Block block, int thread, const Chunk& chunk, const void* array, bool is_shared,
                      int64_t slot) const {
    for_each_entry(block, thread, chunk, [&](int item, int entry, bool is_padding) BT_INLINE_LAMBDA {
      of(block, item)[slot + entry] =
          is_padding ? 0 : static_cast<const T*>(array)[cell_at(chunk, item, is_shared) + place_of(entry)];
    });
  }

  // A homogeneous cell gets `corner` as its last entry.
  BT_INLINE void store(Block block, int thread, const Chunk& chunk, void* array, int64_t slot, T corner) const {
    T* to = static_cast<T*>(array);
    for_each_entry(block, thread, chunk, [&](int item, int entry, bool is_padding) BT_INLINE_LAMBDA {
      if (!is_padding) to[cell_at(chunk, item, false) + place_of(entry)] = of(block, item)[slot + entry][0];
    });
    BT_KEEP_LOOP
    for (int i = thread; i < 4 * chunk.items() && is_last_; i += block.threads) {
      to[cell_at(chunk, i / 4, false) + 12 + i % 4] = i % 4 == 3 ? corner : 0;
    }
  }

  BT_INLINE void store_results(Block block, int thread, const Chunk& chunk, void* array) const {
    if (thread >= chunk.rows) return;
    T& place = static_cast<T*>(array)[chunk.row(thread * chunk.copies)];
    V sum = adds_ || chunk.first_copy > 0 ? place : 0;
    BT_KEEP_LOOP
    for (int i = 0; i < chunk.copies; ++i) sum += result(block, thread * chunk.copies + i);
    place = sum[0];
  }

 private:
  static constexpr int64_t kSharedLimit = 46 << 10;

  BT_INLINE int64_t tile_size() const { return (entries_ + 1) * (grid_.threads + 1); }

  // Visits this thread's share of the chunk's coordinates. They are counted in the order of the caller's arrays, in
  // which the members of a team have their rows in turn.
  BT_INLINE void for_each_entry(Block block, int thread, const Chunk& chunk, auto body) const {
    BT_KEEP_LOOP
    for (int64_t i = thread; i < int64_t(chunk.items()) * part_.size; i += block.threads) {
      int item = int(quotient(i, part_.size)), entry = int(i - int64_t(item) * part_.size), row = 0;
      if (part_.team_rows > 0) {
        int within = item % kTeamSize * part_.size + entry;
        row = within / part_.width;
        item += row % kTeamSize - item % kTeamSize;
        entry = row / kTeamSize * part_.width + within % part_.width;
      }
      body(item, entry, row > 0 && row >= part_.team_rows);
    }
  }

  BT_INLINE int64_t cell_at(const Chunk& chunk, int item, bool is_shared) const {
    return (is_shared ? 0 : chunk.row(item) * point_size_) + offset_ + chunk.copy(item) * cell_;
  }

  BT_INLINE int place_of(int entry) const {
    return part_.offset + (part_.width == part_.size ? entry : entry / part_.width * part_.pitch + entry % part_.width);
  }

  Part part_;
  int64_t point_size_, offset_, copies_, rows_, entries_;
  int cell_, parts_;
  const double* weights_;
  bool is_last_;  // whether this part also writes the last row of a homogeneous matrix
  bool adds_;     // whether an earlier part or group has already written the results
  Grid grid_;
  int copies_each_, rows_each_;
  int64_t ranges_;
  V* spilled_;  // the tiles in global memory, or null if one fits in shared memory
};

}  // namespace bezier::BT_TARGET
