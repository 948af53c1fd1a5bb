"""What a fit has found for each curve, on the whole manifold."""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ..._solvers.damped import AT_THE_EDGE, NEAR_THE_EDGE
from ..._support.tensors import scaled
from ...manifolds.kernels import maps
from ...manifolds.products.leaves import from_leaves, magnitude
from ...splines.layout import Layout
from ..data.axes import PerCurve, Polygons, as_curves, as_leaf
from ..data.observations import Observations
from ..solver.extremes import telling_weights
from ..solver.frechet import first_samples, solve_mean
from ..solver.solution import Solution


class Summary(NamedTuple):
    points: Tensor  # (curves, K + 1, *P)
    sse: PerCurve  # in float64, like all figures here
    r2: PerCurve
    converged: PerCurve
    iterations: PerCurve
    underdetermined: PerCurve
    weight: PerCurve
    is_too_long: PerCurve
    is_too_stiff: PerCurve
    variance: PerCurve  # the weighted sum of squares about the mean, or 0 for constant data
    is_too_coarse: PerCurve  # whether the dtype of the points spoils the fit


def _has_long_leg(leaf: Solution) -> PerCurve:
    if leaf.longest_leg is None:
        return torch.zeros_like(leaf.converged)
    longest = leaf.longest_leg.amax(1) / leaf.problem.space.injectivity_radius
    return longest >= torch.where(leaf.converged, AT_THE_EDGE, NEAR_THE_EDGE)


def _aligned(leaf: Solution) -> Polygons:
    """Fixes the control points' arrays: each matches the one before, and the first the data or the start."""
    problem = leaf.problem
    if not problem.space.has_gauge:
        return leaf.points
    first = first_samples(problem, problem.y).unsqueeze(2)
    if problem.pins is not None and problem.pins.first > 0:
        first = problem.pins.points[:, :, :1]
    chained = torch.cat([first, leaf.points], 2)
    return problem.space.chain(as_curves(chained)).reshape(chained.shape)[:, :, 1:]


def _sums(leaf: Solution, lifts: Tensor | None) -> Tensor:
    """(3, curves): the sums of squares about the spline and about the mean, and the `magnitude` of that mean."""
    problem, misfit = leaf.problem, leaf.misfit

    def total(squared: Tensor) -> Tensor:
        weights = problem.weights if lifts is None else telling_weights(problem, lifts, problem.weigh(squared.detach()))
        return problem.sum(scaled(weights, squared))

    if misfit is None or lifts is not None:
        misfit = total(leaf.distances())
    with torch.no_grad():
        mean, _, spread = solve_mean(problem, 1e-7)
    if spread is None or problem.is_tracked or lifts is not None:
        spread = total(maps.dist2(problem.space, mean[problem.index], problem.y))
    return problem.weigh(torch.stack([misfit, spread, magnitude(problem.space, mean)]))


def summarise(
    data: Observations, leaves: list[Solution], units: Tensor | float, is_too_stiff: PerCurve, lifts: Tensor | None
) -> Summary:
    """The problems' weights are the user's, over `units` and times `lifts`."""

    first, dtype = leaves[0].problem, data.y.dtype
    sse, variance, size = reduce(torch.add, (_sums(leaf, lifts) for leaf in leaves))
    total = least = first.total_weights
    if lifts is not None:
        total, least = first.sum(first.weights.detach() / lifts), total / first.largest(lifts)
    is_constant = variance <= 1e-28 * least * size
    is_exact = sse <= 1e-20 * least * size if first.pins is not None else is_constant
    r2 = torch.where(is_constant, is_exact.double(), 1 - sse / variance.where(~is_constant, 1))
    is_too_long = reduce(torch.logical_or, map(_has_long_leg, leaves))
    return Summary(
        from_leaves(data.space, [(as_leaf(_aligned(leaf)),) for leaf in leaves], data.point_shape)[0].to(dtype),
        sse * units,
        r2,
        reduce(torch.logical_and, (leaf.converged for leaf in leaves)) & ~(is_too_long | is_too_stiff),
        reduce(torch.maximum, (leaf.iterations for leaf in leaves)),
        reduce(torch.logical_or, (leaf.is_deficient for leaf in leaves)),
        total * units,
        is_too_long,
        is_too_stiff,
        variance.detach().where(~is_constant, 0) * units,
        torch.zeros_like(is_too_long),
    )


def summary_of_nothing(data: Observations, layout: Layout) -> Summary:
    link = data.y.flatten()[:0].sum()  # keeps backward working
    points, values = link.expand(0, layout.count, *data.point_shape), link.expand(0)
    flags = torch.zeros(0, dtype=torch.bool, device=data.device)
    return Summary(
        points, values, values, flags, flags.long(), flags, flags.double(), flags, flags, flags.double(), flags
    )
