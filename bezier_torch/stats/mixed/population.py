"""What a mixed model knows of all subjects, and from that and a few samples of any one."""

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
from .directions import Directions
from .frames import Frames
from .subject_steps import PATIENCE, ROUNDS, Progress, SubjectSteps
from .variances import Subjects, Variances
from .visits import Visits, placed


@dataclass(frozen=True)
class Population:
    manifold: geoopt.Manifold
    point_shape: tuple[int, ...]
    dtype: torch.dtype
    layout: Layout
    clock: Clock | None  # None where each subject's own range of times is stretched
    loss: Loss
    slope: float  # as in `Linearised`
    unit: float  # the weight at which the noise has its variance
    mean: Tensor  # (K + 1, P), as `LeafRows` has them
    mean_covariance: Tensor  # (J + 1, K + 1, K + 1), in units of the noise
    axes: Tensor  # as in `Directions`, like the counts
    counts: Tensor
    variances: Variances

    def to_state(self) -> State:
        """Returns the fields as plain values and tensors, for a pickle."""
        clock = None if self.clock is None else self.clock._asdict()
        fields = dict(vars(self), layout=self.layout.to_state(), clock=clock, loss=self.loss.scale)
        return fields | {"variances": self.variances._asdict()}

    @staticmethod
    def from_state(state: State) -> "Population":
        """Undoes `to_state`."""
        clock = None if state["clock"] is None else Clock(**state["clock"])
        fields: State = dict(state, layout=layout_of(**state["layout"]), clock=clock)
        fields.update(loss=Loss.of_scale(state["loss"]), variances=Variances(**state["variances"]))
        return Population(**fields)

    def surroundings(self) -> tuple[LeafRows, Frames, Directions]:
        rows, base = LeafRows(geometry_of(self.manifold), self.point_shape, self.mean.device), self.mean[0]
        directions = Directions(rows.space, base, self.axes, rows.space.lower(base, self.axes), self.counts)
        return rows, Frames(rows.space, self.layout, self.mean), directions

    def mean_spline(self) -> BezierSpline:
        points = self.surroundings()[0].points(self.mean).to(self.dtype)
        return spline_of(SplineParts(self.manifold, points, self.layout, self.clock or Clock()))

    def predict(self, t: Any, y: ArrayLike, weights: ArrayLike | None, groups: Any) -> BezierSpline:
        data = Observations(self.manifold, t, y, weights, groups)
        if data.point_shape != self.point_shape:
            raise ValueError(f"y has points of the shape {data.point_shape}, but the model's have {self.point_shape}.")
        chunk, times, clock = placed(data, self.layout, self.clock)
        rows, frames, directions = self.surroundings()
        samples = chunk.index, times, chunk.weights / self.unit, rows.of(chunk.y)
        visits = Visits(rows, self.layout, data.curves, *samples, self.loss)
        steps = SubjectSteps(visits, frames)
        progress, polygons, is_open = Progress(steps.sizes), steps.curves.polygons, ~steps.is_still
        for rounds in range(ROUNDS):
            model = visits.linearised(steps.curves, Ranks(), self.slope)
            subjects = Subjects.of(model.for_steps.root, directions.split(model.for_steps.values), self.variances)
            steps.take(model, directions.join(subjects.effects(directions, self.variances)), self.variances.noise)
            progress.note(steps.sizes, steps.is_steady)
            is_stuck = is_open & ~steps.is_still & ((progress.idle_rounds >= 2 * PATIENCE) | (rounds == ROUNDS - 1))
            if is_stuck.any():
                steps.give_up(is_stuck)
            # A subject that has settled stays, so that its result does not depend on the others.
            polygons = choose(is_open, steps.curves.polygons, polygons)
            is_open = is_open & ~steps.is_still & ~is_stuck
            if not is_open.any():
                break
        if steps.is_given_up.any():
            listed = data.listed(steps.is_given_up)
            warn(f"predict did not converge for {listed}, far from the mean.", ConvergenceWarning)
        points = rows.points(polygons).to(data.y.dtype)
        return spline_of(SplineParts(self.manifold, points.reshape(data.batch + points.shape[1:]), self.layout, clock))
