// Finds a chosen problem in the arrays of a FitState.
#pragma once

#include "calls.h"
#include "math/config.h"

namespace bezier::BT_TARGET {

struct FitPlace {
  int64_t problem;
  int64_t current, trial;  // its rows in an array (2 * problems, ...) that holds both sides

  FitPlace() = default;
  // A device cannot check the table before the launch, so it is clamped.
  BT_INLINE FitPlace(const FitState& state, int64_t active)
      : problem(clamped(state.chosen[active], 0, state.problems - 1)),
        current(problem + (state.sides[problem] ? state.problems : 0)),
        trial(problem + (state.sides[problem] ? 0 : state.problems)) {}
};

}  // namespace bezier::BT_TARGET
