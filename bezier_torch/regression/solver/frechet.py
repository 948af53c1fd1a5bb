"""The best constant curve of a problem, which is the Fréchet mean of its samples."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.blocks import blocks
from ..._support.smooth import root
from ..._support.tensors import add_rows, choose, generic, pad, scaled
from ...manifolds.kernels import maps
from ...splines.layout import layout_of
from ..data.axes import PerCopy, PerCurve
from ..terms.problem import Problem
from .kernel_model import fit_kernel
from .solve import descend

# Far from the mean a pull need not be exact: the error in the first, and in later ones as a share of the one before.
_FIRST_SLACK, _SLACK = 1e-7, 1e-5
_PATIENCE, _GUESSES = 30, 3  # rounds without progress; those in which some logarithms fail, and so take long


class Mean(NamedTuple):
    points: Tensor  # (curves, copies, *P)
    converged: PerCurve
    misfit: PerCopy | None = None


def first_samples(problem: Problem, y: Tensor) -> Tensor:
    """Of each curve, over all ranks. Results are aligned with these, which makes their arrays well defined."""
    rows, is_absent = problem.bounds[:-1], problem.bounds.diff() == 0
    if len(y) == 0:
        times, samples = problem.times.new_zeros(problem.curves), y.new_zeros((problem.curves, *y.shape[1:]))
    else:
        times, samples = (each[rows.clamp_max(len(y) - 1)] for each in (problem.times, y))
    return problem.ranks.at_least_score(times.masked_fill(is_absent, torch.inf), samples)[1]


def _initial_mean(problem: Problem, shares: Tensor) -> Tensor:
    space = problem.space
    if not space.can_average:
        return first_samples(problem, problem.y)
    firsts = first_samples(problem, problem.y) if space.has_gauge else None
    mean = problem.y.new_zeros((problem.curves, *problem.y.shape[1:]))
    for rows in blocks(problem.y):
        index, y = problem.index[rows], problem.y[rows]
        add_rows(mean, index, scaled(shares[rows], y if firsts is None else space.align(firsts[index], y)[0]))
    mean = problem.ranks.sum(mean)
    if space.is_flat:
        return mean
    # The offset moves symmetric data, such as a ring round the equator, off the saddle point. It vanishes for unit
    # vectors that lie close together, whose spread it would otherwise drown.
    shortfall = 1 - mean.flatten(2).square().sum(2)
    return space.project(mean + 1e-9 * pad(shortfall, space.ndim) * generic(mean.shape[2:], mean))


def _pull(problem: Problem, shares: Tensor, x: Tensor, slack: float) -> tuple[Tensor, Tensor]:
    pull, cost = torch.zeros_like(x), x.new_zeros(x.shape[:2])
    for rows in blocks(problem.y):
        index = problem.index[rows]
        for total, values in zip((pull, cost), maps.attraction(problem.space, x[index], problem.y[rows], slack)):
            add_rows(total, index, scaled(shares[rows], values))
    return problem.space.resultant(x, problem.ranks.sum(pull)), problem.ranks.sum(cost)


def solve_mean(problem: Problem, tolerance: float = 0.0) -> Mean:
    space, shares = problem.space, problem.weights / problem.total_weights[problem.index]
    is_rough = tolerance > 0
    x, tolerance = _initial_mean(problem, shares), max(tolerance, 10 * space.precision)
    if space.is_flat:
        return Mean(x, torch.ones(problem.curves, dtype=torch.bool, device=x.device))
    times, lengths = torch.zeros_like(problem.times), torch.ones_like(problem.lengths[:, :1])
    penalties = torch.zeros_like(problem.penalties[:, :1])
    problem = replace(problem, layout=layout_of(0), times=times, lengths=lengths, penalties=penalties, pins=None)
    if fit_kernel(problem) is not None:
        constant = descend(problem, x.unsqueeze(2), tolerance, 50, is_rough)
        x = constant.points.squeeze(2)
        if constant.converged.all():
            return Mean(x, constant.converged, constant.misfit)
    return _follow_pull(problem, shares, x, tolerance)


def _follow_pull(problem: Problem, shares: Tensor, x: Tensor, tolerance: float) -> Mean:
    """Needs logarithms alone, and no curves. Steps have the length of Barzilai and Borwein, and are halved while they
    do harm: unit steps oscillate where the curvature is negative and crawl where it is positive.
    """
    space, converged = problem.space, torch.ones(problem.curves, dtype=torch.bool, device=x.device)
    result, active = x.clone(), torch.arange(problem.curves, device=x.device)
    pull, cost = _pull(problem, shares, x, _FIRST_SLACK)
    size, rate, idle = root(space.inner(x, pull, pull)), torch.ones_like(cost), torch.zeros_like(cost)
    for _ in range(500):
        scale = 1 + cost.nan_to_num(0, 0).sqrt()
        is_near = size <= max(1e4 * tolerance, 1e-8) * scale
        is_running = (size > tolerance * scale) & (idle < torch.where(is_near, 2, _PATIENCE))
        result[active], converged[active] = x, (is_near & cost.isfinite()).all(1)
        is_open = is_running.any(1)
        if not is_open.any():
            break
        if not is_open.all():
            state = (active, x, pull, cost, size, rate, idle, is_running)
            active, x, pull, cost, size, rate, idle, is_running = (part[is_open] for part in state)
            problem, shares = problem.select(is_open), shares[is_open[problem.index]]

        trial, carried = space.retract(x, scaled(rate * is_running, pull), pull)
        slack = min(_SLACK * float(size[is_running].min()), _FIRST_SLACK)
        trial_pull, trial_cost = _pull(problem, shares, trial, slack)
        trial_size, is_guess = root(space.inner(trial, trial_pull, trial_pull)), trial_cost.isinf()
        is_lower = trial_cost < cost * (1 - 1e-9)
        is_level = (trial_cost <= cost * (1 + 1e-9)) & (trial_size < torch.where(is_guess, 1, 4) * size)
        is_better = is_running & (is_lower | is_level)
        bend = space.inner(trial, carried, carried - trial_pull) / space.inner(trial, carried, carried)
        rate = torch.where(is_better, rate / bend.nan_to_num(1).clamp_min(0.1), rate / 2).clamp_max(1e4)
        is_progress = is_better & (is_lower | (trial_size < torch.where(is_guess, 0.5, 0.9) * size))
        idle = torch.where(is_progress, 0, idle + torch.where(is_guess, _PATIENCE / _GUESSES, 1))
        x, pull = choose(is_better, trial, x), choose(is_better, trial_pull, pull)
        cost, size = trial_cost.where(is_better, cost), trial_size.where(is_better, size)
    return Mean(result, converged)
