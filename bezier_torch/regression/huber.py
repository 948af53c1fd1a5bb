"""Huber's loss, which couples the leaves through the samples' weights. Those are updated until they settle."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._support.smooth import root
from .._support.tensors import scaled
from ..manifolds.space import Part
from .descent import Descent
from .penalties import reweighted
from .problem import Problem
from .solve import solve

_MIXED_REWEIGHTINGS, _MEMORY = 100, 6


def squared_distances(parts: Sequence[Part], problems: Sequence[Problem], points: Sequence[Tensor]) -> Tensor:
    """From each sample to its curve, on the whole manifold."""
    shares = [part.weigh(each.distances(each.expand(own))) for part, each, own in zip(parts, problems, points)]
    return sum(shares[1:], shares[0])


def huber_losses(squared: Tensor, scale: float | None) -> Tensor:
    if scale is None:
        return squared
    factors = scale / root(squared).clamp_min(scale)
    return squared * factors * (2 - factors)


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


class _Weigher:
    """Finds the logarithms of the factors that make least squares minimise Huber's loss.

    A scale far below the distances or their rounding errors is raised, and the penalties with it. That keeps the
    weights within reach of each other, and the result is still that of least distances.
    """

    def __init__(self, parts: Sequence[Part], problems: Sequence[Problem], scale: float) -> None:
        self._parts, self._problems, self._scale = parts, problems, scale
        self._scales = torch.full_like(problems[0].total_weights, scale)

    def logs(self, points: Sequence[Tensor]) -> Tensor:
        first, distances = self._problems[0], root(squared_distances(self._parts, self._problems, points))
        logs = torch.maximum(distances, self._scales[first.index]).log()
        typical = (first.sum(first.weights * logs) / first.total_weights).exp()
        sizes = torch.cat([each.flatten(1) for each in points], 1).abs().amax(1)
        self._scales = torch.maximum(1e-8 * typical, 1e-13 * sizes).clamp_min(self._scale)
        return -(distances / self._scales[first.index]).clamp_min(1).log()

    def problems(self, logs: Tensor) -> list[Problem]:
        return [reweighted(problem, logs.exp(), self._scales / self._scale) for problem in self._problems]


def reweigh(
    parts: Sequence[Part],
    problems: Sequence[Problem],
    starts: Sequence[Descent],
    tolerance: float,
    scale: float,
    rounds: int = 500,
) -> list[Descent]:
    """The weights come first, so that outliers cannot drag a curve away from a start that has avoided them."""
    first, weigher = problems[0], _Weigher(parts, problems, scale)
    results = [start.without_measures() for start in starts]
    is_open, mixer, logs = torch.ones_like(results[0].converged), _Mixer(first), torch.zeros_like(first.weights)
    for done in range(rounds):
        wanted = weigher.logs([each.points for each in results])
        is_settled = first.largest((wanted - logs).abs()) <= 100 * tolerance
        if done == 0:
            is_settled &= torch.stack([result.converged for result in results]).all(0)
        is_open = is_open & ~is_settled
        if not is_open.any():
            break
        logs = mixer.next(logs, wanted)
        for problem, result in zip(weigher.problems(logs), results):
            better = solve(problem.select(is_open), tolerance, result.points[is_open])
            result.points[is_open], result.converged[is_open] = better.points, better.converged
            result.iterations[is_open] += better.iterations
    return [result._replace(converged=result.converged & ~is_open) for result in results]
