// A grid of thread blocks: a real one under nvcc, and otherwise an emulated one that runs the same kernels on the
// host. A kernel is a function of a Block, written as phases with a barrier after each.
#pragma once

#include "calls.h"
#include "math/lanes.h"
#include "math/storage.h"

#ifdef __CUDACC__
#include <cuda_runtime.h>

#include <stdexcept>
#include <string>
#else
#include <vector>
#endif

namespace bezier::BT_TARGET {

struct Block {
  int64_t index, blocks;
  int threads;
  char *shared, *workspace;

  template <class Phase>
  BT_INLINE void phase(Phase body) const {
#ifdef __CUDA_ARCH__
    body(int(threadIdx.x));
    __syncthreads();
#else
    // Odd blocks run their threads backwards, so that a missing barrier shows whichever way it points.
    for (int i = 0; i < threads; ++i) body(index % 2 ? threads - 1 - i : i);
#endif
  }

  // Interleaved with the other threads', which coalesces. Threads stay apart only if all use one element type.
  BT_INLINE Arena arena(int thread) const { return {workspace, blocks * threads, index * threads + thread}; }

  BT_INLINE Arena private_arena(int thread, int64_t bytes) const {
    return {workspace + (index * threads + thread) * bytes};
  }
};

// Threads for `items` pieces of work with `bytes` of workspace each. Kernels stride over what does not fit.
struct Grid {
#ifdef __CUDACC__
  static constexpr int64_t kMaxBlocks = 1 << 16;
#else
  static constexpr int64_t kMaxBlocks = 3;  // few, so that small tests stride too
#endif
  static constexpr int64_t kMaxThreads = 128, kWorkspaceBudget = int64_t(256) << 20;

  int threads;
  int64_t blocks, bytes, shared_bytes = 0;

  // `other_bytes` are those that the caller allocates for each thread.
  Grid(int64_t items, int64_t bytes, int64_t other_bytes = 0) : bytes(bytes) {
    int64_t affordable = greater(kWorkspaceBudget / greater(bytes + other_bytes, int64_t(1)), int64_t(1));
    threads = int(lesser(lesser(affordable, items), int64_t(kMaxThreads)));
    most_blocks_ = lesser(affordable / threads, int64_t(kMaxBlocks));
    fit(divide_up(items, threads));
  }

  void fit(int64_t jobs) { blocks = lesser(jobs, most_blocks_); }

 private:
  int64_t most_blocks_;
};

#ifdef __CUDACC__
inline void check(cudaError_t status) {
  if (status != cudaSuccess) throw std::runtime_error(std::string("bezier_torch: ") + cudaGetErrorString(status));
}

// Asking for only two resident blocks keeps ptxas from spilling registers to make room for more.
template <class Kernel>
__global__ void __launch_bounds__(Grid::kMaxThreads, 2) entry(const __grid_constant__ Kernel kernel, char* workspace) {
  extern __shared__ __align__(16) char shared[];
  kernel(Block{blockIdx.x, gridDim.x, int(blockDim.x), shared, workspace});
}
#endif

template <class Kernel>
void run_grid(const Kernel& kernel, const Grid& grid, Host& host) {
  char* workspace = grid.bytes ? static_cast<char*>(host.allocate(grid.bytes * grid.threads * grid.blocks)) : nullptr;
#ifdef __CUDACC__
  entry<<<grid.blocks, grid.threads, grid.shared_bytes, static_cast<cudaStream_t>(host.stream())>>>(kernel, workspace);
  check(cudaGetLastError());
#else
  for (int64_t block = 0; block < grid.blocks; ++block) {
    std::vector<char> shared(grid.shared_bytes, char(0xff));  // reads as NaN
    kernel(Block{block, grid.blocks, grid.threads, shared.data(), workspace});
  }
#endif
}

// Calls body(item, arena) once for each item.
template <class Body>
struct ForEach {
  Body body;
  int64_t items, bytes;

  BT_INLINE void operator()(Block block) const {
    block.phase([&](int thread) BT_INLINE_LAMBDA {
      for (int64_t item = block.index * block.threads + thread; item < items; item += block.blocks * block.threads) {
        body(item, block.private_arena(thread, bytes));
      }
    });
  }
};

template <class Body>
void for_each(const Body& body, int64_t items, int64_t bytes, Host& host) {
  run_grid(ForEach<Body>{body, items, bytes}, Grid(items, bytes), host);
}

}  // namespace bezier::BT_TARGET
