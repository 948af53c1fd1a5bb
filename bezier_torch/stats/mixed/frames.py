"""Parallel transport along a control polygon, which makes one tangent space of those at all its points."""

import torch
from torch import Tensor

from ..._support.tensors import scaled
from ...manifolds.core.geometry import Geometry
from ...manifolds.kernels import maps
from ...splines.layout import Layout

_LARGEST_TWISTED = 256  # coordinates


class Frames:
    """Points and vectors are rows. The base is the first control point."""

    def __init__(self, space: Geometry, layout: Layout, points: Tensor) -> None:
        self._space, self._layout, self.points, self.base = space, layout, points, points[0]
        self._twist = None
        if layout.closed and points.shape[1] <= _LARGEST_TWISTED:
            # Vectors come back turned from a full round. Each leg undoes its share of that, so there is no seam.
            axes = space.basis(self.base)
            lowered = space.lower(self.base, axes)
            values, vectors = torch.linalg.eig((self._carried(axes, [*range(len(points)), 0]) @ lowered.T).cpu())
            shares = torch.arange(len(points), device="cpu").view(-1, 1, 1) / len(points)
            turns = ((vectors * (-1j * shares * values.angle()).exp()) @ torch.linalg.inv(vectors)).real
            self._twist = lowered.T, turns.to(axes.device), axes

    def _carried(self, vectors: Tensor, path: list[int]) -> Tensor:
        for start, end in zip(path, path[1:]):
            vectors = maps.transport(self._space, self.points[start], self.points[end], vectors)
        return vectors

    def _twisted(self, vectors: Tensor, place: int, *, undoes: bool) -> Tensor:
        if self._twist is None:
            return vectors
        lowered, turns, axes = self._twist
        return vectors @ lowered @ (turns[place].T if undoes else turns[place]) @ axes

    def spread(self, vectors: Tensor) -> Tensor:
        """From the base to each one's own control point, (..., K + 1, P)."""
        count = len(self.points)
        ahead = torch.stack([self._twisted(vectors[..., each, :], each, undoes=False) for each in range(count)], -2)
        for place in range(1, count):
            ahead[..., place:, :] = self._carried(ahead[..., place:, :], [place - 1, place])
        return ahead

    def moved(self, vectors: Tensor) -> Tensor:
        """The polygons (..., K + 1, P) to which vectors at the base lead."""
        return maps.retract(self._space, self.points, self.spread(vectors))[0]

    def leading_to(self, polygons: Tensor) -> Tensor:
        """Undoes `moved`: returns the vectors at the base that lead to the polygons."""
        back = maps.log(self._space, self.points, polygons)
        for place in range(len(self.points) - 1, 0, -1):
            back[..., place:, :] = self._carried(back[..., place:, :], [place, place - 1])
        return torch.stack([self._twisted(own, place, undoes=True) for place, own in enumerate(back.unbind(-2))], -2)

    def _shares(self, times: Tensor) -> Tensor:
        """(K + 1, T): of the two control points on either side of each time, so that nothing jumps."""
        marks, count, period = self._layout.abscissae(times), len(self.points), self._layout.segments
        if self._layout.closed:
            marks, times = torch.cat([marks, marks[:1] + period]), marks[0] + (times - marks[0]) % period
        if len(marks) == 1:
            return torch.ones_like(times).unsqueeze(0)
        before = torch.searchsorted(marks[1:-1], times).unsqueeze(0)
        share = ((times - marks[before]) / marks.diff()[before]).clamp(0, 1)
        shares = times.new_zeros((count, len(times))).scatter_add_(0, before, 1 - share)
        return shares.scatter_add_(0, (before + 1) % count, share)

    def gathered(self, times: Tensor, x: Tensor, vectors: Tensor) -> Tensor:
        """Carries vectors to the base from points (T, P) near the spline, at the spline's own times."""
        shares = self._shares(times)
        rows = [each.nonzero().squeeze(1) for each in shares]
        carried = vectors[:0]
        for place in reversed(range(len(self.points))):
            own = maps.transport(self._space, x[rows[place]], self.points[place], vectors[rows[place]])
            carried = self._carried(torch.cat([own, carried]), [place, place - 1] if place else [])
        total = torch.zeros_like(vectors)
        for place, own in enumerate(carried.split([len(each) for each in rows])):
            own = self._twisted(own, place, undoes=True)
            total.index_add_(0, rows[place], scaled(shares[place, rows[place]], own))
        return total
