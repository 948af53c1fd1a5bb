"""Registers the spline operators with their derivatives and shapes, and offers them as functions of `Curves`."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._ops.direct import DirectCall
from ..._ops.operator import Arguments, Operator
from ..._support.tensors import flatten_last, scaled
from ...manifolds.core.geometry import Jet
from ...manifolds.kernels.map_operator import DIST2, MapCall, Wanted, map_gradients
from ...manifolds.kernels.native import NativeSpace
from ...manifolds.kernels.space_argument import part_geometries, point_ndim
from ...manifolds.kernels.twin_geometry import TwinGeometry
from . import twins
from .arguments import (
    Curves,
    Dist2Call,
    Dist2PullbackCall,
    PullbackCall,
    PushforwardCall,
    SplineCall,
    by_position,
    pack,
    pack_orders,
    unpack,
    unpack_orders,
)
from .batching import batching_rule


def _like_times(gradient: Tensor, curves: Curves) -> Tensor:
    """Turns a gradient in each sample's time into one in the given times, which the curves may share."""
    return gradient.to(curves.times.dtype).sum_to_size(curves.times.shape)


class _Spline(Operator):
    """Takes the derivatives in the points and the times from the kernels, and leaves those in the knots to the twin."""

    pullback: Operator

    def _time_gradient(self, cotangents: list[Any], curves: Curves) -> Tensor:
        if any(part.needs_float64_time_gradient for part in part_geometries(curves.space)):
            cotangents = [None if each is None else each.double() for each in cotangents]
            curves = curves._replace(points=curves.points.double())
        return _like_times(self.pullback(*cotangents, *curves, True), curves)

    def pull_back(self, arguments: Arguments, cotangents: Arguments, needs: Arguments) -> list[Any]:
        call, needed = unpack(SplineCall, arguments), unpack(SplineCall, needs).curves
        if needed.knots:
            return super().pull_back(arguments, cotangents, needs)
        by_order: list[Any] = [None, None, None]
        for order, cotangent in zip(unpack_orders(call.wanted), cotangents):
            by_order[order] = cotangent
        by_points = self.pullback(*by_order, *call.curves, False) if needed.points else None
        by_times = self._time_gradient(by_order, call.curves) if needed.times else None
        return by_position(SplineCall, points=by_points, times=by_times)

    def push_forward(self, arguments: Arguments, tangents: Arguments) -> Any:
        call, changes = unpack(SplineCall, arguments), unpack(SplineCall, tangents).curves
        if unpack_orders(call.wanted) != [0] or changes.knots is not None:
            return super().push_forward(arguments, tangents)
        curves, time_tangents = call.curves, changes.times
        if time_tangents is not None:
            time_tangents = time_tangents.to(curves.points.dtype).expand(curves.sample_shape())
        return spline_pushforward(curves, changes.points, time_tangents)


class _Dist2(Operator):
    def pull_back(self, arguments: Arguments, cotangents: Arguments, needs: Arguments) -> list[Any]:
        call, needed = unpack(Dist2Call, arguments), unpack(Dist2Call, needs)
        if needed.curves.knots:
            return super().pull_back(arguments, cotangents, needs)
        curves, (cotangent,) = call.curves, cotangents
        gradients = {}
        if needed.targets:  # This gradient is as large as the curves' points, so computing those costs little more.
            (x,) = spline(curves, (0,))
            distance = MapCall(x, call.targets, None, call.weights, curves.space, call.scales, DIST2)
            gradients["targets"] = map_gradients(distance, Wanted(by_x=False, by_second=True), cotangent).by_second
        if needed.curves.points:
            gradients["points"] = _dist2_pullback(cotangent, *arguments, False)
        if needed.curves.times:
            gradients["times"] = _like_times(_dist2_pullback(cotangent, *arguments, True), curves)
        return by_position(Dist2Call, **gradients)


def _difference_step(curves: Curves, moves: Tensor) -> Tensor:
    """Returns, for each curve, the multiple of its control points' moves over which to take central differences."""
    sizes = moves.abs()
    if any(part.needs_centring for part in part_geometries(curves.space)):  # Only the metric says what is small there.
        points, vectors = (flatten_last(each, point_ndim(curves.space)) for each in (curves.points, moves))
        sizes = TwinGeometry(curves.space).inner(points, vectors, vectors).sqrt()
    return 1e-5 / sizes.flatten(1).amax(1).clamp_min(1e-150)


class _DifferencedPullback(Operator):
    """Takes the curves' second derivatives in their control points from differences of the kernel's first ones.

    In float64 that is right to about 1e-10 of that one term, and many times as fast as the twin.
    """

    def pull_back(self, arguments: Arguments, cotangents: Arguments, needs: Arguments) -> list[Any]:
        call, needed = unpack(PullbackCall, arguments), unpack(PullbackCall, needs)
        if needed.curves.times:
            return super().pull_back(arguments, cotangents, needs)
        curves, (moves,) = call.curves, cotangents
        step = _difference_step(curves, moves)
        shifted = [curves._replace(points=curves.points + scaled(sign * step, moves)) for sign in (1, -1)]

        def change_of_derivative(order: int) -> Tensor:
            (ahead,), (behind,) = (spline(each, (order,)) for each in shifted)
            return scaled(0.5 / (step if curves.index is None else step[curves.index]), ahead - behind)

        ahead, behind = (self(*pack(call._replace(curves=each))) for each in shifted)
        return by_position(
            PullbackCall,
            points=scaled(0.5 / step, ahead - behind),
            by_points=spline_pushforward(curves, moves) if needed.by_points else None,
            by_velocities=change_of_derivative(1) if needed.by_velocities else None,
            by_accelerations=change_of_derivative(2) if needed.by_accelerations else None,
        )


def _empty_points(call: SplineCall | PushforwardCall) -> Tensor:
    return call.curves.points.new_empty(call.curves.sample_shape() + call.curves.point_shape())


def _empty_jet(call: SplineCall) -> list[Tensor]:
    return [_empty_points(call) for _ in unpack_orders(call.wanted)]


def _empty_distances(call: Dist2Call) -> Tensor:
    return call.curves.points.new_empty(call.curves.sample_shape())


def _empty_gradient(call: PullbackCall | Dist2PullbackCall) -> Tensor:
    return call.curves.points.new_empty(call.curves.sample_shape() if call.in_time else call.curves.points.shape)


def _register(kind: type[Operator], name: str, record: Any, fake: Callable[..., Any], **batched: Sequence[str]) -> Any:
    """Makes the operator of this name. `fake` gives its empty results, and `batched` goes to `batching_rule`."""
    rule = batching_rule(name, record, **batched)
    return kind(name, getattr(twins, name), lambda *arguments: fake(unpack(record, arguments)), rule)


_spline = _register(_Spline, "spline", SplineCall, _empty_jet)
_spline.pullback = _register(
    Operator,
    "spline_pullback",
    PullbackCall,
    _empty_gradient,
    per_sample=("by_points", "by_velocities", "by_accelerations"),
)
_pushforward = _register(
    Operator,
    "spline_pushforward",
    PushforwardCall,
    _empty_points,
    per_sample=("time_tangents",),
    like_points=("point_tangents",),
)
_dist2 = _register(_Dist2, "spline_dist2", Dist2Call, _empty_distances, per_sample=("targets",))
_dist2_pullback = _register(
    Operator, "spline_dist2_pullback", Dist2PullbackCall, _empty_gradient, per_sample=("cotangents", "targets")
)
_differenced_spline = _Spline("spline", twins.spline)
_differenced_spline.pullback = _DifferencedPullback("spline_pullback", twins.spline_pullback)


# Dynamo refuses a Function that has a `jvp`. It leaves these three to AOTAutograd, which traces through them.
@torch.compiler.allow_in_graph
def _traced_spline(*arguments: Any) -> Jet:
    return _spline(*arguments)


@torch.compiler.allow_in_graph
def _traced_pushforward(*arguments: Any) -> Tensor:
    return _pushforward(*arguments)


@torch.compiler.allow_in_graph
def _traced_dist2(*arguments: Any) -> Tensor:
    return _dist2(*arguments)


def spline(curves: Curves, orders: Sequence[int], *, differenced: bool = False) -> Jet:
    """Returns the splines' points (order 0), velocities (1) or covariant accelerations (2), for increasing orders.

    With `differenced`, second derivatives in the control points come from differences of the kernel's first ones.
    """
    if differenced:
        return _differenced_spline(*curves, pack_orders(orders))
    return _traced_spline(*curves, pack_orders(orders))


def spline_pushforward(curves: Curves, point_tangents: Tensor | None, time_tangents: Tensor | None = None) -> Tensor:
    """Returns how the coordinates of the splines' points change with their control points and their times."""
    return _traced_pushforward(point_tangents, time_tangents, *curves)


def spline_pullback(curves: Curves, cotangents: Tensor) -> Tensor:
    """Returns the gradient in the control points, given that in the splines' points."""
    return _spline.pullback(cotangents, None, None, *curves, False)


def spline_dist2(curves: Curves, targets: Tensor, native: NativeSpace) -> Tensor:
    """Returns the squared distance from each of the splines' points to its target, without storing the points."""
    return _traced_dist2(targets, native.weights, *curves, native.scales)


class DirectSpline(DirectCall):
    """Evaluates splines by the short way. It is called with the five tensors of `Curves`."""

    def __init__(self, space: list[int], layout: list[int], orders: Sequence[int]) -> None:
        super().__init__(_spline, (space, layout, pack_orders(orders)))
        self._space, self._layout, self._orders = space, layout, orders

    def gradients(self, tensors: Arguments, cotangent: Tensor, needs: Arguments) -> list[Any] | None:
        _, *others_need = needs
        if any(others_need):  # Only the gradient in the control points comes straight from one kernel.
            return None
        by_order: list[Any] = [None, None, None]
        by_order[self._orders[0]] = cotangent
        by_points = _spline.pullback.compute(*by_order, *tensors, self._space, self._layout, False)
        return [by_points, *[None] * len(others_need)]
