"""Holds what a batch of splines is made of, and evaluates it at the user's times."""

import functools
import math
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor

from .._ops.direct import DirectCall, is_direct
from .._support.arguments import ArrayLike, as_real
from .._support.gradients import snapshots
from .._support.numerics import in_full_precision
from .._support.tensors import broadcast_batches, is_same_shape, merge_batch, split_shape
from .._support.tracing import is_traced
from ..manifolds.adapters.adapter import geometry_of
from ..manifolds.core.geometry import Geometry, Jet
from ..manifolds.core.manifold import Manifold
from ..manifolds.kernels import maps
from ..manifolds.kernels.native import NativeSpace, may_have_kernels
from ..manifolds.kernels.space_argument import point_ndim
from . import evaluation
from .clock import Clock, in_user_time, read_times
from .kernels import operators
from .kernels.arguments import Curves, pack_layout
from .layout import Layout
from .query import Query, checked_index


class SplineParts(NamedTuple):
    """The content of a `BezierSpline`. Its methods check times, indices and targets, but trust the parts themselves."""

    manifold: geoopt.Manifold
    points: Tensor  # the independent control points
    layout: Layout
    clock: Clock

    def batch(self) -> tuple[int, ...]:
        """Returns the batch shape to which the control points and the knots broadcast."""
        own = split_shape(self.points, self.manifold.ndim + 1)[0]
        return broadcast_batches("control_points and knots", own, self.clock.batch())

    def expanded(self, points: Tensor, batch: tuple[int, ...]) -> Tensor:
        """Returns all control points `(curves, Q, *P)` for a flattened batch. `points` are its own, in any dtype."""
        space, own = geometry_of(self.manifold), self.batch()
        flat = merge_batch(points, own, space.ndim + 1)
        expanded = evaluation.expand(space, self.layout, flat, self.clock.merged(own).lengths())
        if is_same_shape(batch, own):
            return expanded
        return merge_batch(expanded.reshape(own + expanded.shape[1:]), batch, space.ndim + 1)

    def _snapshots(self, times: Tensor, index: ArrayLike | None) -> tuple["SplineParts", Tensor, Tensor | None]:
        """Returns these parts, the times and the checked index, as copies if a backward pass will read them."""
        clock, rows = self.clock, None if index is None else checked_index(times, index)
        points, knots, times, rows = snapshots(self.points, clock.knots, times, rows)
        if points is self.points:
            return self, times, rows
        if knots is not None:
            clock = Clock(knots, clock.origin, clock.is_even, clock.is_dated)
        return SplineParts(self.manifold, points, self.layout, clock), times, rows

    def motion(self, t: Any, index: ArrayLike | None, orders: tuple[int, ...]) -> Jet:
        """Returns the points (order 0), velocities (1) or accelerations (2) at the user's times, for each order."""
        times, is_dated = read_times(t, "t", self.points.device)
        return self.motion_at(times, is_dated, index, orders)

    def motion_at(self, times: Tensor, is_dated: bool, index: ArrayLike | None, orders: tuple[int, ...]) -> Jet:
        """Computes `motion` at times that `read_times` has already converted."""
        call = self._direct_call(times, orders) if index is None else None
        if call is not None:
            return call(self.points, times, None, self.clock.knots, self.clock.origin)
        parts, times, rows = self._snapshots(times, index)
        return parts.evaluate(times, is_dated, rows, orders)

    def _direct_call(self, times: Tensor, orders: tuple[int, ...]) -> DirectCall | None:
        """Returns the short way to the operator, if the points and the times need no conversion or broadcasting."""
        manifold, points, layout, clock = self
        if not is_direct(points) or type(times) is not Tensor or not times.is_floating_point():
            return None
        space = geometry_of(manifold)
        if not may_have_kernels(space) or (times.ndim > 1 and times.shape[:-1] != points.shape[: -space.ndim - 1]):
            return None
        if clock.knots is not None and (clock.knots.ndim > 1 or clock.knots.requires_grad):
            return None
        shape = points.shape[-space.ndim :]
        return _direct_spline(space, layout, shape, points.device, clock.is_even, clock.is_dated, orders)

    def evaluate(self, times: Tensor, is_dated: bool, index: Tensor | None, orders: tuple[int, ...]) -> Jet:
        """Computes `motion_at` without copying anything, so no tensor may change before the backward pass."""
        space = geometry_of(self.manifold)
        native = self._native(space)

        def compute(points: Tensor) -> Jet:
            if native is None:
                return self._evaluate_in_steps(space, points, times, is_dated, index, orders)
            return operators.spline(self._curves(native, points, times, is_dated, index), orders)

        return in_full_precision(compute, self.points)

    def dist2(self, t: Any, y: ArrayLike, index: ArrayLike | None) -> Tensor:
        """Returns the squared distances from the points at the user's times to the targets y."""
        times, is_dated = read_times(t, "t", self.points.device)
        targets = self.like_points(y, "y")
        if isinstance(self.manifold, Manifold) and type(self.manifold).dist2 is not Manifold.dist2:
            return self.manifold.dist2(self.motion(t, index, (0,))[0], targets)  # A user's subclass has its own.
        # A copy of the targets would cost the very memory that this call is there to save.
        parts, times, rows = self._snapshots(times, index)
        return parts.squared_distances(times, is_dated, targets, rows)

    def squared_distances(self, times: Tensor, is_dated: bool, y: Tensor, index: Tensor | None) -> Tensor:
        """Computes `dist2` without copying anything, so no tensor may change before the backward pass."""
        space = geometry_of(self.manifold)
        native = self._native(space)

        def compute(points: Tensor, targets: Tensor) -> Tensor:
            leading, shape = split_shape(targets, space.ndim)
            if native is None:
                (x,) = self._evaluate_in_steps(space, points, times, is_dated, index, (0,))
                broadcast_batches("spline(t) and y", split_shape(x, space.ndim)[0], leading)
                return maps.dist2(space, x, targets)
            curves = self._curves(native, points, times, is_dated, index)
            samples = curves.sample_shape()
            if not is_same_shape(broadcast_batches("spline(t) and y", samples, leading), samples):
                (x,) = operators.spline(curves, (0,))  # Each point serves several targets.
                return maps.dist2(space, x, targets)
            targets = targets if is_same_shape(leading, samples) else targets.expand(samples + shape)
            return operators.spline_dist2(curves, targets, native)

        return in_full_precision(compute, self.points, y)

    def _native(self, space: Geometry) -> NativeSpace | None:
        """Returns the operators' description of the geometry, or None unless one operator can do all the work."""
        is_fixed = self.clock.knots is None or not self.clock.knots.requires_grad
        return evaluation.spline_kernel(space, self.layout, self.points) if is_fixed else None

    def _evaluate_in_steps(
        self,
        space: Geometry,
        points: Tensor,
        times: Tensor,
        is_dated: bool,
        index: ArrayLike | None,
        orders: tuple[int, ...],
    ) -> Jet:
        """Locates the times, makes the dependent points and evaluates the curves, in separate steps."""
        query, layout = Query.of(self.batch(), times, index), self.layout
        own, lengths = self.clock.merged(query.batch).locate(
            query.times, is_dated, query.index, layout.segments, layout.closed
        )
        jet = evaluation.motion(space, self.expanded(points, query.batch), layout.samples(own, query.index), orders[-1])
        jet = in_user_time(jet, own, lengths)
        return tuple([query.shaped(jet[order]) for order in orders])

    def _curves(
        self, native: NativeSpace, points: Tensor, times: Tensor, is_dated: bool, rows: Tensor | None
    ) -> Curves:
        """Returns the operators' arguments, in which only what they cannot broadcast themselves is expanded."""
        clock = self.clock
        clock.check_kind(is_dated)
        if clock.is_dated and not is_dated and not times.is_floating_point():
            times = times.double()  # These are seconds, but the operators would take integers for nanoseconds.
        clock_batch = clock.batch()
        if clock_batch or rows is not None or times.ndim > 1:
            own, shape = split_shape(points, point_ndim(native.space) + 1)
            batch = self.batch() if clock_batch else own
            # Each view costs as much as a small kernel, so none is made that would change nothing.
            if rows is None and batch and times.ndim > 1 and not is_same_shape(times.shape[:-1], batch):
                batch = broadcast_batches("the curves and t", batch, times.shape[:-1])
                times = times.expand(*batch, times.shape[-1])
            if not is_same_shape(own, batch):
                points = points.expand(batch + shape)
            if clock_batch and not is_same_shape(clock_batch, batch):
                clock = clock.map(lambda tensor, trailing: tensor.expand(batch + split_shape(tensor, trailing)[1]))
            if rows is not None and points.is_cpu and not is_traced() and math.prod(batch) > 4 * len(rows) + 1024:
                points, clock, rows = _used_curves(merge_batch(points, batch, len(shape)), clock, batch, rows)
        return Curves(points, times, rows, clock.knots, clock.origin, native.space, pack_layout(self.layout, clock))

    def like_points(self, value: ArrayLike, name: str) -> Tensor:
        """Converts an argument to a tensor on the splines' device, and raises unless it has their points' shape."""
        tensor, ndim = as_real(value, name), self.manifold.ndim
        tensor = tensor if tensor.device == self.points.device else tensor.to(self.points.device)
        shape = split_shape(self.points, ndim)[1]
        if tensor.ndim < ndim or split_shape(tensor, ndim)[1] != shape:
            raise ValueError(
                f"{name} has the shape {tuple(tensor.shape)}, but the spline's points have the shape {shape}."
            )
        return tensor


@functools.lru_cache(maxsize=128)
def _direct_spline(
    space: Geometry,
    layout: Layout,
    shape: torch.Size,
    device: torch.device,
    is_even: bool,
    is_dated: bool,
    orders: tuple[int, ...],
) -> DirectCall | None:
    """Returns a direct call for splines whose points have this shape, or None unless one operator does all the work."""
    native = evaluation.spline_kernel(space, layout, torch.empty(shape, device=device))
    if native is None:
        return None
    return operators.DirectSpline(native.space, pack_layout(layout, Clock(None, None, is_even, is_dated)), orders)


def _used_curves(points: Tensor, clock: Clock, batch: tuple[int, ...], index: Tensor) -> tuple[Tensor, Clock, Tensor]:
    """Keeps only the curves that the index names, since the operators prepare every curve that they are given."""
    if len(index) == 0 or index.min() < 0 or index.max() >= len(points):
        return points, clock.merged(batch) if clock.batch() else clock, index  # The operator refuses a bad index.
    used, index = index.unique(return_inverse=True)
    used_clock = clock.of(batch, used) if clock.batch() else clock
    return points.index_select(0, used), used_clock, index
