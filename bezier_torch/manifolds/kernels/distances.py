"""Squared distances as a loss uses them: their backward pass does not read the caller's tensors again.

So the caller may reuse those, as a loop with one buffer for its targets does. Small ones are copied. For large ones a
single pass finds the distances together with their gradients, and the backward pass only scales those.
"""

from typing import Any

import torch
from torch import Tensor

from ..._support.gradients import needs_gradient, snapshots
from ..._support.tensors import pad, scaled, split_shape
from ..._support.tracing import (
    is_batched_gradient,
    is_forward_mode,
    is_last_backward,
    is_recording,
    is_traced,
    is_transformed,
)
from ..core.geometry import Geometry
from . import maps
from .native import native_space

_MOST_COPIED = 1 << 15  # coordinates


def _scaled(gradients: Tensor, factors: Tensor) -> Tensor:
    """Multiplies each pair's gradient by its factor, in place if no other backward pass can follow."""
    if is_batched_gradient(factors) or is_traced() or not is_last_backward():
        return scaled(factors, gradients)
    if factors.is_cpu:
        # A sum or a mean gives all pairs one factor, by which torch multiplies short rows several times as fast.
        least, most = factors.aminmax()
        factors = least if least == most else factors
    return gradients.detach().mul_(pad(factors, gradients.ndim - factors.ndim))


class _WithGradients(torch.autograd.Function):
    """Attaches known gradients to squared distances. Second derivatives come from the gradients' own graph."""

    @staticmethod
    def forward(ctx: Any, squares: Tensor, x: Tensor, y: Tensor, by_x: Tensor | None, by_y: Tensor | None) -> Tensor:
        ctx.save_for_backward(by_x, by_y)
        return squares.detach()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        by_x, by_y = (None if each is None else _scaled(each, cotangent) for each in ctx.saved_tensors)
        return None, by_x, by_y, None, None


def dist2(space: Geometry, x: Tensor, y: Tensor) -> Tensor:
    """Returns `space.dist2(x, y)`, for tensors that may be changed in place before the backward pass."""
    if space.is_flat or not needs_gradient(x, y):
        return maps.dist2(space, x, y)
    is_large = not torch.compiler.is_compiling() and max(x.numel(), y.numel()) > _MOST_COPIED
    is_plain = (
        is_large and min(x.numel(), y.numel()) > 0 and not (is_forward_mode() or is_transformed() or is_recording())
    )
    native = native_space(space, x) if is_plain else None
    if native is None or native.largest > maps.LARGEST:
        return maps.dist2(space, *snapshots(x, y))
    if x.shape != y.shape:
        x, y = (each.expand(torch.broadcast_shapes(x.shape, y.shape)) for each in (x, y))
    ones = x.new_ones(split_shape(x, space.ndim)[0])
    wanted = x.requires_grad + 2 * y.requires_grad + maps.WITH_DISTANCES
    settings = native.weights, native.space, native.scales, maps.KIND_OF["dist2", 2], wanted
    *gradients, squares = maps.map_pullback(ones, None, x, y, None, *settings)
    by_x, by_y = gradients[0] if x.requires_grad else None, gradients[-1] if y.requires_grad else None
    return _WithGradients.apply(squares.detach(), x, y, by_x, by_y)
