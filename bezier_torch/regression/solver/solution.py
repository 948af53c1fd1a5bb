"""A leaf's problem together with its control points, and what is known of them."""

from dataclasses import dataclass, fields, replace

from torch import Tensor

from ..._support.smooth import root
from ..._support.tensors import scaled
from ..data.axes import PerCopy, PerCurve, Polygons
from ..terms.problem import Problem


@dataclass(frozen=True)
class Solution:
    problem: Problem
    points: Polygons
    converged: PerCurve
    iterations: PerCurve
    is_deficient: PerCurve
    # The kernel finds these on its way. Otherwise `measured` does.
    misfit: PerCopy | None = None  # the weighted sum of squared distances
    longest_leg: PerCopy | None = None
    widest_miss: PerCopy | None = None  # the largest distance from a sample

    def _tensors(self) -> dict[str, Tensor | None]:
        return {field.name: getattr(self, field.name) for field in fields(self)[1:]}

    def select(self, curves: Tensor) -> "Solution":
        """The curves of a mask."""
        own = {name: None if value is None else value[curves] for name, value in self._tensors().items()}
        return Solution(self.problem.select(curves), **own)  # type: ignore[arg-type]

    def updated(self, curves: Tensor, other: "Solution") -> "Solution":
        """With another's results for the curves of a mask. Their rank does not depend on the solver."""

        def merged(whole: Tensor | None, own: Tensor | None) -> Tensor | None:
            return None if whole is None or own is None else whole.index_put((curves,), own)

        results = {name: merged(value, getattr(other, name)) for name, value in self._tensors().items()}
        return Solution(self.problem, **results | {"is_deficient": self.is_deficient})  # type: ignore[arg-type]

    def separate(self, copies: PerCopy) -> "Solution":
        """Each copy of a mask as a curve of its own."""
        places = copies.nonzero().unbind(1)

        def picked(value: Tensor | None) -> Tensor | None:
            return None if value is None else value[places[0]] if value.ndim == 1 else value[places].unsqueeze(1)

        own = {name: picked(value) for name, value in self._tensors().items()}
        return Solution(self.problem.separate(copies), **own)  # type: ignore[arg-type]

    def at(self, points: Polygons) -> "Solution":
        """Elsewhere, where nothing is known yet."""
        return Solution(self.problem, points, self.converged & False, self.iterations, self.is_deficient)

    def distances(self) -> Tensor:
        """Squared, (samples, copies)."""
        return self.problem.distances(self.points)

    def measured(self) -> "Solution":
        """With the misfit and, unless the leaf is flat, the rest."""
        problem, space = self.problem, self.problem.space
        has_shape = space.is_flat or self.longest_leg is not None
        if self.misfit is not None and has_shape:
            return self
        squared = self.distances()
        result = replace(self, misfit=problem.sum(scaled(problem.weights, squared)))
        if has_shape:
            return result
        widest = root(problem.largest(squared))
        return replace(result, longest_leg=problem.longest_legs(self.points), widest_miss=widest)


def squared_distances(leaves: list[Solution]) -> Tensor:
    """From each sample to its curve, on the whole manifold."""
    shares = [leaf.problem.weigh(leaf.distances()) for leaf in leaves]
    return sum(shares[1:], shares[0])
