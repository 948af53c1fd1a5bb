"""The term that draws a spline towards its samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from ..._support.ranks import Ranks
from ..data.axes import PerCurve, Points, Polygons
from ..data.samples import SampleSet
from .losses import SQUARED, Loss
from .spline_space import SplineSpace
from .term import CostTerm, NormalEquations, Selection


@dataclass(frozen=True)
class DistanceTerm(CostTerm):
    """The sum over the samples of weight · loss(dist(spline(time), y)²)."""

    samples: SampleSet
    y: Points
    loss: Loss = SQUARED

    @property
    def ranks(self) -> Ranks:
        return self.samples.ranks

    def weighted_samples(self, splines: SplineSpace) -> tuple[SampleSet, Tensor]:
        return self.samples, self.samples.weights

    def squared_residuals(self, splines: SplineSpace, points: Polygons) -> Tensor:
        return splines.squared_distances(points, self.samples, self.y)

    def add_blocks(self, splines: SplineSpace, equations: NormalEquations) -> None:
        equations.add(self.samples, self.samples.weights, 0)

    def rounding_weight(self, splines: SplineSpace, points: Polygons) -> PerCurve:
        return self.samples.total_weights

    def select(self, selection: Selection) -> "DistanceTerm":
        samples, rows = self.samples.of_curves(selection.curves)
        y = self.y[rows] if selection.copies is None else self.y[rows, selection.copies[samples.index], None]
        return DistanceTerm(samples, y, self.loss)

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return self.samples.times, self.samples.weights, self.y

    def with_tensors(self, tensors: Sequence[Tensor]) -> "DistanceTerm":
        times, weights, y = tensors
        return DistanceTerm(replace(self.samples, times=times, weights=weights), y, self.loss)
