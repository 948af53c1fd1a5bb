"""Solves the problem of one leaf, from one initial guess."""

from collections.abc import Iterator
from typing import NamedTuple

import torch

from ..._solvers.levenberg_marquardt import LevenbergMarquardt
from ..data.axes import PerCurve, Polygons
from ..initialization.initial_guess import initial_guess
from ..terms.penalty import BENDING, STRETCHING
from ..terms.problem import Problem
from ..terms.stiffness import STRONG_TIE_BREAK, TIE_BREAK, continuation, needs_stretching, tie_broken
from .reductions.standardisation import Standardisation
from .solution import Solution
from .steps.kernel_model import KernelModel, fit_kernel
from .steps.model import FitModel
from .steps.torch_model import TorchModel

_MAX_ITERATIONS, _TIE_BREAK_ITERATIONS = 300, 60


def _model_for(problem: Problem, guess: Polygons) -> FitModel:
    kernel = fit_kernel(problem)
    return TorchModel(problem, guess) if kernel is None else KernelModel(problem, guess, kernel)


def descend(problem: Problem, guess: Polygons, tolerance: float, iterations: int, is_rough: bool = False) -> Solution:
    """Runs the Levenberg-Marquardt method once, on a problem that is known to have full rank."""
    method = LevenbergMarquardt(model := _model_for(problem, guess))
    method.start()
    method.run(tolerance, iterations, is_rough=is_rough)
    return model.solution(method.outcome, torch.zeros_like(model.sides[:, 0]))


class _Stage(NamedTuple):
    """One run of the method, which starts where the stage before has ended."""

    problem: Problem
    curves: PerCurve | None  # a mask, or None for all
    tolerance: float
    iterations: int
    is_rough: bool = False


def _stages(problems: list[Problem], is_deficient: PerCurve, tolerance: float) -> Iterator[_Stage]:
    """Yields the stages that lead through ever stiffer problems to the last of them.

    Where the data leave control points free, faint penalties break the tie. They then leave the objective one by one,
    but stay in the matrix. So the last steps reach the best fit itself, and hardly move in the free directions.
    """
    for each in problems:
        yield _Stage(tie_broken(each, is_deficient, STRONG_TIE_BREAK), None, tolerance, _MAX_ITERATIONS)
    if not is_deficient.any():
        return

    def faint(*in_objective: int) -> Problem:
        return tie_broken(problems[-1], is_deficient, TIE_BREAK, in_objective)

    yield _Stage(faint(BENDING, STRETCHING), is_deficient, 1e-8, _TIE_BREAK_ITERATIONS, is_rough=True)
    if (needs_stretching(problems[-1]) & is_deficient).any():
        yield _Stage(faint(BENDING), is_deficient, 1e-8, _TIE_BREAK_ITERATIONS, is_rough=True)
    yield _Stage(faint(), is_deficient, max(tolerance, 1e-9), _TIE_BREAK_ITERATIONS)


def _in_stages(problem: Problem, guess: Polygons, tolerance: float, is_deficient: PerCurve | None = None) -> Solution:
    problems = list(continuation(problem))
    method = LevenbergMarquardt(model := _model_for(problems[0], problem.constrained(guess)))
    method.start()
    is_deficient = model.is_deficient() if is_deficient is None else is_deficient
    for place, stage in enumerate(_stages(problems, is_deficient, tolerance)):
        curves = None if stage.curves is None else stage.curves.unsqueeze(1)
        if stage.problem is not model.problem:
            model.problem = stage.problem
            method.start(curves if place > 0 else is_deficient.unsqueeze(1))
        method.run(stage.tolerance, stage.iterations, curves, is_rough=stage.is_rough)
    model.problem = problem
    return model.solution(method.outcome, is_deficient)


def solve(
    problem: Problem, tolerance: float, guess: Polygons | None = None, is_deficient: PerCurve | None = None
) -> Solution:
    """Finds the local optimum that is nearest to a guess.

    Args:
        problem: What to minimise. Only the kernels take a robust loss; see `reweighting.py` for the other cases.
        tolerance: The length of a step, in the manifold's distance, below which the solver stops.
        guess: The control points to start from. By default they are taken from the samples. A flat
            problem has one optimum, and needs no guess.
        is_deficient: Which curves' data leave control points free, if that is known already. A flat problem
            finds it out anew.
    """
    if not problem.space.is_flat:
        return _in_stages(problem, initial_guess(problem) if guess is None else guess, tolerance, is_deficient)
    reduction = Standardisation()
    reduced = reduction.reduce(problem)
    y = reduced.distance.y
    origin = y.new_zeros((problem.curves, 1, problem.layout.count, y.shape[2]))
    return reduction.restore(_in_stages(reduced, origin, tolerance))
