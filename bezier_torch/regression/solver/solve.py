"""Fits on one leaf, with the tie-break for free control points."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch

from ..._solvers.damped import Descent
from ..._support.tensors import scaled
from ...manifolds.spaces.euclidean import Euclidean
from ..data.axes import PerCurve, Polygons, as_leaf, of_leaf
from ..initialization.initial_guess import plain_start
from ..terms.bending import STRONG_TIE_BREAK, TIE_BREAK, stiffening, tie_broken
from ..terms.problem import Problem
from .kernel_model import KernelModel, fit_kernel
from .model import FitModel
from .solution import Solution
from .torch_model import TorchModel

_MAX_ITERATIONS, _STAGE_ITERATIONS = 300, 60


def _model_for(problem: Problem, start: Polygons) -> FitModel:
    number = fit_kernel(problem)
    return TorchModel(problem, start) if number is None else KernelModel(problem, start, number)


def descend(problem: Problem, start: Polygons, tolerance: float, iterations: int, is_rough: bool = False) -> Solution:
    """For a problem that is known to have full rank."""
    descent = Descent(model := _model_for(problem, start))
    descent.start()
    descent.run(tolerance, iterations, is_rough=is_rough)
    return model.solution(*descent.results, torch.zeros_like(model.sides[:, 0]))


class _Stage(NamedTuple):
    problem: Problem
    curves: PerCurve | None  # None for all
    tolerance: float
    iterations: int = _MAX_ITERATIONS
    is_rough: bool = False


def _stages(ladder: list[Problem], is_deficient: PerCurve, tolerance: float) -> Iterator[_Stage]:
    """Where the data leave points free, the penalties that break the tie leave the objective one by one but stay in
    the matrix. So the last steps reach the best fit itself, and move as little as they can in the free directions.
    """
    problem = ladder[-1]
    for each in ladder:
        yield _Stage(tie_broken(each, is_deficient, STRONG_TIE_BREAK), None, tolerance)
    if is_deficient.any():
        for kept in (2, 1) if (problem.needs_stretching & is_deficient).any() else (2,):
            yield _Stage(
                tie_broken(problem, is_deficient, TIE_BREAK, kept), is_deficient, 1e-8, _STAGE_ITERATIONS, True
            )
        yield _Stage(
            tie_broken(problem, is_deficient, TIE_BREAK, 0), is_deficient, max(tolerance, 1e-9), _STAGE_ITERATIONS
        )


def _solve_scaled(
    problem: Problem, start: Polygons, tolerance: float, is_deficient: PerCurve | None = None
) -> Solution:
    ladder = list(stiffening(problem))
    descent = Descent(model := _model_for(ladder[0], problem.pinned(start)))
    descent.start()
    is_deficient = model.is_deficient() if is_deficient is None else is_deficient
    for place, stage in enumerate(_stages(ladder, is_deficient, tolerance)):
        curves = None if stage.curves is None else stage.curves.unsqueeze(1)
        if stage.problem is not model.problem:
            model.problem = stage.problem
            descent.start(curves if place > 0 else is_deficient.unsqueeze(1))
        descent.run(stage.tolerance, stage.iterations, curves, is_rough=stage.is_rough)
    model.problem = problem
    return model.solution(*descent.results, is_deficient)


def _solve_flat(problem: Problem, tolerance: float) -> Solution:
    """Copies are just more coordinates. Where those outnumber the samples, it solves for each sample's share."""
    y, total = problem.y.flatten(1), problem.total_weights
    mean = scaled(1 / total, problem.sum(scaled(problem.weights, y)))
    y, count, pinned = y - mean[problem.index], problem.most_samples, []
    if count is not None and 2 * count < y.shape[1] and problem.pins is None:
        units, y = problem.padded(y, count), torch.nn.functional.one_hot(problem.places, count).to(y)
    else:  # in units of their spread, so that tolerances are relative
        pinned = [as_leaf(each).flatten(2) - mean.unsqueeze(1) for each in problem.data[1:]]
        spread = problem.sum(problem.weights * y.square().sum(1)) / total
        units = sum((each.square().sum((1, 2)) for each in pinned), spread).sqrt().clamp_min(1e-150)
        y, pinned = scaled(1 / units[problem.index], y), [scaled(1 / units, each).unsqueeze(1) for each in pinned]
    origin = y.new_zeros((problem.curves, 1, problem.layout.count, y.shape[1]))
    line = replace(problem, space=Euclidean.geometry).with_data(y.unsqueeze(1), *pinned)
    result = _solve_scaled(line, origin, tolerance)
    moves = result.points.squeeze(1) @ units if units.ndim > 1 else scaled(units, result.points.squeeze(1))
    points = problem.pinned(of_leaf((moves + mean.unsqueeze(1)).unflatten(2, problem.y.shape[1:])))
    return Solution(problem, points, result.converged, result.iterations, result.is_deficient)


def solve(
    problem: Problem, tolerance: float, start: Polygons | None = None, is_deficient: PerCurve | None = None
) -> Solution:
    if problem.space.is_flat:
        return _solve_flat(problem, tolerance)
    return _solve_scaled(problem, plain_start(problem) if start is None else start, tolerance, is_deficient)
