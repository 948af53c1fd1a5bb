"""The interface of one term in a fit's objective."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from torch import Tensor

from ..._support.ranks import Ranks
from ..._support.tensors import scaled
from ..data.axes import PerCopy, PerCurve, Polygons
from ..data.samples import SampleSet
from .losses import Loss
from .spline_space import SplineSpace


class NormalEquations(Protocol):
    """The Gauss-Newton matrix of a problem, while it is being assembled."""

    def add(self, samples: SampleSet, weights: Tensor, order: int) -> None:
        """Adds the sum of weights · JᵀJ over the samples, where J is the Jacobian in the control points of the
        spline's point (order 0), velocity (order 1) or covariant acceleration (order 2).
        """


class Selection(NamedTuple):
    """A part of a problem's batch."""

    curves: Tensor  # the numbers of the chosen curves
    copies: Tensor | None = None  # for each of those, the one copy that is kept; or None for all copies


class CostTerm(ABC):
    """One term of an objective: for each curve and copy, the sum of weight · loss(|residual|²) over some times.

    A term knows nothing of the other terms, or of how the problem is solved.
    """

    loss: Loss

    @property
    def ranks(self) -> Ranks:
        """The processes among which the residuals are divided. By default each process has them all."""
        return Ranks()

    @abstractmethod
    def weighted_samples(self, splines: SplineSpace) -> tuple[SampleSet, Tensor]:
        """Returns the times of the residuals, and their weights."""

    @abstractmethod
    def squared_residuals(self, splines: SplineSpace, points: Polygons) -> Tensor:
        """Returns the squared lengths of the residuals, `(samples, copies)`."""

    @abstractmethod
    def add_blocks(self, splines: SplineSpace, equations: NormalEquations) -> None:
        """Adds the term's share of the Gauss-Newton matrix."""

    @abstractmethod
    def rounding_weight(self, splines: SplineSpace, points: Polygons) -> PerCurve:
        """Returns the residuals' total weight, each by the square of how much it magnifies rounding errors."""

    @abstractmethod
    def select(self, selection: Selection) -> "CostTerm":
        """Returns the same term for a part of the batch."""

    @property
    @abstractmethod
    def tensors(self) -> tuple[Tensor, ...]:
        """The tensors in which a fit can be differentiated."""

    @abstractmethod
    def with_tensors(self, tensors: Sequence[Tensor]) -> "CostTerm":
        """Returns the same term with others in the place of its `tensors`."""

    def local_cost(self, splines: SplineSpace, points: Polygons) -> PerCopy:
        """Returns this process's share of the term."""
        samples, weights = self.weighted_samples(splines)
        return samples.local_sum(scaled(weights, self.loss(self.squared_residuals(splines, points))))
