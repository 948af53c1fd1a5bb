"""Identifies the tangent spaces at all points of a control polygon with one another, by parallel transport."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.tensors import scaled
from ...manifolds.core.geometry import Geometry
from ...manifolds.kernels import maps
from ...splines.layout import Layout

_MOST_COORDINATES_FOR_HOLONOMY = 256  # The correction takes an eigendecomposition of this size.


class _HolonomyCorrection(NamedTuple):
    """Describes the rotations that spread the holonomy of a closed polygon evenly over its legs."""

    axes: Tensor  # an orthonormal basis at the base, as rows
    covectors: Tensor  # the same with the metric applied, as columns
    rotations: Tensor  # a matrix in that basis for each control point


class ParallelFrames:
    """Moves tangent vectors between the control points `(K + 1, P)` of a polygon and its *base*, the first of them."""

    def __init__(self, space: Geometry, layout: Layout, points: Tensor) -> None:
        self._space = space
        self._layout = layout
        self.points = points
        self.base = points[0]
        is_corrected = layout.closed and points.shape[1] <= _MOST_COORDINATES_FOR_HOLONOMY
        self._correction = self._holonomy_correction() if is_corrected else None

    def _holonomy_correction(self) -> _HolonomyCorrection:
        """Returns rotations that undo, leg by leg, the turn that vectors take in a full loop, so there is no seam."""
        count = len(self.points)
        axes = self._space.basis(self.base)
        covectors = self._space.lower(self.base, axes).T
        holonomy = self._transport(axes, [*range(count), 0]) @ covectors
        values, vectors = torch.linalg.eig(holonomy.cpu())
        shares = torch.arange(count, device="cpu").view(-1, 1, 1) / count
        rotations = ((vectors * (-1j * shares * values.angle()).exp()) @ torch.linalg.inv(vectors)).real
        return _HolonomyCorrection(axes, covectors, rotations.to(axes.device))

    def _transport(self, vectors: Tensor, path: list[int]) -> Tensor:
        """Transports vectors along the control points whose indices are listed."""
        for start, end in zip(path, path[1:]):
            vectors = maps.transport(self._space, self.points[start], self.points[end], vectors)
        return vectors

    def _corrected(self, vectors: Tensor, index: int, *, inverse: bool) -> Tensor:
        """Applies one control point's share of the holonomy correction, or its inverse, to vectors at the base."""
        if self._correction is None:
            return vectors
        axes, covectors, rotations = self._correction
        return vectors @ covectors @ (rotations[index].T if inverse else rotations[index]) @ axes

    def from_base(self, vectors: Tensor) -> Tensor:
        """Transports the k-th of the vectors `(..., K + 1, P)` from the base to the k-th control point."""
        count = len(self.points)
        moved = torch.stack([self._corrected(vectors[..., each, :], each, inverse=False) for each in range(count)], -2)
        for index in range(1, count):
            moved[..., index:, :] = self._transport(moved[..., index:, :], [index - 1, index])
        return moved

    def retract(self, vectors: Tensor) -> Tensor:
        """Returns the polygons `(..., K + 1, P)` that result if each control point moves by its vector at the base."""
        return maps.retract(self._space, self.points, self.from_base(vectors))[0]

    def log(self, polygons: Tensor) -> Tensor:
        """Returns the vectors at the base from which `retract` makes these polygons."""
        vectors = maps.log(self._space, self.points, polygons)
        for index in range(len(self.points) - 1, 0, -1):
            vectors[..., index:, :] = self._transport(vectors[..., index:, :], [index, index - 1])
        corrected = [self._corrected(own, index, inverse=True) for index, own in enumerate(vectors.unbind(-2))]
        return torch.stack(corrected, -2)

    def _hat_weights(self, times: Tensor) -> Tensor:
        """Returns the weights `(K + 1, T)` that interpolate linearly between the control points around each time."""
        abscissae = self._layout.abscissae(times)
        count = len(self.points)
        if self._layout.closed:
            period = self._layout.segments
            times = abscissae[0] + (times - abscissae[0]) % period
            abscissae = torch.cat([abscissae, abscissae[:1] + period])
        if len(abscissae) == 1:
            return torch.ones_like(times).unsqueeze(0)
        before = torch.searchsorted(abscissae[1:-1], times).unsqueeze(0)
        fraction = ((times - abscissae[before]) / abscissae.diff()[before]).clamp(0, 1)
        weights = times.new_zeros((count, len(times))).scatter_add_(0, before, 1 - fraction)
        return weights.scatter_add_(0, (before + 1) % count, fraction)

    def to_base(self, times: Tensor, x: Tensor, vectors: Tensor) -> Tensor:
        """Transports vectors to the base from points `(T, P)` that lie near the spline at the given times.

        Each vector goes by way of both control points around its time, and the two results are blended. That keeps
        the result continuous in time.
        """
        weights = self._hat_weights(times)
        rows = [each.nonzero().squeeze(1) for each in weights]
        carried = vectors[:0]
        for index in reversed(range(len(self.points))):
            own = maps.transport(self._space, x[rows[index]], self.points[index], vectors[rows[index]])
            carried = self._transport(torch.cat([own, carried]), [index, index - 1] if index else [])
        total = torch.zeros_like(vectors)
        for index, own in enumerate(carried.split([len(each) for each in rows])):
            own = self._corrected(own, index, inverse=True)
            total.index_add_(0, rows[index], scaled(weights[index, rows[index]], own))
        return total
