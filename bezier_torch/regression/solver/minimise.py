"""Finds the best fit on all leaves of a manifold together."""

from dataclasses import replace

import torch

from ..initialization.restart import with_second_attempts
from ..terms.losses import SQUARED
from ..terms.problem import Problem
from .reductions.coordinates import best_coordinates
from .reweighting import minimise_robustly
from .solution import Solution
from .solve import solve


@torch.no_grad()
def minimise(problems: list[Problem], tolerance: float) -> list[Solution]:
    """Solves the problems of a manifold's leaves, and returns their measured solutions, which have no gradient.

    Under least squares the leaves are independent. A robust loss acts on a sample's distance in the whole manifold, so
    it couples them. Its fit starts from that of least squares.
    """
    loss, reductions = problems[0].distance.loss, [best_coordinates() for _ in problems]
    reduced = [reduction.reduce(problem.with_loss(SQUARED)) for reduction, problem in zip(reductions, problems)]
    leaves = with_second_attempts([solve(problem, tolerance).measured() for problem in reduced], loss, tolerance)
    if loss.is_robust:
        leaves = minimise_robustly(leaves, loss, tolerance)
    leaves = [reduction.restore(leaf.measured()) for reduction, leaf in zip(reductions, leaves)]
    return [leaf if leaf.problem is own else replace(leaf, problem=own) for leaf, own in zip(leaves, problems)]
