"""A time far from all others, such as a 0 among epoch times, squeezes those into a sliver of the spline."""

import torch
from torch import Tensor

from .._support.reporting import warn
from .._support.tensors import first_true

_FAR, _LEAST_SAMPLES = 100, 6


class StrayTimeWarning(UserWarning):
    pass


def first_stray(times: Tensor, bounds: Tensor) -> int | None:
    """Among times that are sorted within each curve, one that is very far from the middle four fifths of its own."""
    if len(times) == 0:
        return None
    counts = bounds.diff()
    first, last, margin = bounds[:-1], bounds[1:] - 1, (counts // 10).clamp_min(1)
    rows = torch.stack([first, first + margin, last - margin, last], 1).clamp(0, len(times) - 1)
    steps = times[rows].diff()
    bulk = steps[:, 1:2]
    is_stray = (steps[:, ::2] > _FAR * bulk) & (bulk > 0) & (counts >= _LEAST_SAMPLES).unsqueeze(1)
    return None if (place := first_true(is_stray)) is None else int(rows[:, ::3].flatten()[place])


def warn_of_stray(name: str) -> None:
    warn(
        f"{name} is more than {_FAR} times as far from its curve's other times as those are from each other, so the "
        "spline cannot follow them. If it is wrong, remove it or give it the weight 0; if not, pass `knots`.",
        StrayTimeWarning,
    )
