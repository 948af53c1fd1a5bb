"""The columns of a fit's Jacobian."""

from dataclasses import replace

import torch
from torch import Tensor

from ...splines.layout import layout_of
from ..data.axes import Polygons
from ..terms.problem import Problem


class Changes:
    """How splines change when their control points move along each of `moves` (curves, copies, columns, K + 1, *P)."""

    def __init__(self, problem: Problem, points: Polygons, moves: Tensor, spacing: float) -> None:
        self._space, self._copies, self._spacing = problem.space, points.shape[1], spacing
        points, moves = points.unsqueeze(2), torch.cat([spacing * moves, -spacing * moves], 2)
        moved = self._space.exp(points, moves) if self._space.with_changes is None else points + moves
        self._problem, self._points = problem, torch.cat([points, moved], 2).flatten(1, 2)
        if self._space.with_changes is not None:
            self._points = torch.cat(self._differenced(problem.expand(self._points)), 2).transpose(2, 3)
            every_point = layout_of(problem.layout.degrees, continuity=0)
            self._problem = replace(problem, space=self._space.with_changes, layout=every_point)

    def _differenced(self, values: Tensor) -> tuple[Tensor, Tensor]:
        values = values.unflatten(1, (self._copies, -1))
        ahead, behind = values[:, :, 1:].chunk(2, 2)
        return values[:, :, :1], (ahead - behind) / (2 * self._spacing)

    def _split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        return self._differenced(values) if self._space.with_changes is None else (values[:, :, :1], values[:, :, 1:])

    def at(self, times: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        """The points (times, copies, 1, *P), and their changes (times, copies, columns, *P)."""
        return self._split(self._problem.at(self._points, times, index))

    def motion(self, times: Tensor, index: Tensor) -> list[Tensor]:
        """The same points, and the changes of their accelerations and velocities."""
        (x, _), *rates = map(self._split, self._problem.motion(self._points, times, index))
        return [x, *(changes for _, changes in rates)]
