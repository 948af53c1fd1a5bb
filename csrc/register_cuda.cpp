// The operators' CUDA implementations. This is a library of its own, loaded only where torch has CUDA.
#include <torch/csrc/stable/accelerator.h>

#include "operators/all.h"

namespace bezier {
namespace {

class Cuda final : public Host {
 public:
  explicit Cuda(const Tensor& like) : like_(like), guard_(like.get_device_index()) {}

  // Torch's allocator is ordered by stream, so this memory may be released while the kernels still run.
  void* allocate(int64_t bytes) override {
    return held_.emplace_back(torch::stable::new_empty(like_, {bytes}, ScalarType::Byte)).mutable_data_ptr();
  }

  int64_t allocations() override { return held_.size(); }
  void release(int64_t kept) override { held_.erase(held_.begin() + kept, held_.end()); }
  void parallel_for(int64_t count, Task task, void* context) override { task(0, count, context); }

  void* stream() override {
    void* current = nullptr;
    TORCH_ERROR_CODE_CHECK(aoti_torch_get_current_cuda_stream(like_.get_device_index(), &current));
    return current;
  }

  void launch(const auto& call) { cuda::launch(call, *this); }

 private:
  Tensor like_;
  torch::stable::accelerator::DeviceGuard guard_;
  std::vector<Tensor> held_;
};

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(bezier_torch, CUDA, library) { implement_operators<Cuda>(library); }

}  // namespace bezier
