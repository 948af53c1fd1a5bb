"""What a batch of splines is made of, and how times reach its control points."""

import math
from typing import Any, NamedTuple

import geoopt
from torch import Tensor

from .._support.arguments import ArrayLike, as_real
from .._support.gradients import snapshots
from .._support.numerics import in_full_precision
from .._support.tensors import broadcast_batches, is_same_shape, merge_batch, split_shape
from .._support.tracing import is_traced
from ..manifolds.adapters.adapter import geometry_of
from ..manifolds.core.geometry import Geometry, Jet
from ..manifolds.core.manifold import Manifold
from ..manifolds.kernels import maps
from ..manifolds.kernels.native import NativeSpace
from . import evaluation
from .clock import Clock, read_times
from .kernels import operators
from .kernels.batching import sample_shape
from .layout import Layout
from .query import Query, checked_index


class SplineParts(NamedTuple):
    manifold: geoopt.Manifold
    points: Tensor  # the independent ones
    layout: Layout
    clock: Clock

    def batch(self) -> tuple[int, ...]:
        own = split_shape(self.points, self.manifold.ndim + 1)[0]
        return broadcast_batches("control_points and knots", own, self.clock.batch())

    def expanded(self, points: Tensor, batch: tuple[int, ...]) -> Tensor:
        """All control points (curves, Q, *P) from a cast of its own, broadcast to `batch` and flattened."""
        space, own = geometry_of(self.manifold), self.batch()
        flat = merge_batch(points, own, space.ndim + 1)
        expanded = evaluation.expand(space, self.layout, flat, self.clock.merged(own).lengths())
        if is_same_shape(batch, own):
            return expanded
        return merge_batch(expanded.reshape(own + expanded.shape[1:]), batch, space.ndim + 1)

    def _snapshots(self, *others: Tensor | None) -> tuple["SplineParts", list]:
        """Returns these parts and a call's other tensors, as copies if a backward pass will read them."""
        clock = self.clock
        points, knots, *copies = snapshots(self.points, clock.knots, *others)
        if points is self.points:
            return self, copies
        clock = Clock(knots, clock.origin, clock.is_even, clock.is_dated)
        return SplineParts(self.manifold, points, self.layout, clock), copies

    def motion(self, t: Any, index: ArrayLike | None, orders: tuple[int, ...]) -> Jet:
        """For each order, the points, velocities or accelerations."""
        return self.motion_at(*read_times(t, "t", self.points.device), index, orders)

    def motion_at(self, times: Tensor, is_dated: bool, index: ArrayLike | None, orders: tuple[int, ...]) -> Jet:
        """The same, from what `read_times` gives."""
        parts, (times, rows) = self._snapshots(times, None if index is None else checked_index(times, index))
        return parts.evaluate(times, is_dated, rows, orders)

    def evaluate(self, times: Tensor, is_dated: bool, index: Tensor | None, orders: tuple[int, ...]) -> Jet:
        """The same, for tensors that will not change before the backward pass."""
        space = geometry_of(self.manifold)
        native = self._native(space)
        if native is None:
            return in_full_precision(lambda x: self._in_steps(space, x, times, is_dated, index, orders), self.points)
        wanted = sum([1 << order for order in orders])
        return in_full_precision(
            lambda x: operators.spline(*self._curves(native, x, times, is_dated, index), wanted), self.points
        )

    def dist2(self, t: Any, y: ArrayLike, index: ArrayLike | None) -> Tensor:
        """Returns the squared distances from the points at the user's times to the targets y."""
        (times, is_dated), targets = read_times(t, "t", self.points.device), self.like_points(y, "y")
        if isinstance(self.manifold, Manifold) and type(self.manifold).dist2 is not Manifold.dist2:  # a user's own
            return self.manifold.dist2(self.motion(t, index, (0,))[0], targets)
        # A copy of the targets would cost the very memory that this call is there to save.
        parts, (times, rows) = self._snapshots(times, None if index is None else checked_index(times, index))
        return parts.squared_distances(times, is_dated, targets, rows)

    def squared_distances(self, times: Tensor, is_dated: bool, y: Tensor, index: Tensor | None) -> Tensor:
        """The same, for tensors that will not change before the backward pass."""
        space = geometry_of(self.manifold)
        native = self._native(space)

        def compute(points: Tensor, targets: Tensor) -> Tensor:
            if native is None:
                (x,) = self._in_steps(space, points, times, is_dated, index, (0,))
                broadcast_batches("spline(t) and y", *(split_shape(each, space.ndim)[0] for each in (x, targets)))
                return maps.dist2(space, x, targets)
            curves, (leading, shape) = (
                self._curves(native, points, times, is_dated, index),
                split_shape(targets, space.ndim),
            )
            samples = sample_shape(curves.points, curves.times, curves.index, native.space)
            if not is_same_shape(broadcast_batches("spline(t) and y", samples, leading), samples):
                return maps.dist2(space, operators.spline(*curves, 1)[0], targets)  # Each point serves several targets.
            targets = targets if is_same_shape(leading, samples) else targets.expand(samples + shape)
            return operators.spline_dist2(targets, native.weights, *curves, native.scales)

        return in_full_precision(compute, self.points, y)

    def _native(self, space: Geometry) -> NativeSpace | None:
        """None unless one operator does all the work."""
        is_fixed = self.clock.knots is None or not self.clock.knots.requires_grad
        return evaluation.spline_kernel(space, self.layout, self.points) if is_fixed else None

    def _in_steps(
        self,
        space: Geometry,
        points: Tensor,
        times: Tensor,
        is_dated: bool,
        index: ArrayLike | None,
        orders: tuple[int, ...],
    ) -> Jet:
        query, layout = Query.of(self.batch(), times, index), self.layout
        own, lengths = self.clock.merged(query.batch).locate(
            query.times, is_dated, query.index, layout.segments, layout.closed
        )
        jet = evaluation.motion(space, self.expanded(points, query.batch), layout.samples(own, query.index), orders[-1])
        jet = operators.per_unit(jet, own, lengths)
        return tuple([query.shaped(jet[order]) for order in orders])

    def _curves(
        self, native: NativeSpace, points: Tensor, times: Tensor, is_dated: bool, rows: Tensor | None
    ) -> operators.Curves:
        """Broadcasts only what the operators cannot, since each view costs as much as a small kernel."""
        clock, (own, shape) = self.clock, split_shape(points, native.space[0] + 1)
        clock.check_kind(is_dated)
        if clock.is_dated and not is_dated and not times.is_floating_point():
            times = times.double()  # seconds, where the operators would take integers for nanoseconds
        batch = self.batch() if clock.batch() else own
        if rows is None and batch and times.ndim > 1 and not is_same_shape(times.shape[:-1], batch):
            batch = broadcast_batches("the curves and t", batch, times.shape[:-1])
            times = times.expand(*batch, times.shape[-1])
        if not is_same_shape(own, batch):
            points = points.expand(batch + shape)
        if clock.batch() and not is_same_shape(clock.batch(), batch):
            clock = clock.map(lambda tensor, trailing: tensor.expand(batch + split_shape(tensor, trailing)[1]))
        if rows is not None and points.is_cpu and not is_traced() and math.prod(batch) > 4 * len(rows) + 1024:
            points, clock, rows = _used_curves(merge_batch(points, batch, len(shape)), clock, batch, rows)
        return operators.Curves(
            points, times, rows, clock.knots, clock.origin, native.space, operators.layout_numbers(self.layout, clock)
        )

    def like_points(self, value: ArrayLike, name: str) -> Tensor:
        tensor, ndim = as_real(value, name), self.manifold.ndim
        tensor = tensor if tensor.device == self.points.device else tensor.to(self.points.device)
        shape = split_shape(self.points, ndim)[1]
        if tensor.ndim < ndim or split_shape(tensor, ndim)[1] != shape:
            raise ValueError(
                f"{name} has the shape {tuple(tensor.shape)}, but the spline's points have the shape {shape}."
            )
        return tensor


def _used_curves(points: Tensor, clock: Clock, batch: tuple[int, ...], index: Tensor) -> tuple[Tensor, Clock, Tensor]:
    """The operators prepare every curve, so a few times on many curves pick theirs out first."""
    if len(index) == 0 or index.min() < 0 or index.max() >= len(points):
        return points, clock.merged(batch) if clock.batch() else clock, index  # which the operator will refuse
    used, index = index.unique(return_inverse=True)
    return points.index_select(0, used), clock.of(batch, used) if clock.batch() else clock, index
