"""Fits on one leaf, with the tie-break for free control points, and robust fits over all leaves."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._ops.least_squares import BENDING
from .._support.smooth import root
from .._support.tensors import scaled
from ..manifolds.space import Part
from .descent import Descent, descend
from .problem import Problem

# Penalties that choose among equally good fits, relative to a segment's weight. The first eases the way to the second.
_TIE_BREAKS = (1e-4, 1e-8)
_STRETCHING_SHARE = 1e-4
_MAX_REWEIGHTINGS, _MIXED_REWEIGHTINGS, _MEMORY = 500, 100, 6


def tie_broken(problem: Problem, is_deficient: Tensor, strength: float, kept: int = 2) -> Problem:
    """Adds bending and, where that leaves freedom, stretching to the matrix; the first `kept` to the objective too."""
    unit = strength * is_deficient * problem.total_weights / problem.layout.segments
    smoothing = problem.penalties[:, BENDING]
    bending, stretching = torch.maximum(smoothing, unit), unit * _STRETCHING_SHARE * problem.needs_stretching
    objective = [bending if kept > 0 else smoothing, stretching * (kept > 1)]
    return problem.with_penalties(torch.stack([*objective, bending, stretching], 1))


def _solve_scaled(problem: Problem, points: Tensor, tolerance: float) -> Descent:
    first = descend(problem, points, tolerance, checks_rank=True)
    if not first.is_deficient.any():
        return first
    # The penalties then leave the objective one by one but stay in the matrix. So the last steps reach the best
    # fit itself, and move as little as they can in the directions that the data leave free.
    part, chosen = problem.select(first.is_deficient), first.is_deficient.nonzero().squeeze(1)
    moved, everyone, steps = points[chosen], first.is_deficient[chosen], first.iterations[chosen]
    strong, weak = _TIE_BREAKS
    stages = [(strong, 2, 1e-4), (weak, 2, 1e-8), *[(weak, 1, 1e-8)] * bool(part.needs_stretching.any())]
    for strength, kept, stage_tolerance in [*stages, (weak, 0, max(tolerance, 1e-9))]:
        stage = descend(tie_broken(part, everyone, strength, kept), moved, stage_tolerance, iterations=60)
        moved, steps = stage.points, steps + stage.iterations
    first.points[chosen], first.converged[chosen], first.iterations[chosen] = moved, stage.converged, steps
    for whole, own in ((first.cost, stage.cost), (first.longest_leg, stage.longest_leg)):
        if whole is not None and own is not None:
            whole[chosen] = own
    return first


def solve(problem: Problem, tolerance: float, start: Tensor | None = None) -> Descent:
    if not problem.space._is_flat:
        return _solve_scaled(problem, problem.initial_points() if start is None else start, tolerance)
    # Flat copies are just more coordinates. They are centred and scaled, so that tolerances are relative.
    y, total = problem.y.flatten(1).unsqueeze(1), problem.total_weights
    mean = scaled(1 / total, problem.sum(scaled(problem.weights, y)))
    y = y - mean[problem.index]
    spread = (problem.sum(problem.weights * y.square().sum((1, 2))) / total).sqrt().clamp_min(1e-150)
    origin = y.new_zeros((problem.curves, 1, problem.layout.count, y.shape[2]))
    result = _solve_scaled(replace(problem, y=scaled(1 / spread[problem.index], y)), origin, tolerance)
    points = (scaled(spread, result.points) + mean.unsqueeze(2)).squeeze(1)
    return result._replace(points=points.unflatten(2, problem.y.shape[1:]).transpose(1, 2))


def squared_distances(parts: Sequence[Part], problems: Sequence[Problem], points: Sequence[Tensor]) -> Tensor:
    """From each sample to its curve, on the whole manifold."""
    shares = [part.weigh(each.distances(each.expand(own))) for part, each, own in zip(parts, problems, points)]
    return sum(shares[1:], shares[0])


def huber_factors(squared: Tensor, scale: float) -> Tensor:
    return scale / root(squared).clamp_min(scale)


class _Mixer:
    """Anderson's acceleration of a fixed-point iteration with one number for each sample, curve by curve."""

    _state: Tensor
    _size: Tensor

    def __init__(self, problem: Problem) -> None:
        self._problem, self._round = problem, 0
        self._changes = problem.weights.new_zeros((2, len(problem.weights), _MEMORY))

    def next(self, guess: Tensor, image: Tensor) -> Tensor:
        problem, state = self._problem, torch.stack([image - guess, image])
        size = problem.sum(state[0].square())
        if self._round > 0:
            self._changes[:, :, self._round % _MEMORY] = state - self._state
            self._changes *= (size < 2 * self._size)[problem.index].unsqueeze(1)  # A curve that got worse starts anew.
        self._round, self._state, self._size = self._round + 1, state, size
        if self._round > _MIXED_REWEIGHTINGS:  # Plain reweighting is slow, but never raises the objective.
            return image
        residuals, images = self._changes
        gram = problem.sum(residuals.unsqueeze(2) * residuals.unsqueeze(1))
        gram = gram + torch.diag_embed(1e-8 * gram.diagonal(dim1=1, dim2=2) + 1e-100)
        mix = torch.linalg.solve_ex(gram, problem.sum(scaled(state[0], residuals))).result
        return image - (images * mix[problem.index]).sum(1).nan_to_num(0).clamp(-0.5, 0.5)


def solve_all(
    parts: Sequence[Part], problems: Sequence[Problem], tolerance: float, huber_scale: float | None
) -> list[Descent]:
    """Huber's loss couples the leaves through the samples' weights, which are updated until they settle."""
    results = [solve(problem, tolerance) for problem in problems]
    if huber_scale is None:
        return results
    first, logs = problems[0], torch.zeros_like(problems[0].weights)
    is_open, mixer = torch.ones_like(results[0].converged), _Mixer(first)
    for _ in range(_MAX_REWEIGHTINGS):
        factors = huber_factors(squared_distances(parts, problems, [each.points for each in results]), huber_scale)
        changes = (factors.log() - logs).abs()
        largest = first.ranks.max(torch.zeros_like(first.lengths[:, 0]).scatter_reduce(0, first.index, changes, "amax"))
        is_open = is_open & (largest > 100 * tolerance)
        if not is_open.any():
            break
        logs = mixer.next(logs, factors.log())
        for problem, result in zip(problems, results):
            weighted = replace(problem, weights=problem.weights * logs.exp()).select(is_open)
            better = solve(weighted, tolerance, result.points[is_open])
            result.points[is_open], result.converged[is_open] = better.points, better.converged
            result.iterations[is_open] += better.iterations
    return [result._replace(converged=result.converged & ~is_open, cost=None, longest_leg=None) for result in results]
