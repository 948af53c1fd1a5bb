"""The solver minimises any sum of terms, and the penalties are the integrals that they claim to be."""

from dataclasses import replace

import pytest
import torch
from zoo import AFFINE, FLAT, PLANAR, QUATERNIONS, SPHERE, close, over

import bezier_torch as bt
from bezier_torch._support.ranks import Ranks
from bezier_torch.regression.data.observations import Observations
from bezier_torch.regression.solver.solve import solve
from bezier_torch.regression.solver.steps.difficulty import Difficulty
from bezier_torch.regression.solver.steps.kernel_model import fit_kernel
from bezier_torch.regression.solver.steps.strategies import (
    AndersonStep,
    GaussNewtonStep,
    NewtonStep,
    choose_strategy,
)
from bezier_torch.regression.terms.build import build_problems
from bezier_torch.regression.terms.stiffness import with_bending_penalty
from bezier_torch.splines.layout import layout_of


def problem_of(case, t, y, degrees=(3, 3)):
    data = Observations(case.manifold, t, y, None)
    chunk = data.chunk(slice(0, 1))
    return build_problems(data, chunk, layout_of(degrees), chunk.t, None, Ranks())[0]


def samples(case, step=0.3):
    t = torch.linspace(0, 2, 30)
    return t, case.move(case.spline((3, 3), step=step)(t), step / 6)


@over([SPHERE, PLANAR])
def test_two_terms_of_half_the_samples_each_give_the_fit_to_all(case):
    t, y = samples(case)
    first, second = (problem_of(case, t[start::2], y[start::2]) for start in (0, 1))
    both = replace(first, terms=(*first.terms, *second.terms))
    assert fit_kernel(both) is None
    solution = solve(both, 1e-11)
    assert solution.converged.all()
    expected = bt.fit(case.manifold, t, y, (3, 3)).spline.control_points
    close(case.manifold.dist(solution.points[0, 0], expected), 0, 1e-9)


@over([SPHERE, QUATERNIONS, PLANAR])
def test_the_bending_penalty_integrates_the_exact_acceleration(case):
    spline, (t, y) = case.spline((3, 3), step=0.8), samples(case)
    problem = with_bending_penalty(problem_of(case, t, y), torch.tensor([0.7]))
    nodes = problem.splines.quadrature
    x, _, acceleration = spline.derivatives(nodes.times)
    expected = 0.7 * nodes.weights @ case.manifold.inner(x, acceleration)
    close(problem.penalty_cost(spline.control_points[None, None]), expected, 1e-12)


@over([SPHERE, QUATERNIONS])
@pytest.mark.parametrize("step", [0.1, 1.2])
def test_the_kernels_optimum_is_that_of_the_exact_objective(case, step):
    problem = with_bending_penalty(problem_of(case, *samples(case, step)), torch.tensor([0.05]))
    assert fit_kernel(problem) is not None
    close(problem.cost_and_descent(solve(problem, 1e-13).points)[1], 0, 1e-11)


@pytest.mark.parametrize(
    ("case", "step", "has_struggled", "expected"),
    [
        (FLAT, 1.0, False, GaussNewtonStep),
        (PLANAR, 0.02, False, AndersonStep),
        (PLANAR, 0.02, True, GaussNewtonStep),
        (PLANAR, 0.9, False, GaussNewtonStep),
        (AFFINE, 0.5, False, AndersonStep),
        (AFFINE, 0.5, True, NewtonStep),
    ],
)
def test_the_choice_of_a_step_strategy(case, step, has_struggled, expected):
    problem = problem_of(case, *samples(case))
    difficulty = Difficulty.at_guess(problem, case.walk(1, 1, 6, step=step))
    assert choose_strategy(problem, difficulty, has_struggled=has_struggled) is expected
