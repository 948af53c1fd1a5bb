"""Fits again from the robust guess where the usual one may have misled, and keeps the fit with the lower cost.

On a curved space a fit has a local optimum for each way of winding round it.
"""

import functools
import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._support.tensors import choose
from ..data.axes import PerCopy, Polygons
from ..solver.reweighting import costs, minimise_robustly
from ..solver.solution import Solution, have_converged
from ..solver.solve import solve
from ..terms.losses import Loss
from ..terms.problem import Problem
from .robust_guess import on_one_rank, robust_guess

_TRIAL_ROUNDS = 6  # of a robust loss's weights, which are enough to tell two fits' costs apart
_SAFE_STRIDE = 2.5  # how many safe distances a curve that fits closely may go between two samples
_UNEVEN = 2.0  # the ratio of neighbouring segments' lengths from which a joint magnifies noise


def _safe_distance(problem: Problem) -> float:
    """Returns a distance below which no step can be mistaken for one that goes the other way round."""
    return min(problem.space.injectivity_radius, math.pi) / 4


def _intervals(problem: Problem) -> tuple[Tensor, Tensor]:
    """Returns each sample's successor, and the time until then.

    The last sample of a closed curve is followed by its first. That of an open one is followed by itself.
    """
    samples = problem.samples
    times, last = problem.splines.elapsed(samples.times, samples.index), samples.bounds[1:] - 1
    following = torch.arange(1, len(times) + 1, device=times.device)
    following[last] = samples.bounds[:-1] if problem.layout.closed else last
    intervals = times[following] - times
    if problem.layout.closed:
        intervals[last] += problem.layout.segments
    return following, intervals


def _fits_closely(fit: Solution) -> PerCopy:
    assert fit.max_residual is not None
    return (fit.max_residual < _safe_distance(fit.problem)) & fit.converged.unsqueeze(1)


def _is_suspect(fit: Solution) -> PerCopy:
    """Says whether each curve and copy misses a sample widely, or could get far between two samples."""
    problem, samples = fit.problem, fit.problem.samples
    if fit.longest_leg is None or not problem.space.can_wind:
        return torch.zeros(fit.points.shape[:2], dtype=torch.bool, device=fit.points.device)
    longest = _SAFE_STRIDE * _safe_distance(problem) / max(problem.layout.degree, 1)
    # A rank does not see the gaps to the other ranks' samples.
    gaps = problem.splines.lengths.sum(1) if samples.ranks.are_many else samples.largest(_intervals(problem)[1])
    return ~((fit.longest_leg * gaps.unsqueeze(1) < longest) & _fits_closely(fit))


def _doubtful_samples(fit: Solution) -> Tensor:
    """Says, for a fit of single copies, whether the way from each sample to the next is too long to be trusted."""
    problem, samples, lengths = fit.problem, fit.problem.samples, fit.problem.splines.lengths
    if (lengths.roll(-1, 1) > _UNEVEN * lengths).any():
        return torch.ones_like(samples.index, dtype=torch.bool)
    following, intervals = _intervals(problem)
    both = torch.cat([problem.distance.y, problem.splines.at(fit.points, samples.times, samples.index)], 1)
    steps, fitted_steps = problem.space.dist(both, both[following]).unbind(1)
    # A curve that fits closely shows the pace, without the samples' noise.
    reach = samples.largest((fitted_steps / intervals).nan_to_num(0, 0)) * samples.largest(intervals)
    is_calm = _fits_closely(fit)[:, 0] & (reach < _SAFE_STRIDE * _safe_distance(problem))
    # The motion of each interval is also extrapolated over the next one, and over the one before.
    ratios = intervals / intervals[following]
    strides = torch.stack([steps, steps / ratios, steps[following] * ratios]).nan_to_num(0, 0).amax(0)
    return (strides > _safe_distance(problem)) & ~is_calm[samples.index]


def _second_guess(fit: Solution) -> tuple[PerCopy, Polygons]:
    """Returns which copies have somewhere new to start from, and the guess for all: the others' is their fit."""
    is_open = _is_suspect(fit)
    if not is_open.any():
        return is_open, fit.points
    own = fit.separate(is_open)
    own = replace(own, problem=on_one_rank(own.problem))
    is_doubtful = _doubtful_samples(own)
    is_open[is_open.clone()] = has_doubts = own.problem.samples.local_sum(is_doubtful.long()) > 0
    if not has_doubts.any():
        return is_open, fit.points
    is_doubtful, own = is_doubtful[has_doubts[own.problem.samples.index]], own.select(has_doubts)
    problem, guess = own.problem, robust_guess(own.problem, is_doubtful)
    apart = problem.space.dist(problem.splines.expand(guess), problem.splines.expand(own.points)).amax((1, 2))
    is_open[is_open.clone()] = is_new = ~((apart < _safe_distance(problem)) & own.converged)
    return is_open, fit.points.index_put((is_open,), guess[is_new, 0])


def _better_fit(best: list[Solution], guesses: list[Solution], loss: Loss, tolerance: float) -> list[Solution]:
    """Solves from the guesses, and returns for each curve the better of that fit and the given one."""

    def solved(leaves: list[Solution]) -> list[Solution]:
        if loss.is_robust:
            return minimise_robustly(leaves, loss, tolerance, _TRIAL_ROUNDS)
        return [replace(solve(each.problem, tolerance, each.points), is_deficient=each.is_deficient) for each in leaves]

    best = solved(best) if loss.is_robust else best
    for _ in range(2):
        rivals = solved(guesses)
        (old, old_alone), (new, new_alone) = costs(best, loss), costs(rivals, loss)
        pairs = zip(new_alone, old_alone, rivals, best)
        guesses = [own.at(choose(cost < other, rival.points, own.points)) for cost, other, rival, own in pairs]

        wins = new < old * torch.where(have_converged(best), 1 - 1e-9, 1 + 1e-9)
        best = [own.updated(wins, rival.select(wins)) for own, rival in zip(best, rivals)]
        # Where some copies gain and others lose, a last attempt starts from the better of each.
        shifts = torch.cat(new_alone, 1) / torch.cat(old_alone, 1)
        if not ((shifts < 0.99).any(1) & (shifts > 1.01).any(1)).any():
            break
    return best


def with_second_attempts(leaves: list[Solution], loss: Loss, tolerance: float) -> list[Solution]:
    """Improves on measured least-squares solutions where another guess leads to a lower cost under the loss."""
    guesses = [_second_guess(leaf) for leaf in leaves]
    is_open = functools.reduce(torch.logical_or, (copies.any(1) for copies, _ in guesses))
    if not is_open.any():
        return leaves
    first = [leaf.select(is_open) for leaf in leaves]
    second = [leaf.at(points[is_open]) for leaf, (_, points) in zip(first, guesses)]
    return [leaf.updated(is_open, better) for leaf, better in zip(leaves, _better_fit(first, second, loss, tolerance))]
