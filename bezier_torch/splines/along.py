"""Converts the user's times and batch shapes for transport and projection along splines. `paths` has the maths."""

from typing import Any

import torch
from torch import Tensor

from .._support.arguments import ArrayLike
from .._support.tensors import broadcast_batches, split_shape
from ..manifolds.adapters.adapter import checks_of, geometry_of
from . import paths
from .clock import read_times
from .parts import SplineParts
from .query import Query


def transport(parts: SplineParts, v: ArrayLike, t0: Any, t1: Any, index: ArrayLike | None) -> tuple[Tensor, Tensor]:
    """Returns the splines' points at t1, and the vectors v transported there from t0, both in float64."""
    space, layout = geometry_of(parts.manifold), parts.layout
    vectors = parts.like_points(v, "v")
    start, start_dated = read_times(t0, "t0", parts.points.device)
    end, end_dated = read_times(t1, "t1", parts.points.device)
    if start.ndim == 0 and end.ndim > 0 and index is None and vectors.ndim - space.ndim <= len(parts.batch()):
        vectors = vectors.unsqueeze(-space.ndim - 1)
    leading, point_shape = split_shape(vectors, space.ndim)
    shape = broadcast_batches("t0 and t1", start.shape, end.shape)
    if not shape and len(leading) <= len(parts.batch()):
        leading = ()
    shape = broadcast_batches("the times and v", shape, leading)

    def own_times(times: Tensor, is_dated: bool) -> tuple[Query, Tensor]:
        query = Query.of(parts.batch(), times.expand(shape), index)
        clock = parts.clock.merged(query.batch)
        arguments = query.times, is_dated, query.index, layout.segments
        own = clock.locate(*arguments, layout.closed)[0].double()
        if layout.closed:  # Transport needs the whole turns that `locate` has taken off.
            straight = clock._replace(is_even=True).locate(*arguments, False)[0]
            wrapped = clock._replace(is_even=True).locate(*arguments, True)[0]
            own = own + ((straight - wrapped) / layout.segments).round() * layout.segments
        return query, own.flatten()

    query, start = own_times(start, start_dated)
    _, end = own_times(end, end_dated)
    points, curves = parts.expanded(parts.points.double(), query.batch), query.curve_of_each()
    vectors = query.flattened(vectors.double(), space.ndim).reshape(len(curves), *point_shape)
    targets, moved = paths.transport(space, layout, points, curves, vectors, start, end)
    return targets.reshape(query.shape + point_shape), moved.reshape(query.shape + point_shape)


def project(parts: SplineParts, y: ArrayLike, index: ArrayLike | None) -> Tensor:
    """Returns the user's times at which the splines are nearest to the points y."""
    space, targets = geometry_of(parts.manifold), parts.like_points(y, "y")
    leading, point_shape = split_shape(targets, space.ndim)
    query = Query.of(parts.batch(), torch.empty(leading, device=parts.points.device), index)
    targets = checks_of(parts.manifold).accept(targets, "y")
    targets = query.flattened(targets, space.ndim).reshape(query.times.numel(), *point_shape)
    points, curves = parts.expanded(parts.points.double(), query.batch), query.curve_of_each()
    own = paths.nearest_times(space, parts.layout, points, curves, targets)
    clock = parts.clock.merged(query.batch)
    if query.index is not None:
        return clock.map(lambda tensor, _: tensor[curves]).user_times(own.unsqueeze(1)).squeeze(1)
    return clock.user_times(own.reshape(query.times.shape)).reshape(query.shape)
