#include "cuda/emulator.h"

#include <ucontext.h>

#include <stdexcept>
#include <utility>

namespace bezier::emulator {
namespace {

constexpr int kWarp = 32, kStackBytes = 1 << 18, kWord = 4, kRecent = 61;

struct Log {
  bool is_on = false;
  std::vector<Launch> launches;
} history;

thread_local struct Workspace {
  const char* start;
  std::vector<int16_t> owners;  // the thread that has claimed each word, or -1
  std::string kernel;
  int64_t recent[kRecent][3];  // the latest claims, which loops repeat
  const char* fault;
} workspace;

thread_local struct Warp {
  const std::function<void(int)>* body;
  ucontext_t scheduler, members[kWarp];
  std::vector<char> stacks;
  double values[2][kWarp];  // The members write one row while the later ones still read the other.
  int current, round, waiting;
} warp;

// An exception cannot leave a member's stack, so it waits until the warp has ended.
void fail(const char* fault) {
  workspace.fault = fault;
  if (!warp.body) throw std::logic_error(workspace.kernel + ": " + fault);
}

template <class T>
T sum_as_a_tree(T own) {
  double* row = warp.values[warp.round % 2];
  row[warp.current] = own;
  ++warp.waiting;
  swapcontext(&warp.members[warp.current], &warp.scheduler);
  T sums[kWarp];
  for (int i = 0; i < kWarp; ++i) sums[i] = T(row[i]);
  for (int count = kWarp / 2; count > 0; count /= 2) {
    for (int i = 0; i < count; ++i) sums[i] = sums[2 * i] + sums[2 * i + 1];
  }
  return sums[0];
}

}  // namespace

std::vector<Launch> record(bool is_on) {
  history.is_on = is_on;
  return std::exchange(history.launches, {});
}

void begin(const Launch& launch, const void* start, int64_t bytes) {
  workspace.start = static_cast<const char*>(start);
  workspace.kernel = launch.kernel;
  workspace.fault = nullptr;
  workspace.owners.assign(bytes / kWord, -1);
  for (auto& each : workspace.recent) each[0] = -1;
  if (history.is_on) history.launches.push_back(launch);
}

void note_work() {
  if (history.is_on) history.launches.back().has_worked = true;
}

void claim(const void* first, int64_t size, int64_t stride, int64_t count, int64_t thread) {
  int64_t start = (static_cast<const char*>(first) - workspace.start) / kWord, words = size / kWord;
  int64_t* recent = workspace.recent[uint64_t(start / 2) % kRecent];
  if (recent[0] == start && recent[1] == size * count && recent[2] == thread) return;
  recent[0] = start;
  recent[1] = size * count;
  recent[2] = thread;
  if (count > 0 && (start < 0 || start + ((count - 1) * stride + 1) * words > int64_t(workspace.owners.size()))) {
    return fail("A thread leaves the workspace.");
  }
  int16_t* owners = workspace.owners.data();
  for (int64_t i = 0; i < count; ++i) {
    for (int64_t word = start + i * stride * words, end = word + words; word < end; ++word) {
      if (owners[word] >= 0 && owners[word] != thread) return fail("Two threads share workspace.");
      owners[word] = int16_t(thread);
    }
  }
}

void run_warp(const std::function<void(int)>& body) {
  warp.body = &body;
  warp.stacks.resize(kWarp * kStackBytes);
  for (int i = 0; i < kWarp; ++i) {
    getcontext(&warp.members[i]);
    warp.members[i].uc_stack = {warp.stacks.data() + i * kStackBytes, 0, kStackBytes};
    warp.members[i].uc_link = &warp.scheduler;
    makecontext(&warp.members[i], [] { (*warp.body)(warp.current); }, 0);
  }
  for (warp.round = 0, warp.waiting = kWarp; warp.waiting == kWarp; ++warp.round) {
    warp.waiting = 0;
    for (warp.current = 0; warp.current < kWarp; ++warp.current)
      swapcontext(&warp.scheduler, &warp.members[warp.current]);
  }
  warp.body = nullptr;
  if (warp.waiting > 0) fail("Only some members of a team have come to a sum.");
  if (workspace.fault) fail(workspace.fault);
}

int member() { return warp.current; }
float warp_sum(float own) { return sum_as_a_tree(own); }
double warp_sum(double own) { return sum_as_a_tree(own); }

}  // namespace bezier::emulator
