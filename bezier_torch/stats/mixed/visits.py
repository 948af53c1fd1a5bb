"""Subjects' samples in their splines' own time, and what they say about those splines to first order."""

import functools
import sys
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.blocks import blocks
from ..._support.ranks import Ranks
from ..._support.tensors import add_rows, scaled
from ...manifolds.kernels import maps
from ...manifolds.products.leaves import LeafRows
from ...regression.data.observations import Chunk, Observations
from ...regression.data.placement import in_order_of_time, spanning_clock
from ...regression.data.time_outliers import TimeOutliers
from ...regression.terms.losses import SQUARED, Loss
from ...splines.basis import Basis
from ...splines.clock import Clock
from ...splines.evaluation import spline
from ...splines.layout import Layout
from .frames import Frames
from .variances import Evidence

_LEAST_SLOPE = 0.05


def placed(data: Observations, layout: Layout, clock: Clock | None) -> tuple[Chunk, Tensor, Clock]:
    """All samples in order with the user's weights, their own times, and the clock: by default each subject's own."""
    chunk = next(data.chunks(sys.maxsize >> 2, Ranks())) if data.curves else data.chunk(slice(0, 0))
    if isinstance(chunk.weight_unit, Tensor):
        chunk = chunk._replace(weights=chunk.weights * chunk.weight_unit[chunk.index], weight_unit=1.0)
    own = spanning_clock(data, chunk, layout.segments, Ranks()) if clock is None else clock.merged(data.batch)
    chunk, times = in_order_of_time(data, chunk, own, layout)
    outliers = TimeOutliers(layout.closed, has_knots=clock is not None)
    outliers.look(chunk, times, layout.segments)
    outliers.warn()
    return chunk, times, own.map(lambda each, _: each.reshape(data.batch + each.shape[1:])) if clock is None else clock


class Curves(NamedTuple):
    """All subjects' splines at one point of an iteration, and how they miss their samples."""

    frames: Frames
    effects: Tensor  # (subjects, K + 1, P): tangent vectors at the frames' base
    polygons: Tensor  # the control points to which those lead
    x: Tensor  # (samples, P): the points at the samples' times
    residuals: Tensor  # tangent vectors from there to the samples
    squared: Tensor  # their squared lengths


class Linearised(NamedTuple):
    """Under Huber's loss the two differ, and have the same optimum."""

    for_variances: Evidence  # with the residuals clipped
    for_steps: Evidence  # with the weights of long residuals lowered
    step_weights: Tensor  # those weights, for each sample
    slope: float  # of the loss, on average


@dataclass(frozen=True)
class Visits:
    rows: LeafRows
    layout: Layout
    subjects: int
    index: Tensor
    times: Tensor
    weights: Tensor
    y: Tensor
    loss: Loss

    def _sums(self, vectors: Tensor | None) -> Tensor:
        """Over each subject's samples, of weight · basis ⊗ vector. Without vectors, the normal matrices."""
        count, basis = self.layout.count, Basis.of(self.layout, self.times.device)
        totals = self.times.new_zeros((self.subjects, count, count if vectors is None else vectors.shape[1]))
        for rows in blocks(self.times, count * totals.shape[2]):
            values = basis.in_full(self.times[rows])
            others = values if vectors is None else vectors[rows]
            add_rows(totals, self.index[rows], scaled(self.weights[rows], values).unsqueeze(2) * others.unsqueeze(1))
        return totals

    @functools.cached_property
    def _design(self) -> tuple[Tensor, Tensor]:
        """For each subject, a root (rows, K + 1) of its normal matrix, and the transposed pseudoinverse of that."""
        kept = min(self.layout.count, max(int(self.index.bincount(minlength=1).max()), 1))
        values, vectors = (each[..., -kept:] for each in torch.linalg.eigh(self._sums(None)))
        is_real = values > 1e-13 * values[:, -1:]
        lengths, inverses = (torch.where(is_real, each, 0) for each in (values.sqrt(), values.rsqrt()))
        return scaled(lengths, vectors.mT), scaled(inverses, vectors.mT)

    def evidence(self, frames: Frames, effects: Tensor, residuals: Tensor) -> Evidence:
        roots, inverses = self._design
        explained = inverses @ self._sums(residuals)
        whole, part = (maps.inner(self.rows.space, frames.base, each, each) for each in (residuals, explained))
        unexplained = (self.weights @ whole - part.sum()).clamp_min(0)
        return Evidence(roots, explained + roots @ effects, unexplained, int(self.weights.count_nonzero()))

    def without(self, subjects: Tensor) -> "Visits":
        """Returns these visits with no weight on those of the subjects in a mask."""
        return replace(self, weights=self.weights * ~subjects[self.index])

    def misfits(self, weights: Tensor, squared: Tensor) -> Tensor:
        """Returns each subject's weighted sum of its samples' squared distances."""
        return add_rows(squared.new_zeros(self.subjects), self.index, weights * squared)

    def curves(self, frames: Frames, effects: Tensor) -> Curves:
        """Returns the subjects' curves for these effects."""
        space, polygons = self.rows.space, frames.moved(effects)
        x = spline(space, polygons, self.layout.samples(self.times, self.index))
        residuals = maps.log(space, x, self.y)
        return Curves(frames, effects, polygons, x, residuals, maps.inner(space, x, residuals, residuals))

    def linearised(self, curves: Curves, ranks: Ranks, slope: float | None = None) -> Linearised:
        """Linearises the model around the curves. The mean slope of Huber's loss is found, unless it is given."""
        frames, effects = curves.frames, curves.effects
        residuals = frames.gathered(self.times, curves.x, curves.residuals)
        if not self.loss.is_robust:
            return Linearised(evidence := self.evidence(frames, effects, residuals), evidence, self.weights, 1.0)
        squared = maps.inner(self.rows.space, frames.base, residuals, residuals)
        kept, slopes = self.loss.clipping(squared, 1 / max(self.rows.dimension, 1))
        if slope is None:
            total, weight = ranks.sum(torch.stack([self.weights @ slopes, self.weights.sum()]))
            slope = max(float(total / weight), _LEAST_SLOPE)
        clipped = self.evidence(frames, effects, scaled(kept / slope, residuals))
        reweighted = replace(self, weights=self.weights * kept / slope, loss=SQUARED)
        return Linearised(clipped, reweighted.evidence(frames, effects, residuals), reweighted.weights, slope)
