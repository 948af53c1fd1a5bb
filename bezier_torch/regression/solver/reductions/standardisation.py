"""The reduction of a problem in a flat space."""

from dataclasses import replace

import torch

from ...._support.tensors import scaled
from ....manifolds.spaces.euclidean import Euclidean
from ...data.axes import as_leaf, of_leaf
from ...terms.problem import Problem
from ..solution import Solution
from .reduction import Reduction


class Standardisation(Reduction):
    """Takes a flat leaf's copies as further coordinates, and gives each curve's samples the mean 0 and the spread 1.

    The solver's tolerances are then relative. Where the coordinates outnumber the samples, it is cheaper to fit each
    sample's indicator instead, since the solution is linear in the data.
    """

    def reduce(self, problem: Problem) -> Problem:
        samples, (y, *fixed) = problem.samples, problem.given_points
        y, count = y.flatten(1), samples.padded_count
        self._given, self._mean = problem, scaled(1 / samples.total_weights, samples.sum(scaled(samples.weights, y)))
        y = y - self._mean[samples.index]
        if count is not None and 2 * count < y.shape[1] and not fixed:
            self._units = samples.padded(y, count)
            y = torch.nn.functional.one_hot(samples.places, count).to(y)
        else:
            fixed = [as_leaf(each).flatten(2) - self._mean.unsqueeze(1) for each in fixed]
            variance = samples.sum(samples.weights * y.square().sum(1)) / samples.total_weights
            self._units = sum((each.square().sum((1, 2)) for each in fixed), variance).sqrt().clamp_min(1e-150)
            y = scaled(1 / self._units[samples.index], y)
            fixed = [scaled(1 / self._units, each).unsqueeze(1) for each in fixed]
        single = replace(problem.with_geometry(Euclidean.geometry), copy_weights=problem.copy_weights.new_ones(1))
        return single.with_given_points(y.unsqueeze(1), *fixed)

    def restore(self, solution: Solution) -> Solution:
        given, found = self._given, solution.points.squeeze(1)
        moves = found @ self._units if self._units.ndim > 1 else scaled(self._units, found)
        points = of_leaf((moves + self._mean.unsqueeze(1)).unflatten(2, given.distance.y.shape[1:]))
        return Solution(given, given.constrained(points), solution.status, solution.iterations, solution.is_deficient)
