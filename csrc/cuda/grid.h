// A grid of thread blocks: a real one under nvcc, and otherwise an emulated one that runs the same kernels on the
// host. A kernel is a function of a Block, written as phases with a barrier after each.
#pragma once

#include "calls.h"
#include "math/storage.h"
#include "math/team.h"

#ifdef __CUDACC__
#include <cuda_runtime.h>

#include <stdexcept>
#include <string>
#else
#include <typeinfo>
#include <vector>
#endif

namespace bezier::BT_TARGET {

struct Block {
  int64_t index, blocks;
  int threads;
  char *shared, *workspace;
  bool has_teams;

  template <class Phase>
  BT_INLINE void phase(Phase body) const {
#if defined(__CUDA_ARCH__)
    body(int(threadIdx.x));
    __syncthreads();
#elif defined(BT_EMULATED)
    emulator::note_work();
    // Odd blocks run their threads backwards, so that a missing barrier shows whichever way it points.
    for (int i = 0, step = has_teams ? kTeamSize : 1; i < threads; i += step) {
      int first = index % 2 ? threads - step - i : i;
      has_teams ? emulator::run_warp([&](int member) { body(first + member); }) : void(body(first));
    }
#endif
  }

  // Returns a thread's workspace. It is interleaved with the other threads', so that their accesses coalesce.
  BT_INLINE Arena arena(int thread) const { return {workspace, blocks * threads, index * threads + thread}; }
};

// The size of a launch for `items` pieces of work that need `bytes` of workspace each. If they do not all fit at once,
// the kernel strides over them.
struct Grid {
  static constexpr int64_t kMaxBlocks = 1 << 16, kMaxThreads = 128, kWorkspaceBudget = int64_t(256) << 20;

  int threads;
  int64_t blocks, bytes, shared_bytes = 0;
  bool has_teams;

  // `other_bytes` are those that the caller allocates for each thread.
  Grid(int64_t items, int64_t bytes, int64_t other_bytes = 0, bool has_teams = false)
      : bytes(bytes), has_teams(has_teams) {
    int64_t unit = has_teams ? kTeamSize : 1;
    int64_t affordable = greater(kWorkspaceBudget / greater(bytes + other_bytes, int64_t(1)) / unit, int64_t(1)) * unit;
    threads = int(lesser(lesser(affordable, items), int64_t(kMaxThreads)));
    most_blocks_ = lesser(affordable / threads, int64_t(kMaxBlocks));
    fit(divide_up(items, threads));
  }

  void fit(int64_t jobs) { blocks = lesser(jobs, most_blocks_); }

  // The emulated grid has few blocks, so that small tests stride too.
  int64_t launched() const {
#ifdef BT_EMULATED
    return lesser(blocks, int64_t(3));
#else
    return blocks;
#endif
  }

 private:
  int64_t most_blocks_;
};

#ifdef __CUDACC__
inline void check(cudaError_t status) {
  if (status == cudaSuccess) return;
  std::string built = std::to_string(__CUDACC_VER_MAJOR__) + "." + std::to_string(__CUDACC_VER_MINOR__) + " for";
  for (int architecture : {__CUDA_ARCH_LIST__}) built += " sm_" + std::to_string(architecture / 10);
  throw std::runtime_error(std::string("bezier_torch: ") + cudaGetErrorString(status) +
                           ". The kernels were built by nvcc " + built + ".");
}

#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 700
#define BT_GRID_CONSTANT
#else
#define BT_GRID_CONSTANT __grid_constant__
#endif

// Asking for only two resident blocks keeps ptxas from spilling registers to make room for more.
template <class Kernel>
__global__ void __launch_bounds__(Grid::kMaxThreads, 2) entry(const BT_GRID_CONSTANT Kernel kernel, char* workspace) {
  extern __shared__ __align__(16) char shared[];
  kernel(Block{blockIdx.x, gridDim.x, int(blockDim.x), shared, workspace});
}
#endif

template <class Kernel>
void run_grid(const Kernel& kernel, const Grid& grid, Host& host) {
  int64_t blocks = grid.launched(), bytes = grid.bytes * grid.threads * blocks;
  char* workspace = bytes ? static_cast<char*>(host.allocate(bytes)) : nullptr;
#ifdef __CUDACC__
  entry<<<blocks, grid.threads, grid.shared_bytes, static_cast<cudaStream_t>(host.stream())>>>(kernel, workspace);
  check(cudaGetLastError());
#else
  emulator::begin({typeid(Kernel).name(), grid.blocks, grid.threads}, workspace, bytes);
  for (int64_t block = 0; block < blocks; ++block) {
    std::vector<char> shared(grid.shared_bytes, char(0xff));  // These bytes read as NaN.
    kernel(Block{block, blocks, grid.threads, shared.data(), workspace, grid.has_teams});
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
      Arena arena = block.arena(thread);
      arena.derivative_offset = bytes * arena.threads;
      for (int64_t item = arena.thread; item < items; item += arena.threads) body(item, arena);
    });
  }
};

template <class Body>
void for_each(const Body& body, int64_t items, int64_t bytes, Host& host, bool has_teams = false) {
  run_grid(ForEach<Body>{body, items, bytes}, Grid(items, 2 * bytes, 0, has_teams), host);
}

template <class T>
T* allocate(int64_t count, Host& host) {
  return static_cast<T*>(host.allocate(count * sizeof(T)));
}

}  // namespace bezier::BT_TARGET
