"""What a mixed model knows of all subjects, and from that and a few samples of any one."""

from dataclasses import dataclass
from typing import Any

import geoopt
import torch
from torch import Tensor

from .._support.ranks import Ranks
from .._support.reporting import ConvergenceWarning, warn
from .._support.tensors import ArrayLike, choose
from ..manifolds import maps
from ..manifolds.adapter import geometry_of
from ..manifolds.geometry import Geometry
from ..manifolds.leaves import LeafRows
from ..regression.observations import Observations
from ..splines.clock import Clock
from ..splines.layout import Layout
from ..splines.parts import SplineParts
from ..splines.spline import BezierSpline, spline_of
from .directions import Directions
from .frames import Frames
from .variances import Subjects, Variances
from .visits import Visits, placed

ROUNDS = 200


def is_small(space: Geometry, base: Tensor, steps: Tensor, noise: Tensor) -> Tensor:
    """Whether each of the steps (..., K + 1, P) is a tiny part of σ."""
    return maps.inner(space, base, steps, steps).amax(-1) <= 1e-8 * noise + 1e-20 * base.square().sum()


@dataclass(frozen=True)
class Population:
    manifold: geoopt.Manifold
    point_shape: tuple[int, ...]
    dtype: torch.dtype
    layout: Layout
    clock: Clock | None  # None where each subject's own range of times is stretched
    huber_scale: float | None
    slope: float  # as in `Linearised`
    unit: float  # the weight at which the noise has its variance
    mean: Tensor  # (K + 1, P), as `LeafRows` has them
    mean_covariance: Tensor  # (J + 1, K + 1, K + 1), in units of the noise
    axes: Tensor  # as in `Directions`, like the counts
    counts: Tensor
    variances: Variances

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
        visits = Visits(rows, self.layout, data.curves, *samples, self.huber_scale)
        effects = self.mean.new_zeros((data.curves, *self.mean.shape))
        is_done = torch.zeros(data.curves, dtype=torch.bool, device=data.device)
        for _ in range(ROUNDS):
            root, values, *_ = visits.linearised(frames, effects, Ranks(), self.slope).for_steps
            subjects = Subjects.of(root, directions.split(values), self.variances)
            found = directions.join(subjects.effects(directions, self.variances))
            is_still = is_small(rows.space, frames.base, found - effects, self.variances.noise)
            effects, is_done = choose(is_done, effects, found), is_done | is_still
            if is_done.all():
                break
        else:
            warn(f"predict did not converge for {data.listed(~is_done)}, far from the mean.", ConvergenceWarning)
        points = rows.points(frames.moved(effects)).to(data.y.dtype)
        return spline_of(SplineParts(self.manifold, points.reshape(data.batch + points.shape[1:]), self.layout, clock))
