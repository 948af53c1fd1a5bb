"""Defines curves and their derivatives in plain torch. The functions take all control points, `(curves, Q, *P)`."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._ops.operator import push_forward
from .._support.tensors import choose, pad
from .._support.tracing import is_forward_mode, is_traced, is_tracked, is_transformed, saving_plainly
from ..manifolds.core.geometry import Geometry, Jet
from .layout import Samples


def de_casteljau(geodesic: Callable[..., Tensor], points: Tensor, t: Tensor, degrees: Tensor | None = None) -> Tensor:
    """Blends neighbouring points `(k + 1, ..., *P)` along geodesics until one is left, and returns that one.

    Curves of lower `degrees` come padded with further points, and take their result from an earlier level.
    """
    result = points[0]
    for level in range(1, len(points)):
        points = geodesic(t, points[:-1], points[1:])
        result = points[0] if degrees is None else choose(degrees >= level, points[0], result)
    return result


def _triangle(geodesic: Callable[..., Tensor], points: Tensor, at: Samples, shift: float = 0.0) -> Tensor:
    """Runs De Casteljau's algorithm on each sample's segment. `shift` moves the times but keeps their segments."""
    times, index, layout = at
    count, point_shape, degrees = points.shape[1], tuple(points.shape[2:]), None
    if layout.segments == 1 and index is None:
        controls = points.transpose(0, 1).unsqueeze(2)
    else:
        segment, offsets = times.detach().nan_to_num(0).clamp(0, layout.segments - 1).long(), layout.offsets(times)
        times = times - segment
        steps = pad(torch.arange(layout.degree + 1, device=points.device), times.ndim)
        if offsets is None:
            rows = segment * layout.degree + steps
        else:
            degrees = offsets[segment + 1] - offsets[segment]
            rows = offsets[segment] + torch.minimum(steps, degrees)
        curves = index if index is not None else torch.arange(points.shape[0], device=points.device).unsqueeze(1)
        controls = points.flatten(0, 1).index_select(0, (curves * count + rows).flatten())
        controls = controls.reshape(*rows.shape, *point_shape)
    times = (times + shift if shift else times).to(points.dtype)
    result = de_casteljau(geodesic, controls, pad(times, len(point_shape)), degrees)
    return result if layout.degree > 0 else result.expand(*times.shape, *point_shape).clone()


def _curve(leaf: Geometry, points: Tensor, at: Samples) -> Tensor:
    controls = points.double() if leaf.needs_float64 and not points.is_mps else points
    return _triangle(leaf.geodesic, leaf.project(controls), at).to(points.dtype)


def _acceleration_by_stencil(leaf: Geometry, points: Tensor, at: Samples) -> Tensor:
    """Returns the acceleration by five-point differences in normal coordinates, without differentiating any map."""
    spacing, controls = 0.01, leaf.project(points.double())
    x, *around = (_triangle(leaf.geodesic, controls, at, spacing * step) for step in (0, -1, 1, -2, 2))
    logs = [leaf.log(x, y) for y in around]
    return ((16 * (logs[0] + logs[1]) - (logs[2] + logs[3])) / (12 * spacing**2)).to(points.dtype)


def _jvp_by_autograd(leaf: Geometry, points: Tensor, at: Samples, moves: Tensor | None) -> Jet:
    """Computes `_curve_and_jvp` with plain autograd, for other packages' manifolds.

    Under nested `torch.func` transforms geoopt's scripted functions lose derivatives, once they are optimised.
    """
    x = _curve(leaf, points, at)
    keeps_graph = x.requires_grad or (moves is not None and is_tracked(moves))
    with torch.inference_mode(False), torch.enable_grad(), saving_plainly():
        points, times, index = points.clone(), at.times.clone(), None if at.index is None else at.index.clone()
        varied = (times if moves is None else points).requires_grad_()
        again = _curve(leaf, points, Samples(times, index, at.layout))
        seeds = torch.zeros_like(again, requires_grad=True)
        (gradient,) = torch.autograd.grad(again, varied, seeds, create_graph=True, materialize_grads=True)
        if not gradient.requires_grad:  # a constant curve
            return x, torch.zeros_like(x)
        direction = torch.ones_like(times) if moves is None else moves.clone()
        return x, *torch.autograd.grad(gradient, seeds, direction, create_graph=keeps_graph)


def _curve_and_jvp(leaf: Geometry, points: Tensor, at: Samples, moves: Tensor | None = None) -> Jet:
    """Returns the curves' points, and how their coordinates change with the moves or, without moves, with time."""
    if not (leaf.has_connection or is_forward_mode() or is_transformed() or torch.compiler.is_compiling()):
        return _jvp_by_autograd(leaf, points, at, moves)

    def curve(own: Tensor, times: Tensor) -> Tensor:
        return _curve(leaf, own, Samples(times, at.index, at.layout))

    tangents = (None, torch.ones_like(at.times)) if moves is None else (moves, None)
    return curve(points, at.times), push_forward(curve, (points, at.times), tangents)


def _acceleration(leaf: Geometry, points: Tensor, at: Samples) -> Jet:
    """Returns the curves' points, velocities and covariant accelerations, by differentiating twice in time."""
    is_plain = not (is_forward_mode() or is_traced())

    def rate_of(function: Callable[[Tensor], Tensor], times: Tensor) -> tuple[Tensor, ...]:
        if is_plain:  # Forward mode is quicker, but cannot be entered from within itself.
            return torch.func.jvp(function, (times,), (torch.ones_like(times),))
        return function(times), push_forward(function, (times,), (torch.ones_like(times),))

    def state(times: Tensor) -> Tensor:
        x, change = rate_of(lambda own: _curve(leaf, points, Samples(own, at.index, at.layout)), times)
        return torch.stack([x, leaf.tangent(x, change)])

    (x, velocity), (change, velocity_change) = rate_of(state, at.times.clone(memory_format=torch.contiguous_format))
    return x, velocity, leaf.covariant(x, change, velocity, velocity_change)


def _motion_by_series(leaf: Geometry, points: Tensor, at: Samples, order: int) -> Jet:
    """Returns the curves' points and derivatives, by running De Casteljau's algorithm on power series in time."""
    axis, controls = -leaf.ndim - 1, leaf.project(points)
    constants = torch.stack([controls, *[torch.zeros_like(controls)] * order], axis)
    x, velocity, *bend = _triangle(leaf.geodesic_series, constants, at).unbind(axis)
    return x, velocity, *[leaf.covariant(x, velocity, velocity, 2 * each) for each in bend]


def _leaf_motion(leaf: Geometry, points: Tensor, at: Samples, order: int) -> Jet:
    if order == 0:
        return (_curve(leaf, points, at),)
    if leaf.has_series:
        return _motion_by_series(leaf, points, at, order)
    if order == 2 and leaf.has_connection:
        return _acceleration(leaf, points, at)
    x, change = _curve_and_jvp(leaf, points, at)
    velocity = leaf.tangent(x, change) if leaf.has_gauge else change
    return (x, velocity) if order == 1 else (x, velocity, _acceleration_by_stencil(leaf, points, at))


def motion(space: Geometry, points: Tensor, at: Samples, order: int) -> Jet:
    """Returns the curves' points and, up to the order, their velocities and covariant accelerations."""
    return space.on_leaves(lambda leaf, own: _leaf_motion(leaf, own, at, order), points)


def curve_jvp(space: Geometry, points: Tensor, at: Samples, moves: Tensor | None) -> Jet:
    """Returns the curves' points and, if the control points have `moves`, the tangent vectors by which they move."""
    if moves is None:
        return motion(space, points, at, 0)

    def on_leaf(leaf: Geometry, own: Tensor, own_moves: Tensor) -> Jet:
        x, change = _curve_and_jvp(leaf, own, at, own_moves)
        return x, leaf.tangent(x, change) if leaf.has_gauge else change

    return space.on_leaves(on_leaf, points, moves)
