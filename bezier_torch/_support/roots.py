"""Batched root finding for residuals whose Jacobian is near minus the identity, with implicit gradients."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .reporting import ConvergenceWarning, warn
from .tensors import choose, scaled

Residual = Callable[..., Tensor]
_MEMORY = 8


def find_root(
    residual: Residual, start: Tensor, *rows: Tensor, tolerance: float, iterations: int = 100, shrinks: bool = True
) -> tuple[Tensor, Tensor]:
    """Anderson's acceleration of x += residual(x, *rows), for each row of `start` on its own.

    Returns the best x of each row and its residual's largest entry. With `shrinks`, finished rows are dropped
    from x and from `rows`.
    """
    if start.numel() == 0:
        return start, start.new_zeros(len(start))

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            value = residual(x.reshape(len(x), *start.shape[1:]), *rows).reshape(x.shape)
        return value, value.abs().amax(1).nan_to_num(torch.inf, torch.inf)

    x = start.detach().reshape(len(start), -1)
    value, size = evaluate(x)
    roots, errors, active = x.clone(), size.clone(), torch.arange(len(x), device=x.device)
    changes = x.new_zeros(len(x), min(_MEMORY, x.shape[1]), x.shape[1])
    moves, trust, idle = torch.zeros_like(changes), torch.ones_like(size), torch.zeros_like(size)
    ridge = 1e-10 * torch.eye(changes.shape[1], dtype=x.dtype, device=x.device)
    for iteration in range(iterations):
        # Rows that have stopped improving near the tolerance have reached their residual's rounding noise.
        best = errors[active]
        is_open = (best > tolerance) & (size < torch.inf) & (idle < torch.where(best < 1e3 * tolerance, 3, 25))
        if not is_open.any():
            break
        if shrinks and not is_open.all():
            kept = is_open.nonzero().squeeze(1)
            state = (x, value, size, active, changes, moves, trust, idle, best)
            x, value, size, active, changes, moves, trust, idle, best = (part[kept] for part in state)
            rows = tuple(part[kept] for part in rows)

        step = scaled(trust, value)
        if iteration > 0:
            mix = torch.linalg.solve_ex(changes @ changes.mT + ridge, changes @ value.unsqueeze(2)).result.mT
            step = step - (mix @ (moves + scaled(trust, changes))).squeeze(1)
        trial_value, trial_size = evaluate(x + step)
        change = (trial_value - value).nan_to_num(0, 0, 0)
        norm = torch.linalg.vector_norm(change, dim=1)
        unit = torch.where(norm > 0, 1 / norm, 0)
        changes[:, iteration % changes.shape[1]] = scaled(unit, change)
        moves[:, iteration % changes.shape[1]] = scaled(unit, step)

        is_kept = trial_size < 4 * size
        x, value, size = (
            choose(is_kept, x + step, x),
            choose(is_kept, trial_value, value),
            trial_size.where(is_kept, size),
        )
        if not is_kept.all():
            changes, moves, trust = scaled(is_kept, changes), scaled(is_kept, moves), trust.where(is_kept, trust / 2)
        idle = torch.where(size < 0.9 * best, 0, idle + 1)
        roots[active], errors[active] = choose(size < best, x, roots[active]), torch.minimum(size, best)
    return roots.reshape(start.shape), errors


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
