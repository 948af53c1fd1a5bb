"""The linear model of one direction of a fit, which is the same fit with numbers in the place of points.

In frames that are parallel along the fitted curve, each direction of a fit on a manifold is nearly this model.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._solvers.banded import Banded
from ..._support.blocks import blocks
from ..._support.tensors import add_rows, scaled
from ...splines.basis import Basis
from ..data.axes import PerCurve
from ..data.samples import SampleSet
from ..terms.penalty import BENDING, PenaltyTerm
from ..terms.problem import Problem
from ..terms.spline_space import SplineSpace
from ..terms.term import CostTerm

# All three are stiffnesses, in units of a segment's share of the samples' weight.
RIDGE = 1e-9  # It holds the control points that the data leave free.
_STRAIGHT = 1e3  # Multiplied by (the number of segments)⁴, it makes a curve as good as straight.
_STIFFEST = 1e10  # Beyond it, rounding errors show in the matrix's inverse.


class _Windows:
    """The `NormalEquations` of the scalar model, as one block for each of the basis's windows."""

    def __init__(self, basis: Basis, splines: SplineSpace) -> None:
        self._basis, self._polygons = basis, basis.polygons(None if splines.is_even else splines.lengths)
        windows, width = basis.windows.shape
        self.blocks = splines.lengths.new_zeros((len(splines.lengths), windows, width, width))

    def add(self, samples: SampleSet, weights: Tensor, order: int) -> None:
        basis, (windows, width) = self._basis, self._basis.windows.shape
        totals = torch.zeros_like(self.blocks).flatten(0, 1)
        for rows in blocks(samples.times, width**2):
            times, index = samples.times[rows].detach(), samples.index[rows]
            values = basis.at(self._polygons, times, index, order)
            products = scaled(weights[rows].detach(), values).unsqueeze(2) * values.unsqueeze(1)
            add_rows(totals, index * windows + basis.window_of(times), products)
        self.blocks += samples.ranks.sum(totals).view_as(self.blocks)


def _matrix_of(term: CostTerm, basis: Basis, splines: SplineSpace) -> Tensor:
    equations = _Windows(basis, splines)
    term.add_blocks(splines, equations)
    return equations.blocks


@dataclass(frozen=True)
class ScalarModel:
    """The model's band matrices are given by their blocks `(curves, windows, w, w)`, as `Banded` takes them.

    Attributes:
        basis: The spline's basis functions, without those of fixed control points.
        gram: The weighted Gram matrix of the basis at the samples.
        units: A segment's mean share of the samples' weight, for each curve.
        counts: The number of each curve's samples.
    """

    basis: Basis
    gram: Tensor
    units: PerCurve
    counts: PerCurve

    @staticmethod
    def of(problem: Problem, fixed: tuple[int, int]) -> "ScalarModel":
        """Returns the model of a problem in which so many of the first and of the last control points are fixed."""
        samples = problem.samples
        basis = Basis.of(problem.layout, samples.times.device, fixed)
        gram = _matrix_of(problem.distance, basis, problem.splines)
        counts = samples.ranks.sum(samples.counts).double()
        return ScalarModel(basis, gram, samples.total_weights / problem.layout.segments, counts)

    def select(self, curves: Tensor) -> "ScalarModel":
        return replace(self, gram=self.gram[curves], units=self.units[curves], counts=self.counts[curves])

    def bending(self, problem: Problem) -> Tensor:
        """Returns the matrix of a problem's penalty on bending."""
        if (term := problem.penalty(BENDING)) is None:
            return torch.zeros_like(self.gram)
        stiffest = (_STRAIGHT * problem.layout.segments**4 / problem.splines.lengths**3).clamp_max(_STIFFEST)
        weights = torch.minimum(term.weights, scaled(self.units, stiffest))
        return _matrix_of(PenaltyTerm(BENDING, weights, weights), self.basis, problem.splines)

    def ridges(self, strengths: PerCurve) -> Tensor:
        """Returns the diagonal `(curves, K + 1)` that holds the fixed points, and with these strengths all others."""
        is_fixed = 1 - self.basis.points.sum(1)
        by_row = torch.zeros_like(is_fixed).index_put((self.basis.rows,), is_fixed)
        return scaled(self.units, by_row + strengths.unsqueeze(1))

    def precision(self, bending: Tensor, ridge_strengths: PerCurve) -> Banded:
        """Returns the factored inverse covariance of the control points, in units of the noise's."""
        return Banded(self.gram + bending, self.basis.windows, self.ridges(ridge_strengths))

    def dof(self, covariance: Tensor) -> PerCurve:
        """Returns the trace of the hat matrix, from the blocks of the inverse of `precision`."""
        return (covariance * self.gram).sum((1, 2, 3))
