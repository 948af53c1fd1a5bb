"""The spline value."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import geoopt
import torch
import torch.utils._pytree as pytree
from torch import Tensor

from .._ops.curve import Samples
from .._support.tensors import (
    ArrayLike,
    as_real,
    broadcast_batches,
    in_full_precision,
    is_same_shape,
    merge_batch,
    scaled,
    split_shape,
)
from ..manifolds.foreign import as_space
from . import files, paths
from .clock import Clock, read_times
from .curves import Query
from .layout import Degrees, Layout, layout_of


class BezierSpline:
    """A batch of Bézier splines: an immutable value and a pytree.

    It holds the tensor it is given, so gradients reach that tensor and an optimizer's steps show at once.

    Args:
        manifold: One of ours, or any geoopt manifold with `expmap` and `logmap`.
        control_points: The independent points `(..., K + 1, *P)`: the whole first segment (if closed, without its
            first `continuity + 1` points), then each later one without its first `continuity + 1`.
        degrees: One degree for a single segment, or one for each.
        closed: Whether the spline is periodic. An open one extrapolates its end segments.
        continuity: How many derivatives agree at the joints: 0, 1 or 2.
        knots: The times `(..., L + 1)` at which the L segments start and end. By default 0, 1, ..., L.

    >>> points = torch.tensor([[0.0], [1.0], [2.0], [3.0], [5.0], [6.0]])
    >>> spline = bt.BezierSpline(bt.Euclidean(), points, (3, 3), knots=[0, 10, 20])
    >>> spline([5, 20]), spline.velocity(10)
    (tensor([[1.5000],
            [6.0000]]), tensor([0.3000]))
    """

    _manifold: geoopt.Manifold
    _points: Tensor
    _layout: Layout
    _clock: Clock

    def __init__(
        self,
        manifold: geoopt.Manifold,
        control_points: ArrayLike,
        degrees: Degrees,
        *,
        closed: bool = False,
        continuity: int = 1,
        knots: Any = None,
    ) -> None:
        space, points = as_space(manifold), as_real(control_points, "control_points")
        space._check(points, "control_points", "K + 1")
        layout, count = layout_of(degrees, closed, continuity), points.shape[-space.ndim - 1]
        if count != layout.count:
            raise ValueError(
                f"{'A closed' if closed else 'An open'} spline with degrees {layout.degrees} and continuity "
                f"{continuity} has {layout.count} independent control points, but control_points holds {count}."
            )
        clock = Clock() if knots is None else Clock.of_knots(knots, layout.segments, points.device)
        broadcast_batches("control_points and knots", split_shape(points, space.ndim + 1)[0], clock.batch())
        self._manifold, self._points, self._layout, self._clock = manifold, points, layout, clock

    @staticmethod
    def _of(manifold: geoopt.Manifold, points: Tensor, layout: Layout, clock: Clock) -> BezierSpline:
        spline = object.__new__(BezierSpline)
        spline._manifold, spline._points, spline._layout, spline._clock = manifold, points, layout, clock
        return spline

    @property
    def manifold(self) -> geoopt.Manifold:
        return self._manifold

    @property
    def control_points(self) -> Tensor:
        """The independent points, `(..., K + 1, *P)`."""
        return self._points

    @property
    def degrees(self) -> tuple[int, ...]:
        return self._layout.degrees

    @property
    def closed(self) -> bool:
        return self._layout.closed

    @property
    def continuity(self) -> int:
        return self._layout.continuity

    @property
    def knots(self) -> Tensor:
        """`(..., L + 1)` in float64. `datetime64` knots come as seconds since 1970."""
        if self._clock.knots is None:
            return torch.arange(self._layout.segments + 1, dtype=torch.float64, device=self.device)
        return self._clock.absolute(self._clock.knots)

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size(self._batch)

    @property
    def dtype(self) -> torch.dtype:
        return self._points.dtype

    @property
    def device(self) -> torch.device:
        return self._points.device

    @property
    def _batch(self) -> tuple[int, ...]:
        own = split_shape(self._points, self._manifold.ndim + 1)[0]
        return broadcast_batches("control_points and knots", own, self._clock.batch())

    def __repr__(self) -> str:
        degrees = self.degrees if len(self.degrees) <= 8 else f"<{len(self.degrees)} segments>"
        return (
            f"BezierSpline({self._manifold!r}, degrees={degrees}, closed={self.closed}, continuity={self.continuity}, "
            f"batch_shape={self._batch}, dtype={self.dtype})"
        )

    def _expanded(self, points: Tensor, batch: tuple[int, ...]) -> Tensor:
        """All control points, (curves, Q, *P), of the batch broadcast to `batch` and flattened."""
        space, own = as_space(self._manifold), self._batch
        flat = merge_batch(points, own, space.ndim + 1)
        expanded = self._layout.expand(space, flat, self._clock.merged(own).lengths())
        return (
            expanded
            if is_same_shape(batch, own)
            else merge_batch(expanded.reshape(own + expanded.shape[1:]), batch, space.ndim + 1)
        )

    def _evaluate(self, t: Any, index: ArrayLike | None, compute: Callable[[Tensor, Samples, Any], Tensor]) -> Tensor:
        times, is_dated = read_times(t, "t", self.device)
        query, layout = Query.of(self._batch, times, index), self._layout
        clock = self._clock.merged(query.batch)
        own, lengths = clock.locate(query.times, is_dated, query.index, layout.segments, layout.closed)
        at = layout.samples(own, query.index)
        return query.shaped(
            in_full_precision(lambda x: compute(self._expanded(x, query.batch), at, lengths), self._points)
        )

    def __call__(self, t: Any, *, index: ArrayLike | None = None) -> Tensor:
        """The points `(..., N, *P)` at times `(..., N)`. A single time drops the axis N.

        With `index` `(T,)`, which gives the curve of each of the times `(T,)`, the result is `(T, *P)`.
        """
        return self._evaluate(t, index, lambda points, at, _: as_space(self._manifold)._curve(points, at))

    def velocity(self, t: Any, *, index: ArrayLike | None = None) -> Tensor:
        """The tangent vectors at `spline(t)`, per unit of t, or per second for `datetime64`."""

        def compute(points: Tensor, at: Samples, lengths: Any) -> Tensor:
            rates = (torch.ones_like(at.times) / lengths).to(points.dtype)
            return as_space(self._manifold)._push(points, at, None, rates)[1]

        return self._evaluate(t, index, compute)

    def acceleration(self, t: Any, *, index: ArrayLike | None = None) -> Tensor:
        """The covariant accelerations at `spline(t)`. At a knot, they are those of the segment that starts there."""

        def compute(points: Tensor, at: Samples, lengths: Any) -> Tensor:
            factors = (torch.ones_like(at.times) / lengths**2).to(points.dtype)
            return scaled(factors, as_space(self._manifold)._acceleration(points, at)[1])

        return self._evaluate(t, index, compute)

    def segments(self) -> list[Tensor]:
        """All control points `(..., k + 1, *P)` of each segment, dependent ones included."""
        batch, starts = self._batch, self._layout.starts
        points = in_full_precision(lambda x: as_space(self._manifold)._projx(self._expanded(x, batch)), self._points)
        pieces = (points[:, start : end + 1] for start, end in zip(starts, starts[1:]))
        return [piece.reshape(batch + piece.shape[1:]) for piece in pieces]

    def length(self) -> Tensor:
        """The arc length `(...)` from the first knot to the last."""
        space, batch = as_space(self._manifold), self._batch
        lengths = in_full_precision(lambda x: paths.length(space, self._layout, self._expanded(x, batch)), self._points)
        return lengths.reshape(batch)

    def _checked(self, value: ArrayLike, name: str) -> Tensor:
        tensor, ndim = as_real(value, name).to(self.device), self._manifold.ndim
        if tensor.ndim < ndim or split_shape(tensor, ndim)[1] != split_shape(self._points, ndim)[1]:
            raise ValueError(
                f"{name} has the shape {tuple(tensor.shape)}, but the spline's points have the shape "
                f"{split_shape(self._points, ndim)[1]}."
            )
        return tensor

    def _curve_of_each(self, query: Query) -> Tensor:
        if query.index is not None:
            return query.index
        return torch.arange(query.curves(), device=self.device).repeat_interleave(query.times.shape[1])

    @torch.compiler.disable
    def transport(self, v: ArrayLike, t0: Any, t1: Any, *, index: ArrayLike | None = None) -> Tensor:
        """Carries tangent vectors at `spline(t0)` along the spline, in parallel, to `spline(t1)`.

        t0 and t1 broadcast. `v` is shaped like `spline(t0)`, or like the result. On a closed spline, times a period
        apart make a full turn.
        """
        return self._transport(v, t0, t1, index)[1].to(self.dtype)

    def _transport(self, v: ArrayLike, t0: Any, t1: Any, index: ArrayLike | None) -> tuple[Tensor, Tensor]:
        """The points at t1 and the vectors there, in float64."""
        space, layout, vectors = as_space(self._manifold), self._layout, self._checked(v, "v")
        (start, start_dated), (end, end_dated) = read_times(t0, "t0", self.device), read_times(t1, "t1", self.device)
        if start.ndim == 0 and end.ndim > 0 and index is None and vectors.ndim - space.ndim <= len(self._batch):
            vectors = vectors.unsqueeze(-space.ndim - 1)
        leading, point_shape = split_shape(vectors, space.ndim)
        shape = broadcast_batches("t0 and t1", start.shape, end.shape)
        if not shape and len(leading) <= len(self._batch):
            leading = ()
        shape = broadcast_batches("the times and v", shape, leading)

        def own_times(times: Tensor, is_dated: bool) -> tuple[Query, Tensor]:
            query = Query.of(self._batch, times.expand(shape), index)
            clock, arguments = self._clock.merged(query.batch), (query.times, is_dated, query.index, layout.segments)
            own = clock.locate(*arguments, layout.closed)[0].double()
            if layout.closed:
                straight = clock._replace(is_even=True).locate(*arguments, False)[0]
                wrapped = clock._replace(is_even=True).locate(*arguments, True)[0]
                own = own + ((straight - wrapped) / layout.segments).round() * layout.segments
            return query, own.flatten()

        (query, start), (_, end) = own_times(start, start_dated), own_times(end, end_dated)
        points, curves = self._expanded(self._points.double(), query.batch), self._curve_of_each(query)
        vectors = query.flattened(vectors.double(), space.ndim).reshape(len(curves), *point_shape)
        targets, moved = paths.transport(space, layout, points, curves, vectors, start, end)
        return targets.reshape(query.shape + point_shape), moved.reshape(query.shape + point_shape)

    @torch.compiler.disable
    @torch.no_grad()
    def project(self, y: ArrayLike, *, index: ArrayLike | None = None) -> Tensor:
        """The times, between the first and the last knot, at which the spline is nearest to points.

        `y` `(..., N, *P)` gives `(..., N)` in float64, and a single point drops N. The result has no gradient.
        """
        space, targets = as_space(self._manifold), self._checked(y, "y")
        leading, point_shape = split_shape(targets, space.ndim)
        query = Query.of(self._batch, torch.empty(leading, device=self.device), index)
        targets = query.flattened(space._accept(targets, "y"), space.ndim).reshape(query.times.numel(), *point_shape)
        points, curves = self._expanded(self._points.double(), query.batch), self._curve_of_each(query)
        own = paths.nearest_times(space, self._layout, points, curves, targets)
        clock = self._clock.merged(query.batch)
        if query.index is not None:
            return clock.map(lambda tensor, _: tensor[curves]).user_times(own.unsqueeze(1)).squeeze(1)
        return clock.user_times(own.reshape(query.times.shape)).reshape(query.shape)

    def __len__(self) -> int:
        if not self._batch:
            raise TypeError("A single spline has no len(). Its arc length is length().")
        return self._batch[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, key: Any) -> BezierSpline:
        """Selects from the batch, as from a tensor of the shape `batch_shape`."""
        batch, keys = self._batch, key if isinstance(key, tuple) else (key,)
        if not batch and any(each is not None and each is not Ellipsis for each in keys):
            raise IndexError("A single spline has no batch dimension to index.")
        if not any(each is Ellipsis for each in keys):
            keys = (*keys, Ellipsis)

        def pick(tensor: Tensor, trailing: int) -> Tensor:
            return tensor.expand(batch + split_shape(tensor, trailing)[1])[(*keys, *[slice(None)] * trailing)]

        clock = self._clock.map(pick) if self._clock.batch() else self._clock
        return self._of(self._manifold, pick(self._points, self._manifold.ndim + 1), self._layout, clock)

    def to(self, *arguments: Any, **options: Any) -> BezierSpline:
        """Converts the control points as `Tensor.to` does. The knots follow their device and stay exact."""
        points = as_real(self._points.to(*arguments, **options), "control_points")
        return self._of(
            self._manifold, points, self._layout, self._clock.map(lambda tensor, _: tensor.to(points.device))
        )

    def detach(self) -> BezierSpline:
        """The same spline, cut off from autograd."""
        return self._of(self._manifold, self._points.detach(), self._layout, self._clock.map(lambda x, _: x.detach()))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a file for `load`. An existing file is replaced only once the new one is complete."""
        files.save(path, self._manifold, self._points, self._layout, self._clock)

    @staticmethod
    def load(path: str | os.PathLike[str], manifold: geoopt.Manifold | None = None) -> BezierSpline:
        """Reads a file that `save` wrote, onto the CPU. A manifold that is not one of ours must be passed."""
        manifold, points, layout, clock = files.load(path, manifold)
        return BezierSpline._of(manifold, points, layout, clock)

    def __reduce__(self) -> tuple[Any, ...]:
        tensors, context = _flatten(self)
        return _unflatten, (tensors, context)


def _flatten(spline: BezierSpline) -> tuple[list[Tensor], Any]:
    layout, clock = spline._layout, spline._clock
    tensors = [tensor for tensor in (spline._points, clock.knots, clock.origin) if tensor is not None]
    return tensors, (spline._manifold, layout.degrees, layout.closed, layout.continuity, clock.is_even, clock.is_dated)


def _unflatten(tensors: Any, context: Any) -> BezierSpline:
    manifold, degrees, closed, continuity, is_even, is_dated = context
    points, *times = tensors
    knots, origin = (*times, None, None)[:2]
    return BezierSpline._of(
        manifold, points, layout_of(degrees, closed, continuity), Clock(knots, origin, is_even, is_dated)
    )


def _flatten_with_keys(spline: BezierSpline) -> tuple[list[Any], Any]:
    tensors, context = _flatten(spline)
    return [(pytree.SequenceKey(place), tensor) for place, tensor in enumerate(tensors)], context


pytree.register_pytree_node(
    BezierSpline,
    _flatten,
    _unflatten,
    serialized_type_name="bezier_torch.BezierSpline",
    flatten_with_keys_fn=_flatten_with_keys,
)
