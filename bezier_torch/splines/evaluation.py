"""Curves and their derivatives on any geometry: in its kernel, factor by factor, or in plain torch.

Points are all control points, (curves, Q, *P).
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._ops.curve import Samples, native_change, native_curve, reference_curve, triangle
from .._ops.operator import push_forward
from .._ops.registry import operator_for
from .._support.tensors import fold_copies, repeat_rows, unfold_copies
from ..manifolds.geometry import Geometry, Jet
from ..manifolds.products import ProductGeometry


def copied(at: Samples, copies: int) -> Samples:
    """The samples of curves that each come in several consecutive copies. Ragged ones are repeated in place."""
    if copies == 1:
        return at
    index = at.index
    if index is not None:
        index = (index.unsqueeze(1) * copies + torch.arange(copies, device=index.device)).flatten()
    return Samples(repeat_rows(at.times, copies), index, at.offsets, at.degree)


def _by_factors(space: ProductGeometry, at: Samples, jet: Jet, evaluate: Callable[..., Jet]) -> Jet:
    """Takes each factor's copies as further curves."""
    results = []
    for factor, own in space.each(*jet):
        copies = own[0].shape[2]
        values = evaluate(factor, copied(at, copies), *map(fold_copies, own))
        if at.index is None:
            results.append(tuple(unfold_copies(value, copies) for value in values))
        else:
            results.append(tuple(torch.unflatten(value, 0, (at.index.shape[0], copies)) for value in values))
    return space.join(results)


def curve(space: Geometry, points: Tensor, at: Samples, *, differenced: bool = False) -> Tensor:
    """With `differenced`, second derivatives come from differences of the kernel's first ones."""
    number = operator_for(space, "curve", points)
    if number is not None:
        return native_curve(number, points, at, differenced)
    if not isinstance(space, ProductGeometry):
        return reference_curve(space, points, at)

    def evaluate(factor: Geometry, where: Samples, own: Tensor) -> Jet:
        return (curve(factor, own, where, differenced=differenced),)

    return _by_factors(space, at, (points,), evaluate)[0]


def push(space: Geometry, points: Tensor, at: Samples, moves: Tensor | None, rates: Tensor | None) -> Jet:
    """The curves' points, and their tangent vectors when the control points or the times move."""
    number = operator_for(space, "curve", points)
    if number is None and isinstance(space, ProductGeometry):

        def push_factor(factor: Geometry, where: Samples, own: Tensor, own_moves: Tensor | None = None) -> Jet:
            copies = where.times.shape[0] // max(at.times.shape[0], 1)
            return push(factor, own, where, own_moves, None if rates is None else repeat_rows(rates, copies))

        return _by_factors(space, at, (points,) if moves is None else (points, moves), push_factor)

    def moved_curve(moved: Tensor, times: Tensor) -> Tensor:
        return reference_curve(space, moved, at._replace(times=times))

    if number is None:
        change = push_forward(moved_curve, (points, at.times), (moves, rates))
    else:
        change = native_change(number, points, at, moves, rates)
    x = curve(space, points, at)
    return x, space.tangent(x, change) if space.has_gauge else change


def _acceleration_by_stencil(space: Geometry, points: Tensor, at: Samples) -> Jet:
    """Five points in normal coordinates, which need no derivative of the geometry's maps."""
    spacing, controls = 0.01, space.project(points.double())
    x, *around = (triangle(space.geodesic, controls, at, spacing * step) for step in (0, -1, 1, -2, 2))
    logs = [space.log(x, y) for y in around]
    bend = (16 * (logs[0] + logs[1]) - (logs[2] + logs[3])) / (12 * spacing**2)
    return x.to(points.dtype), bend.to(points.dtype)


def acceleration(space: Geometry, points: Tensor, at: Samples) -> Jet:
    """The curves' points and covariant accelerations."""
    if isinstance(space, ProductGeometry):
        return _by_factors(space, at, (points,), lambda factor, where, own: acceleration(factor, own, where))
    if not space.has_connection:
        return _acceleration_by_stencil(space, points, at)

    def rate_of(function: Callable[[Tensor], Tensor], times: Tensor) -> tuple[Tensor, ...]:
        return torch.func.jvp(function, (times,), (torch.ones_like(times),))

    def motion(times: Tensor) -> Tensor:
        x, change = rate_of(lambda inner: reference_curve(space, points, at._replace(times=inner)), times)
        return torch.stack([x, space.tangent(x, change)])

    state, change = rate_of(motion, at.times.clone(memory_format=torch.contiguous_format))
    return state[0], space.covariant(state[0], change[0], state[1], change[1])
