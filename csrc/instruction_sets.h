// The CPU launchers that this build holds and this processor can run, and which of them is in use.
#pragma once

#include <string>
#include <variant>
#include <vector>

#include "calls.h"

namespace bezier {

using Call = std::variant<SplineCall, MapCall, SasakiCall, ShootCall, MatrixCall, LinearizeCall, StepCall>;

struct InstructionSet {
  std::string name;
  void (*launch)(const Call&, Host&);
};

// Lists the fastest set first. That one is in use until another is chosen.
const std::vector<InstructionSet>& instruction_sets();
const InstructionSet& instruction_set();
void choose_instruction_set(const std::string& name);

}  // namespace bezier
