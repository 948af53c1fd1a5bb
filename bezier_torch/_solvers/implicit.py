"""Derivatives of an iteration's result from the equation that it solves, with no record of the way there."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._support.reporting import ConvergenceWarning, warn
from .._support.tensors import scaled
from .roots import Residual, find_root


class _ImplicitRoot(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, residual: Residual, root: Tensor, *parameters: Tensor) -> Tensor:
        ctx.residual = residual
        ctx.save_for_backward(root, *parameters)
        return root.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        needs = (True, *ctx.needs_input_grad[2:])
        root, *parameters = (saved.detach().requires_grad_(need) for saved, need in zip(ctx.saved_tensors, needs))
        with torch.enable_grad():
            value = ctx.residual(root, *parameters)
        size = cotangent.reshape(len(root), root[:1].numel()).norm(dim=1).clamp_min(1e-300)
        unit = scaled(1 / size, cotangent)

        def adjoint_residual(adjoint: Tensor) -> Tensor:
            return torch.autograd.grad(value, root, adjoint, retain_graph=True)[0] + unit

        adjoint, errors = find_root(adjoint_residual, unit, tolerance=1e-11, shrinks=False)
        if (errors > 1e-6).logical_and(size.isfinite()).any():
            warn("An implicit gradient did not converge: the solution is nearly not unique.", ConvergenceWarning)
        wanted = [parameter for parameter in parameters if parameter.requires_grad]
        gradients = iter(torch.autograd.grad(value, wanted, scaled(size, adjoint), allow_unused=True))
        return None, None, *(next(gradients) if need else None for need in needs[1:])


class _Once(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            raise RuntimeError("This result of an iteration can be differentiated only once, without create_graph.")
        return cotangent


def first_order_only(value: Tensor) -> Tensor:
    """Refuses second derivatives, where they would be silently wrong."""
    return _Once.apply(value) if value.requires_grad else value


def attach_root(residual: Residual, root: Tensor, *parameters: Tensor) -> Tensor:
    """The root, as a function of the parameters that can be differentiated once."""
    if torch.is_grad_enabled() and any(parameter.requires_grad for parameter in parameters):
        return _ImplicitRoot.apply(residual, root, *parameters)
    return root
