#include "instruction_sets.h"

#include <atomic>
#include <stdexcept>

namespace bezier {
namespace {

#define BT_LAUNCHER(target) \
  [](const Call& any, Host& host) { std::visit([&](const auto& call) { target::launch(call, host); }, any); }

std::atomic<size_t> chosen{0};

std::vector<InstructionSet> detect() {
  std::vector<InstructionSet> sets;
#ifdef BT_HAS_AVX512
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl") &&
      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("fma")) {
    sets.push_back({"avx512", BT_LAUNCHER(avx512)});
  }
#endif
#ifdef BT_HAS_AVX2
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    sets.push_back({"avx2", BT_LAUNCHER(avx2)});
  }
#endif
#ifndef BT_NO_BASELINE
  sets.push_back({"baseline", BT_LAUNCHER(baseline)});
#endif
#ifdef BT_HAS_EMULATED_CUDA
  sets.push_back({"emulated-cuda", BT_LAUNCHER(cuda)});
#endif
  return sets;
}

}  // namespace

const std::vector<InstructionSet>& instruction_sets() {
  static const std::vector<InstructionSet> sets = detect();
  return sets;
}

const InstructionSet& instruction_set() { return instruction_sets()[chosen]; }

void choose_instruction_set(const std::string& name) {
  std::string names;
  for (size_t i = 0; i < instruction_sets().size(); ++i) {
    if (instruction_sets()[i].name == name) {
      chosen = i;
      return;
    }
    names += (i ? ", " : "") + instruction_sets()[i].name;
  }
  throw std::invalid_argument("The instruction set '" + name + "' is not available here. Choose from: " + names + ".");
}

}  // namespace bezier
