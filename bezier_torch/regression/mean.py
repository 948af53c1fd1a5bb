"""The Fréchet mean."""

from dataclasses import replace
from typing import Any

import geoopt
import torch
from torch import Tensor

from .._support.ranks import Ranks
from .._support.reporting import ConvergenceWarning, some_of, warn
from .._support.roots import attach_root
from .._support.smooth import root
from .._support.tensors import ArrayLike, choose, generic, name_entry, scaled
from ..manifolds.foreign import as_space
from ..manifolds.leaves import from_leaves, leaves, to_leaves
from ..splines.layout import layout_of
from .descent import descend, has_kernel
from .observations import Observations
from .problem import Problem

_CHUNK = 1 << 22


def first_samples(problem: Problem, y: Tensor) -> Tensor:
    """Of each curve, over all ranks. Results are aligned with these, which makes their arrays well defined."""
    curves = torch.arange(problem.curves, device=y.device)
    rows = torch.searchsorted(problem.index, curves)
    is_absent = rows == torch.searchsorted(problem.index, curves, right=True)
    if len(y) == 0:
        times, samples = problem.times.new_zeros(problem.curves), y.new_zeros((problem.curves, *y.shape[1:]))
    else:
        times, samples = (each[rows.clamp_max(len(y) - 1)] for each in (problem.times, y))
    return problem.ranks.at_least_score(times.masked_fill(is_absent, torch.inf), samples)[1]


def _initial_mean(problem: Problem, shares: Tensor) -> Tensor:
    space = problem.space
    anchor = first_samples(problem, problem.y) if space._has_gauge or not space._has_plain_metric else problem.y
    if not (space._has_plain_metric or space._is_flat):
        return anchor
    (aligned,) = space._align(anchor[problem.index], problem.y) if space._has_gauge else (problem.y,)
    mean = problem.sum(scaled(shares, aligned))
    # The offset moves symmetric data, such as a ring round the equator, off the saddle point.
    return mean if space._is_flat else space._projx(mean + 1e-9 * generic(mean.shape[2:], mean))


def _pull(problem: Problem, shares: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    directions, squared = problem.space._attraction(x[problem.index], problem.y)
    return problem.sum(scaled(shares, directions)), problem.sum(scaled(shares, squared))


def solve_mean(problem: Problem, tolerance: float = 0.0) -> tuple[Tensor, Tensor]:
    """The means (curves, copies, *P) of a problem's samples, and whether each curve's converged.

    Steps have the length of Barzilai and Borwein, and are halved while they do harm: unit steps oscillate where
    the curvature is negative and crawl where it is positive.
    """
    space, shares = problem.space, problem.weights / problem.total_weights[problem.index]
    x, tolerance = _initial_mean(problem, shares), max(tolerance, 10 * space._precision)
    converged = torch.ones(problem.curves, dtype=torch.bool, device=x.device)
    if space._is_flat:
        return x, converged
    times, lengths = torch.zeros_like(problem.times), torch.ones_like(problem.lengths[:, :1])
    penalties = torch.zeros_like(problem.penalties[:, :1])
    problem = replace(problem, layout=layout_of(0), times=times, lengths=lengths, penalties=penalties)
    if has_kernel(problem):
        constant = descend(problem, x.unsqueeze(2), tolerance, iterations=50)
        x = constant.points.squeeze(2)
        if constant.converged.all():
            return x, converged

    result, active = x.clone(), torch.arange(problem.curves, device=x.device)
    pull, cost = _pull(problem, shares, x)
    size, rate, idle = root(space._inner(x, pull, pull)), torch.ones_like(cost), torch.zeros_like(cost)
    for _ in range(500):
        scale = 1 + cost.sqrt()
        is_near = size <= max(1e4 * tolerance, 1e-8) * scale
        is_running = (size > tolerance * scale) & (idle < torch.where(is_near, 2, 30))
        result[active], converged[active] = x, is_near.all(1)
        is_open = is_running.any(1)
        if not is_open.any():
            break
        if not is_open.all():
            state = (active, x, pull, cost, size, rate, idle, is_running)
            active, x, pull, cost, size, rate, idle, is_running = (part[is_open] for part in state)
            problem, shares = problem.select(is_open), shares[is_open[problem.index]]

        trial, carried = space._retract(x, scaled(rate * is_running, pull), pull)
        trial_pull, trial_cost = _pull(problem, shares, trial)
        trial_size = root(space._inner(trial, trial_pull, trial_pull))
        is_lower = trial_cost < cost * (1 - 1e-9)
        is_better = is_running & (is_lower | ((trial_cost <= cost * (1 + 1e-9)) & (trial_size < 4 * size)))
        bend = space._inner(trial, carried, carried - trial_pull) / space._inner(trial, carried, carried)
        rate = torch.where(is_better, rate / bend.nan_to_num(1).clamp_min(0.1), rate / 2).clamp_max(1e4)
        idle = torch.where(is_better & (is_lower | (trial_size < 0.9 * size)), 0, idle + 1)
        x, pull = choose(is_better, trial, x), choose(is_better, trial_pull, pull)
        cost, size = trial_cost.where(is_better, cost), trial_size.where(is_better, size)
    return result, converged


def _attached(problem: Problem, mean: Tensor, weights: Tensor, y: Tensor) -> Tensor:
    space = problem.space

    def residual(move: Tensor, weights: Tensor, y: Tensor) -> Tensor:
        tangent = space._proju(mean, move)
        directions = space._attraction(space._retract(mean, tangent)[0][problem.index], y)[0]
        pull = scaled(1 / problem.local_sum(weights), problem.local_sum(scaled(weights, directions)))
        return space._proju(mean, pull) + tangent - move

    return space._retract(mean, attach_root(residual, torch.zeros_like(mean), weights, y))[0]


@torch.compiler.disable
def frechet_mean(
    manifold: geoopt.Manifold, x: ArrayLike, weights: ArrayLike | None = None, *, process_group: Any = None
) -> Tensor:
    """The point with the least weighted sum of squared distances to the samples. Warns if it does not converge.

    Args:
        manifold: One of ours, a Bézierfold included, or any geoopt manifold with `expmap` and `logmap`.
        x: Samples `(..., N, *P)`.
        weights: `(..., N)`. A weight of 0 masks a sample, even a NaN one.
        process_group: If given, each rank holds its own samples, and all get the mean of all.

    Returns:
        `(..., *P)`, differentiable in `x` and `weights` within one process.

    >>> bt.frechet_mean(bt.Sphere(), torch.eye(3))
    tensor([0.5774, 0.5774, 0.5774])
    """
    ranks = Ranks(process_group)
    with ranks.failing_together():
        space = as_space(manifold)
        data = Observations(space, None, x, weights, name="x")
        ranks.check_constant(*data.differentiable)
    ranks.check_same(manifold=manifold, batch=data.batch, point_shape=data.point_shape)
    means, flags = [data.y.new_zeros((0, *data.point_shape))], [torch.ones(0, dtype=torch.bool, device=data.device)]
    for curves in [slice(0, data.curves)] if ranks.are_many else data.spans(_CHUNK):
        with ranks.failing_together():
            chunk = data.chunk(curves)
        data.check_not_empty(chunk, ranks.sum(chunk.index.bincount(minlength=chunk.size)))
        chunk = chunk.normalized(ranks)[0]
        jets, converged = [], torch.ones(chunk.size, dtype=torch.bool, device=data.device)
        for (leaf, _), (y,) in zip(leaves(space, data.point_shape), to_leaves(space, chunk.y)):
            blank, plain = y.new_zeros((chunk.size, 1, 4)), chunk.weights.detach()
            samples = chunk.index, 0 * plain, plain, y.detach()
            problem = Problem(leaf, layout_of(0), *samples, blank[..., 0] + 1, blank, ranks)
            with torch.no_grad():
                mean, is_converged = solve_mean(problem)
            if torch.is_grad_enabled() and (y.requires_grad or chunk.weights.requires_grad):
                mean = _attached(problem, mean, chunk.weights, y)
            jets.append(leaf._align(first_samples(problem, y), mean))
            converged &= is_converged
        means.append(from_leaves(space, jets, data.point_shape)[0].to(data.y.dtype))
        flags.append(converged)

    failed = (~torch.cat(flags)).nonzero().squeeze(1)
    if len(failed):
        names = some_of([name_entry("mean", place, data.batch) for place in failed[:5].tolist()], len(failed))
        warn(f"frechet_mean did not converge ({names}). The samples may be too far apart.", ConvergenceWarning)
    return torch.cat(means).reshape(data.batch + data.point_shape)
