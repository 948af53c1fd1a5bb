"""Fits a mixed-effects model: linearise, update the variances, the mean and the subjects, and repeat."""

import math

import torch
from torch import Tensor

from .._support.ranks import Ranks
from .._support.reporting import ConvergenceWarning, UnderdeterminedWarning, progress_bar, warn
from ..manifolds import maps
from ..manifolds.leaves import LeafRows, leaf_points
from ..regression.axes import of_leaf
from ..regression.fit import fit
from ..regression.objective import Plan
from ..regression.observations import Chunk, Observations
from ..regression.placement import pose
from ..regression.result import SplineFitResult, result_of
from ..regression.solution import Solution
from ..regression.summary import Summary, summarise, summary_of_nothing
from ..splines.clock import Clock
from ..splines.layout import Layout
from ..splines.parts import SplineParts
from ..splines.spline import spline_of
from .conditional import Conditional
from .directions import Directions
from .frames import Frames
from .mean_step import Bending, MeanStep
from .population import ROUNDS, Population, is_small
from .variances import Evidence, Likelihood, Subjects, Variances
from .visits import Visits, placed

_MOST_AXES = 32
_CHOOSING_ROUNDS = 6  # after which the axes and the smoothing stay as they are


def _first_guess(layout: Layout, variance: Tensor, axes: int) -> Variances:
    """Subjects differ by smooth curves, which explain most of the variance about the pooled fit."""
    marks = layout.abscissae(variance) / layout.segments
    gaps = marks.unsqueeze(1) - marks
    gaps = (math.pi * gaps).sin() / 2 if layout.closed else gaps
    shape = (-(gaps**2)).exp() + 0.05 * (gaps == 0)
    return Variances(variance * shape, variance.new_ones(axes + 1), variance / 4)


class _Estimate:
    """Lindstrom and Bates' iteration."""

    def __init__(self, visits: Visits, mean: Tensor, smoothing: float | None, subjects: int, ranks: Ranks) -> None:
        self._visits, self._ranks, self._chooses = visits, ranks, smoothing is None
        space, dimension, layout = visits.rows.space, visits.rows.dimension, visits.layout
        self._bending, self.frames = Bending(space, layout, mean.device), Frames(space, layout, mean)
        self.effects, self._asked = mean.new_zeros((visits.subjects, *mean.shape)), mean.new_tensor(smoothing or 0)
        self.smoothing = torch.zeros_like(self._asked)  # in least squares' units

        evidence = visits.linearised(self.frames, self.effects, ranks).for_variances
        squares = evidence.unexplained + maps.inner(space, mean[0], evidence.values, evidence.values).sum()
        variance = ranks.sum(squares) / ranks.sum(mean.new_tensor(evidence.samples * max(dimension, 1)))
        self._axes = max(min(dimension, subjects // 2, _MOST_AXES), 1)
        self._least_noise = 1e-14 * variance + 1e-26 * mean.square().mean() + 1e-200  # Below it, rounding shows.
        self.variances = self._guess = _first_guess(layout, variance + 4 * self._least_noise, self._axes)

    def _directions(self, evidence: Evidence) -> Directions:
        """The noise is isotropic, so the values have the effects' axes. Each row is weighted by how much it tells."""
        subjects = Subjects.of(evidence.root, evidence.values, self.variances)
        signals = (subjects.signals * self.variances.sizes[0]).unsqueeze(2)
        rows = (subjects.values * signals.sqrt() / (1 + signals) / self.variances.noise.sqrt()).flatten(0, 1)
        own = self._visits.rows
        return Directions.leading(own.space, self.frames.base, rows, self._axes, own.dimension, self._ranks)

    def improve(self, rounds: int) -> tuple[Tensor, bool]:
        """Whether each subject has settled, and whether all else has."""
        space, old = self._visits.rows.space, self.frames
        evidence, reweighted, self.slope = self._visits.linearised(old, self.effects, self._ranks)
        directions = self._directions(evidence) if rounds < _CHOOSING_ROUNDS else self.directions
        values, penalty = directions.split(evidence.values), self.smoothing * self._bending.matrix
        condensed = evidence._replace(values=directions.condensed(values))
        likelihood = Likelihood(condensed, directions, penalty, self._guess, self._least_noise, self._ranks)
        self.variances, is_settled = likelihood.climb(self.variances)

        self.subjects = subjects = Subjects.of(evidence.root, values, self.variances)
        if reweighted is not evidence:
            subjects = Subjects.of(reweighted.root, directions.split(reweighted.values), self.variances)
        is_smoothed = self._chooses or self._asked > 0
        bending_pull = self._bending.pull(old) if is_smoothed else torch.zeros_like(old.points)
        step = MeanStep.of(directions, subjects, self._bending.matrix, bending_pull, self._ranks)
        if not self._chooses:
            self.smoothing = step.bounded(self._asked / self.slope) if is_smoothed else self._asked
        elif rounds < _CHOOSING_ROUNDS:
            self.smoothing = step.best_smoothing(self.variances.noise)
        shift, self.mean_covariance = step.shift(self.smoothing), step.covariance(self.smoothing)
        effects = directions.join(subjects.effects(directions, self.variances, shift))
        shift = directions.join(shift)

        is_still = is_small(space, old.base, effects - self.effects, self.variances.noise)
        is_settled &= bool(is_small(space, old.base, shift, self.variances.noise))
        self.frames = Frames(space, self._visits.layout, old.moved(shift))
        self.effects = maps.transport(space, old.base, self.frames.base, effects)
        self.directions: Directions = directions.carried(self.frames.base)
        return is_still, is_settled


def _pooled(plan: Plan, chunk: Chunk, times: Tensor, ranks: Ranks) -> SplineFitResult:
    """One fit to all samples."""
    (smoothing, scale), layout = plan.objective, plan.layout
    return fit(
        *(plan.manifold, times, chunk.y, layout.degrees),
        weights=chunk.weights,
        closed=layout.closed,
        continuity=layout.continuity,
        domain=(0, layout.segments),
        smoothing="auto" if smoothing is None else smoothing,
        loss="squared" if scale is None else "huber",
        loss_scale=scale,
        process_group=ranks.group,
        progress=False,
    )


def _summary(
    data: Observations, chunk: Chunk, times: Tensor, layout: Layout, points: Tensor, converged: Tensor, rounds: int
) -> Summary:
    if data.curves == 0:
        return summary_of_nothing(data, layout)
    never, iterations = torch.zeros_like(converged), torch.full_like(converged, rounds, dtype=torch.int64)
    pairs = zip(pose(data, chunk, layout, times, None, Ranks()), leaf_points(data.space, points))
    leaves = [
        Solution(problem, of_leaf(own).contiguous(), converged, iterations, never).measured() for problem, own in pairs
    ]
    return summarise(data, leaves, 1.0, never, None)


@torch.no_grad()
def fit_mixed(
    data: Observations, plan: Plan, ranks: Ranks, progress: bool | None
) -> tuple[SplineFitResult, Population]:
    layout, (smoothing, huber_scale) = plan.layout, plan.objective
    with ranks.failing_together():
        if isinstance(smoothing, Tensor):
            raise ValueError("With random_effects, smoothing is the mean's, so it must be one number or 'auto'.")
        chunk, times, clock = placed(data, layout, plan.clock)
    count, samples, weight = ranks.sum(times.new_tensor([data.curves, len(times), chunk.weights.sum()])).tolist()
    if count < 2:
        raise ValueError("random_effects needs two subjects or more, to see how they differ.")
    if samples == count:
        warn(
            "With one sample of each subject, noise cannot be told from differences between subjects.",
            UnderdeterminedWarning,
        )

    rows, unit = LeafRows(data.space, data.point_shape, data.device), weight / samples
    visits = Visits(rows, layout, data.curves, chunk.index, times, chunk.weights / unit, rows.of(chunk.y), huber_scale)
    pooled = _pooled(plan, chunk, times, ranks)
    start = rows.of(pooled.spline.control_points)
    estimate = _Estimate(visits, start, smoothing and smoothing / unit, int(count), ranks)
    with progress_bar(None, "rounds", progress) as bar:
        for rounds in range(ROUNDS):
            is_still, is_settled = estimate.improve(rounds)
            bar.update()
            if is_settled and ranks.min(is_still.all().long()):
                break

    shared = plan.clock if plan.clock is None or not plan.clock.batch() else Clock()
    population = Population(
        *(plan.manifold, data.point_shape, data.y.dtype, layout, shared, huber_scale, estimate.slope, unit),
        *(estimate.frames.points, estimate.mean_covariance, estimate.directions.axes, estimate.directions.counts),
        estimate.variances,
    )
    points = rows.points(estimate.frames.moved(estimate.effects))
    summary = _summary(data, chunk, times, layout, points, is_still & is_settled, rounds + 1)
    summary = summary._replace(underdetermined=summary.underdetermined | pooled.underdetermined)
    if not summary.converged.all():
        warn(
            f"The mixed model did not converge for {data.listed(~summary.converged)}. See `subjects.converged`. "
            "They may be too far from their mean, or need more segments.",
            ConvergenceWarning,
        )
    counts, weights = population.counts, estimate.subjects.weights
    freedom = samples - ranks.sum((1 - weights).sum((0, 1)) @ counts / counts.sum())
    uncertainty = Conditional(population, estimate.subjects.root, weights, estimate.effects, freedom)
    spline = spline_of(SplineParts(plan.manifold, summary.points, layout, clock))
    used = unit * estimate.slope * float(estimate.smoothing) if smoothing is None else smoothing
    return result_of(data, spline, summary, times.new_full((data.curves,), used), uncertainty), population
