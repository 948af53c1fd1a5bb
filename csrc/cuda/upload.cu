// Tables travel as the arguments of a kernel. Unlike a copy, that never waits, and a CUDA graph can hold it.
#include "cuda/rows.h"

namespace bezier::BT_TARGET {

struct WriteTable {
  static constexpr int64_t kSize = 480;  // Arguments may take 4 kB.

  int64_t entries[kSize];
  int64_t* to;

  BT_INLINE void operator()(int64_t i, Arena) const { to[i] = entries[i]; }
};

const int64_t* upload(const int64_t* table, int64_t count, Host& host) {
  int64_t* placed = allocate<int64_t>(count, host);
  for (int64_t first = 0; first < count; first += WriteTable::kSize) {
    WriteTable piece{{}, placed + first};
    int64_t size = lesser(count - first, int64_t(WriteTable::kSize));
    copy(size, table + first, piece.entries + 0);
    for_each(piece, size, 0, host);
  }
  return placed;
}

}  // namespace bezier::BT_TARGET
