"""Holds the population-level parameters of a fitted mixed model, and predicts new subjects from them."""

from dataclasses import dataclass
from typing import Any

import geoopt
import torch
from torch import Tensor

from ..._support.arguments import ArrayLike
from ..._support.pickling import State
from ..._support.ranks import Ranks
from ..._support.reporting import ConvergenceWarning, warn
from ..._support.tensors import choose
from ...manifolds.adapters.adapter import geometry_of
from ...manifolds.products.leaves import LeafRows
from ...regression.data.observations import Observations
from ...regression.terms.losses import Loss
from ...splines.clock import Clock
from ...splines.layout import Layout, layout_of
from ...splines.parts import SplineParts
from ...splines.spline import BezierSpline, spline_of
from .conditional_modes import MAX_ITERATIONS, PATIENCE, ConditionalModes, StallCounter
from .linearisation import LongitudinalData, place_samples
from .parallel_frames import ParallelFrames
from .principal_directions import PrincipalDirections
from .variance_components import DecorrelatedData, VarianceComponents


@dataclass(frozen=True)
class Population:
    """Holds the fixed effects and the variance components of a fitted model.

    Attributes:
        manifold: The manifold of the samples.
        point_shape: The shape of one sample.
        dtype: The dtype of the samples.
        layout: The degrees and the continuity of the splines.
        clock: The knots that all subjects share, or None if each subject's own range of times is stretched.
        loss: The loss of a residual.
        loss_slope: The mean derivative of the loss's influence function in the fit.
        weight_unit: The weight at which a sample has the residual variance.
        mean: The fixed effects, which are the mean's control points as rows `(K + 1, P)`.
        mean_covariance: Their covariance in units of σ², `(J + 1, K + 1, K + 1)`.
        axes: The principal axes of the random effects, `(J, P)`.
        dimensions: The dimension of each group of directions, `(J + 1,)`.
        variances: The variance components.
    """

    manifold: geoopt.Manifold
    point_shape: tuple[int, ...]
    dtype: torch.dtype
    layout: Layout
    clock: Clock | None
    loss: Loss
    loss_slope: float
    weight_unit: float
    mean: Tensor
    mean_covariance: Tensor
    axes: Tensor
    dimensions: Tensor
    variances: VarianceComponents

    def to_state(self) -> State:
        """Returns the fields as plain values and tensors, for a pickle."""
        clock = None if self.clock is None else self.clock._asdict()
        fields = dict(vars(self), layout=self.layout.to_state(), clock=clock, loss=self.loss.scale)
        return fields | {"variances": self.variances._asdict()}

    @staticmethod
    def from_state(state: State) -> "Population":
        """Rebuilds a population from the values that `to_state` returned."""
        clock = None if state["clock"] is None else Clock(**state["clock"])
        fields: State = dict(state, layout=layout_of(**state["layout"]), clock=clock)
        fields.update(loss=Loss.of_scale(state["loss"]), variances=VarianceComponents(**state["variances"]))
        return Population(**fields)

    def coordinates(self) -> tuple[LeafRows, ParallelFrames, PrincipalDirections]:
        """Returns the objects that relate points of the manifold to random effects about the mean."""
        rows = LeafRows(geometry_of(self.manifold), self.point_shape, self.mean.device)
        base = self.mean[0]
        directions = PrincipalDirections(
            rows.space, base, self.axes, covectors=rows.space.lower(base, self.axes), dimensions=self.dimensions
        )
        return rows, ParallelFrames(rows.space, self.layout, self.mean), directions

    def mean_spline(self) -> BezierSpline:
        """Returns the population-level curve, whose random effects are 0."""
        rows, _, _ = self.coordinates()
        points = rows.points(self.mean).to(self.dtype)
        return spline_of(SplineParts(self.manifold, points, self.layout, self.clock or Clock()))

    def predict(self, t: Any, y: ArrayLike, weights: ArrayLike | None, groups: Any) -> BezierSpline:
        """Returns the splines at the conditional modes of new subjects, with the population's parameters held fixed."""
        data = Observations(self.manifold, t, y, weights, groups)
        if data.point_shape != self.point_shape:
            raise ValueError(f"y has points of the shape {data.point_shape}, but the model's have {self.point_shape}.")
        chunk, times, clock = place_samples(data, self.layout, self.clock)
        rows, frames, directions = self.coordinates()
        samples = LongitudinalData(
            rows=rows,
            layout=self.layout,
            subjects=data.curves,
            index=chunk.index,
            times=times,
            weights=chunk.weights / self.weight_unit,
            y=rows.of(chunk.y),
            loss=self.loss,
        )
        polygons, has_failed = self._find_modes(samples, frames, directions)
        if has_failed.any():
            warn(f"predict did not converge for {data.listed(has_failed)}, far from the mean.", ConvergenceWarning)
        points = rows.points(polygons).to(data.y.dtype)
        return spline_of(SplineParts(self.manifold, points.reshape(data.batch + points.shape[1:]), self.layout, clock))

    def _find_modes(
        self, samples: LongitudinalData, frames: ParallelFrames, directions: PrincipalDirections
    ) -> tuple[Tensor, Tensor]:
        """Returns each subject's most probable control points, and whether the search for them has failed."""
        modes = ConditionalModes(samples, frames)
        stalls = StallCounter(modes.squared_steps)
        polygons = modes.curves.polygons
        is_active = ~modes.has_converged
        for iteration in range(1, MAX_ITERATIONS + 1):
            model = samples.linearise(modes.curves, Ranks(), self.loss_slope)
            working = model.for_steps
            decorrelated = DecorrelatedData.of(working.design, directions.split(working.response), self.variances)
            effects = directions.join(decorrelated.conditional_modes(directions, self.variances))
            modes.step(model, effects, self.variances.residual_variance)

            stalls.record(modes.squared_steps, modes.is_steady)
            is_out_of_time = (stalls.stalled_iterations >= 2 * PATIENCE) | (iteration == MAX_ITERATIONS)
            is_stuck = is_active & ~modes.has_converged & is_out_of_time
            if is_stuck.any():
                modes.abandon(is_stuck)
            # A subject keeps the curve at which it converged, so that its result does not depend on the others.
            polygons = choose(is_active, modes.curves.polygons, polygons)
            is_active = is_active & ~modes.has_converged & ~is_stuck
            if not is_active.any():
                break
        return polygons, modes.is_abandoned
