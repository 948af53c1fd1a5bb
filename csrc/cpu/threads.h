// Work is cut into blocks whose bounds depend on the call alone, so results do not depend on the thread count.
#pragma once

#include "calls.h"
#include "math/storage.h"

namespace bezier::BT_TARGET {

template <class Task>
void run_task(Host& host, int64_t blocks, Task& task) {
  if (blocks == 1) return task(0, 1);
  host.parallel_for(
      blocks, [](int64_t begin, int64_t end, void* own) { (*static_cast<Task*>(own))(begin, end); }, &task);
}

// Calls body(block, arena) for each block, with an arena of `bytes` per thread.
template <class Body>
void for_each_block(Host& host, int64_t blocks, int64_t bytes, Body body) {
  auto task = [&](int64_t begin, int64_t end) {
    Arena arena{bytes > 0 ? static_cast<char*>(host.allocate(bytes)) : nullptr};
    for (int64_t block = begin; block < end; ++block) body(block, arena);
  };
  run_task(host, blocks, task);
}

}  // namespace bezier::BT_TARGET
