"""Updates a mixed model's mean spline, by generalised least squares with a penalty on its acceleration."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.numerics import gauss_legendre
from ..._support.ranks import Ranks
from ...manifolds.core.geometry import Geometry
from ...regression.uncertainty.smoothing import DOF_PRICE
from ...splines.basis import Basis
from ...splines.evaluation import expand, motion
from ...splines.layout import Layout
from .parallel_frames import ParallelFrames
from .principal_directions import PrincipalDirections
from .variance_components import DecorrelatedData, fixed_effects_covariance

# The first two are in units of the smoothing at which the penalty weighs as much as the samples.
_DECADES_SEARCHED = (-8, 6)
_MOST_SMOOTHING = 1e10  # Beyond this, the samples drown in the penalty's rounding errors.
_CANDIDATES = 71


class BendingPenalty:
    """Computes the integral of the mean's squared acceleration. `matrix` is its quadratic form in flat space."""

    def __init__(self, space: Geometry, layout: Layout, device: torch.device) -> None:
        self._space = space
        self._layout = layout
        nodes, weights = torch.from_numpy(gauss_legendre(layout.degree + 2)).to(device)
        self._times = (torch.arange(layout.segments, device=device).unsqueeze(1) + nodes).flatten()
        second_derivatives = Basis.of(layout, device).in_full(self._times, 2)
        self._weighted_basis = second_derivatives.T * weights.repeat(layout.segments)
        self.matrix = self._weighted_basis @ second_derivatives

    def score(self, frames: ParallelFrames) -> Tensor:
        """Returns minus half of the penalty's gradient in the control points, as vectors at the frames' base."""
        polygon = expand(self._space, self._layout, frames.points.unsqueeze(0), None)
        x, _, accelerations = motion(self._space, polygon, self._layout.samples(self._times.unsqueeze(0)), 2)
        return -self._weighted_basis @ frames.to_base(self._times, x[0], accelerations[0])


class FixedEffectsEquations(NamedTuple):
    """Holds the penalised normal equations for the increment δ of the fixed effects, at any smoothing λ.

    In each group of directions they are (information + λ · penalty) δ = score + λ · penalty_score. The scores and δ
    are in split form.
    """

    directions: PrincipalDirections
    information: Tensor
    score: Tensor
    penalty: Tensor
    penalty_score: Tensor

    @staticmethod
    def of(
        directions: PrincipalDirections, data: DecorrelatedData, penalty: Tensor, penalty_score: Tensor, ranks: Ranks
    ) -> "FixedEffectsEquations":
        score = data.design.flatten(0, 1).T @ directions.scale(data.weights, data.response).flatten(0, 1)
        return FixedEffectsEquations(
            directions=directions,
            information=ranks.sum(data.information()),
            score=ranks.sum(score),
            penalty=penalty,
            penalty_score=directions.split(penalty_score),
        )

    def covariance(self, smoothing: Tensor) -> Tensor:
        """Returns the covariance of the fixed effects in units of σ², `(J + 1, K + 1, K + 1)`."""
        return fixed_effects_covariance(self.information, smoothing * self.penalty)

    def increment(self, smoothing: Tensor) -> Tensor:
        """Solves the equations for δ."""
        return self.directions.matmul(self.covariance(smoothing), self.score + smoothing * self.penalty_score)

    @property
    def _balanced_smoothing(self) -> Tensor:
        """The smoothing at which the penalty's matrix has the same trace as the information."""
        dimensions = self.directions.dimensions
        return (dimensions @ self.information.diagonal(0, 1, 2).sum(1)) / (dimensions.sum() * self.penalty.trace())

    def capped(self, smoothing: Tensor) -> Tensor:
        """Limits a smoothing to what the equations can be solved for in float64."""
        return smoothing.minimum(_MOST_SMOOTHING * self._balanced_smoothing)

    def best_smoothing(self, residual_variance: Tensor) -> Tensor:
        """Returns the smoothing with the least Mallows' Cp, which is generalised cross-validation for a known σ²."""
        directions = self.directions
        score, penalty_score = directions.compress(torch.cat([self.score, self.penalty_score])).chunk(2)
        compressed = self._replace(score=score, penalty_score=penalty_score)

        def mallows_cp(smoothing: Tensor) -> Tensor:
            increment = compressed.increment(smoothing)
            rss_change = (increment * (directions.matmul(self.information, increment) - 2 * score)).sum()
            freedom = (self.covariance(smoothing) * self.information).sum((1, 2))
            return rss_change / residual_variance + 2 * DOF_PRICE * directions.dimensions @ freedom

        factors = torch.logspace(*_DECADES_SEARCHED, _CANDIDATES, dtype=score.dtype, device=score.device)
        candidates = self._balanced_smoothing * factors
        return candidates[torch.stack([mallows_cp(each) for each in candidates]).argmin()]
