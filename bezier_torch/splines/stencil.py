"""Approximates a curve's derivatives by central differences, for fits that have no kernel to give them exactly.

In plain torch, exact derivatives and their gradients take several times as long.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support.numerics import gauss_legendre
from ..manifolds.core.geometry import Geometry, Jet
from ..manifolds.kernels import maps

# For each order of derivative, the weights of the points 1, 2, ... steps ahead. Those behind mirror them, and the
# centre needs none, since its own normal coordinates are zero.
_FIVE_POINTS = {1: (2 / 3, -1 / 12), 2: (4 / 3, -1 / 12)}
_SEVEN_POINTS = {1: (3 / 4, -3 / 20, 1 / 60), 2: (3 / 2, -3 / 20, 1 / 90)}


class Stencil(NamedTuple):
    """A central difference for the velocity (order 1) or the covariant acceleration (order 2)."""

    order: int
    weights: tuple[float, ...]
    spacing: float

    @staticmethod
    def of(space: Geometry, degree: int, order: int) -> "Stencil":
        """Returns a stencil that, around each node of a fit's quadrature rule, stays within the node's segment.

        Maps that are exact to rounding get seven points, with which a fit agrees with the kernels' to ten digits.
        """
        weights = (_SEVEN_POINTS if space.precision <= 1e-14 else _FIVE_POINTS)[order]
        first_node = float(gauss_legendre(degree + 2)[0, 0])
        return Stencil(order, weights, min(1 / 32, first_node) / len(weights))

    def times_around(self, times: Tensor) -> Tensor:
        """Returns the times `(T, points)` at which to evaluate a curve: the centres, those ahead, and those behind."""
        steps = range(1, len(self.weights) + 1)
        return times.unsqueeze(1) + self.spacing * times.new_tensor([0, *steps, *(-step for step in steps)])

    def derivative(self, space: Geometry, values: Tensor) -> Jet:
        """Returns the centres of a curve's points `(T, points, ...)` at those times, and its derivative there."""
        ahead, behind = maps.approximate_log(space, values[:, :1], values[:, 1:]).chunk(2, 1)
        pairs = (ahead + behind if self.order == 2 else ahead - behind).unbind(1)
        total = sum(map(torch.mul, pairs[1:], self.weights[1:]), pairs[0] * self.weights[0])
        return values[:, 0], total / self.spacing**self.order

    @property
    def rounding_growth(self) -> float:
        """The factor by which `derivative` magnifies the squared rounding errors of the points."""
        return 7 / self.spacing ** (2 * self.order)
