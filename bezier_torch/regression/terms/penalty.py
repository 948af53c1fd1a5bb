"""The terms that keep a spline smooth: the integrals of its squared acceleration and of its squared speed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from ...manifolds.kernels import maps
from ..data.axes import PerCurve, Polygons
from ..data.samples import SampleSet
from .losses import SQUARED, Loss
from .spline_space import SplineSpace
from .term import CostTerm, NormalEquations, Selection

STRETCHING, BENDING = 1, 2  # the orders of the derivatives


@dataclass(frozen=True)
class PenaltyTerm(CostTerm):
    """The sum over the segments of weight · ∫ |derivative|², where each segment's time runs from 0 to 1.

    Attributes:
        order: `BENDING` for the covariant acceleration, or `STRETCHING` for the velocity.
        weights: The weight of each segment in the objective, `(curves, L)`.
        matrix_weights: Its weight in the Gauss-Newton matrix. A larger one than in the objective steadies the steps
            of control points that the data leave free, and does not move the optimum.
    """

    order: int
    weights: Tensor
    matrix_weights: Tensor
    loss: Loss = SQUARED

    def has_effect(self, splines: SplineSpace) -> bool:
        """Says whether the term is worth evaluating. Weights of zero count if a gradient in them is wanted."""
        return splines.layout.degree >= self.order and (self.weights.requires_grad or bool(self.matrix_weights.any()))

    def has_extra_blocks(self) -> PerCurve:
        """Says whether each curve has other weights in the matrix than in the objective."""
        return (self.matrix_weights != self.weights).any(1)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "PenaltyTerm":
        """Applies a function to the weights of both kinds."""
        weights = function(self.weights)
        is_shared = self.matrix_weights is self.weights
        return PenaltyTerm(self.order, weights, weights if is_shared else function(self.matrix_weights))

    @staticmethod
    def _at_nodes(splines: SplineSpace, weights: Tensor) -> Tensor:
        return (weights.unsqueeze(2) * splines.quadrature_rule[1]).flatten()

    def weighted_samples(self, splines: SplineSpace) -> tuple[SampleSet, Tensor]:
        return splines.quadrature, self._at_nodes(splines, self.weights)

    def squared_residuals(self, splines: SplineSpace, points: Polygons) -> Tensor:
        nodes, space = splines.quadrature, splines.geometry
        x, derivative = splines.derivative_at(points, nodes.times, nodes.index, self.order)
        if splines.differenced:  # The kernels have no second derivatives.
            return space.inner(x, derivative, derivative)
        return maps.inner(space, x, derivative, derivative)

    def add_blocks(self, splines: SplineSpace, equations: NormalEquations) -> None:
        equations.add(splines.quadrature, self._at_nodes(splines, self.matrix_weights), self.order)

    def rounding_weight(self, splines: SplineSpace, points: Polygons) -> PerCurve:
        return self.weights.sum(1) * splines.rounding_growth(points, self.order)

    def select(self, selection: Selection) -> "PenaltyTerm":
        return self.mapped(lambda weights: weights[selection.curves])

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return (self.weights,)

    def with_tensors(self, tensors: Sequence[Tensor]) -> "PenaltyTerm":
        return PenaltyTerm(self.order, tensors[0], self.matrix_weights.detach())
