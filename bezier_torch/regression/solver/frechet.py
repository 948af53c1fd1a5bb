"""Finds the Fréchet mean of each curve's samples, which is the best constant curve."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.blocks import blocks
from ..._support.numerics import pseudo_random
from ..._support.smooth import root
from ..._support.tensors import add_rows, choose, pad, scaled
from ...manifolds.kernels import maps
from ...splines.layout import layout_of
from ..data.axes import PerCopy, PerCurve
from ..terms.distance import DistanceTerm
from ..terms.problem import Problem
from ..terms.spline_space import SplineSpace
from .solve import descend
from .steps.kernel_model import fit_kernel

# Far from the mean, logarithms that come from an iteration need not be exact. These are the error that is allowed in
# the first round, and in later ones as a share of the length of the last gradient.
_FIRST_SLACK, _SLACK = 1e-7, 1e-5
_PATIENCE = 30  # rounds without progress
_PATIENCE_WITH_FAILURES = 3  # the same while some logarithms fail to converge, which takes them long


class Mean(NamedTuple):
    points: Tensor  # (curves, copies, *P)
    converged: PerCurve
    misfit: PerCopy | None = None  # the weighted sum of squared distances, if it was found on the way


def _initial_mean(problem: Problem, shares: Tensor) -> Tensor:
    """Returns the projected average of the aligned samples or, where that means little, the first sample."""
    space, samples, y = problem.space, problem.samples, problem.distance.y
    if not space.can_average:
        return samples.earliest(y)
    firsts = samples.earliest(y) if space.has_gauge else None
    mean = y.new_zeros((problem.curves, *y.shape[1:]))
    for rows in blocks(y):
        index = samples.index[rows]
        aligned = y[rows] if firsts is None else space.align(firsts[index], y[rows])[0]
        add_rows(mean, index, scaled(shares[rows], aligned))
    mean = samples.ranks.sum(mean)
    if space.is_flat:
        return mean
    # The offset moves symmetric data, such as a ring round the equator, off the saddle point. It vanishes for unit
    # vectors that lie close together, whose spread it would otherwise drown.
    shortfall = 1 - mean.flatten(2).square().sum(2)
    return space.project(mean + 1e-9 * pad(shortfall, space.ndim) * pseudo_random(mean.shape[2:], mean))


def _constant_problem(problem: Problem) -> Problem:
    """Returns the least-squares problem of a curve of degree 0 through the same samples."""
    samples = problem.samples.at_one_time()
    splines = SplineSpace(problem.space, layout_of(0), samples.times.new_ones((problem.curves, 1)), is_even=True)
    return Problem(splines, (DistanceTerm(samples, problem.distance.y),), problem.copy_weights)


def solve_mean(problem: Problem, tolerance: float = 0.0) -> Mean:
    """Returns the mean of each curve's samples, within the tolerance or else as accurately as the geometry allows."""
    space, samples, is_rough = problem.space, problem.samples, tolerance > 0
    shares = samples.weights / samples.total_weights[samples.index]
    x, tolerance = _initial_mean(problem, shares), max(tolerance, 10 * space.precision)
    if space.is_flat:
        return Mean(x, torch.ones(problem.curves, dtype=torch.bool, device=x.device))
    problem = _constant_problem(problem)
    if fit_kernel(problem) is not None:
        constant = descend(problem, x.unsqueeze(2), tolerance, 50, is_rough)
        x, converged = constant.points.squeeze(2), constant.converged
        if converged.all():
            return Mean(x, converged, constant.misfit)
    return _by_gradient_descent(problem, shares, x, tolerance)


def _descent_and_cost(problem: Problem, shares: Tensor, x: Tensor, slack: float) -> tuple[Tensor, Tensor]:
    """Returns the mean of the logarithms of the samples at x, and their mean squared distance."""
    samples, y = problem.samples, problem.distance.y
    descent, cost = torch.zeros_like(x), x.new_zeros(x.shape[:2])
    for rows in blocks(y):
        index = samples.index[rows]
        for total, values in zip((descent, cost), maps.descent_and_dist2(problem.space, x[index], y[rows], slack)):
            add_rows(total, index, scaled(shares[rows], values))
    return problem.space.descent_to_tangent(x, samples.ranks.sum(descent)), samples.ranks.sum(cost)


def _by_gradient_descent(problem: Problem, shares: Tensor, x: Tensor, tolerance: float) -> Mean:
    """Descends with the step lengths of Barzilai and Borwein, which are halved while they do harm.

    This needs only logarithms. Unit steps would oscillate where the curvature is negative, and crawl where it is
    positive.
    """
    space, converged = problem.space, torch.ones(problem.curves, dtype=torch.bool, device=x.device)
    result, active = x.clone(), torch.arange(problem.curves, device=x.device)
    descent, cost = _descent_and_cost(problem, shares, x, _FIRST_SLACK)
    size, rate, idle = root(space.inner(x, descent, descent)), torch.ones_like(cost), torch.zeros_like(cost)
    for _ in range(500):
        scale = 1 + cost.nan_to_num(0, 0).sqrt()
        is_near = size <= max(1e4 * tolerance, 1e-8) * scale
        is_running = (size > tolerance * scale) & (idle < torch.where(is_near, 2, _PATIENCE))
        result[active], converged[active] = x, (is_near & cost.isfinite()).all(1)
        is_open = is_running.any(1)
        if not is_open.any():
            break
        if not is_open.all():
            state = (active, x, descent, cost, size, rate, idle, is_running)
            active, x, descent, cost, size, rate, idle, is_running = (part[is_open] for part in state)
            problem, shares = problem.select(is_open), shares[is_open[problem.samples.index]]

        trial, carried = space.retract(x, scaled(rate * is_running, descent), descent)
        slack = min(_SLACK * float(size[is_running].min()), _FIRST_SLACK)
        trial_descent, trial_cost = _descent_and_cost(problem, shares, trial, slack)
        trial_size, has_failures = root(space.inner(trial, trial_descent, trial_descent)), trial_cost.isinf()
        is_lower = trial_cost < cost * (1 - 1e-9)
        is_level = (trial_cost <= cost * (1 + 1e-9)) & (trial_size < torch.where(has_failures, 1, 4) * size)
        is_better = is_running & (is_lower | is_level)

        curvature = space.inner(trial, carried, carried - trial_descent) / space.inner(trial, carried, carried)
        rate = torch.where(is_better, rate / curvature.nan_to_num(1).clamp_min(0.1), rate / 2).clamp_max(1e4)
        is_progress = is_better & (is_lower | (trial_size < torch.where(has_failures, 0.5, 0.9) * size))
        idle = torch.where(is_progress, 0, idle + torch.where(has_failures, _PATIENCE / _PATIENCE_WITH_FAILURES, 1))
        x, descent = choose(is_better, trial, x), choose(is_better, trial_descent, descent)
        cost, size = trial_cost.where(is_better, cost), trial_size.where(is_better, size)
    return Mean(result, converged)
