"""Differentiates a fit by the implicit function theorem, with the full Hessian and no record of the iteration.

At the optimum the objective's gradient g is zero. So a change of the problem's tensors moves the optimum by -H⁻¹ dg,
and the backward pass solves one linear system with the Hessian H, by conjugate gradients.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._solvers.implicit import Gradients, differentiable_once
from ..._solvers.linear import conjugate_gradient
from ..._support.reporting import ConvergenceWarning, warn
from ..._support.tensors import pad
from ..terms.stiffness import tie_broken
from .solution import Solution, squared_distances
from .steps.normal_matrix import matrix_for


def _pack(tensors: list[Tensor]) -> Tensor:
    """Joins one tensor of polygons for each leaf into one row for each curve."""
    return torch.cat([tensor.flatten(1) for tensor in tensors], 1)


def _unpack(leaves: list[Solution], rows: Tensor) -> list[tuple[Solution, Tensor]]:
    """Undoes `_pack`, and pairs each leaf with its tensor."""
    pieces = rows.split([leaf.points[0].numel() for leaf in leaves], 1)
    return [(leaf, piece.reshape(leaf.points.shape)) for leaf, piece in zip(leaves, pieces)]


def _moved(leaves: list[Solution], moves: Tensor) -> list[Solution]:
    """Moves the free control points of all leaves along packed vectors."""

    def moved(leaf: Solution, move: Tensor) -> Solution:
        problem, space = leaf.problem, leaf.problem.space
        points = space.exp(leaf.points, space.tangent(leaf.points, move))
        return replace(leaf, points=problem.constrained(points), misfit=None)

    return [moved(*each) for each in _unpack(leaves, moves)]


def _with_tensors(leaves: list[Solution], tensors: Sequence[Tensor]) -> list[Solution]:
    """Replaces the tensors of all the leaves' problems, which are listed end to end."""
    given, changed = iter(tensors), []
    for leaf in leaves:
        own = [next(given) for _ in leaf.problem.tensors]
        changed.append(replace(leaf, problem=leaf.problem.with_tensors(own)))
    return changed


def _objective(leaves: list[Solution]) -> Tensor:
    """Returns the sum of all curves' objectives on the whole manifold."""
    distance = leaves[0].problem.distance
    total = (distance.samples.weights * distance.loss(squared_distances(leaves))).sum()
    for leaf in leaves:
        if penalties := leaf.problem.penalties:
            is_penalised = torch.stack([term.weights.any(1) | term.weights.requires_grad for term in penalties]).any(0)
            own = leaf.select(is_penalised)
            total = total + own.problem.sum_over_copies(own.problem.penalty_cost(own.points)).sum()
    return total


def _gradient(leaves: list[Solution], moves: Tensor) -> Tensor:
    """Returns the objective's gradient in the moves of the control points, with a graph of its own."""
    with torch.enable_grad():
        return torch.autograd.grad(_objective(_moved(leaves, moves)), moves, create_graph=True)[0]


def _solve_hessian(leaves: list[Solution], gradient: Tensor, moves: Tensor, right_side: Tensor) -> Tensor:
    """Solves a system with the derivative of `gradient` in `moves`, preconditioned by the Gauss-Newton matrices."""
    matrices = [matrix_for(leaf.problem, leaf.points) for leaf in leaves]
    for matrix in matrices:
        matrix.factor(1e-14)

    def precondition(covectors: Tensor) -> Tensor:
        solved = []
        for matrix, (leaf, piece) in zip(matrices, _unpack(leaves, covectors)):
            space, weights = leaf.problem.space, leaf.problem.copy_weights
            solved.append(matrix.solve(space.gradient(leaf.points, piece)) / pad(weights, space.ndim + 1))
        return _pack(solved)

    def multiply(direction: Tensor) -> Tensor:
        return torch.autograd.grad(gradient, moves, direction, retain_graph=True)[0]

    solution, errors = conjugate_gradient(multiply, precondition, right_side, 1e-11, 200)
    if (errors > 1e-5).any():
        warn("The gradient of a fit did not converge: its optimum is nearly not unique.", ConvergenceWarning)
    return solution


class _Displacement(torch.autograd.Function):
    """The move from the solution that was found to the optimum. It is zero, but has the optimum's derivatives."""

    @staticmethod
    def forward(ctx: Any, leaves: list[Solution], *tensors: Tensor) -> Tensor:
        ctx.leaves = leaves
        ctx.save_for_backward(*tensors)
        return torch.zeros_like(_pack([leaf.points for leaf in leaves]))

    @staticmethod
    @differentiable_once
    def backward(ctx: Any, saved: Sequence[Tensor], cotangent: Tensor) -> Gradients:
        leaves, needs = ctx.leaves, ctx.needs_input_grad[1:]
        tensors = [each.detach().requires_grad_(need) for each, need in zip(saved, needs)]
        tracked, moves = _with_tensors(leaves, tensors), torch.zeros_like(cotangent, requires_grad=True)
        gradient = for_hessian = _gradient(tracked, moves)
        first = tracked[0].problem
        if first.samples.times.requires_grad or first.splines.lengths.requires_grad:
            for_hessian = _gradient(leaves, moves)  # Second derivatives in time are slow, and the Hessian has none.
        adjoint = _solve_hessian(leaves, for_hessian, moves, cotangent)
        wanted = [each for each in tensors if each.requires_grad]
        gradients = iter(torch.autograd.grad(gradient, wanted, -adjoint, allow_unused=True))
        return None, *(next(gradients) if need else None for need in needs)


def with_gradients(leaves: list[Solution]) -> list[Solution]:
    """Returns the same solutions, with their points as differentiable functions of the problems' `tensors`."""
    unique = []
    for leaf in leaves:
        problem = tie_broken(leaf.problem, leaf.is_deficient)
        unique.append(replace(leaf, problem=replace(problem, splines=replace(problem.splines, differenced=True))))
    tensors = [tensor for leaf in unique for tensor in leaf.problem.tensors]
    detached = _with_tensors(unique, [tensor.detach() for tensor in tensors])
    return _moved(leaves, _Displacement.apply(detached, *tensors))
