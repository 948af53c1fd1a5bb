"""Finds the knots of a fit, and places the samples on its segments."""

from typing import Any

import torch
from torch import Tensor

from ..._support.ranks import Ranks
from ..._support.tensors import broadcast_batches
from ...splines.clock import Clock
from ...splines.layout import Layout
from .observations import Chunk, Observations


def spanning_clock(data: Observations, chunk: Chunk, segments: int, ranks: Ranks) -> Clock:
    """Returns even knots from the first time of each curve to its last."""
    limits = torch.finfo(chunk.t.dtype) if chunk.t.is_floating_point() else torch.iinfo(chunk.t.dtype)
    start = chunk.t.new_full((chunk.size,), limits.max).scatter_reduce(0, chunk.index, chunk.t, "amin")
    end = chunk.t.new_full((chunk.size,), limits.min).scatter_reduce(0, chunk.index, chunk.t, "amax")
    return Clock.spanning(ranks.min(start), ranks.max(end), segments, data.is_dated)


def given_clock(data: Observations, layout: Layout, domain: Any, knots: Any) -> Clock | None:
    """Checks the knots that `domain` or `knots` give. Returns None if each curve is to span its own times."""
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


def in_order_of_time(data: Observations, chunk: Chunk, clock: Clock, layout: Layout) -> tuple[Chunk, Tensor]:
    """Sorts each curve's samples by time. Also returns their times, scaled so that segment i covers [i, i + 1]."""
    index, times = chunk.index, clock.locate(chunk.t, data.is_dated, chunk.index, layout.segments, layout.closed)[0]
    if not ((times[1:] < times[:-1]) & (index[1:] == index[:-1])).any():
        return chunk, times
    order = times.argsort(stable=True)
    order = order[index[order].argsort(stable=True)]
    samples = {name: getattr(chunk, name)[order] for name in ("t", "y", "weights")}
    return chunk._replace(name_of_time=lambda place: chunk.name_of_time(int(order[place])), **samples), times[order]
