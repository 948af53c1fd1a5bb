"""The reduction of a problem whose smoothing is as good as infinite."""

from dataclasses import replace

import torch

from ...._support.tensors import choose
from ...data.axes import PerCurve, of_leaf
from ...terms.problem import Problem
from ...terms.stiffness import is_rigid, with_bending_penalty
from ..solution import Solution
from .reduction import Reduction


class InfiniteSmoothing(Reduction):
    """Gives even knots to the curves that their smoothing makes geodesics.

    A geodesic is the same curve on any knots. Uneven ones would magnify the rounding errors of so stiff a problem.
    """

    _given: Problem | None = None

    def __init__(self, smoothing: PerCurve) -> None:
        self._smoothing = smoothing

    def reduce(self, problem: Problem) -> Problem:
        splines, samples = problem.splines, problem.samples
        if splines.is_even or problem.fixed is not None or not problem.penalties:
            return problem
        self._is_geodesic = is_rigid(problem, self._smoothing)
        if not self._is_geodesic.any():
            return problem
        self._given, elapsed = problem, splines.elapsed(samples.times, samples.index)
        samples = replace(samples, times=torch.where(self._is_geodesic[samples.index], elapsed, samples.times))
        splines = splines.with_lengths(choose(self._is_geodesic, torch.ones_like(splines.lengths), splines.lengths))
        return with_bending_penalty(replace(problem.with_samples(samples), splines=splines), self._smoothing)

    def restore(self, solution: Solution) -> Solution:
        """A geodesic's control points lie on it, so it is evaluated at the times of those of the given knots."""
        if (given := self._given) is None:
            return solution
        abscissae = given.layout.abscissae(given.splines.lengths)
        index = torch.arange(given.curves, device=abscissae.device).repeat_interleave(len(abscissae))
        times = given.splines.elapsed(abscissae.repeat(given.curves), index)
        along = solution.problem.splines.at(solution.points, times, index).unflatten(0, (given.curves, -1))
        points = choose(self._is_geodesic, of_leaf(along), solution.points)
        return replace(solution, problem=given, points=points, misfit=None, longest_leg=None).measured()
