"""Subjects' samples in their splines' own time, and what they say about those splines to first order."""

import sys
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.blocks import blocks
from .._support.ranks import Ranks
from .._support.smooth import root
from .._support.tensors import add_rows, scaled
from ..manifolds import maps
from ..manifolds.geometry import Geometry
from ..regression.observations import Chunk, Observations
from ..regression.placement import in_order, own_clock
from ..regression.strays import Strays
from ..splines.basis import Basis
from ..splines.clock import Clock
from ..splines.evaluation import spline
from ..splines.layout import Layout
from .frames import Frames
from .variances import Evidence


def placed(data: Observations, layout: Layout, clock: Clock | None) -> tuple[Chunk, Tensor, Clock]:
    """All samples in order with the user's weights, their own times, and the clock: by default each subject's own."""
    chunk = next(data.chunks(sys.maxsize >> 2, Ranks())) if data.curves else data.chunk(slice(0, 0))
    if isinstance(chunk.units, Tensor):
        chunk = chunk._replace(weights=chunk.weights * chunk.units[chunk.index], units=1.0)
    own = own_clock(data, chunk, layout.segments, Ranks()) if clock is None else clock.merged(data.batch)
    chunk, times = in_order(data, chunk, own, layout)
    strays = Strays(layout.closed, has_knots=clock is not None)
    strays.look(chunk, times, layout.segments)
    strays.report()
    return chunk, times, own.map(lambda each, _: each.reshape(data.batch + each.shape[1:])) if clock is None else clock


class Visits(NamedTuple):
    space: Geometry  # of rows
    layout: Layout
    subjects: int
    index: Tensor  # type: ignore[assignment]
    times: Tensor
    weights: Tensor
    y: Tensor
    huber_scale: float | None

    def design(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """For each subject, a root (rows, K + 1) of its normal matrix, and the transposed pseudoinverse of that."""
        count, basis = self.layout.count, Basis.of(self.layout, self.times.device)
        grams = weights.new_zeros((self.subjects, count, count))
        for rows in blocks(weights, count**2):
            values = basis.in_full(self.times[rows])
            add_rows(grams, self.index[rows], scaled(weights[rows], values).unsqueeze(2) * values.unsqueeze(1))
        kept = min(count, int(self.index.bincount(minlength=1).max().clamp_min(1)))
        values, vectors = (each[..., count - kept :] for each in torch.linalg.eigh(grams))
        is_real = values > 1e-13 * values[:, -1:]
        lengths, inverses = (torch.where(is_real, each, 0) for each in (values.sqrt(), values.rsqrt()))
        return scaled(lengths, vectors.mT), scaled(inverses, vectors.mT)

    def evidence(self, frames: Frames, effects: Tensor, design: tuple[Tensor, Tensor] | None) -> Evidence:
        """Around the subjects with these effects. Huber's loss changes the weights, and with them the design."""
        space, weights, basis = self.space, self.weights, Basis.of(self.layout, self.times.device)
        x = spline(space, frames.moved(effects), self.layout.samples(self.times, self.index))
        residuals = frames.gathered(self.times, x, maps.log(space, x, self.y))
        squared = maps.inner(space, frames.base, residuals, residuals)
        if self.huber_scale is not None:
            weights = weights * self.huber_scale / root(squared).clamp_min(self.huber_scale)
        roots, inverses = self.design(weights) if design is None else design
        pulls = torch.zeros_like(effects)
        for rows in blocks(residuals, self.layout.count):
            values = scaled(weights[rows], basis.in_full(self.times[rows]))
            add_rows(pulls, self.index[rows], values.unsqueeze(2) * residuals[rows].unsqueeze(1))
        explained = inverses @ pulls
        unexplained = (weights * squared).sum() - maps.inner(space, frames.base, explained, explained).sum()
        return Evidence(roots, explained + roots @ effects, unexplained.clamp_min(0), len(weights))

    def fixed_design(self) -> tuple[Tensor, Tensor] | None:
        return self.design(self.weights) if self.huber_scale is None else None
