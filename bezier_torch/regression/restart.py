"""Fits again from the robust start where the plain one may have misled, and keeps the lower cost.

On a curved space a fit has a local optimum for each way of winding round it.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._support.smooth import root
from .._support.tensors import choose, scaled
from ..manifolds.space import Part
from .descent import Descent
from .huber import huber_losses, reweigh
from .penalties import tie_broken
from .problem import Problem
from .solve import solve
from .start import on_one_rank, robust_start

_TRIAL_ROUNDS = 6
_UNEVEN = 2.0  # the ratio of neighbouring segments from which a joint magnifies noise


def _far(problem: Problem) -> float:
    """A distance below which no step can be taken for one the other way round."""
    return min(problem.space._injectivity_radius, math.pi) / 4


def _intervals(problem: Problem) -> tuple[Tensor, Tensor]:
    """Each sample's successor, which for a curve's last is its first, and the time until then or else 0."""
    times, last = problem.elapsed(problem.times, problem.index), problem.bounds[1:] - 1
    following = torch.arange(1, len(times) + 1, device=times.device)
    following[last] = problem.bounds[:-1] if problem.layout.closed else last
    intervals = times[following] - times
    if problem.layout.closed:
        intervals[last] += problem.layout.segments
    return following, intervals


def _is_suspect(problem: Problem, result: Descent) -> Tensor:
    """Whether each curve and copy misses a sample widely, or could get far between two."""
    if result.longest_leg is None or result.widest_miss is None:  # Flat problems are convex.
        return torch.zeros(result.points.shape[:2], dtype=torch.bool, device=result.points.device)
    # A rank sees only its own samples, and not the gaps between them and the others'.
    gaps = problem.lengths.sum(1) if problem.ranks.are_many else problem.largest(_intervals(problem)[1])
    reach = result.longest_leg * (gaps * problem.layout.degree).unsqueeze(1)
    return ~((torch.maximum(reach, result.widest_miss) < _far(problem)) & result.converged.unsqueeze(1))


def _is_rough(problem: Problem) -> Tensor:
    """For each sample and copy, whether the plain start cannot trust the way from there to the next."""
    following, intervals = _intervals(problem)
    if (problem.lengths.roll(-1, 1) > _UNEVEN * problem.lengths).any():
        return torch.ones(problem.y.shape[:2], dtype=torch.bool, device=intervals.device)
    steps = problem.space._dist(problem.y, problem.y[following])
    ratios = (intervals / intervals[following]).unsqueeze(1)
    # How far the motion of one interval would go in the next, and in the one before.
    return torch.stack([steps, steps / ratios, steps[following] * ratios]).nan_to_num(0, 0).amax(0) > _far(problem)


def _second_start(problem: Problem, result: Descent) -> tuple[Tensor, Tensor]:
    """Where to start again, and for which curves that is somewhere new."""
    is_suspect, start = _is_suspect(problem, result), result.points
    is_chosen = is_suspect.any(1)
    if not is_chosen.any():
        return start, is_chosen
    gathered = on_one_rank(problem.select(is_chosen))
    is_rough = _is_rough(gathered)
    is_suspect[is_chosen] &= gathered.local_sum(is_rough.long()) > 0
    is_open = is_suspect.any(1)
    if not is_open.any():
        return start, is_open
    part = gathered.select(is_open[is_chosen])
    robust = robust_start(part, is_rough.any(1)[is_open[is_chosen][gathered.index]])
    apart = problem.space._dist(part.expand(robust), part.expand(start[is_open])).amax(2)
    is_suspect[is_open] &= ~((apart < _far(problem)) & result.converged[is_open].unsqueeze(1))
    return choose(is_suspect, start.index_put((is_open,), robust), start), is_suspect.any(1)


def _measured(problem: Problem, result: Descent) -> Descent:
    """With what the solver has not found on its way."""
    space, copies = problem.space, result.points.shape[1]
    if result.misfit is not None and (space._is_flat or result.longest_leg is not None):
        return result
    expanded = problem.expand(result.points)
    squared = problem.distances(expanded)
    result = result._replace(misfit=problem.sum(scaled(problem.weights, squared)))
    if space._is_flat or result.longest_leg is not None:
        return result
    legs = problem.layout.longest_leg(space, expanded.flatten(0, 1), problem.copy_lengths(copies))
    return result._replace(longest_leg=legs.view(-1, copies), widest_miss=root(problem.largest(squared)))


class _Contest:
    """Fits of the same curves from several starts."""

    def __init__(
        self, parts: Sequence[Part], problems: Sequence[Problem], tolerance: float, huber_scale: float | None
    ) -> None:
        self._parts, self._problems, self._tolerance, self._scale = parts, problems, tolerance, huber_scale

    def _entry(self, first: Sequence[Descent], starts: Sequence[Tensor] | None) -> list[Descent]:
        """The first fit, or the one from other starts. A few rounds of Huber's weights tell their costs apart."""
        if self._scale is None:
            pairs = zip(self._problems, starts or ())
            return [solve(problem, self._tolerance, start) for problem, start in pairs] or list(first)
        if starts is not None:
            unsolved = torch.zeros_like(first[0].converged)
            first = [own._replace(points=start, converged=unsolved) for own, start in zip(first, starts)]
        return reweigh(self._parts, self._problems, first, self._tolerance, self._scale, _TRIAL_ROUNDS)

    def _misfit(self, squared: Tensor) -> Tensor:
        problem = self._problems[0]
        return problem.sum(scaled(problem.weights, huber_losses(squared, self._scale)))

    def _costs(self, results: Sequence[Descent]) -> tuple[Tensor, list[Tensor]]:
        """Of each curve, and of each copy of each leaf as if it were alone."""
        squares, energies, alone = [], [], []
        for part, problem, result in zip(self._parts, self._problems, results):
            expanded = problem.expand(result.points)
            # Where the data leave points free, the smoother of two equal fits is the better.
            squared, energy = problem.distances(expanded), tie_broken(problem, result.is_deficient).energy(expanded)
            squares.append(part.weigh(squared))
            energies.append(part.weigh(energy))
            alone.append((self._misfit(squared) + energy).nan_to_num(torch.inf))
        total = self._misfit(torch.stack(squares).sum(0)) + torch.stack(energies).sum(0)
        return total.nan_to_num(torch.inf), alone

    def winners(self, first: Sequence[Descent], starts: Sequence[Tensor]) -> list[Descent]:
        best = self._entry(first, None)
        for _ in range(2):
            rivals = self._entry(first, starts)
            rivals = [rival._replace(is_deficient=own.is_deficient) for rival, own in zip(rivals, first)]
            (old, old_alone), (new, new_alone) = self._costs(best), self._costs(rivals)
            gains = zip(new_alone, old_alone, rivals, best)
            starts = [choose(cost < other, rival.points, own.points) for cost, other, rival, own in gains]

            has_converged = torch.stack([result.converged for result in best]).all(0)
            rows = (new < old * torch.where(has_converged, 1 - 1e-9, 1 + 1e-9)).nonzero().squeeze(1)
            best = [own.with_rows(rows, rival.select(rows)) for own, rival in zip(best, rivals)]
            # Where some copies gain and others lose, a last attempt starts from the better of each.
            shifts = torch.cat(new_alone, 1) / torch.cat(old_alone, 1)
            if not ((shifts < 0.99).any(1) & (shifts > 1.01).any(1)).any():
                break
        return best


def solve_best(
    parts: Sequence[Part], problems: Sequence[Problem], tolerance: float, huber_scale: float | None
) -> list[Descent]:
    """The fit on each leaf, with its misfit and, unless the leaf is flat, its longest leg."""
    results = [_measured(problem, solve(problem, tolerance)) for problem in problems]
    starts, flags = zip(*map(_second_start, problems, results))
    is_open = torch.stack(flags).any(0)
    if len(rows := is_open.nonzero().squeeze(1)):
        contest = _Contest(parts, [problem.select(is_open) for problem in problems], tolerance, huber_scale)
        winners = contest.winners([result.select(rows) for result in results], [start[rows] for start in starts])
        results = [result.with_rows(rows, winner) for result, winner in zip(results, winners)]
    if huber_scale is not None:
        results = reweigh(parts, problems, results, tolerance, huber_scale)
    return list(map(_measured, problems, results))
