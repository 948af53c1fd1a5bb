"""The same problem in better coordinates: those of each curve's own span, or those around its samples' middle."""

from collections.abc import Callable
from dataclasses import replace

from ..._support.tensors import scaled
from ...manifolds.core.span import is_worth_a_span, span_of
from ..data.axes import Polygons, as_curves, as_leaf, as_polygons, of_leaf
from ..terms.problem import Problem
from .solution import Solution

_Reduced = tuple[Problem, Callable[[Polygons], Polygons]]  # and the way back


def _in_span(given: Problem) -> _Reduced | None:
    """For few samples of large points."""
    count = given.most_samples if is_worth_a_span(given.space, 1, given.y) else None
    if count is None or not is_worth_a_span(given.space, count, given.y):
        return None
    arrays = [as_curves(each.detach()) for each in (of_leaf(given.padded(given.y, count)), *given.data[1:])]
    span = span_of(given.space, *arrays)
    small, *pinned = (as_polygons(span.enter(each), given.copies) for each in arrays)
    problem = given.with_data(as_leaf(small)[given.index, given.places], *pinned)
    return problem, lambda points: as_polygons(span.leave(as_curves(points)), given.copies)


def _centred(given: Problem) -> _Reduced:
    space = given.space
    centers = scaled(1 / given.total_weights, given.sum(scaled(given.weights, given.y)))
    pinned = [space.centred(centers.unsqueeze(2), each) for each in given.data[1:]]
    problem = given.with_data(space.centred(centers[given.index], given.y), *pinned)
    if given.layout.continuity < 2:  # The joints of C² splines take a derivative themselves.
        problem = replace(problem, space=space.first_order)
    return problem, lambda points: space.centred(centers.unsqueeze(2), points, undoes=True)


class Reduction:
    """`problem` has the same solution as the given one, which `restored` takes back."""

    def __init__(self, given: Problem) -> None:
        self._given, reduced = given, _centred(given) if given.space.needs_centring else _in_span(given)
        self.problem = given if reduced is None else reduced[0]
        self._back = None if reduced is None else reduced[1]

    def restored(self, solution: Solution) -> Solution:
        if self._back is None:
            return solution
        problem = replace(solution.problem, space=self._given.space).with_data(*self._given.data)
        return replace(solution, problem=problem, points=self._back(solution.points))
