"""Geometries that are isometric to weighted products of others, and take their maps from those."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Literal

import torch
from torch import Tensor

from ..._support.tensors import fold_copies, pad, split_shape, unfold_copies
from ..core.geometry import Factor, Geometry, Jet


class ProductGeometry(Geometry):
    """A geometry that computes each map factor by factor.

    A subclass sets `factors`, and implements `split`, `join` and `factor_shapes`. A factor's tensors have an axis of
    copies before the dimensions of its points.

    Attributes:
        factors: Each factor's geometry, with the weights on its squared distances.
        packing: How the factors lie in a point, if `split` only selects coordinates, so that the kernels can read them
            in place. With "joined", each factor's copies follow those of the factor before. With "interleaved", the
            factors' copies take turns. With "homogeneous", a rotation and a translation share a 4×4 matrix.
    """

    factors: tuple[Factor, ...]
    packing: Literal["joined", "interleaved", "homogeneous"] | None = None

    def split(self, x: Tensor, *vectors: Tensor) -> list[Jet]:
        """Returns each factor's part of a point and of tangent vectors at it, as tensors `(..., copies, *P)`."""
        raise NotImplementedError

    def join(self, jets: Sequence[Jet]) -> Jet:
        """Returns the point and the tangent vectors whose parts are these jets, one for each factor."""
        raise NotImplementedError

    def factor_shapes(self, shape: Sequence[int]) -> list[tuple[int, ...]]:
        """Returns the shape `(copies, *P)` that each factor has in a point of this shape."""
        raise NotImplementedError

    def each(self, x: Tensor, *vectors: Tensor) -> list[tuple[Geometry, Jet]]:
        """Returns each factor's geometry together with its part of a point and of tangent vectors at it."""
        return [(factor.space, jet) for factor, jet in zip(self.factors, self.split(x, *vectors))]

    def pairs(self, x: Tensor, y: Tensor, *vectors: Tensor) -> list[tuple[Geometry, Jet, Tensor]]:
        """Returns each factor's geometry, its part of x and of tangent vectors at x, and its part of the point y."""
        return [(space, jet, end[0]) for (space, jet), end in zip(self.each(x, *vectors), self.split(y))]

    def _total(self, values: Sequence[Tensor]) -> Tensor:
        weighed = [factor.weigh(value) for factor, value in zip(self.factors, values)]
        return sum(weighed[1:], weighed[0])

    def project(self, x: Tensor) -> Tensor:
        return self.join([(space.project(*jet),) for space, jet in self.each(x)])[0]

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return self.join([(jet[0], space.tangent(*jet)) for space, jet in self.each(x, u)])[1]

    def gradient(self, x: Tensor, u: Tensor) -> Tensor:
        # This holds if `split` only selects coordinates. Any other geometry must override it.
        pieces = zip(self.factors, self.split(x, u))
        return self.join([(jet[0], factor.unweigh(factor.space.gradient(*jet))) for factor, jet in pieces])[1]

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return self._total([space.inner(*jet) for space, jet in self.each(x, u, v)])

    def dist2(self, x: Tensor, y: Tensor) -> Tensor:
        return self._total([space.dist2(jet[0], end) for space, jet, end in self.pairs(x, y)])

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return self.join([(*jet, space.log(jet[0], end)) for space, jet, end in self.pairs(x, y)])[1]

    def geodesic(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        times = t.reshape(t.shape[: t.ndim - self.ndim])
        pairs = self.pairs(x, y)
        return self.join([(space.geodesic(pad(times, space.ndim + 1), jet[0], end),) for space, jet, end in pairs])[0]

    def advance(self, x: Tensor, u: Tensor, *vectors: Tensor) -> Jet:
        return self.join([space.advance(*jet) for space, jet in self.each(x, u, *vectors)])

    def retract(self, x: Tensor, u: Tensor, *vectors: Tensor) -> Jet:
        return self.join([space.retract(*jet) for space, jet in self.each(x, u, *vectors)])

    def transport(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.join([(end, space.transport(jet[0], end, jet[1])) for space, jet, end in self.pairs(x, y, v)])[1]

    def curvature(self, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor:
        return self.join([(jet[0], space.curvature(*jet)) for space, jet in self.each(x, u, v, w)])[1]

    def bounded_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return self.join([(jet[0], space.bounded_tangent(*jet)) for space, jet in self.each(x, u)])[1]

    def align(self, x: Tensor, y: Tensor, *vectors: Tensor) -> Jet:
        if not self.has_gauge:
            return y, *vectors
        return self.join([space.align(start, *jet) for space, jet, start in self.pairs(y, x, *vectors)])

    def align_sequence(self, points: Tensor) -> Tensor:
        if not self.has_gauge:
            return points
        jets = [
            (unfold_copies(space.align_sequence(fold_copies(factor)), factor.shape[2]),)
            for space, (factor,) in self.each(points)
        ]
        return self.join(jets)[0]

    def dimension(self, shape: Sequence[int]) -> int:
        return sum(
            own[0] * factor.space.dimension(own[1:]) for factor, own in zip(self.factors, self.factor_shapes(shape))
        )

    def basis(self, x: Tensor) -> Tensor:
        """Builds the basis from the factors' own where it can, since they may differ in scale by any amount."""
        batch, shape = split_shape(x, self.ndim)
        if len(self.factors) == 1 or ProductGeometry.dimension(self, shape) != self.dimension(shape):
            return super().basis(x)
        points, blocks = [jet[0].unsqueeze(len(batch)) for jet in self.split(x)], []
        for place, ((space, weights), own) in enumerate(zip(self.factors, points)):
            copies = own.shape[len(batch) + 1]
            units = torch.eye(copies, dtype=x.dtype, device=x.device) * torch.as_tensor(weights).to(x).rsqrt()
            axes = space.basis(own.squeeze(len(batch))).unsqueeze(len(batch) + 2)
            axes = (axes * pad(units.unsqueeze(1), space.ndim)).flatten(len(batch), len(batch) + 1)
            feet = [each.expand(*axes.shape[: len(batch) + 1], *each.shape[len(batch) + 1 :]) for each in points]
            jets = [(foot, axes if other == place else torch.zeros_like(foot)) for other, foot in enumerate(feet)]
            blocks.append(self.join(jets)[1])
        return torch.cat(blocks, len(batch))

    def origin(self, shape: Sequence[int], like: Tensor) -> Tensor:
        pieces = zip(self.factors, self.factor_shapes(shape))
        return self.join([(factor.space.origin(own[1:], like).expand(own),) for factor, own in pieces])[0]

    def random(self, noise: Tensor) -> Tensor:
        return self.join([(space.random(*jet),) for space, jet in self.each(noise)])[0]

    def on_leaves(self, function: Callable[..., Jet], *jet: Tensor) -> Jet:
        return self.join([space.on_leaves(function, *own) for space, own in self.each(*jet)])
