"""A fit's problem on a line. In frames that are parallel along its curve, each direction of a fit is nearly that."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._ops.least_squares import BENDING
from ..._solvers.banded import Banded
from ..._support.blocks import blocks
from ..._support.tensors import add_rows, scaled
from ...splines.basis import Basis
from ..data.axes import PerCurve
from ..terms.problem import Problem

RIDGE = 1e-9  # on free control points, in units of a segment's share of the weight
# In those units. At this times (the number of segments)⁴ a curve is as good as straight; beyond that, rounding shows.
_STRAIGHT, _STIFFEST = 1e3, 1e10


def _products(basis: Basis, problem: Problem, times: Tensor, index: Tensor, weights: Tensor, order: int) -> Tensor:
    windows, width = basis.windows.shape
    polygons = basis.polygons(None if problem.is_even else problem.lengths)
    totals = times.new_zeros((problem.curves * windows, width, width))
    for rows in blocks(times, width**2):
        values = basis.at(polygons, times[rows], index[rows], order)
        products = scaled(weights[rows], values).unsqueeze(2) * values.unsqueeze(1)
        add_rows(totals, index[rows] * windows + basis.window_of(times[rows]), products)
    return totals.unflatten(0, (problem.curves, windows))


@dataclass(frozen=True)
class Line:
    """Matrices are given by their windows, (curves, windows, w, w)."""

    basis: Basis
    gram: Tensor  # of the samples, with their weights
    units: PerCurve  # a segment's share of the weight
    counts: PerCurve  # of the samples

    @staticmethod
    def of(problem: Problem, pinned: tuple[int, int]) -> "Line":
        basis, weights = Basis.of(problem.layout, problem.times.device, pinned), problem.weights.detach()
        gram = problem.ranks.sum(_products(basis, problem, problem.times, problem.index, weights, 0))
        counts = problem.ranks.sum(problem.bounds.diff()).double()
        return Line(basis, gram, problem.total_weights / problem.layout.segments, counts)

    def select(self, curves: Tensor) -> "Line":
        return replace(self, gram=self.gram[curves], units=self.units[curves], counts=self.counts[curves])

    def bending(self, problem: Problem) -> Tensor:
        """The matrix of a problem's smoothing."""
        if not problem.is_penalised:
            return torch.zeros_like(self.gram)
        stiffest = (_STRAIGHT * problem.layout.segments**4 / problem.lengths**3).clamp_max(_STIFFEST)
        stiffness = torch.minimum(problem.penalties[..., BENDING], scaled(self.units, stiffest))
        return _products(self.basis, problem, *problem.nodes, (stiffness.unsqueeze(2) * problem.rule[1]).flatten(), 2)

    def ridges(self, strengths: Tensor) -> Tensor:
        """The diagonal (curves, K + 1) that holds points in place which are pinned, or would be free."""
        is_pinned = torch.zeros_like(self.basis.points[:, 0]).index_put(
            (self.basis.rows,), 1 - self.basis.points.sum(1)
        )
        return scaled(self.units, is_pinned + strengths.unsqueeze(1))

    def precision(self, bending: Tensor, strengths: Tensor) -> Banded:
        return Banded(self.gram + bending, self.basis.windows, self.ridges(strengths))

    def dof(self, inverse: Tensor) -> PerCurve:
        return (inverse * self.gram).sum((1, 2, 3))
