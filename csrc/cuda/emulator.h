// The emulated grid's stand-in for a GPU's warps, and the checks and records that it keeps for the tests.
#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <vector>

namespace bezier::emulator {

struct Launch {
  std::string kernel;
  int64_t blocks;  // as many as a GPU would get
  int threads;
  bool has_worked;  // false if it returned before its first phase
};

// Returns the launches since the previous call. `is_on` says whether to record from now on.
std::vector<Launch> record(bool is_on);

// Starts a launch, whose threads share this workspace.
void begin(const Launch& launch, const void* workspace, int64_t bytes);
void note_work();

// Throws if these elements lie outside the workspace, or another thread has claimed any of them in this launch.
void claim(const void* first, int64_t size, int64_t stride, int64_t count, int64_t thread);

// Runs body(0), ..., body(31) in turns, each up to its next `warp_sum`. Throws if they do not all come to that.
void run_warp(const std::function<void(int)>& body);
int member();
float warp_sum(float own);
double warp_sum(double own);

}  // namespace bezier::emulator
