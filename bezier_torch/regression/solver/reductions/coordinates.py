"""Reductions that move a problem to better coordinates by an isometry."""

from dataclasses import replace

from ...._support.tensors import scaled
from ....manifolds.core.span import is_worth_a_span, span_of
from ...data.axes import as_curves, as_leaf, as_polygons, of_leaf
from ...terms.problem import Problem
from ..solution import Solution
from .reduction import Chain, Reduction


class SampleSpan(Reduction):
    """Solves each curve in the linear span of its samples, where those are far fewer than a point's coordinates."""

    _given: Problem | None = None

    def reduce(self, problem: Problem) -> Problem:
        space, samples, (y, *fixed) = problem.space, problem.samples, problem.given_points
        count = samples.padded_count if is_worth_a_span(space, 1, y) else None
        if count is None or not is_worth_a_span(space, count, y):
            return problem
        arrays = [as_curves(each.detach()) for each in (of_leaf(samples.padded(y, count)), *fixed)]
        self._given, self._span = problem, span_of(space, *arrays)
        small_y, *small_fixed = (as_polygons(self._span.enter(each), problem.copies) for each in arrays)
        return problem.with_given_points(as_leaf(small_y)[samples.index, samples.places], *small_fixed)

    def restore(self, solution: Solution) -> Solution:
        if self._given is None:
            return solution
        points = as_polygons(self._span.leave(as_curves(solution.points)), self._given.copies)
        return replace(solution, problem=self._given, points=points)


class Centring(Reduction):
    """Moves the average of each curve's samples to the origin, on a geometry whose coordinates are best there."""

    _given: Problem | None = None

    def reduce(self, problem: Problem) -> Problem:
        space = problem.space
        if not space.needs_centring:
            return problem
        samples, (y, *fixed) = problem.samples, problem.given_points
        self._given, self._centers = problem, scaled(1 / samples.total_weights, samples.sum(scaled(samples.weights, y)))
        fixed = [space.centred(self._centers.unsqueeze(2), each) for each in fixed]
        centred = problem.with_given_points(space.centred(self._centers[samples.index], y), *fixed)
        # The joints of a C² spline take a derivative themselves, so its gradient needs second derivatives.
        return centred.with_geometry(space.first_order) if problem.layout.continuity < 2 else centred

    def restore(self, solution: Solution) -> Solution:
        if self._given is None:
            return solution
        points = self._given.space.centred(self._centers.unsqueeze(2), solution.points, undoes=True)
        return replace(solution, problem=self._given, points=points)


def best_coordinates() -> Reduction:
    """Returns the reductions of this module as one."""
    return Chain(Centring(), SampleSpan())
