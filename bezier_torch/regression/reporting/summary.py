"""Joins the leaves' solutions into what a fit has found for each curve on the whole manifold."""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ..._solvers.levenberg_marquardt import AT_THE_EDGE, NEAR_THE_EDGE
from ..._solvers.status import SolverStatus
from ...manifolds.products.leaves import from_leaves
from ...splines.layout import Layout
from ..data.axes import PerCurve, Polygons, as_curves, as_leaf
from ..data.observations import Observations
from ..solver.solution import Solution
from ..solver.sums_of_squares import sums_of_squares

# Data count as constant, and a fit as exact, if their squared distances are below these shares of the coordinates'.
_CONSTANT, _EXACT = 1e-28, 1e-20


class Summary(NamedTuple):
    """The results for a flat batch of curves. The points have the data's dtype, and all other figures float64."""

    points: Tensor  # (curves, K + 1, *P)
    sse: PerCurve
    r2: PerCurve
    status: PerCurve  # values of `SolverStatus`
    iterations: PerCurve
    underdetermined: PerCurve
    weight: PerCurve  # the total of the samples
    variance: PerCurve  # the weighted sum of squares about the mean, or 0 for constant data
    is_too_coarse: PerCurve  # whether the dtype of the points spoils the fit

    @property
    def converged(self) -> PerCurve:
        return self.status == int(SolverStatus.CONVERGED)


def _status(leaf: Solution) -> PerCurve:
    """Returns the leaf's status. A polygon with a leg that goes half way round is no optimum to rely on."""
    if leaf.longest_leg is None:
        return leaf.status
    extent = leaf.longest_leg.amax(1) / leaf.problem.space.injectivity_radius
    is_too_long = extent >= torch.where(leaf.converged, AT_THE_EDGE, NEAR_THE_EDGE)
    return leaf.status.masked_fill(is_too_long, SolverStatus.LEG_TOO_LONG.value)


def _aligned(leaf: Solution) -> Polygons:
    """Where several arrays stand for one point, aligns each control point with the one before.

    The first is aligned with the given start, or else with the first sample.
    """
    problem = leaf.problem
    if not problem.space.has_gauge:
        return leaf.points
    if problem.fixed is not None and problem.fixed.first > 0:
        first = problem.fixed.points[:, :, :1]
    else:
        first = problem.samples.earliest(problem.distance.y).unsqueeze(2)
    chained = torch.cat([first, leaf.points], 2)
    return problem.space.align_sequence(as_curves(chained)).reshape(chained.shape)[:, :, 1:]


def summarise(data: Observations, leaves: list[Solution], weight_unit: Tensor | float) -> Summary:
    """Returns the summary of solutions whose weights are the user's divided by `weight_unit`."""
    sums = [leaf.sums or sums_of_squares(leaf) for leaf in leaves]
    sse, variance, rounding = (reduce(torch.add, column) for column in list(zip(*sums))[:3])
    is_constant = variance <= _CONSTANT * rounding
    # Constant data are fitted exactly, unless a given start or end is elsewhere.
    is_exact = is_constant if leaves[0].problem.fixed is None else sse <= _EXACT * rounding
    r2 = torch.where(is_constant, is_exact.double(), 1 - sse / variance.where(~is_constant, 1))
    status = reduce(torch.maximum, map(_status, leaves))
    status = status.masked_fill(~(sse < torch.inf), SolverStatus.NOT_FINITE.value)
    (points,) = from_leaves(data.space, [(as_leaf(_aligned(leaf)),) for leaf in leaves], data.point_shape)
    return Summary(
        points=points.to(data.y.dtype),
        sse=sse * weight_unit,
        r2=r2,
        status=status,
        iterations=reduce(torch.maximum, (leaf.iterations for leaf in leaves)),
        underdetermined=reduce(torch.logical_or, (leaf.is_deficient for leaf in leaves)),
        weight=sums[0].weight * weight_unit,
        variance=variance.detach().where(~is_constant, 0) * weight_unit,
        is_too_coarse=torch.zeros_like(is_constant),
    )


def empty_summary(data: Observations, layout: Layout) -> Summary:
    """Returns the summary of a batch without curves."""
    link = data.y.flatten()[:0].sum()  # It ties the results to the data, so that a backward pass still runs.
    flags = torch.zeros(0, dtype=torch.bool, device=data.device)
    return Summary(
        points=link.expand(0, layout.count, *data.point_shape),
        sse=link.expand(0),
        r2=link.expand(0),
        status=flags.long(),
        iterations=flags.long(),
        underdetermined=flags,
        weight=flags.double(),
        variance=flags.double(),
        is_too_coarse=flags,
    )
