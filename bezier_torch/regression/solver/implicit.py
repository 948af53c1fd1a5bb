"""Gradients of a fit by implicit differentiation, with the full Hessian and no record of the iteration."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._solvers.implicit import Gradients, differentiable_once
from ..._solvers.linear import conjugate_gradient
from ..._support.reporting import ConvergenceWarning, warn
from ..._support.tensors import pad
from ..terms.bending import tie_broken
from .normal_matrix import matrix_for
from .reweighting import huber_losses
from .solution import Solution, squared_distances


def _pack(tensors: list[Tensor]) -> Tensor:
    """One tensor for each leaf, to one row for each curve."""
    return torch.cat([tensor.flatten(1) for tensor in tensors], 1)


def _unpack(leaves: list[Solution], rows: Tensor) -> list[tuple[Solution, Tensor]]:
    pieces = rows.split([leaf.points[0].numel() for leaf in leaves], 1)
    return [(leaf, piece.reshape(leaf.points.shape)) for leaf, piece in zip(leaves, pieces)]


def _moved(leaves: list[Solution], rows: Tensor) -> list[Solution]:
    def moved(leaf: Solution, move: Tensor) -> Solution:
        problem, space = leaf.problem, leaf.problem.space
        points = space.exp(leaf.points, space.tangent(leaf.points, move))
        return replace(leaf, points=problem.pinned(points), misfit=None)

    return [moved(*each) for each in _unpack(leaves, rows)]


def _inputs(leaves: list[Solution]) -> list[Tensor]:
    """Lists all that the optimum depends on: what the leaves share, and then each one's own."""
    first = leaves[0].problem
    own = [each for leaf in leaves for each in (leaf.problem.penalties, *leaf.problem.data)]
    return [first.weights, first.times, first.lengths, *own]


def _with_inputs(leaves: list[Solution], inputs: Sequence[Tensor]) -> list[Solution]:
    """Undoes `_inputs`."""
    weights, times, lengths, *own = inputs
    count, changed = len(own) // len(leaves), []
    for place, leaf in enumerate(leaves):
        penalties, *data = own[place * count : (place + 1) * count]
        problem = replace(leaf.problem, weights=weights, times=times, lengths=lengths, penalties=penalties)
        changed.append(replace(leaf, problem=problem.with_data(*data)))
    return changed


def _objective(leaves: list[Solution], huber_scale: float | None) -> Tensor:
    total = (leaves[0].problem.weights * huber_losses(squared_distances(leaves), huber_scale)).sum()
    for leaf in leaves:
        if leaf.problem.is_penalised:
            penalties = leaf.problem.penalties
            own = leaf.select(penalties.flatten(1).any(1) | penalties.requires_grad)
            total = total + own.problem.weigh(own.problem.energy(own.points)).sum()
    return total


def _gradient(leaves: list[Solution], huber_scale: float | None, rows: Tensor) -> Tensor:
    """Returns the objective's gradient in moves of the control points, with a graph of its own."""
    with torch.enable_grad():
        return torch.autograd.grad(_objective(_moved(leaves, rows), huber_scale), rows, create_graph=True)[0]


class _Displacement(torch.autograd.Function):
    """Zero: how far the optimum is from where it was found, as a function of the `_inputs`."""

    @staticmethod
    def forward(ctx: Any, leaves: list[Solution], huber_scale: float | None, *inputs: Tensor) -> Tensor:
        ctx.leaves, ctx.huber_scale = leaves, huber_scale
        ctx.save_for_backward(*inputs)
        return torch.zeros_like(_pack([leaf.points for leaf in leaves]))

    @staticmethod
    @differentiable_once
    def backward(ctx: Any, saved: Sequence[Tensor], cotangent: Tensor) -> Gradients:
        leaves, needs = ctx.leaves, ctx.needs_input_grad[2:]
        inputs = [each.detach().requires_grad_(need) for each, need in zip(saved, needs)]
        rows = torch.zeros_like(cotangent, requires_grad=True)
        gradient = steering = _gradient(_with_inputs(leaves, inputs), ctx.huber_scale, rows)
        if needs[1] or needs[2]:  # Second derivatives in time are slow, and the Hessian's products can do without.
            steering = _gradient(leaves, ctx.huber_scale, rows)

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
            return torch.autograd.grad(steering, rows, direction, retain_graph=True)[0]

        adjoint, errors = conjugate_gradient(multiply, precondition, cotangent, 1e-11, 200)
        if (errors > 1e-5).any():
            warn("The gradient of a fit did not converge: its optimum is nearly not unique.", ConvergenceWarning)
        wanted = [each for each in inputs if each.requires_grad]
        gradients = iter(torch.autograd.grad(gradient, wanted, -adjoint, allow_unused=True))
        return None, None, *(next(gradients) if need else None for need in needs)


def attach(leaves: list[Solution], huber_scale: float | None) -> list[Solution]:
    """Returns the solutions with their points as functions of the problems' samples, knots and penalties."""
    unique = [
        replace(leaf, problem=replace(tie_broken(leaf.problem, leaf.is_deficient), differenced=True)) for leaf in leaves
    ]
    inputs = _inputs(unique)
    settled = _with_inputs(unique, [each.detach() for each in inputs])
    return _moved(leaves, _Displacement.apply(settled, huber_scale, *inputs))
