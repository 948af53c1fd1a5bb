"""What the models that take a fit's steps have in common."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ...._ops.least_squares import Evaluation, StepReport
from ...._solvers.levenberg_marquardt import Outcome
from ...._support.tensors import choose
from ...data.axes import PerCopy, PerCurve, Polygons
from ...terms.problem import Problem
from ..solution import Solution


class FitModel(ABC):
    """A `Model` for the Levenberg-Marquardt method, whose batch is `(curves, copies)`.

    Between two runs of the method, `problem` may be replaced with one that has other penalties.
    """

    rounding = 16 * torch.finfo(torch.float64).eps
    order: Tensor

    def __init__(self, problem: Problem, guess: Polygons) -> None:
        self.problem, batch = problem, guess.shape[:2]
        self._buffers = torch.stack([guess, guess]).contiguous()  # the current and the trial points
        self.sides = guess.new_zeros(batch, dtype=torch.bool)
        self.evaluation = guess.new_zeros((*batch, Evaluation.COLUMNS))
        self.report = guess.new_zeros((*batch, StepReport.COLUMNS))

    @property
    def points(self) -> Polygons:
        """The current points."""
        return choose(self.sides, self._buffers[1], self._buffers[0])

    @abstractmethod
    def restrict(self, chosen: Tensor) -> None: ...

    @abstractmethod
    def linearize(self, chosen: Tensor) -> None: ...

    @abstractmethod
    def step(self, chosen: Tensor, damping: PerCopy) -> None: ...

    @abstractmethod
    def is_deficient(self) -> PerCurve:
        """Says whether the problem leaves some of each curve's control points free."""

    def extent(self, evaluation: Tensor) -> PerCopy:
        """Returns each polygon's longest leg as a share of the injectivity radius, at which its domain ends."""
        return self._longest_legs(evaluation) / self.problem.space.injectivity_radius

    def _longest_legs(self, evaluation: Tensor) -> PerCopy:
        return self.problem.splines.longest_legs(self.points)

    def solution(self, outcome: Outcome, is_deficient: PerCurve) -> Solution:
        """Returns the current points, with the worst outcome among each curve's copies."""
        return Solution(self.problem, self.points, outcome.status.amax(1), outcome.iterations.amax(1), is_deficient)
