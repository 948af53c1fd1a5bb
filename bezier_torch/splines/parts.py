"""What a batch of splines is made of, and how times reach its control points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import geoopt
from torch import Tensor

from .._ops.curve import Samples
from .._support.tensors import (
    ArrayLike,
    as_real,
    broadcast_batches,
    in_full_precision,
    is_same_shape,
    merge_batch,
    split_shape,
)
from ..manifolds.adapter import geometry_of
from ..manifolds.geometry import Geometry
from .clock import Clock, read_times
from .layout import Layout
from .query import Query

# From the geometry, all control points, the samples, and the length in time of each one's segment.
Evaluation = Callable[[Geometry, Tensor, Samples, Any], Tensor]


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
        expanded = self.layout.expand(space, flat, self.clock.merged(own).lengths())
        if is_same_shape(batch, own):
            return expanded
        return merge_batch(expanded.reshape(own + expanded.shape[1:]), batch, space.ndim + 1)

    def evaluate(self, t: Any, index: ArrayLike | None, compute: Evaluation) -> Tensor:
        times, is_dated = read_times(t, "t", self.points.device)
        query, layout, space = Query.of(self.batch(), times, index), self.layout, geometry_of(self.manifold)
        clock = self.clock.merged(query.batch)
        own, lengths = clock.locate(query.times, is_dated, query.index, layout.segments, layout.closed)
        at = layout.samples(own, query.index)
        values = in_full_precision(lambda x: compute(space, self.expanded(x, query.batch), at, lengths), self.points)
        return query.shaped(values)

    def like_points(self, value: ArrayLike, name: str) -> Tensor:
        tensor, ndim = as_real(value, name).to(self.points.device), self.manifold.ndim
        shape = split_shape(self.points, ndim)[1]
        if tensor.ndim < ndim or split_shape(tensor, ndim)[1] != shape:
            raise ValueError(
                f"{name} has the shape {tuple(tensor.shape)}, but the spline's points have the shape {shape}."
            )
        return tensor
