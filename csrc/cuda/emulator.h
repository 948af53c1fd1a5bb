// What the emulated grid has in place of a GPU's warps, and what it checks and records for the tests.
#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <vector>

namespace bezier::emulator {

struct Launch {
  std::string kernel;
  int64_t blocks;  // that a GPU would get
  int threads;
  bool has_worked;  // unless it returned before its first phase
};

// Returns the launches since the call before, and says whether to go on recording.
std::vector<Launch> record(bool is_on);

// The workspace is that of all threads.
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
