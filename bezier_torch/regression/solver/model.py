"""What the ways to solve a fit's steps for `Descent` have in common."""

import torch
from torch import Tensor

from ..._support.tensors import choose
from ..data.axes import PerCopy, PerCurve, Polygons
from ..terms.problem import Problem
from .solution import Solution


class FitModel:
    """The batch is (curves, copies). `problem` may be replaced with one that has other penalties."""

    rounding = 16 * torch.finfo(torch.float64).eps
    order: Tensor

    def __init__(self, problem: Problem, start: Polygons) -> None:
        self.problem, batch = problem, start.shape[:2]
        self._points, self.sides = torch.stack([start, start]).contiguous(), start.new_zeros(batch, dtype=torch.bool)
        self.summary, self.report = start.new_zeros((*batch, 4)), start.new_zeros((*batch, 4))

    @property
    def points(self) -> Polygons:
        return choose(self.sides, self._points[1], self._points[0])

    def attend(self, chosen: Tensor) -> None:
        pass

    def linearize(self, chosen: Tensor) -> None:
        raise NotImplementedError

    def step(self, chosen: Tensor, damping: PerCopy) -> None:
        raise NotImplementedError

    def extent(self, summary: Tensor) -> PerCopy:
        return self._longest_legs(summary) / self.problem.space.injectivity_radius

    def _longest_legs(self, summary: Tensor) -> PerCopy:
        return self.problem.longest_legs(self.points)

    def is_deficient(self) -> PerCurve:
        raise NotImplementedError

    def solution(self, summary: Tensor, converged: PerCopy, iterations: PerCopy, is_deficient: PerCurve) -> Solution:
        return Solution(self.problem, self.points, converged.all(1), iterations.amax(1), is_deficient)
