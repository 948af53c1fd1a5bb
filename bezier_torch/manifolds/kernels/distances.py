"""Distances and norms as a loss uses them, so that the caller may reuse its tensors before the backward pass.

A loop with one buffer for its targets does that. Small tensors are therefore copied. For large ones a single pass finds
the distances together with their gradients, and the backward pass only scales those.
"""

from typing import Any

import torch
from torch import Tensor

from ..._support.gradients import needs_gradient, snapshots
from ..._support.smooth import root
from ..._support.tensors import is_same_shape, pad, scaled, split_shape
from ..._support.tracing import (
    is_batched_gradient,
    is_forward_mode,
    is_intercepted,
    is_last_backward,
    is_recording,
    is_traced,
    is_transformed,
)
from ..core.geometry import Geometry
from . import maps
from .map_operator import DIST2, MapCall, Wanted, map_gradients
from .native import NativeSpace, native_space

MOST_COPIED = 1 << 15  # the most coordinates in a tensor that counts as small


def _scaled(gradients: Tensor, factors: Tensor) -> Tensor:
    """Multiplies each pair's gradient by its factor, in place if no other backward pass can follow."""
    if is_batched_gradient(factors) or is_traced() or not is_last_backward():
        return scaled(factors, gradients)
    if factors.is_cpu and not is_intercepted():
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


def _fused_space(space: Geometry, x: Tensor, y: Tensor) -> NativeSpace | None:
    """Returns the operators' description of the geometry if the gradients should be found in the forward pass."""
    if torch.compiler.is_compiling() or max(x.numel(), y.numel()) <= MOST_COPIED:
        return None
    if min(x.numel(), y.numel()) == 0 or is_forward_mode() or is_transformed() or is_recording():
        return None
    native = native_space(space, x)
    return None if native is None or native.largest > maps.LARGEST else native


def dist2(space: Geometry, x: Tensor, y: Tensor) -> Tensor:
    """Returns `space.dist2(x, y)`, for tensors that may be changed in place before the backward pass."""
    if space.is_flat or not needs_gradient(x, y):
        return maps.dist2(space, x, y)
    native = _fused_space(space, x, y)
    if native is None:
        return maps.dist2(space, *snapshots(x, y))
    if x.shape != y.shape:
        x, y = (each.expand(torch.broadcast_shapes(x.shape, y.shape)) for each in (x, y))
    call = MapCall(x, y, None, native.weights, native.space, native.scales, DIST2)
    wanted = Wanted(by_x=x.requires_grad, by_second=y.requires_grad, distances=True)
    found = map_gradients(call, wanted, x.new_ones(split_shape(x, space.ndim)[0]))
    return _WithGradients.apply(found.distances.detach(), x, y, found.by_x, found.by_second)


def dist(space: Geometry, x: Tensor, y: Tensor) -> Tensor:
    """Returns `space.dist(x, y)`, for tensors that may be changed in place before the backward pass."""
    return root(dist2(space, x, y))


def inner(space: Geometry, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
    """Returns `space.inner(x, u, v)`, for a point x that may be changed in place before the backward pass."""
    if space.is_flat or not needs_gradient(x, u, v):
        return maps.inner(space, x, u, v)
    if u is v and space.has_plain_metric and is_same_shape(x.shape, u.shape):
        # The backward pass reads only u, as that of torch's own `square` does, so nothing needs a copy.
        return maps.inner(space, u.detach(), u, u)
    return maps.inner(space, *snapshots(x, u, v))


def norm(space: Geometry, x: Tensor, u: Tensor) -> Tensor:
    """Returns the length of the tangent vector u, for a point x that may be changed before the backward pass."""
    return root(inner(space, x, u, u))
