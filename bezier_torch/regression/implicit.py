"""Gradients of a fit by implicit differentiation, with the full Hessian and no record of the iteration."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._solvers.linear import conjugate_gradient
from .._support.reporting import ConvergenceWarning, warn
from .._support.tensors import pad
from .huber import huber_losses
from .normal_matrix import matrix_for
from .penalties import tie_broken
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


def _with_data(leaves: list[Solution], weights: Tensor, *data: Tensor) -> list[Solution]:
    each = len(data) // len(leaves)
    return [
        replace(
            leaf, problem=replace(leaf.problem, weights=weights).with_data(*data[place * each : (place + 1) * each])
        )
        for place, leaf in enumerate(leaves)
    ]


def _objective(leaves: list[Solution], huber_scale: float | None) -> Tensor:
    total = (leaves[0].problem.weights * huber_losses(squared_distances(leaves), huber_scale)).sum()
    for leaf in leaves:
        if leaf.problem.is_penalised:
            own = leaf.select(leaf.problem.penalties.flatten(1).any(1))
            total = total + own.problem.weigh(own.problem.energy(own.points)).sum()
    return total


class _Displacement(torch.autograd.Function):
    """Zero: how far the optimum is from where it was found, as a function of the weights and the data."""

    @staticmethod
    def forward(ctx: Any, leaves: list[Solution], huber_scale: float | None, weights: Tensor, *data: Tensor) -> Tensor:
        ctx.leaves, ctx.huber_scale = leaves, huber_scale
        ctx.save_for_backward(weights, *data)
        return torch.zeros_like(_pack([leaf.points for leaf in leaves]))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        leaves, inputs = ctx.leaves, [saved.detach().requires_grad_() for saved in ctx.saved_tensors]
        with torch.enable_grad():
            rows = torch.zeros_like(cotangent, requires_grad=True)
            objective = _objective(_moved(_with_data(leaves, *inputs), rows), ctx.huber_scale)
            (gradient,) = torch.autograd.grad(objective, rows, create_graph=True)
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
            return torch.autograd.grad(gradient, rows, direction, retain_graph=True)[0]

        adjoint, errors = conjugate_gradient(multiply, precondition, cotangent, 1e-11, 200)
        if (errors > 1e-5).any():
            warn("The gradient of a fit did not converge: its optimum is nearly not unique.", ConvergenceWarning)
        return None, None, *torch.autograd.grad(gradient, inputs, -adjoint, allow_unused=True)


def attach(leaves: list[Solution], huber_scale: float | None) -> list[Solution]:
    """With the optimal points as functions of the problems' weights and data."""
    data = [leaves[0].problem.weights, *(each for leaf in leaves for each in leaf.problem.data)]
    settled = [
        replace(leaf, problem=replace(tie_broken(leaf.problem, leaf.is_deficient), differenced=True))
        for leaf in _with_data(leaves, *(each.detach() for each in data))
    ]
    return _moved(leaves, _Displacement.apply(settled, huber_scale, *data))
