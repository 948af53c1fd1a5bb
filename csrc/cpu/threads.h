// Work is cut into blocks whose bounds depend on the call alone, so results do not depend on the thread count.
#pragma once

#include <vector>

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

// A host within one task of another. It stays on its thread, and reuses what is released.
class TaskHost final : public Host {
 public:
  explicit TaskHost(Host& outer) : outer_(outer) {}

  void* allocate(int64_t bytes) override {
    if (used_ == int64_t(slots_.size())) slots_.push_back({nullptr, -1});
    Slot& slot = slots_[used_++];
    if (slot.bytes < bytes) slot = {outer_.allocate(bytes), bytes};
    return slot.memory;
  }

  int64_t allocations() override { return used_; }
  void release(int64_t kept) override { used_ = kept; }
  void parallel_for(int64_t count, Task task, void* context) override { task(0, count, context); }
  void* stream() override { return outer_.stream(); }

 private:
  struct Slot {
    void* memory;
    int64_t bytes;
  };

  Host& outer_;
  std::vector<Slot> slots_;
  int64_t used_ = 0;
};

// Calls body(block, host) for each block, with a host that runs on the block's thread alone.
template <class Body>
void for_each_serially(Host& host, int64_t blocks, Body body) {
  auto task = [&](int64_t begin, int64_t end) {
    TaskHost own(host);
    for (int64_t block = begin; block < end; ++block) body(block, own);
  };
  run_task(host, blocks, task);
}

}  // namespace bezier::BT_TARGET
