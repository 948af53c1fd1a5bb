"""Chooses each curve's smoothing by generalised cross-validation."""

from dataclasses import replace

import torch
from torch import Tensor

from ..data.axes import PerCurve
from ..initialization.restart import solve_best
from ..solver.reduction import Reduction
from ..solver.reweighting import reweigh
from ..solver.solution import Solution, squared_distances
from ..solver.solve import descend, solve
from ..terms.bending import smoothed
from ..terms.problem import Problem
from .noise import huber_factors
from .scalar_model import RIDGE, Line

# The decades that are tried, in units of a segment's share of the weight.
_LEAST, _FIRST, _MOST = -8, -2, 10
PRICE = 1.2  # of a degree of freedom: at 1, short tracks now and then follow their noise
_HOPELESS, _STRAIGHT = 1.5, 0.05  # a score in units of the best; the freedom that is left to bend
_TOLERANCE, _STEPS = 1e-4, 4
_ALWAYS_ALLOWED, _MOST_PER_SAMPLE = 10_000, 300  # segments; a smoothing reaches over the fourth root of 10**_MOST


def check_segments(segments: int, samples: int) -> None:
    """Refuses to choose the smoothing where the most that float64 can solve for would not reach the next sample."""
    if segments > (limit := max(_ALWAYS_ALLOWED, _MOST_PER_SAMPLE * samples)):
        raise ValueError(
            f"smoothing='auto' has a limit of {limit} segments for curves of {samples} samples, not {segments}: beyond "
            f"{_ALWAYS_ALLOWED}, it takes at most {_MOST_PER_SAMPLE} for each sample. Far fewer give the same curve."
        )


def _straight_dof(problem: Problem, pinned: int) -> int:
    """Of the splines without acceleration."""
    layout = problem.layout
    return max((layout.segments if layout.continuity == 0 else 1) + (not layout.closed) - pinned, 0)


class _Search:
    """Fits at one decade after another, each from the one before."""

    def __init__(self, problems: list[Problem], huber_scale: float | None, dimension: int) -> None:
        first, self._huber_scale = problems[0], huber_scale
        pinned = (0, 0) if first.pins is None else (first.pins.first, first.pins.last)
        self.line, self._straight = Line.of(first, pinned), _straight_dof(first, sum(pinned))
        self._dimension = dimension
        start = self._at([Reduction(each).problem for each in problems], self.line, _FIRST)
        self._first, self._bending = solve_best(start, _TOLERANCE, huber_scale), self.line.bending(start[0])
        self.scores = first.times.new_full((first.curves, _MOST + 1 - _LEAST), torch.inf)
        everyone = torch.arange(first.curves, device=first.index.device)
        self.scores[:, _FIRST - _LEAST] = self._score(self._first, everyone, _FIRST)[0]

    @staticmethod
    def _at(problems: list[Problem], line: Line, decade: int) -> list[Problem]:
        return [smoothed(each, line.units * 10.0**decade)[0] for each in problems]

    def _refitted(self, leaves: list[Solution], line: Line, decade: int) -> list[Solution]:
        def refit(leaf: Solution) -> Solution:
            if leaf.problem.space.is_flat or leaf.is_deficient.any():
                return solve(leaf.problem, _TOLERANCE, leaf.points)
            return descend(leaf.problem, leaf.points, _TOLERANCE, _STEPS, is_rough=True)

        problems = self._at([each.problem for each in leaves], line, decade)
        leaves = [replace(leaf, problem=problem) for leaf, problem in zip(leaves, problems)]
        if self._huber_scale is None:
            return [refit(leaf) for leaf in leaves]
        return reweigh(leaves, _TOLERANCE, self._huber_scale, _STEPS)

    def _score(self, leaves: list[Solution], curves: Tensor, decade: int) -> tuple[PerCurve, PerCurve]:
        """And the degrees of freedom."""
        problem, line, squared = leaves[0].problem, self.line.select(curves), squared_distances(leaves)
        factors, slope = huber_factors(problem, squared, self._huber_scale, 1 / max(self._dimension, 1))
        bending = self._bending[curves] * (10.0 ** (decade - _FIRST) / slope.clamp_min(1e-3)).view(-1, 1, 1, 1)
        is_deficient = torch.stack([leaf.is_deficient for leaf in leaves]).any(0)
        dof = line.dof(line.precision(bending, RIDGE * is_deficient).inverse_blocks())
        left = line.counts - dof - (PRICE - 1) * (dof - self._straight)
        score = problem.sum(problem.weights * factors**2 * squared) / left**2
        return torch.where((left > 0) & score.isfinite(), score, torch.inf), dof

    def walk(self, is_open: PerCurve, decades: range) -> None:
        """For as long as the score could still improve."""
        leaves, curves = self._first, torch.arange(len(is_open), device=is_open.device)
        for decade in decades:
            if not is_open.any():
                return
            leaves, curves = [leaf.select(is_open) for leaf in leaves], curves[is_open]
            leaves = self._refitted(leaves, self.line.select(curves), decade)
            score, dof = self._score(leaves, curves, decade)
            best = self.scores[curves].amin(1)
            self.scores[curves, decade - _LEAST] = score
            is_open = (score <= _HOPELESS * best) & (dof > self._straight + _STRAIGHT)
            is_open = is_open if decades.step > 0 else score < 0.99 * best


@torch.no_grad()
def best_smoothing(problems: list[Problem], huber_scale: float | None, dimension: int) -> PerCurve:
    """In the units of the problems' weights."""
    search = _Search(problems, huber_scale, dimension)
    scores = search.scores
    search.walk(torch.ones_like(scores[:, 0], dtype=torch.bool), range(_FIRST + 1, _MOST + 1))
    search.walk(
        scores[:, _FIRST - _LEAST] < scores[:, _FIRST + 1 - _LEAST :].amin(1), range(_FIRST - 1, _LEAST - 1, -1)
    )

    best = torch.where(scores.isfinite().any(1), scores.argmin(1), -_LEAST)
    near = torch.nn.functional.pad(scores, (1, 1), value=torch.inf).gather(1, best[:, None] + torch.arange(3).to(best))
    before, at, after = near.log().unbind(1)
    vertex = ((before - after) / (2 * (before - 2 * at + after))).nan_to_num(0, 0, 0)
    return search.line.units * 10.0 ** (best + _LEAST + vertex)
