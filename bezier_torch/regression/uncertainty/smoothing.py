"""Chooses each curve's smoothing by generalised cross-validation (GCV).

The score of a fit is its sum of squares over (samples - degrees of freedom)². It is found at one power of ten of the
smoothing after another, and a parabola through the best three gives the result.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..data.axes import PerCurve
from ..solver.minimise import minimise
from ..solver.reductions.coordinates import best_coordinates
from ..solver.reweighting import minimise_robustly
from ..solver.solution import Solution, squared_distances
from ..solver.solve import descend, solve
from ..terms.losses import SQUARED
from ..terms.problem import Problem
from ..terms.stiffness import with_bending_penalty
from .noise import linearised_loss
from .scalar_model import RIDGE, ScalarModel

_LEAST, _FIRST, _MOST = -8, -2, 10  # the powers of ten that are tried, in units of a segment's share of the weight
DOF_PRICE = 1.2  # Each degree of freedom counts so much. At 1, short tracks now and then follow their noise.
_HOPELESS = 1.5  # A score that is so many times the best ends the search.
_STRAIGHT = 0.05  # A curve with so few degrees of freedom left to bend ends it too.
_TOLERANCE, _STEPS = 1e-4, 4  # of each fit on the way
_ALWAYS_ALLOWED, _MOST_PER_SAMPLE = 10_000, 300  # segments; a smoothing reaches over the fourth root of 10**_MOST


def check_segments(segments: int, samples: int) -> None:
    """Refuses to choose the smoothing where the most that float64 can solve for would not reach the next sample."""
    if segments > (limit := max(_ALWAYS_ALLOWED, _MOST_PER_SAMPLE * samples)):
        raise ValueError(
            f"smoothing='auto' has a limit of {limit} segments for curves of {samples} samples, not {segments}: beyond "
            f"{_ALWAYS_ALLOWED}, it takes at most {_MOST_PER_SAMPLE} for each sample. Far fewer give the same curve."
        )


def _straight_dof(problem: Problem, fixed: int) -> int:
    """Returns the degrees of freedom of the splines that have no acceleration."""
    layout = problem.layout
    return max((layout.segments if layout.continuity == 0 else 1) + (not layout.closed) - fixed, 0)


def _at_power(problems: list[Problem], model: ScalarModel, power: int) -> list[Problem]:
    return [with_bending_penalty(each, model.units * 10.0**power) for each in problems]


class _Search:
    """Fits at one power of ten after another, each time from the fit before, and keeps the `scores`."""

    def __init__(self, problems: list[Problem], dimension: int) -> None:
        first, self._dimension = problems[0], dimension
        fixed = (0, 0) if first.fixed is None else (first.fixed.first, first.fixed.last)
        self.model, self._straight = ScalarModel.of(first, fixed), _straight_dof(first, sum(fixed))
        self._loss = first.distance.loss
        problems = _at_power([best_coordinates().reduce(each) for each in problems], self.model, _FIRST)
        leaves = minimise(problems, _TOLERANCE)
        self._first = [replace(leaf, problem=leaf.problem.with_loss(SQUARED)) for leaf in leaves]
        self._first_bending = self.model.bending(problems[0])
        self.scores = self.model.units.new_full((first.curves, _MOST + 1 - _LEAST), torch.inf)
        all_curves = torch.arange(first.curves, device=self.scores.device)
        self.scores[:, _FIRST - _LEAST] = self._score(self._first, all_curves, _FIRST)[0]

    def _refitted(self, leaves: list[Solution], model: ScalarModel, power: int) -> list[Solution]:
        def refit(leaf: Solution) -> Solution:
            if leaf.problem.space.is_flat or leaf.is_deficient.any():
                return solve(leaf.problem, _TOLERANCE, leaf.points)
            return descend(leaf.problem, leaf.points, _TOLERANCE, _STEPS, is_rough=True)

        problems = _at_power([each.problem for each in leaves], model, power)
        leaves = [replace(leaf, problem=problem) for leaf, problem in zip(leaves, problems)]
        if self._loss.is_robust:
            return minimise_robustly(leaves, self._loss, _TOLERANCE, _STEPS)
        return [refit(leaf) for leaf in leaves]

    def _score(self, leaves: list[Solution], curves: Tensor, power: int) -> tuple[PerCurve, PerCurve]:
        """Returns the GCV score and the degrees of freedom of the listed curves' fits."""
        samples, model, squared = leaves[0].problem.samples, self.model.select(curves), squared_distances(leaves)
        factors, slope = linearised_loss(samples, squared, self._loss, 1 / max(self._dimension, 1))
        bending = self._first_bending[curves] * (10.0 ** (power - _FIRST) / slope.clamp_min(1e-3)).view(-1, 1, 1, 1)
        is_deficient = torch.stack([leaf.is_deficient for leaf in leaves]).any(0)
        dof = model.dof(model.precision(bending, RIDGE * is_deficient).inverse_blocks())
        left = model.counts - dof - (DOF_PRICE - 1) * (dof - self._straight)
        score = samples.sum(samples.weights * factors**2 * squared) / left**2
        return torch.where((left > 0) & score.isfinite(), score, torch.inf), dof

    def walk(self, is_open: PerCurve, powers: range) -> None:
        """Scores the curves of a mask at these powers, for as long as their scores could still improve."""
        leaves, curves = self._first, torch.arange(len(is_open), device=is_open.device)
        for power in powers:
            if not is_open.any():
                return
            leaves, curves = [leaf.select(is_open) for leaf in leaves], curves[is_open]
            leaves = self._refitted(leaves, self.model.select(curves), power)
            score, dof = self._score(leaves, curves, power)
            best = self.scores[curves].amin(1)
            self.scores[curves, power - _LEAST] = score
            if powers.step > 0:
                is_open = (score <= _HOPELESS * best) & (dof > self._straight + _STRAIGHT)
            else:
                is_open = score < 0.99 * best


@torch.no_grad()
def best_smoothing(problems: list[Problem], dimension: int) -> PerCurve:
    """Returns the smoothing with the best score, for the problems of the leaves of a manifold of this dimension."""
    search = _Search(problems, dimension)
    scores, first = search.scores, _FIRST - _LEAST
    search.walk(torch.ones_like(scores[:, 0], dtype=torch.bool), range(_FIRST + 1, _MOST + 1))
    search.walk(scores[:, first] < scores[:, first + 1 :].amin(1), range(_FIRST - 1, _LEAST - 1, -1))

    best = torch.where(scores.isfinite().any(1), scores.argmin(1), -_LEAST)
    near = torch.nn.functional.pad(scores, (1, 1), value=torch.inf).gather(1, best[:, None] + torch.arange(3).to(best))
    before, at, after = near.log().unbind(1)
    vertex = ((before - after) / (2 * (before - 2 * at + after))).nan_to_num(0, 0, 0)
    return search.model.units * 10.0 ** (best + _LEAST + vertex)
