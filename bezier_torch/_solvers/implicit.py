"""Differentiates an iteration's result through the equation that it solves, with no record of the iteration."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._support.gradients import needs_gradient, refuse_forward_mode
from .._support.reporting import ConvergenceWarning, warn
from .._support.tensors import scaled
from .roots import Residual, find_root

Gradients = tuple[Tensor | None, ...]


class _LastDerivative(torch.autograd.Function):
    """Ties a gradient to the tensors that it depends on, so that an attempt to differentiate it is noticed."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, may_be_constant: bool, *sources: Tensor) -> Tensor:
        ctx.may_be_constant = may_be_constant
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> Gradients:
        if not ctx.may_be_constant:
            raise RuntimeError("The result of an iteration, such as a fit or a mean, cannot be differentiated twice.")
        warn(
            "The result of an iteration, such as a fit or a mean, has no second derivative. It is taken as zero, which "
            "is right only for points of a flat space.",
            UserWarning,
        )
        return (None,) * len(ctx.needs_input_grad)


def differentiable_once(backward: Callable[[Any, Sequence[Tensor], Tensor], Gradients]) -> Callable[..., Gradients]:
    """Makes a function backward(ctx, saved tensors, cotangent) object to being differentiated itself.

    Under torch's own decorator, `autograd.grad` and `hessian` would leave out the second derivative without a word.
    """

    @functools.wraps(backward)
    def guarded(ctx: Any, cotangent: Tensor) -> Gradients:
        saved = ctx.saved_tensors
        with torch.no_grad():
            gradients = backward(ctx, saved, cotangent.detach())
        if not torch.is_grad_enabled():
            return gradients
        ties = not cotangent.requires_grad, cotangent, *saved
        return tuple(None if each is None else _LastDerivative.apply(each, *ties) for each in gradients)

    return guarded


class _ImplicitRoot(torch.autograd.Function):
    """Passes a root on. Its backward pass solves the adjoint equation, by the iteration that found the root."""

    @staticmethod
    def forward(ctx: Any, residual: Residual, root: Tensor, *parameters: Tensor) -> Tensor:
        ctx.residual = residual
        ctx.save_for_backward(root, *parameters)
        return root.clone()

    @staticmethod
    @differentiable_once
    def backward(ctx: Any, saved: Sequence[Tensor], cotangent: Tensor) -> Gradients:
        needs = (True, *ctx.needs_input_grad[2:])
        root, *parameters = (each.detach().requires_grad_(need) for each, need in zip(saved, needs))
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
    """Passes a value on, and raises if its gradient is to be differentiated."""

    @staticmethod
    def forward(ctx: Any, value: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            raise RuntimeError("This result of an iteration can be differentiated only once, without create_graph.")
        return cotangent


def first_order_only(value: Tensor) -> Tensor:
    """Returns the value with a guard against second derivatives, for where those would be silently wrong."""
    return _Once.apply(value) if value.requires_grad else value


def attach_root(residual: Residual, root: Tensor, *parameters: Tensor) -> Tensor:
    """Returns a root of residual(root, *parameters) as a function of the parameters, differentiable once."""
    refuse_forward_mode("The result of an iteration", *parameters)
    return _ImplicitRoot.apply(residual, root, *parameters) if needs_gradient(*parameters) else root
