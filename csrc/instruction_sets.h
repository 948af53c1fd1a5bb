// The CPU launchers that this build holds and this processor can run, and which of them is in use.
#pragma once

#include <string>
#include <vector>

#include "calls.h"

namespace bezier {

struct InstructionSet {
  std::string name;
  void (*curves)(const CurveCall&, Host&);
  void (*sasaki)(const SasakiCall&, Host&);
  void (*matrices)(const MatrixCall&, Host&);
  void (*fit)(const FitCall&, Host&);

  void launch(const CurveCall& call, Host& host) const { curves(call, host); }
  void launch(const SasakiCall& call, Host& host) const { sasaki(call, host); }
  void launch(const MatrixCall& call, Host& host) const { matrices(call, host); }
  void launch(const FitCall& call, Host& host) const { fit(call, host); }
};

// The fastest comes first, and is in use until another is chosen.
const std::vector<InstructionSet>& instruction_sets();
const InstructionSet& instruction_set();
void choose_instruction_set(const std::string& name);

}  // namespace bezier
