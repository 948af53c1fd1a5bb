"""Fits on one leaf, with the tie-break for free control points."""

from collections.abc import Iterable
from dataclasses import replace

from torch import Tensor

from .._support.tensors import scaled
from ..manifolds.euclidean import Euclidean
from .descent import MAX_ITERATIONS, Descent, descend, has_kernel
from .penalties import STRONG_TIE_BREAK, TIE_BREAK, lifted, stiffening, tie_broken
from .problem import Problem
from .start import plain_start

_LINE = Euclidean()


def _descend_in_stages(stages: Iterable[tuple[Problem, float]], points: Tensor, steps: Tensor, limit: int) -> Descent:
    """Each problem to its tolerance, from where the one before has ended."""
    for problem, tolerance in stages:
        result = descend(problem, points, tolerance, iterations=limit)
        points, steps = result.points, steps + result.iterations
    return result._replace(iterations=steps)


def _solve_scaled(problem: Problem, points: Tensor, tolerance: float) -> Descent:
    easiest, *stiffer = stiffening(problem)
    result = descend(easiest, points, tolerance, checks_rank=True)
    if result.is_deficient.any() and (visible := lifted(problem, result.is_deficient)) is not None:
        return _solve_scaled(visible, points, tolerance)._replace(misfit=None, spread=None)
    if stiffer and len(rows := (~result.is_deficient).nonzero().squeeze(1)):
        stages = [(each.select(~result.is_deficient), tolerance) for each in stiffer]
        stiff = _descend_in_stages(stages, result.points[rows], result.iterations[rows], MAX_ITERATIONS)
        result = result.with_rows(rows, stiff)
    if len(rows := result.is_deficient.nonzero().squeeze(1)):
        # The penalties then leave the objective one by one but stay in the matrix. So the last steps reach the best
        # fit itself, and move as little as they can in the directions that the data leave free.
        *softer, part = stiffening(problem.select(result.is_deficient))
        everyone = result.is_deficient[rows]
        if has_kernel(part):
            _ = part.schedule, part.rule  # which all stages then share
        plan = [(each, STRONG_TIE_BREAK, 2, 1e-4) for each in (*softer, part)] + [(part, TIE_BREAK, 2, 1e-8)]
        plan += [(part, TIE_BREAK, 1, 1e-8)] * bool(part.needs_stretching.any())
        plan += [(part, TIE_BREAK, 0, max(tolerance, 1e-9))]
        stages = [(tie_broken(each, everyone, strength, kept), own) for each, strength, kept, own in plan]
        result = result.with_rows(rows, _descend_in_stages(stages, points[rows], result.iterations[rows], 60))
    return result


def solve(problem: Problem, tolerance: float, start: Tensor | None = None) -> Descent:
    if not problem.space._is_flat:
        return _solve_scaled(problem, plain_start(problem) if start is None else start, tolerance)
    # Flat copies are just more coordinates. They are centred and scaled, so that tolerances are relative.
    y, total = problem.y.flatten(1).unsqueeze(1), problem.total_weights
    mean = scaled(1 / total, problem.sum(scaled(problem.weights, y)))
    y = y - mean[problem.index]
    spread = (problem.sum(problem.weights * y.square().sum((1, 2))) / total).sqrt().clamp_min(1e-150)
    origin = y.new_zeros((problem.curves, 1, problem.layout.count, y.shape[2]))
    result = _solve_scaled(replace(problem, space=_LINE, y=scaled(1 / spread[problem.index], y)), origin, tolerance)
    points = (scaled(spread, result.points) + mean.unsqueeze(2)).squeeze(1)
    return result._replace(points=points.unflatten(2, problem.y.shape[1:]).transpose(1, 2))
