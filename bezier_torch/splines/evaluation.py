"""Evaluates curves and their derivatives on any geometry: in its kernels, factor by factor, or in plain torch.

The functions whose names start with `spline` take the independent control points `(curves, K + 1, *P)`. The others take
all control points `(curves, Q, *P)`, aligned as `expand` leaves them.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._ops import extension
from .._support.tensors import fold_copies, repeat_rows, unfold_copies
from .._support.tracing import vjp
from ..manifolds.core.geometry import Geometry, Jet
from ..manifolds.kernels import maps
from ..manifolds.kernels.native import LARGEST_TAPED, NativeSpace, native_space
from ..manifolds.products.product_geometry import ProductGeometry
from . import reference
from .clock import Clock
from .kernels import operators
from .kernels.arguments import Curves, pack_expanded_layout, pack_layout
from .layout import Layout, Samples


def copied(at: Samples, copies: int) -> Samples:
    """Returns the samples for a batch in which each curve is repeated `copies` times in a row."""
    if copies == 1:
        return at
    index = at.index
    if index is not None:
        index = (index.unsqueeze(1) * copies + torch.arange(copies, device=index.device)).flatten()
    return Samples(repeat_rows(at.times, copies), index, at.layout)


def _by_factors(space: ProductGeometry, at: Samples, jet: Jet, evaluate: Callable[..., Jet]) -> Jet:
    """Calls `evaluate` on each factor of a product, whose copies become further curves, and joins the results."""
    results = []
    for factor, own in space.each(*jet):
        copies = own[0].shape[2]
        values = evaluate(factor, copied(at, copies), *map(fold_copies, own))
        if at.index is None:
            results.append(tuple(unfold_copies(value, copies) for value in values))
        else:
            results.append(tuple(torch.unflatten(value, 0, (at.index.shape[0], copies)) for value in values))
    return space.join(results)


def _curves(native: NativeSpace, points: Tensor, at: Samples) -> Curves:
    """Returns the operators' arguments for all control points of some curves."""
    layout = pack_expanded_layout(at.layout.segments, at.layout.compact_degrees)
    return Curves(points, at.times, at.index, None, None, native.space, layout)


def motion(space: Geometry, points: Tensor, at: Samples, order: int, *, differenced: bool = False) -> Jet:
    """Returns the curves' points and, up to the order, their velocities and covariant accelerations.

    With `differenced`, second derivatives in the control points come from differences of the kernel's first ones.
    """
    native = native_space(space, points)
    if native is not None:
        return operators.spline(_curves(native, points, at), (0, 1, 2)[: order + 1], differenced=differenced)
    if not isinstance(space, ProductGeometry):
        return reference.motion(space, points, at, order)
    return _by_factors(
        space, at, (points,), lambda factor, where, own: motion(factor, own, where, order, differenced=differenced)
    )


def curve(space: Geometry, points: Tensor, at: Samples, *, differenced: bool = False) -> Tensor:
    """Returns the curves' points."""
    return motion(space, points, at, 0, differenced=differenced)[0]


def curve_jvp(space: Geometry, points: Tensor, at: Samples, moves: Tensor | None, *, differenced: bool = False) -> Jet:
    """Returns the curves' points and, if the control points have `moves`, the tangent vectors by which they move."""
    if moves is None:
        return motion(space, points, at, 0, differenced=differenced)
    native = native_space(space, points)
    if native is not None:
        x = curve(space, points, at)
        change = operators.spline_pushforward(_curves(native, points, at), moves)
        return x, maps.tangent(space, x, change)
    if not isinstance(space, ProductGeometry):
        return reference.curve_jvp(space, points, at, moves)
    return _by_factors(
        space, at, (points, moves), lambda factor, where, own, moved: curve_jvp(factor, own, where, moved)
    )


def expand(
    space: Geometry, layout: Layout, points: Tensor, lengths: Tensor | None, *, differenced: bool = False
) -> Tensor:
    """Returns all control points, given the independent ones and the segments' durations, which are None if equal."""
    return layout.expand(lambda *given: curve_jvp(*given, differenced=differenced), space, points, lengths)


def spline_kernel(space: Geometry, layout: Layout, points: Tensor) -> NativeSpace | None:
    """Returns the operators' description of the geometry, or None unless they should also make the dependent points."""
    native, is_taped = native_space(space, points), layout.continuity == 2 and layout.has_joints
    return None if native is None or (is_taped and native.largest > LARGEST_TAPED) else native


def _on_even_knots(native: NativeSpace, points: Tensor, at: Samples) -> Curves:
    return Curves(points, at.times, at.index, None, None, native.space, pack_layout(at.layout, Clock()))


def _splines(space: Geometry, points: Tensor, at: Samples) -> Curves | None:
    native = spline_kernel(space, at.layout, points)
    return None if native is None else _on_even_knots(native, points, at)


def has_exact_derivatives(space: Geometry, points: Tensor) -> bool:
    """Says whether a kernel gives the curves' derivatives, which makes them cheaper than differences of points."""
    return extension.is_native(points) and native_space(space, points) is not None


def spline_jet(
    space: Geometry, points: Tensor, at: Samples, order: int, lengths: Tensor | None, *, differenced: bool = False
) -> Jet:
    """Returns the splines' points and, for an order above 0, their velocities or their covariant accelerations.

    The derivatives are in the time in which each segment lasts 1. `lengths` `(curves, L)` are the segments' true
    durations, on which the dependent control points depend, or None if those are equal.
    """
    splines = _splines(space, points, at) if lengths is None else None
    if splines is not None:
        return operators.spline(splines, (0, order) if order > 0 else (0,), differenced=differenced)
    expanded = expand(space, at.layout, points, lengths, differenced=differenced)
    jet = motion(space, expanded, at, order, differenced=differenced)
    return (jet[0], jet[order]) if order > 0 else jet


def spline(space: Geometry, points: Tensor, at: Samples, lengths: Tensor | None = None) -> Tensor:
    """Returns the splines' points."""
    return spline_jet(space, points, at, 0, lengths)[0]


def spline_dist2(space: Geometry, points: Tensor, at: Samples, targets: Tensor) -> Tensor:
    """Returns the squared distance from each sample of splines on even knots to its own target."""
    if (native := spline_kernel(space, at.layout, points)) is None:
        return maps.dist2(space, spline(space, points, at), targets)
    return operators.spline_dist2(_on_even_knots(native, points, at), targets, native)


def spline_jvp(space: Geometry, points: Tensor, at: Samples, moves: Tensor) -> Tensor:
    """Returns how the coordinates of splines on even knots change when their control points move by `moves`."""
    if (splines := _splines(space, points, at)) is not None:
        return operators.spline_pushforward(splines, moves)
    return torch.func.jvp(lambda own: spline(space, own, at), (points.contiguous(),), (moves.contiguous(),))[1]


def spline_vjp(space: Geometry, points: Tensor, at: Samples, cotangents: Tensor) -> Tensor:
    """Returns the gradient in the control points of splines on even knots, given that in the splines' points."""
    if (splines := _splines(space, points, at)) is not None:
        return operators.spline_pullback(splines, cotangents)
    return vjp(lambda own: spline(space, own, at), points)[1](cotangents)[0]
