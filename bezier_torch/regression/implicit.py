"""Gradients of a fit by implicit differentiation, with the full Hessian and no record of the iteration."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._ops.curve import differenced_curvature
from .._support.linear import conjugate_gradient
from .._support.reporting import ConvergenceWarning, warn
from .._support.tensors import pad
from ..manifolds.space import Part
from .descent import Descent
from .huber import huber_losses, squared_distances
from .normal_equations import matrix_for
from .penalties import tie_broken
from .problem import Problem


class _Optimum(NamedTuple):
    parts: Sequence[Part]
    problems: Sequence[Problem]
    points: Sequence[Tensor]
    huber_scale: float | None

    def unpack(self, rows: Tensor) -> list[Tensor]:
        """One row for each curve, to one tensor for each leaf."""
        pieces = rows.split([points[0].numel() for points in self.points], 1)
        return [piece.reshape(points.shape) for piece, points in zip(pieces, self.points)]

    def moved(self, rows: Tensor) -> list[Tensor]:
        pieces = zip(self.parts, self.points, self.unpack(rows))
        return [space._expmap(points, space._proju(points, move)) for (space, _), points, move in pieces]

    def objective(self, rows: Tensor, weights: Tensor, ys: Sequence[Tensor]) -> Tensor:
        problems, points = [replace(problem, y=y) for problem, y in zip(self.problems, ys)], self.moved(rows)
        total = (weights * huber_losses(squared_distances(self.parts, problems, points), self.huber_scale)).sum()
        for part, problem, own in zip(self.parts, problems, points):
            if problem.is_penalised:
                chosen = problem.penalties.flatten(1).any(1)
                penalised = problem.select(chosen)
                total = total + part.weigh(penalised.energy(penalised.expand(own[chosen]))).sum()
        return total


def _pack(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.flatten(1) for tensor in tensors], 1)


class _Displacement(torch.autograd.Function):
    """Zero: how far the optimum is from where it was found, as a function of the weights and the data."""

    @staticmethod
    def forward(ctx: Any, optimum: _Optimum, weights: Tensor, *ys: Tensor) -> Tensor:
        ctx.optimum = optimum
        ctx.save_for_backward(weights, *ys)
        return torch.zeros_like(_pack(optimum.points))

    @staticmethod
    @once_differentiable
    @differenced_curvature()
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        optimum = ctx.optimum
        inputs = [saved.detach().requires_grad_() for saved in ctx.saved_tensors]
        with torch.enable_grad():
            rows = torch.zeros_like(cotangent, requires_grad=True)
            (gradient,) = torch.autograd.grad(optimum.objective(rows, inputs[0], inputs[1:]), rows, create_graph=True)
        matrices = [matrix_for(problem, points) for problem, points in zip(optimum.problems, optimum.points)]
        for matrix in matrices:
            matrix.factor(1e-14)

        def precondition(covectors: Tensor) -> Tensor:
            pieces = zip(optimum.parts, optimum.points, matrices, optimum.unpack(covectors))
            return _pack(
                [
                    matrix.solve(space._egrad2rgrad(points, piece)) / pad(weights.to(piece), space.ndim + 1)
                    for (space, weights), points, matrix, piece in pieces
                ]
            )

        def multiply(direction: Tensor) -> Tensor:
            return torch.autograd.grad(gradient, rows, direction, retain_graph=True)[0]

        adjoint, errors = conjugate_gradient(multiply, precondition, cotangent, 1e-11, 200)
        if (errors > 1e-5).any():
            warn("The gradient of a fit did not converge: its optimum is nearly not unique.", ConvergenceWarning)
        return None, *torch.autograd.grad(gradient, inputs, -adjoint, allow_unused=True)


def attach(
    parts: Sequence[Part],
    problems: Sequence[Problem],
    results: Sequence[Descent],
    huber_scale: float | None,
    weights: Tensor,
    ys: Sequence[Tensor],
) -> list[Tensor]:
    """The optimal points of each leaf, as functions of `weights` and `ys`."""
    settled = [tie_broken(problem, result.is_deficient) for problem, result in zip(problems, results)]
    optimum = _Optimum(parts, settled, [result.points for result in results], huber_scale)
    return optimum.moved(_Displacement.apply(optimum, weights, *ys))
