"""First derivatives under the affine-invariant metric, in closed form and in float64, for the solvers.

On axes where x is the identity and y diagonal, each entry of a point between them moves with the same entry of x and y.
"""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ...._ops.eigen import symmetric_eigen
from ...._support.tracing import is_tracked
from ...core.geometry import Geometry, Jet, Perturbation
from .whitening import Whitening


class _CommonAxes:
    def __init__(self, x: Tensor, y: Tensor) -> None:
        view = Whitening(x.detach())
        values, axes = symmetric_eigen(view.inverse @ y.detach() @ view.inverse.mT)
        self.axes, self.inverse = view.factor @ axes, axes.mT @ view.inverse
        self.halves = values.log().unsqueeze(-2) / 2

    @functools.cached_property
    def _pairs(self) -> tuple[Tensor, Tensor]:
        """For each entry, the mean of its row's and its column's logarithm, and half their difference."""
        return self.halves + self.halves.mT, (self.halves - self.halves.mT).abs().clamp_min(1e-20)

    def geodesic_shares(self, t: Tensor) -> tuple[Tensor, Tensor]:
        levels, gaps = self._pairs
        by_start, by_end = (t * levels).exp() * ((1 - t) * gaps).sinh(), ((t - 1) * levels).exp() * (t * gaps).sinh()
        spreads = gaps.sinh()
        return by_start / spreads, by_end / spreads

    def log_shares(self) -> tuple[Tensor, Tensor]:
        levels, gaps = self._pairs
        return levels - gaps / gaps.tanh(), (-levels).exp() * gaps / gaps.sinh()


class QuickGeodesic(torch.autograd.Function):
    """Of (t, x, y), with one derivative in x and y."""

    @staticmethod
    def forward(ctx: Any, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        ctx.common, ctx.t = _CommonAxes(x, y), t
        root = ctx.common.axes * (t * ctx.common.halves).exp()
        return root @ root.mT

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        common = ctx.common
        seen = common.axes.mT @ cotangent @ common.axes
        return None, *(common.inverse.mT @ (share * seen) @ common.inverse for share in common.geodesic_shares(ctx.t))


def quick_dist2(x: Tensor, y: Tensor) -> Tensor:
    """Only its first derivatives are right."""
    inverse = _CommonAxes(x, y).inverse
    start, end = (((inverse @ each) * inverse).sum(-1) for each in (x, y))
    return (end / start).log().square().sum(-1)


def _each_congruent(factor: Tensor, stack: Tensor) -> Tensor:
    """For (..., n, n, count): with the count last, the products are a few large ones."""
    return factor.unsqueeze(-3) @ (factor @ stack.flatten(-2)).unflatten(-1, stack.shape[-2:])


def _blend(common: _CommonAxes, shares: Sequence[Tensor], *ends: Tensor) -> Tensor:
    first, second = (_each_congruent(common.inverse, end.movedim(-3, -1)) for end in ends)
    seen = torch.addcmul(first * shares[0].unsqueeze(-1), second, shares[1].unsqueeze(-1))
    return _each_congruent(common.axes, seen).movedim(-1, -3)


class _Stacks(Geometry):
    """Stacks of nearby matrices `(..., count, n, n)`, whose maps are linearised about the first of each stack.

    The maps are homogeneous of degree one, so their linearisation can be applied to the matrices themselves.
    """

    ndim = 3

    def __init__(self, exact: Geometry) -> None:
        self._exact = exact

    def project(self, x: Tensor) -> Tensor:
        return x

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return u

    def advance(self, x: Tensor, u: Tensor, *vectors: Tensor) -> Jet:
        return self._exact.advance(x, u, *vectors)

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        common = _CommonAxes(x[..., 0, :, :], y[..., 0, :, :])
        return _blend(common, common.log_shares(), x, y)

    def geodesic(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        if is_tracked(x, y):  # The joints of a C² spline differentiate it, which a linearisation would get wrong.
            return self._exact.geodesic(t, x, y)
        common = _CommonAxes(x[..., 0, :, :], y[..., 0, :, :])
        return _blend(common, common.geodesic_shares(t.squeeze(-3)), x, y)


class LinearisedMaps(Perturbation):
    """Finds derivatives in many directions with one eigendecomposition, where differences would take two for each."""

    def __init__(self, exact: Geometry) -> None:
        self.geometry = _Stacks(exact)

    def stack(self, x: Tensor, moves: Tensor, spacing: float) -> Tensor:
        x = x.unsqueeze(-3)
        return torch.cat([x, torch.add(x, moves, alpha=spacing)], -3)

    def changes(self, values: Tensor, spacing: float) -> Tensor:
        return (values[..., 1:, :, :] - values[..., :1, :, :]) / spacing
