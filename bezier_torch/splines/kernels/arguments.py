"""The arguments of the spline operators as records. csrc/operators/spline_arguments.h reads them in C++.

An operator takes a flat list of tensors and integers. Each record lists its fields in the order of that list, with the
seven arguments that all operators share gathered in its field `curves`.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ...manifolds.kernels.space_argument import point_ndim
from ..clock import Clock
from ..layout import Layout, layout_of


class LayoutArgument(NamedTuple):
    """The content of the argument `layout`, which says how to read the points and the knots."""

    continuity: int
    is_closed: bool
    is_expanded: bool  # whether the points are all control points, aligned as `Layout.expand` leaves them
    is_even: bool
    is_dated: bool
    segments: int
    degrees: Sequence[int]  # one for all segments, or one for each

    def pack(self) -> list[int]:
        flags = [int(self.is_closed), int(self.is_expanded), int(self.is_even), int(self.is_dated)]
        return [self.continuity, *flags, self.segments, *self.degrees]

    @staticmethod
    def unpack(numbers: Sequence[int]) -> "LayoutArgument":
        continuity, closed, expanded, even, dated, segments, *degrees = numbers
        return LayoutArgument(continuity, bool(closed), bool(expanded), bool(even), bool(dated), segments, degrees)

    def as_layout(self) -> Layout:
        degrees = list(self.degrees) * self.segments if len(self.degrees) == 1 else self.degrees
        return layout_of(degrees, self.is_closed, self.continuity)


def _pack_layout(layout: Layout, is_even: bool, is_dated: bool) -> list[int]:
    return LayoutArgument(
        layout.continuity, layout.closed, False, is_even, is_dated, layout.segments, layout.compact_degrees
    ).pack()


_pack_layout_once = functools.lru_cache(maxsize=128)(_pack_layout)


def pack_layout(layout: Layout, clock: Clock) -> list[int]:
    """Returns the argument `layout` for a spline's independent points. It is cached, and must not be written to."""
    pack = _pack_layout if torch.compiler.is_compiling() else _pack_layout_once
    return pack(layout, clock.is_even, clock.is_dated)


def pack_expanded_layout(segments: int, degrees: Sequence[int]) -> list[int]:
    """Returns the argument `layout` for all control points of a spline, and times in which each segment lasts 1."""
    return LayoutArgument(
        continuity=0,
        is_closed=False,
        is_expanded=True,
        is_even=True,
        is_dated=False,
        segments=segments,
        degrees=degrees,
    ).pack()


def pack_orders(orders: Sequence[int]) -> int:
    """Returns the argument `wanted`, whose bits ask for the points (0), velocities (1) and accelerations (2)."""
    return sum([1 << order for order in orders])


def unpack_orders(wanted: int) -> list[int]:
    """Returns the orders of the derivatives that the argument `wanted` asks for, from the lowest on."""
    return [order for order in range(3) if wanted >> order & 1]


class Curves(NamedTuple):
    """A batch of splines and the times at which to evaluate them. A sample is one curve at one time."""

    points: Tensor  # (*batch, count, *P)
    times: Tensor  # one number, (N,) or (*batch, N); any shape if there is no batch; (T,) with an index
    index: Tensor | None  # type: ignore[assignment]  # (T,): each time's curve in the flattened batch
    knots: Tensor | None  # as in `Clock`, either with the whole batch or with none
    origin: Tensor | None
    space: list[int]  # see `pack_space`
    layout: list[int]  # see `LayoutArgument`

    def batch(self) -> tuple[int, ...]:
        return tuple(self.points.shape[: self.points.ndim - point_ndim(self.space) - 1])

    def point_shape(self) -> tuple[int, ...]:
        return tuple(self.points.shape[self.points.ndim - point_ndim(self.space) :])

    def sample_shape(self) -> tuple[int, ...]:
        """Returns the shape of a result that has one number for each sample."""
        batch = self.batch()
        return batch + tuple(self.times.shape[-1:]) if batch and self.index is None else tuple(self.times.shape)


class SplineCall(NamedTuple):
    """The arguments of `spline`, which returns points, velocities or accelerations."""

    curves: Curves
    wanted: int  # see `pack_orders`


class PushforwardCall(NamedTuple):
    """The arguments of `spline_pushforward`, the Jacobian-vector product of the splines' points."""

    point_tangents: Tensor | None
    time_tangents: Tensor | None
    curves: Curves


class PullbackCall(NamedTuple):
    """The arguments of `spline_pullback`, the vector-Jacobian product of `spline`. Its first three are cotangents."""

    by_points: Tensor | None
    by_velocities: Tensor | None
    by_accelerations: Tensor | None
    curves: Curves
    in_time: bool  # whether to return the gradient in each sample's time, and not that in the control points

    def cotangents(self) -> tuple[Tensor | None, ...]:
        """Returns the cotangents, of which each has the place of its derivative's order."""
        return self.by_points, self.by_velocities, self.by_accelerations


class Dist2Call(NamedTuple):
    """The arguments of `spline_dist2`, which returns the squared distance from each sample to its target."""

    targets: Tensor
    weights: Tensor | None  # as in `NativeSpace`, like `scales`
    curves: Curves
    scales: list[float]


class Dist2PullbackCall(NamedTuple):
    """The arguments of `spline_dist2_pullback`, the vector-Jacobian product of `spline_dist2`."""

    cotangents: Tensor
    targets: Tensor
    weights: Tensor | None
    curves: Curves
    scales: list[float]
    in_time: bool


Call = TypeVar("Call", SplineCall, PushforwardCall, PullbackCall, Dist2Call, Dist2PullbackCall)


def pack(call: Call) -> tuple[Any, ...]:
    """Returns the flat list of arguments that the operator takes."""
    fields: tuple[Any, ...] = call
    start: int = call._fields.index("curves")
    return *fields[:start], *call.curves, *fields[start + 1 :]


def unpack(record: type[Call], values: Sequence[Any]) -> Call:
    """Names an operator's arguments, or any values of which there is one for each argument, such as tangents."""
    start: int = record._fields.index("curves")
    end: int = start + len(Curves._fields)
    return record._make((*values[:start], Curves._make(values[start:end]), *values[end:]))


@functools.cache
def _argument_names(record: Any) -> tuple[str, ...]:
    start = record._fields.index("curves")
    return *record._fields[:start], *Curves._fields, *record._fields[start + 1 :]


def by_position(record: Any, **values: Any) -> list[Any]:
    """Returns a list with an entry for each of an operator's arguments: the value given under its name, or None."""
    return list(map(values.get, _argument_names(record)))
