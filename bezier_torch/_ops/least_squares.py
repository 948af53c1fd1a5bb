"""The native Levenberg-Marquardt solver. `FitCall` in csrc/calls.h describes its arguments."""

from typing import Any

from torch import Tensor

from .operator import register

# The columns of the progress and penalty tables, and the statuses.
STATUS, ITERATIONS, DAMPING, LAST_STEP, COST, LONGEST_LEG, WIDEST_MISS, SPREAD, COLUMNS = range(9)
BENDING, STRETCHING, MATRIX_BENDING, MATRIX_STRETCHING = range(4)
RUNNING, CONVERGED, STALLED, RANK_DEFICIENT = range(4)


def _like_state(points: Tensor, progress: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return points.new_empty(points.shape), progress.new_empty(progress.shape)


least_squares = register("least_squares", _like_state, None)
