"""The step of a mixed model's mean spline, by generalised least squares with a penalty on its acceleration."""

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
from .directions import Directions
from .frames import Frames
from .variances import Subjects, mean_covariance

_DECADES, _CANDIDATES = (-8, 6), 71  # in units of the smoothing that weighs as much as the samples
_STIFFEST = 1e10  # in those units; beyond it the samples drown in rounding errors


class Bending:
    """The integral of the squared acceleration."""

    def __init__(self, space: Geometry, layout: Layout, device: torch.device) -> None:
        nodes, weights = torch.from_numpy(gauss_legendre(layout.degree + 2)).to(device)
        self._space, self._layout = space, layout
        self._times = (torch.arange(layout.segments, device=device).unsqueeze(1) + nodes).flatten()
        values = Basis.of(layout, device).in_full(self._times, 2)
        self._weighted = values.T * weights.repeat(layout.segments)
        self.matrix = self._weighted @ values

    def pull(self, frames: Frames) -> Tensor:
        """Minus half its gradient."""
        polygon = expand(self._space, self._layout, frames.points.unsqueeze(0), None)
        x, _, accelerations = motion(self._space, polygon, self._layout.samples(self._times.unsqueeze(0)), 2)
        return -self._weighted @ frames.gathered(self._times, x[0], accelerations[0])


class MeanStep(NamedTuple):
    """Pulls are split."""

    directions: Directions
    information: Tensor
    pull: Tensor
    bending: Tensor
    bending_pull: Tensor

    @staticmethod
    def of(
        directions: Directions, subjects: Subjects, bending: Tensor, bending_pull: Tensor, ranks: Ranks
    ) -> "MeanStep":
        pull = subjects.root.flatten(0, 1).T @ directions.times(subjects.weights, subjects.values).flatten(0, 1)
        information = ranks.sum(subjects.information(subjects.weights))
        return MeanStep(directions, information, ranks.sum(pull), bending, directions.split(bending_pull))

    def covariance(self, smoothing: Tensor) -> Tensor:
        return mean_covariance(self.information, smoothing * self.bending)

    def shift(self, smoothing: Tensor) -> Tensor:
        return self.directions.apply(
            torch.matmul, self.covariance(smoothing), self.pull + smoothing * self.bending_pull
        )

    @property
    def _unit(self) -> Tensor:
        counts = self.directions.counts
        return (counts @ self.information.diagonal(0, 1, 2).sum(1)) / (counts.sum() * self.bending.trace())

    def bounded(self, smoothing: Tensor) -> Tensor:
        return smoothing.minimum(_STIFFEST * self._unit)

    def best_smoothing(self, noise: Tensor) -> Tensor:
        """By Mallows' criterion, which is generalised cross-validation where the noise is known."""
        pull, bending_pull = self.directions.condensed(torch.cat([self.pull, self.bending_pull])).chunk(2)
        small, counts = self._replace(pull=pull, bending_pull=bending_pull), self.directions.counts

        def risk(smoothing: Tensor) -> Tensor:
            shift = small.shift(smoothing)
            misfit = (shift * (self.directions.apply(torch.matmul, self.information, shift) - 2 * pull)).sum()
            return misfit / noise + 2 * DOF_PRICE * counts @ (self.covariance(smoothing) * self.information).sum((1, 2))

        candidates = self._unit * torch.logspace(*_DECADES, _CANDIDATES, dtype=noise.dtype, device=noise.device)
        return candidates[torch.stack([risk(each) for each in candidates]).argmin()]
