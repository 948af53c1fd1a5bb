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


class _JointDiagonalisation:
    """Finds the axes on which x is the identity and y is diagonal.

    Attributes:
        axes: The matrix A for which x = A Aᵀ, and y = A D Aᵀ with a diagonal D.
        inverse: The inverse of A.
        halves: Half the logarithms of D's diagonal, as a row.
    """

    def __init__(self, x: Tensor, y: Tensor) -> None:
        whitening = Whitening(x.detach())
        values, axes = symmetric_eigen(whitening.inverse @ y.detach() @ whitening.inverse.mT)
        self.axes, self.inverse = whitening.factor @ axes, axes.mT @ whitening.inverse
        self.halves = values.log().unsqueeze(-2) / 2

    @functools.cached_property
    def _pairs(self) -> tuple[Tensor, Tensor]:
        """For each entry, the mean of its row's and its column's logarithm, and half their difference."""
        return self.halves + self.halves.mT, (self.halves - self.halves.mT).abs().clamp_min(1e-20)

    def geodesic_coefficients(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the derivatives of each entry of the geodesic's point at time t in the same entry of x and of y."""
        levels, gaps = self._pairs
        by_start, by_end = (t * levels).exp() * ((1 - t) * gaps).sinh(), ((t - 1) * levels).exp() * (t * gaps).sinh()
        spreads = gaps.sinh()
        return by_start / spreads, by_end / spreads

    def log_coefficients(self) -> tuple[Tensor, Tensor]:
        """Returns the derivatives of each entry of log(x, y) in the same entry of x and of y."""
        levels, gaps = self._pairs
        return levels - gaps / gaps.tanh(), (-levels).exp() * gaps / gaps.sinh()


class FirstOrderGeodesic(torch.autograd.Function):
    """Computes the point at time t on the geodesic from x to y, and can be differentiated once in x and y."""

    @staticmethod
    def forward(ctx: Any, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        ctx.common, ctx.t = _JointDiagonalisation(x, y), t
        root = ctx.common.axes * (t * ctx.common.halves).exp()
        return root @ root.mT

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        common = ctx.common
        whitened = common.axes.mT @ cotangent @ common.axes
        coefficients = common.geodesic_coefficients(ctx.t)
        return None, *(common.inverse.mT @ (each * whitened) @ common.inverse for each in coefficients)


def first_order_dist2(x: Tensor, y: Tensor) -> Tensor:
    """Returns the squared distance in a form whose first derivatives are right, but whose higher ones are not."""
    inverse = _JointDiagonalisation(x, y).inverse
    start, end = (((inverse @ each) * inverse).sum(-1) for each in (x, y))
    return (end / start).log().square().sum(-1)


def _each_congruent(factor: Tensor, stack: Tensor) -> Tensor:
    """Returns F S Fᵀ for each symmetric S in a stack `(..., n, n, count)`, which takes only a few large products."""
    return factor.unsqueeze(-3) @ (factor @ stack.flatten(-2)).unflatten(-1, stack.shape[-2:])


def _blend(common: _JointDiagonalisation, coefficients: Sequence[Tensor], *ends: Tensor) -> Tensor:
    """Combines two stacks entry by entry on the joint axes, with the given coefficients."""
    first, second = (_each_congruent(common.inverse, end.movedim(-3, -1)) for end in ends)
    whitened = torch.addcmul(first * coefficients[0].unsqueeze(-1), second, coefficients[1].unsqueeze(-1))
    return _each_congruent(common.axes, whitened).movedim(-1, -3)


class _Stacks(Geometry):
    """Stacks of nearby matrices `(..., count, n, n)`, whose maps are linearised about the first of each stack.

    The maps are homogeneous of degree one, so their linearisation can be applied to the matrices themselves.
    """

    ndim = 3

    def __init__(self, exact: Geometry) -> None:
        self._exact, self.precision = exact, exact.precision

    def project(self, x: Tensor) -> Tensor:
        return x

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return u

    def advance(self, x: Tensor, u: Tensor, *vectors: Tensor) -> Jet:
        return self._exact.advance(x, u, *vectors)

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        common = _JointDiagonalisation(x[..., 0, :, :], y[..., 0, :, :])
        return _blend(common, common.log_coefficients(), x, y)

    def geodesic(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        if is_tracked(x, y):  # The joints of a C² spline differentiate it, which a linearisation would get wrong.
            return self._exact.geodesic(t, x, y)
        common = _JointDiagonalisation(x[..., 0, :, :], y[..., 0, :, :])
        return _blend(common, common.geodesic_coefficients(t.squeeze(-3)), x, y)


class LinearisedMaps(Perturbation):
    """Finds derivatives in many directions with one eigendecomposition, where differences would take two for each."""

    def __init__(self, exact: Geometry) -> None:
        self.geometry = _Stacks(exact)

    def stack(self, x: Tensor, moves: Tensor, spacing: float) -> Tensor:
        x = x.unsqueeze(-3)
        return torch.cat([x, torch.add(x, moves, alpha=spacing)], -3)

    def changes(self, values: Tensor, spacing: float) -> Tensor:
        return (values[..., 1:, :, :] - values[..., :1, :, :]) / spacing
