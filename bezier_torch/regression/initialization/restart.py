"""Fits again from the robust start where the plain one may have misled, and keeps the lower cost.

On a curved space a fit has a local optimum for each way of winding round it.
"""

import functools
import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._support.tensors import choose
from ..data.axes import PerCopy, Polygons
from ..solver.reduction import Reduction
from ..solver.reweighting import costs, reweigh
from ..solver.solution import Solution
from ..solver.solve import solve
from ..terms.problem import Problem
from .initial_guess import on_one_rank, robust_start

_TRIAL_ROUNDS = 6
_STRIDE = 2.5  # in units of `_far`: how far a curve that fits closely may go between samples without suspicion
_UNEVEN = 2.0  # the ratio of neighbouring segments from which a joint magnifies noise


def _far(problem: Problem) -> float:
    """A distance below which no step can be taken for one the other way round."""
    return min(problem.space.injectivity_radius, math.pi) / 4


def _intervals(problem: Problem) -> tuple[Tensor, Tensor]:
    """Each sample's successor, which for a curve's last is its first, and the time until then or else 0."""
    times, last = problem.elapsed(problem.times, problem.index), problem.bounds[1:] - 1
    following = torch.arange(1, len(times) + 1, device=times.device)
    following[last] = problem.bounds[:-1] if problem.layout.closed else last
    intervals = times[following] - times
    if problem.layout.closed:
        intervals[last] += problem.layout.segments
    return following, intervals


def _fits_closely(result: Solution) -> PerCopy:
    assert result.widest_miss is not None
    return (result.widest_miss < _far(result.problem)) & result.converged.unsqueeze(1)


def _is_suspect(result: Solution) -> PerCopy:
    """Whether each curve and copy misses a sample widely, or could get far between two."""
    if result.longest_leg is None or not result.problem.space.can_wind:
        return torch.zeros(result.points.shape[:2], dtype=torch.bool, device=result.points.device)
    problem, layout = result.problem, result.problem.layout
    longest = _STRIDE * _far(problem) / max(layout.degree, 1)
    # A rank does not see the gaps to the others' samples.
    gaps = problem.lengths.sum(1) if problem.ranks.are_many else problem.largest(_intervals(problem)[1])
    return ~((result.longest_leg * gaps.unsqueeze(1) < longest) & _fits_closely(result))


def _doubts(first: Solution) -> Tensor:
    """For each sample of a single copy, whether the plain start cannot trust the way from there to the next."""
    problem, (following, intervals) = first.problem, _intervals(first.problem)
    if (problem.lengths.roll(-1, 1) > _UNEVEN * problem.lengths).any():
        return torch.ones_like(problem.index, dtype=torch.bool)
    both = torch.cat([problem.y, problem.at(first.points, problem.times, problem.index)], 1)
    steps, fitted_steps = problem.space.dist(both, both[following]).unbind(1)
    # A curve that fits closely shows the pace, without the samples' noise.
    reach = problem.largest((fitted_steps / intervals).nan_to_num(0, 0)) * problem.largest(intervals)
    is_calm = _fits_closely(first)[:, 0] & (reach < _STRIDE * _far(problem))
    # How far the motion of one interval would go in the next, and in the one before.
    ratios = intervals / intervals[following]
    strides = torch.stack([steps, steps / ratios, steps[following] * ratios]).nan_to_num(0, 0).amax(0)
    return (strides > _far(problem)) & ~is_calm[problem.index]


def _second_start(first: Solution) -> tuple[PerCopy, Polygons]:
    """Which copies have somewhere new to start from, and the points of all."""
    is_open, points = _is_suspect(first), first.points
    if not is_open.any():
        return is_open, points
    own = first.separate(is_open)
    own = replace(own, problem=on_one_rank(own.problem))
    is_doubtful = _doubts(own)
    is_open[is_open.clone()] = has_doubts = own.problem.local_sum(is_doubtful.long()) > 0
    if not has_doubts.any():
        return is_open, points
    is_doubtful, own = is_doubtful[has_doubts[own.problem.index]], own.select(has_doubts)
    problem, robust = own.problem, robust_start(own.problem, is_doubtful)
    apart = problem.space.dist(problem.expand(robust), problem.expand(own.points)).amax((1, 2))
    is_open[is_open.clone()] = is_new = ~((apart < _far(problem)) & own.converged)
    return is_open, points.index_put((is_open,), robust[is_new, 0])


def _contest(
    best: list[Solution], starts: list[Solution], tolerance: float, huber_scale: float | None
) -> list[Solution]:
    """The better of a fit and the one from other starts. A few rounds of Huber's weights tell their costs apart."""

    def solved(leaves: list[Solution]) -> list[Solution]:
        if huber_scale is not None:
            return reweigh(leaves, tolerance, huber_scale, _TRIAL_ROUNDS)
        return [replace(solve(each.problem, tolerance, each.points), is_deficient=each.is_deficient) for each in leaves]

    best = best if huber_scale is None else solved(best)
    for _ in range(2):
        rivals = solved(starts)
        (old, old_alone), (new, new_alone) = costs(best, huber_scale), costs(rivals, huber_scale)
        gains = zip(new_alone, old_alone, rivals, best)
        starts = [own.at(choose(cost < other, rival.points, own.points)) for cost, other, rival, own in gains]

        has_converged = torch.stack([leaf.converged for leaf in best]).all(0)
        wins = new < old * torch.where(has_converged, 1 - 1e-9, 1 + 1e-9)
        best = [own.updated(wins, rival.select(wins)) for own, rival in zip(best, rivals)]
        # Where some copies gain and others lose, a last attempt starts from the better of each.
        shifts = torch.cat(new_alone, 1) / torch.cat(old_alone, 1)
        if not ((shifts < 0.99).any(1) & (shifts > 1.01).any(1)).any():
            break
    return best


@torch.no_grad()
def solve_best(problems: list[Problem], tolerance: float, huber_scale: float | None) -> list[Solution]:
    """The fit on each leaf, measured."""
    reductions = [Reduction(problem) for problem in problems]
    leaves = [solve(each.problem, tolerance).measured() for each in reductions]
    starts = [_second_start(leaf) for leaf in leaves]
    is_open = functools.reduce(torch.logical_or, (copies.any(1) for copies, _ in starts))
    if is_open.any():
        first = [leaf.select(is_open) for leaf in leaves]
        second = [leaf.at(points[is_open]) for leaf, (_, points) in zip(first, starts)]
        winners = _contest(first, second, tolerance, huber_scale)
        leaves = [leaf.updated(is_open, winner) for leaf, winner in zip(leaves, winners)]
    if huber_scale is not None:
        leaves = reweigh(leaves, tolerance, huber_scale)
    return [each.restored(leaf.measured()) for each, leaf in zip(reductions, leaves)]
