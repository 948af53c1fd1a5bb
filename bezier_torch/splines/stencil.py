"""A curve's derivatives from five nearby points, for fits on geometries that have no kernel.

In plain torch, exact derivatives and their gradients take several times as long. These are right to about nine digits.
"""

import torch
from torch import Tensor

from .._support.numerics import gauss_legendre
from ..manifolds.core.geometry import Geometry, Jet
from ..manifolds.kernels import maps

_OFFSETS = (0.0, -2.0, -1.0, 1.0, 2.0)
# For each order, the weights of the points around the centre, whose own normal coordinates are zero.
_WEIGHTS = {1: (1 / 12, -8 / 12, 8 / 12, -1 / 12), 2: (-1 / 12, 16 / 12, 16 / 12, -1 / 12)}


def _spacing(space: Geometry, degree: int) -> float:
    """Returns a spacing at which the stencil around each node of a fit's quadrature rule stays in its segment."""
    widest = min(1 / 64, float(gauss_legendre(degree + 2)[0, 0]) / 2)
    # A narrower stencil has less truncation error, but magnifies the errors of maps that are not exact to rounding.
    return widest / 2 if space.precision <= 1e-14 else widest


def times_around(space: Geometry, times: Tensor, degree: int) -> Tensor:
    """Returns the five times `(T, 5)` at which to evaluate a curve for its derivatives at each time."""
    return times.unsqueeze(1) + _spacing(space, degree) * times.new_tensor(_OFFSETS)


def derivative(space: Geometry, values: Tensor, degree: int, order: int) -> Jet:
    """Returns the centres of the points `(T, 5, ...)`, and the velocities or covariant accelerations there."""
    logs, weights = maps.approximate_log(space, values[:, :1], values[:, 1:]).unbind(1), _WEIGHTS[order]
    total = sum(map(torch.mul, logs[1:], weights[1:]), logs[0] * weights[0])
    return values[:, 0], total / _spacing(space, degree) ** order


def rounding_growth(space: Geometry, degree: int, order: int) -> float:
    """Returns the factor by which `derivative` magnifies the squared rounding errors of the points."""
    return 7 / _spacing(space, degree) ** (2 * order)
