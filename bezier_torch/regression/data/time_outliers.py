"""Finds times that lie far from all others of their curve, such as a 0 among epoch times.

Such a time squeezes the others into a sliver of the spline, which then cannot follow them.
"""

import torch
from torch import Tensor

from ..._support.reporting import warn
from .observations import Chunk

_FAR = 100  # An outlier is so many times as far from the other times as those are from each other.
_LEAST_SAMPLES = 5


def _outliers(times: Tensor, index: Tensor, curves: int) -> Tensor:
    """Returns the rows of the outliers, one at most for each curve, among times that are sorted within each curve.

    This check needs at least five samples, and at least 60% of them must lie close together in time.
    """
    bounds = torch.searchsorted(index, torch.arange(curves + 1, device=times.device))
    first, counts = bounds[:-1, None], bounds.diff().unsqueeze(1)
    fifths = (counts - 1) * torch.arange(6, device=times.device) // 5
    rows = (first + fifths).clamp(0, len(times) - 1)
    marks = times[rows]
    bulk = (marks[:, 3:] - marks[:, :3]).amin(1)
    is_wide = (marks[:, 5] - marks[:, 0] > _FAR * bulk) & (bulk > 0) & (counts[:, 0] >= _LEAST_SAMPLES)
    if not is_wide.any():
        return rows[:0, 0]
    # The middle sample's cluster reaches as far as the first great gap on either side.
    is_cut = (times.diff() > _FAR * bulk[index[1:]]) | (index.diff() > 0)
    clusters = torch.nn.functional.pad(is_cut.cumsum(0), (1, 0))
    middle = clusters[(rows[:, 0] + rows[:, 5]) // 2]
    low, high = (times[torch.searchsorted(clusters, middle + side) - side] for side in (0, 1))
    before, after = low - marks[:, 0], marks[:, 5] - high
    is_outlier = is_wide & (torch.maximum(before, after) > _FAR * (high - low)) & (high > low)
    return torch.where(before > after, rows[:, 0], rows[:, 5])[is_outlier]


class TimeOutliers:
    """Collects the outliers of all chunks for one warning.

    A closed spline has none, and a time between knots that the user has given counts as intended.
    """

    def __init__(self, closed: bool, *, has_knots: bool) -> None:
        self._closed, self._has_knots, self._name, self._count = closed, has_knots, "", 0

    def look(self, chunk: Chunk, times: Tensor, segments: int) -> None:
        """Looks for outliers among the sorted times of a chunk, which count segments."""
        if self._closed or len(times) == 0:
            return
        rows = _outliers(times, chunk.index, chunk.size)
        if self._has_knots:
            rows = rows[(times[rows] < 0) | (times[rows] > segments)]
        if len(rows):
            self._name, self._count = self._name or chunk.name_of_time(int(rows[0])), self._count + len(rows)

    def warn(self) -> None:
        """Warns if any chunk had an outlier, and names the first."""
        if self._name:
            others = f" {self._count} curves have such a time." if self._count > 1 else ""
            warn(
                f"{self._name} is more than {_FAR} times as far from its curve's other times as those are from each "
                "other, so the spline cannot follow them. If it is wrong, remove it or give it the weight 0; if not, "
                f"pass `knots` that cover it.{others}",
                UserWarning,
            )
