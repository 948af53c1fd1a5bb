"""Sorts samples by time and puts a knot at each, for `interpolate` and `hermite`."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.arguments import first_true, holds_gradient
from ...splines.clock import Clock
from ..data.observations import Chunk, Observations


class KnotRows(NamedTuple):
    """The samples of some curves in order of time, with one row for each curve. Shorter rows repeat their last."""

    curves: Tensor  # the curves' numbers
    counts: Tensor  # of their samples
    samples: Tensor  # (curves, N): the samples' places in the chunk
    clock: Clock  # with as many knots as the longest row needs; those of a shorter one go on evenly


def _period(data: Observations, closed: bool, domain: Any) -> Tensor | None:
    """Returns the period of each closed spline, `(curves, 1)`, or None for open ones."""
    if not closed and domain is not None:
        raise ValueError("domain sets the period of a closed spline. An open one runs from the first time to the last.")
    if not closed:
        return None
    if domain is None:
        raise ValueError("closed=True needs domain=(start, end), which sets the period.")
    clock = Clock.of_domain(domain, 1, data.device).merged(data.batch)
    if clock.is_dated != data.is_dated:
        raise TypeError("t and domain must both be datetime64, or both numbers.")
    assert clock.knots is not None
    return clock.knots.diff(dim=-1)


def _clock(times: Tensor, counts: Tensor, period: Tensor | None, is_dated: bool) -> Clock:
    """Returns knots at rows of sorted times. A closed spline has one more, a period after its first."""
    is_float = times.is_floating_point()
    knots = times.double() if is_float else (times - times[:, :1]).double() / (1e9 if is_dated else 1)
    end, last = knots[:, -1:], counts - 1
    if period is not None:
        end, last = knots[:, :1] + period, counts
        if (end <= knots[:, -1:]).any():
            raise ValueError("t spans a whole period or more. Leave out the last sample if it repeats the first.")
        knots = torch.cat([knots, end], 1)
    beyond = torch.arange(knots.shape[1], device=knots.device) - last.unsqueeze(1)
    knots = torch.where(beyond < 0, knots, end + beyond * (end - knots[:, :1]) / last.unsqueeze(1))
    return Clock(knots, None if is_float else times[:, 0], False, is_dated)


def knot_rows(data: Observations, chunk: Chunk, closed: bool, domain: Any) -> Iterator[KnotRows]:
    """Checks the times, and yields the curves in groups whose numbers of samples are within a factor of 2."""
    period, counts = _period(data, closed, domain), chunk.index.bincount(minlength=data.curves)
    if data.labels is None and data.curves and (counts != counts[0]).any():
        raise ValueError(
            "The masks leave the curves different numbers of points. Pass them as ragged data, or one by one."
        )
    if (bad := first_true(counts < 2)) is not None or (data.labels is None and data.shape[-1] < 2):
        where, count = ("y", data.shape[-1]) if bad is None else (data.curve_name(bad), int(counts[bad]))
        raise ValueError(f"Interpolation needs at least 2 points, but {where if data.batch else 'y'} has {count}.")
    order = chunk.t.argsort(stable=True)
    order = order[chunk.index[order].argsort(stable=True)]
    times, firsts, sizes = chunk.t[order], counts.cumsum(0) - counts, counts.double().log2().ceil()
    if (bad := first_true((times[1:] == times[:-1]) & (chunk.index.diff() == 0))) is not None:
        where = f" in {data.curve_name(int(chunk.index[bad]))}" if data.batch else ""
        time = np.datetime64(int(times[bad]), "ns") if data.is_dated else times[bad].item()
        raise ValueError(f"t holds {time} twice{where}. To average repeated times, use fit.")
    for size in sizes.unique() if data.curves else [0] * (data.labels is None):
        curves = (sizes == size).nonzero().squeeze(1)
        own = counts[curves]
        places = torch.arange(int(own.max()) if len(own) else data.shape[-1], device=own.device)
        places = firsts[curves, None] + places.minimum(own.unsqueeze(1) - 1)
        clock = _clock(times[places], own, None if period is None else period[curves], data.is_dated)
        yield KnotRows(curves, own, order[places], clock)


def batch_clock(data: Observations, clock: Clock, domain: Any = None) -> Clock:
    """Gives the knots of a dense batch its shape. Curves that share their times share their knots."""
    assert clock.knots is not None
    may_share = data.t.ndim == 1 and not data.is_weighted and not holds_gradient(domain)
    if may_share and data.curves and (clock.knots == clock.knots[:1]).all():
        return clock.map(lambda tensor, _: tensor[0])
    return clock.map(lambda tensor, _: tensor.reshape(data.batch + tensor.shape[1:]))
