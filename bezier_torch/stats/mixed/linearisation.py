"""Linearises the mixed model about the subjects' current splines, which gives the working data of a linear one."""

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
from .parallel_frames import ParallelFrames
from .variance_components import WorkingData

_LEAST_LOSS_SLOPE = 0.05


def place_samples(data: Observations, layout: Layout, clock: Clock | None) -> tuple[Chunk, Tensor, Clock]:
    """Returns all samples in order of time, their times on the splines' scale of [0, L], and the clock for that scale.

    The samples keep the caller's weights. Without a `clock`, each subject's own range of times is stretched to [0, L].
    """
    chunk = next(data.chunks(sys.maxsize >> 2, Ranks())) if data.curves else data.chunk(slice(0, 0))
    if isinstance(chunk.weight_unit, Tensor):
        chunk = chunk._replace(weights=chunk.weights * chunk.weight_unit[chunk.index], weight_unit=1.0)
    flat_clock = spanning_clock(data, chunk, layout.segments, Ranks()) if clock is None else clock.merged(data.batch)
    chunk, times = in_order_of_time(data, chunk, flat_clock, layout)
    outliers = TimeOutliers(layout.closed, has_knots=clock is not None)
    outliers.look(chunk, times, layout.segments)
    outliers.warn()
    if clock is None:
        clock = flat_clock.map(lambda each, _: each.reshape(data.batch + each.shape[1:]))
    return chunk, times, clock


class SubjectCurves(NamedTuple):
    """Holds all subjects' splines at one iterate, and their residuals.

    Attributes:
        frames: The frames along the mean's control polygon.
        effects: The random effects as tangent vectors at the frames' base, `(subjects, K + 1, P)`.
        polygons: The control points to which those lead.
        fitted: The splines' points at the samples' times, `(samples, P)`.
        residuals: The tangent vectors from those points to the samples.
        squared_distances: The squared lengths of the residuals.
    """

    frames: ParallelFrames
    effects: Tensor
    polygons: Tensor
    fitted: Tensor
    residuals: Tensor
    squared_distances: Tensor


class Linearisation(NamedTuple):
    """Holds the working data in two forms, which differ only under Huber's loss and then have the same optimum.

    Attributes:
        for_variances: The form in which long residuals are clipped (Huber's pseudo-observations).
        for_steps: The form in which long residuals get lower weights (iteratively reweighted least squares).
        step_weights: Those weights, one for each sample.
        loss_slope: The mean derivative of the loss's influence function, which is 1 for least squares.
    """

    for_variances: WorkingData
    for_steps: WorkingData
    step_weights: Tensor
    loss_slope: float


@dataclass(frozen=True)
class LongitudinalData:
    """Holds the samples of all subjects on this rank, one after another.

    Attributes:
        rows: The conversion between points of the manifold and flat rows.
        layout: The degrees and the continuity of the splines.
        subjects: The number of subjects.
        index: Each sample's subject.
        times: Each sample's time in [0, L].
        weights: Each sample's weight.
        y: The samples as rows, `(samples, P)`.
        loss: The loss of a residual.
    """

    rows: LeafRows
    layout: Layout
    subjects: int
    index: Tensor
    times: Tensor
    weights: Tensor
    y: Tensor
    loss: Loss

    def _cross_products(self, vectors: Tensor | None) -> Tensor:
        """Returns each subject's XᵀW · vectors for the basis functions X, or its normal matrix XᵀWX without vectors."""
        count = self.layout.count
        basis = Basis.of(self.layout, self.times.device)
        totals = self.times.new_zeros((self.subjects, count, count if vectors is None else vectors.shape[1]))
        for rows in blocks(self.times, count * totals.shape[2]):
            values = basis.in_full(self.times[rows])
            others = values if vectors is None else vectors[rows]
            add_rows(totals, self.index[rows], scaled(self.weights[rows], values).unsqueeze(2) * others.unsqueeze(1))
        return totals

    @functools.cached_property
    def _reduced_design(self) -> tuple[Tensor, Tensor]:
        """A square root `(R, K + 1)` of each subject's normal matrix, and the transposed pseudoinverse of that root."""
        most_samples = max(int(self.index.bincount(minlength=1).max()), 1)
        kept = min(self.layout.count, most_samples)
        values, vectors = torch.linalg.eigh(self._cross_products(None))
        values, vectors = values[..., -kept:], vectors[..., -kept:]
        is_nonzero = values > 1e-13 * values[:, -1:]
        roots = torch.where(is_nonzero, values.sqrt(), 0)
        inverse_roots = torch.where(is_nonzero, values.rsqrt(), 0)
        return scaled(roots, vectors.mT), scaled(inverse_roots, vectors.mT)

    def working_data(self, frames: ParallelFrames, effects: Tensor, residuals: Tensor) -> WorkingData:
        """Returns the linear model's data for random effects and their residuals, which are vectors at the base."""
        design, pseudoinverse = self._reduced_design
        explained = pseudoinverse @ self._cross_products(residuals)
        total_squares = maps.inner(self.rows.space, frames.base, residuals, residuals)
        explained_squares = maps.inner(self.rows.space, frames.base, explained, explained)
        return WorkingData(
            design=design,
            response=explained + design @ effects,
            rss=(self.weights @ total_squares - explained_squares.sum()).clamp_min(0),
            samples=int(self.weights.count_nonzero()),
        )

    def without(self, subjects: Tensor) -> "LongitudinalData":
        """Returns these data with the weight 0 for all samples of the subjects in a mask."""
        return replace(self, weights=self.weights * ~subjects[self.index])

    def subject_sums(self, weights: Tensor, values: Tensor) -> Tensor:
        """Returns each subject's weighted sum of one value for each sample."""
        return add_rows(values.new_zeros(self.subjects), self.index, weights * values)

    def curves(self, frames: ParallelFrames, effects: Tensor) -> SubjectCurves:
        """Evaluates the subjects' splines for a mean and random effects, and compares them with the samples."""
        space = self.rows.space
        polygons = frames.retract(effects)
        fitted = spline(space, polygons, self.layout.samples(self.times, self.index))
        residuals = maps.log(space, fitted, self.y)
        return SubjectCurves(
            frames=frames,
            effects=effects,
            polygons=polygons,
            fitted=fitted,
            residuals=residuals,
            squared_distances=maps.inner(space, fitted, residuals, residuals),
        )

    def linearise(self, curves: SubjectCurves, ranks: Ranks, loss_slope: float | None = None) -> Linearisation:
        """Returns the working data about the curves. The mean slope of Huber's loss is estimated unless it is given."""
        frames, effects = curves.frames, curves.effects
        residuals = frames.to_base(self.times, curves.fitted, curves.residuals)
        if not self.loss.is_robust:
            working = self.working_data(frames, effects, residuals)
            return Linearisation(for_variances=working, for_steps=working, step_weights=self.weights, loss_slope=1.0)

        squared = maps.inner(self.rows.space, frames.base, residuals, residuals)
        kept, slopes = self.loss.clipping(squared, 1 / max(self.rows.dimension, 1))
        if loss_slope is None:
            total, weight = ranks.sum(torch.stack([self.weights @ slopes, self.weights.sum()]))
            loss_slope = max(float(total / weight), _LEAST_LOSS_SLOPE)
        reweighted = replace(self, weights=self.weights * kept / loss_slope, loss=SQUARED)
        return Linearisation(
            for_variances=self.working_data(frames, effects, scaled(kept / loss_slope, residuals)),
            for_steps=reweighted.working_data(frames, effects, residuals),
            step_weights=reweighted.weights,
            loss_slope=loss_slope,
        )
