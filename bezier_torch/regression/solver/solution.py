"""The control points that have been found for a problem, and what is known about them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._solvers.status import SolverStatus
from ..._support.smooth import root
from ..._support.tensors import scaled
from ..data.axes import PerCopy, PerCurve, Polygons
from ..terms.problem import Problem

_BATCHED = ("points", "status", "iterations", "is_deficient", "misfit", "longest_leg", "max_residual")


class SumsOfSquares(NamedTuple):
    """One leaf's share of the figures behind `sse` and `r2`."""

    residual: PerCurve  # about the spline
    total: PerCurve  # about the Fréchet mean
    rounding: PerCurve  # the sum that errors as large as the coordinates themselves would give
    weight: PerCurve  # the total weight of the samples


@dataclass(frozen=True)
class Solution:
    """The result of solving one leaf's problem. The fields that default to None are filled in when they are known.

    Attributes:
        problem: The problem that was solved.
        points: The independent control points.
        status: Why the solver stopped, as values of `SolverStatus`.
        iterations: The number of steps that it took.
        is_deficient: Whether the data leave some of a curve's control points free.
        misfit: The weighted sum of squared distances from the samples.
        longest_leg: The length of the control polygon's longest leg.
        max_residual: The largest distance from a sample.
        sums: The sums of squares, if a reduction has had to measure them in its own way.
    """

    problem: Problem
    points: Polygons
    status: PerCurve
    iterations: PerCurve
    is_deficient: PerCurve
    misfit: PerCopy | None = None
    longest_leg: PerCopy | None = None
    max_residual: PerCopy | None = None
    sums: SumsOfSquares | None = None

    @property
    def converged(self) -> PerCurve:
        return self.status == int(SolverStatus.CONVERGED)

    def batched_fields(self) -> dict[str, Tensor]:
        return {name: value for name in _BATCHED if (value := getattr(self, name)) is not None}

    def select(self, curves: PerCurve) -> "Solution":
        """Returns the solution of the curves in a mask."""
        fields: dict = {name: value[curves] for name, value in self.batched_fields().items()}
        return Solution(self.problem.select(curves), **fields)

    def separate(self, copies: PerCopy) -> "Solution":
        """Returns the solution in which each copy in a mask is a curve of its own."""
        curves, own = copies.nonzero().unbind(1)
        fields: dict = {
            name: value[curves] if value.ndim == 1 else value[curves, own, None]
            for name, value in self.batched_fields().items()
        }
        return Solution(self.problem.separate(copies), **fields)

    def updated(self, curves: PerCurve, other: "Solution") -> "Solution":
        """Takes over the results of another solution, whose curves are those in the mask."""
        known, fields = other.batched_fields(), {}
        for name, value in self.batched_fields().items():
            if name in known:
                fields[name] = value.index_put((curves,), known[name])
        fields["is_deficient"] = self.is_deficient  # The rank belongs to the data, whichever solver ran.
        return Solution(self.problem, **fields)  # type: ignore[arg-type]

    def at(self, points: Polygons) -> "Solution":
        """Returns an unconverged solution at other points."""
        status = torch.full_like(self.status, SolverStatus.ITERATION_LIMIT)
        return Solution(self.problem, points, status, self.iterations, self.is_deficient)

    def squared_distances(self) -> Tensor:
        """Returns the squared distance of each sample from its curve, `(samples, copies)`."""
        return self.problem.distance.squared_residuals(self.problem.splines, self.points)

    def measured(self) -> "Solution":
        """Fills in the misfit and, unless the leaf is flat, the longest leg and the largest residual."""
        samples = self.problem.samples
        has_lengths = self.problem.space.is_flat or self.longest_leg is not None
        if self.misfit is not None and has_lengths:
            return self
        squared = self.squared_distances()
        result = replace(self, misfit=samples.sum(scaled(samples.weights, squared)))
        if has_lengths:
            return result
        longest_leg = self.problem.splines.longest_legs(self.points)
        return replace(result, longest_leg=longest_leg, max_residual=root(samples.largest(squared)))


def squared_distances(leaves: list[Solution]) -> Tensor:
    """Returns the squared distance of each sample from its curve, on the whole manifold."""
    shares = [leaf.problem.sum_over_copies(leaf.squared_distances()) for leaf in leaves]
    return sum(shares[1:], shares[0])


def have_converged(leaves: list[Solution]) -> PerCurve:
    """Says whether each curve has converged on all leaves."""
    return torch.stack([leaf.converged for leaf in leaves]).all(0)
