// Work is cut into blocks whose bounds depend on the call alone, so results do not depend on the thread count.
#pragma once

#include "calls.h"
#include "cpu/transpose.h"
#include "math/storage.h"

namespace bezier::BT_TARGET {

// Calls body(block, arena) for each block, with an arena of `bytes` per thread.
template <class Body>
void for_each_block(Host& host, int64_t blocks, int64_t bytes, Body body) {
  auto task = [&](int64_t begin, int64_t end) {
    Arena arena{bytes > 0 ? static_cast<char*>(host.allocate(bytes)) : nullptr};
    for (int64_t block = begin; block < end; ++block) body(block, arena);
  };
  if (blocks == 1) return task(0, 1);
  host.parallel_for(
      blocks, [](int64_t begin, int64_t end, void* context) { (*static_cast<decltype(task)*>(context))(begin, end); },
      &task);
}

// Runs a row program. Blocks of `grain` vectors are dealt out in turn, which evens out rows sorted by cost.
template <class Call>
void run_rows(const Call& call, int64_t rows, int64_t grain, Host& host) {
  with_program(call, [&]<class V>(const auto& program, V) {
    constexpr int64_t W = V::kWidth;
    int64_t stretch = grain * W, blocks = lesser(divide_up(rows, stretch), int64_t(64));
    for_each_block(host, blocks, program.bytes(), [&](int64_t block, Arena arena) {
      int64_t slot = block < (blocks + 1) / 2 ? 2 * block : 2 * (blocks - block) - 1;
      for (int64_t start = slot * stretch; start < rows; start += blocks * stretch) {
        for (int64_t first = start; first < lesser(start + stretch, rows); first += W) {
          program.run(Rows{first, int(lesser(rows - first, W))}, arena);
        }
      }
    });
  });
}

}  // namespace bezier::BT_TARGET
