// Where a problem lies in a FitState.
#pragma once

#include "calls.h"
#include "math/config.h"

namespace bezier::BT_TARGET {

struct FitPlace {
  int64_t problem, current, trial;  // the last two count problems through both sides

  FitPlace() = default;
  // A device cannot check the table before the launch, so it is clamped.
  BT_INLINE FitPlace(const FitState& state, int64_t active)
      : problem(clamped(state.chosen[active], 0, state.problems - 1)),
        current(problem + (state.sides[problem] ? state.problems : 0)),
        trial(problem + (state.sides[problem] ? 0 : state.problems)) {}
};

}  // namespace bezier::BT_TARGET
