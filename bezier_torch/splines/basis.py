"""How much of each independent control point is in a flat spline's value."""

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
    """Each point's row, the first row of each segment's window, and the windows' width."""
    count, sparsity = layout.count, sparsity_of(layout)
    # Taken in turn from both ends, the points round a closed spline stay near their neighbours.
    rows = [min(2 * each, 2 * (count - each) - 1) if layout.closed else each for each in range(count)]
    segments = range(1 if sparsity.is_dense else layout.segments)
    used = [[rows[point] for point in sparsity.window(segment)] for segment in segments]
    width = max(max(own) - min(own) + 1 for own in used)
    return rows, [0] if width == count else [min(*own, count - width) for own in used], width


class Basis(NamedTuple):
    """The points are rows of a band matrix, such that each segment depends on a narrow window of them."""

    layout: Layout
    rows: Tensor  # (K + 1,): each point's
    windows: Tensor  # (segments or 1, w): the row that each of the values stands for
    points: Tensor  # (K + 1, w): of a spline whose coordinates are those values

    @staticmethod
    def of(layout: Layout, device: torch.device, pinned: tuple[int, int] = (0, 0)) -> "Basis":
        """So many of the first and the last points are left out."""
        listed, firsts, width = _windows(layout)
        rows, starts = torch.tensor(listed, device=device), torch.tensor(firsts, device=device).unsqueeze(1)
        points = torch.nn.functional.one_hot(rows % width, width).double()
        points[: pinned[0]], points[layout.count - pinned[1] :] = 0, 0
        return Basis(layout, rows, starts + (torch.arange(width, device=device) - starts) % width, points)

    def window_of(self, times: Tensor) -> Tensor:
        return times.nan_to_num(0).clamp(0, len(self.windows) - 1).long()

    def polygons(self, lengths: Tensor | None) -> Tensor:
        """For `at`, from the segments' lengths (curves, L) unless they are even."""
        points = self.points.expand(1 if lengths is None else len(lengths), -1, -1)
        return expand(Euclidean.geometry, self.layout, points, lengths)

    def at(self, polygons: Tensor, times: Tensor, index: Tensor, order: int = 0) -> Tensor:
        """The values (T, w) or a derivative of them, at the spline's own times."""
        at = self.layout.samples(times.unsqueeze(0)) if len(polygons) == 1 else self.layout.samples(times, index)
        return motion(Euclidean.geometry, polygons, at, order)[order].flatten(0, -2)

    def in_full(self, times: Tensor, order: int = 0) -> Tensor:
        """(T, K + 1), on even knots."""
        values = self.at(self.polygons(None), times, times.long(), order)
        spread = values.new_zeros((len(times), self.layout.count))
        return spread.scatter_(1, self.windows[self.window_of(times)], values)[:, self.rows]
