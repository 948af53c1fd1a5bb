"""Problems on few samples of large points, in the coordinates of each curve's own span."""

from dataclasses import replace

from ..manifolds.span import Span, is_worth_a_span, span_of
from .axes import as_curves, as_leaf, as_polygons, of_leaf
from .problem import Problem
from .solution import Solution


class Reduction:
    """`problem` has the same solution as the given one, which `restored` takes back."""

    def __init__(self, given: Problem) -> None:
        self._given = self.problem = given
        self._span: Span | None = None
        count = given.most_samples if is_worth_a_span(given.space, 1, given.y) else None
        if count is None or not is_worth_a_span(given.space, count, given.y):
            return
        samples = as_curves(of_leaf(given.padded(given.y.detach(), count)))
        pinned = [as_curves(each.detach()) for each in given.data[1:]]
        self._span = span_of(given.space, samples, *pinned)
        small, *pinned = (as_polygons(self._span.enter(each), given.copies) for each in (samples, *pinned))
        self.problem = given.with_data(as_leaf(small)[given.index, given.places], *pinned)

    def restored(self, solution: Solution) -> Solution:
        if self._span is None:
            return solution
        points = as_polygons(self._span.leave(as_curves(solution.points)), self._given.copies)
        return replace(solution, problem=solution.problem.with_data(*self._given.data), points=points)
