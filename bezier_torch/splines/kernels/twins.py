"""The twins of the spline operators, which compute the same results from the same arguments in plain torch."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..._ops.operator import Arguments, pull_back, push_forward
from ..._support.tensors import flatten_last, merge_batch
from ...manifolds.core.geometry import Jet
from ...manifolds.kernels.space_argument import point_ndim
from ...manifolds.kernels.twin_geometry import TwinGeometry
from .. import reference
from ..clock import Clock, in_user_time
from ..query import Query
from .arguments import (
    Call,
    Curves,
    Dist2Call,
    Dist2PullbackCall,
    LayoutArgument,
    PullbackCall,
    PushforwardCall,
    SplineCall,
    by_position,
    pack,
    pack_orders,
    unpack,
    unpack_orders,
)


def _derivatives(curves: Curves, orders: list[int]) -> Jet:
    """Returns the splines' derivatives of the given orders, where order 0 stands for their points."""
    settings, space, batch = LayoutArgument.unpack(curves.layout), TwinGeometry(curves.space), curves.batch()
    layout = settings.as_layout()
    query = Query.of(batch, curves.times, curves.index)
    clock = Clock(curves.knots, curves.origin, settings.is_even, settings.is_dated).merged(batch)
    is_dated = settings.is_dated and not curves.times.is_floating_point()
    times, lengths = clock.locate(query.times, is_dated, curves.index, layout.segments, layout.closed)

    points = merge_batch(flatten_last(curves.points, point_ndim(curves.space)), batch, 2)
    if not settings.is_expanded:
        points = layout.expand(reference.curve_jvp, space, points, clock.lengths())
    jet = reference.motion(space, points, layout.samples(times, curves.index), max(orders, default=0))
    jet = in_user_time(jet, times, lengths)
    return tuple(jet[order].reshape(query.shape + curves.point_shape()) for order in orders)


def _with_own_times(curves: Curves) -> Curves:
    """Gives each sample a time of its own, since the operators take and return time derivatives sample by sample."""
    return curves._replace(times=curves.times.expand(curves.sample_shape()))


def _gradient(twin: Callable[..., Any], call: Call, cotangents: Arguments, in_time: bool) -> Tensor:
    """Returns a twin's gradient in the times or else in the control points, in the dtype of the points."""
    needs = by_position(type(call), points=not in_time, times=in_time)
    gradients = unpack(type(call), pull_back(twin, pack(call), cotangents, needs)).curves
    return (gradients.times if in_time else gradients.points).to(call.curves.points.dtype)


def spline(*arguments: Any) -> Jet:
    call = unpack(SplineCall, arguments)
    return _derivatives(call.curves, unpack_orders(call.wanted))


def spline_pushforward(*arguments: Any) -> Tensor:
    call = unpack(PushforwardCall, arguments)
    primal = SplineCall(_with_own_times(call.curves), pack_orders([0]))
    tangents = by_position(SplineCall, points=call.point_tangents, times=call.time_tangents)
    return push_forward(spline, pack(primal), tangents)


def spline_pullback(*arguments: Any) -> Tensor:
    call = unpack(PullbackCall, arguments)
    given = {order: each for order, each in enumerate(call.cotangents()) if each is not None}
    primal = SplineCall(_with_own_times(call.curves), pack_orders(list(given)))
    return _gradient(spline, primal, list(given.values()), call.in_time)


def spline_dist2(*arguments: Any) -> Tensor:
    call = unpack(Dist2Call, arguments)
    (x,) = _derivatives(call.curves, [0])
    space, ndim = TwinGeometry(call.curves.space, call.scales, call.weights), point_ndim(call.curves.space)
    return space.dist2(flatten_last(x, ndim), flatten_last(call.targets, ndim))


def spline_dist2_pullback(*arguments: Any) -> Tensor:
    call = unpack(Dist2PullbackCall, arguments)
    primal = Dist2Call(call.targets, call.weights, _with_own_times(call.curves), call.scales)
    return _gradient(spline_dist2, primal, (call.cotangents,), call.in_time)
