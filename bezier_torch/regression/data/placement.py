"""Places samples in a spline's own time, and makes a problem of each leaf."""

from typing import Any

import torch
from torch import Tensor

from ..._support.ranks import Ranks
from ..._support.tensors import broadcast_batches
from ...manifolds.products.leaves import leaf_points, leaves
from ...splines.clock import Clock
from ...splines.layout import Layout
from ..terms.problem import Problem
from .observations import Chunk, Observations


def own_clock(data: Observations, chunk: Chunk, segments: int, ranks: Ranks) -> Clock:
    """Even knots from the first time of each curve to its last."""
    limits = torch.finfo(chunk.t.dtype) if chunk.t.is_floating_point() else torch.iinfo(chunk.t.dtype)
    start = chunk.t.new_full((chunk.size,), limits.max).scatter_reduce(0, chunk.index, chunk.t, "amin")
    end = chunk.t.new_full((chunk.size,), limits.min).scatter_reduce(0, chunk.index, chunk.t, "amax")
    return Clock.spanning(ranks.min(start), ranks.max(end), segments, data.is_dated)


def given_clock(data: Observations, layout: Layout, domain: Any, knots: Any) -> Clock | None:
    if domain is not None and knots is not None:
        raise ValueError("Give domain or knots, not both.")
    if domain is None and knots is None:
        if layout.closed:
            raise ValueError("closed=True needs domain=(start, end) or knots, which set the period.")
        return None
    make, given = (Clock.of_domain, domain) if knots is None else (Clock.of_knots, knots)
    clock = make(given, layout.segments, data.device)
    if broadcast_batches("the knots and the curves", clock.batch(), data.batch) != data.batch:
        raise ValueError(f"The knots or domain have the batch shape {clock.batch()}, but the data have {data.batch}.")
    if data.is_dated and not clock.is_dated:
        raise TypeError("t is datetime64, so the knots or the domain must be too.")
    return clock


def in_order(data: Observations, chunk: Chunk, clock: Clock, layout: Layout) -> tuple[Chunk, Tensor]:
    """The chunk with each curve's samples in order of time, and those times as the spline counts them."""
    index, times = chunk.index, clock.locate(chunk.t, data.is_dated, chunk.index, layout.segments, layout.closed)[0]
    if not ((times[1:] < times[:-1]) & (index[1:] == index[:-1])).any():
        return chunk, times
    order = times.argsort(stable=True)
    order = order[index[order].argsort(stable=True)]
    samples = {name: getattr(chunk, name)[order] for name in ("t", "y", "weights")}
    return chunk._replace(name_of_time=lambda place: chunk.name_of_time(int(order[place])), **samples), times[order]


def pose(
    data: Observations, chunk: Chunk, layout: Layout, times: Tensor, lengths: Tensor | None, ranks: Ranks
) -> list[Problem]:
    """One problem for each leaf, without penalties. `lengths` are those of the segments, unless they are even."""
    lengths = times.new_ones((chunk.size, layout.segments)) if lengths is None else lengths / lengths.mean(1, True)
    penalties = times.new_zeros((chunk.size, layout.segments, 4))
    return [
        Problem(
            space, layout, chunk.index, times, chunk.weights, y, lengths, penalties, ranks, weights.to(times.device)
        )
        for (space, weights), y in zip(leaves(data.space, data.point_shape), leaf_points(data.space, chunk.y))
    ]
