// A host whose memory is the C++ heap.
#pragma once

#include <memory>
#include <mutex>
#include <new>
#include <vector>

#include "calls.h"

namespace bezier {

class HeapHost : public Host {
 public:
  void* allocate(int64_t bytes) override {
    Allocation allocation(::operator new(bytes, kAlignment));
    std::lock_guard<std::mutex> lock(mutex_);
    return allocations_.emplace_back(std::move(allocation)).get();
  }

  int64_t allocations() override { return allocations_.size(); }
  void release(int64_t kept) override { allocations_.resize(kept); }
  void* stream() override { return nullptr; }

 protected:
  ~HeapHost() = default;

 private:
  static constexpr std::align_val_t kAlignment{64};
  struct Free {
    void operator()(void* memory) const { ::operator delete(memory, kAlignment); }
  };
  using Allocation = std::unique_ptr<void, Free>;

  std::mutex mutex_;
  std::vector<Allocation> allocations_;
};

}  // namespace bezier
