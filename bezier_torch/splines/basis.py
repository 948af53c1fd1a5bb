"""The basis functions of a flat spline, which say how much each independent control point adds to its value."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from ..manifolds.spaces.euclidean import Euclidean
from .evaluation import expand, motion
from .layout import Layout
from .sparsity import sparsity_of


@functools.lru_cache(maxsize=16)
def _windows(layout: Layout) -> tuple[list[int], list[int], int]:
    """Returns each point's row in a band matrix, the first row of each segment's window, and the windows' width."""
    count, sparsity = layout.count, sparsity_of(layout)
    # Taken in turn from both ends, the points round a closed spline stay near their neighbours.
    rows = [min(2 * each, 2 * (count - each) - 1) if layout.closed else each for each in range(count)]
    segments = range(1 if sparsity.is_dense else layout.segments)
    used = [[rows[point] for point in sparsity.window(segment)] for segment in segments]
    width = max(max(own) - min(own) + 1 for own in used)
    firsts = [0] if width == count else [min(*own, count - width) for own in used]
    return rows, firsts, width


class Basis(NamedTuple):
    """Evaluates the basis functions that are not zero at each time.

    The independent points are numbered as rows of a band matrix, such that each segment depends on a window of w
    consecutive rows. The basis functions of a window are the coordinates of one flat spline in w dimensions.
    """

    layout: Layout
    rows: Tensor  # (K + 1,): each point's row in the band matrix
    windows: Tensor  # (segments or 1, w): the row to which each of a segment's w values belongs
    points: Tensor  # (K + 1, w): the control points of the spline whose coordinates are those values

    @staticmethod
    def of(layout: Layout, device: torch.device, fixed: tuple[int, int] = (0, 0)) -> "Basis":
        """Returns a layout's basis. The functions of the first `fixed[0]` and last `fixed[1]` points are zero."""
        listed, firsts, width = _windows(layout)
        rows = torch.tensor(listed, device=device)
        starts = torch.tensor(firsts, device=device).unsqueeze(1)
        windows = starts + (torch.arange(width, device=device) - starts) % width
        points = torch.nn.functional.one_hot(rows % width, width).double()
        points[: fixed[0]], points[layout.count - fixed[1] :] = 0, 0
        return Basis(layout, rows, windows, points)

    def window_of(self, times: Tensor) -> Tensor:
        """Returns the number of the window that serves each of the spline's own times."""
        return times.nan_to_num(0).clamp(0, len(self.windows) - 1).long()

    def polygons(self, lengths: Tensor | None) -> Tensor:
        """Returns the polygons that `at` takes, given the segments' durations `(curves, L)`, or None if even."""
        points = self.points.expand(1 if lengths is None else len(lengths), -1, -1)
        return expand(Euclidean.geometry, self.layout, points, lengths)

    def at(self, polygons: Tensor, times: Tensor, index: Tensor, order: int = 0) -> Tensor:
        """Returns the window's basis functions `(T, w)`, or a derivative of them, at the spline's own times."""
        at = self.layout.samples(times.unsqueeze(0)) if len(polygons) == 1 else self.layout.samples(times, index)
        return motion(Euclidean.geometry, polygons, at, order)[order].flatten(0, -2)

    def in_full(self, times: Tensor, order: int = 0) -> Tensor:
        """Returns all basis functions `(T, K + 1)`, or their derivatives of this order, on even knots."""
        values = self.at(self.polygons(None), times, times.long(), order)
        spread = values.new_zeros((len(times), self.layout.count))
        return spread.scatter_(1, self.windows[self.window_of(times)], values)[:, self.rows]
