// Lets one CPU thread take a block of work through several stages, each of which would otherwise start threads.
#pragma once

#include <vector>

#include "cpu/threads.h"

namespace bezier::BT_TARGET {

// A host for use within one task of another host. It starts no threads, and reuses the memory that is released.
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
