"""Parallel transport along a control polygon, which makes one tangent space of those at all its points."""

import torch
from torch import Tensor

from .._support.tensors import scaled
from ..manifolds import maps
from ..manifolds.geometry import Geometry
from ..splines.layout import Layout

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
        """To the base, from points (T, P) near the spline at its own times."""
        total = torch.zeros_like(vectors)
        for place, shares in enumerate(self._shares(times)):
            rows = shares.nonzero().squeeze(1)
            own = maps.transport(self._space, x[rows], self.points[place], vectors[rows])
            own = self._twisted(self._carried(own, list(range(place, -1, -1))), place, undoes=True)
            total.index_add_(0, rows, scaled(shares[rows], own))
        return total
