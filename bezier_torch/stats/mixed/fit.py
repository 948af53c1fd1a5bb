"""Fits a mixed-effects model: from the checked samples to the subjects' splines and their population."""

import warnings

import torch
from torch import Tensor

from ..._solvers.status import SolverStatus
from ..._support.ranks import Ranks
from ..._support.reporting import ConvergenceWarning, UnderdeterminedWarning, progress_bar, warn
from ...manifolds.products.leaves import LeafRows, leaf_points
from ...regression.data.axes import of_leaf
from ...regression.data.observations import Chunk, Observations
from ...regression.data.options import Plan
from ...regression.fit import fit
from ...regression.reporting.rounding import as_rounded
from ...regression.reporting.summary import Summary, empty_summary, summarise
from ...regression.reporting.warnings import warn_of_rounding
from ...regression.result import SplineFitResult, result_of
from ...regression.solver.solution import Solution
from ...regression.terms.build import build_problems
from ...splines.clock import Clock
from ...splines.layout import Layout
from ...splines.parts import SplineParts
from ...splines.spline import spline_of
from .conditional import Conditional
from .iteration import Iteration
from .population import Population
from .subject_steps import ROUNDS
from .visits import Visits, placed

# Each step takes several decompositions of the control points' covariance, whose time is cubic in their number.
_ALWAYS_ALLOWED, _MOST_POINTS = 100, 2000


def _check_size(layout: Layout, samples: int) -> None:
    if layout.count > (limit := min(max(samples, _ALWAYS_ALLOWED), _MOST_POINTS)):
        raise ValueError(
            f"These splines have {layout.count} control points, but the limit for a mixed model of {samples} samples "
            f"is {limit}: beyond {_ALWAYS_ALLOWED}, and up to {_MOST_POINTS}, it needs a sample for each. Use fewer "
            "segments."
        )


def _pooled(plan: Plan, chunk: Chunk, times: Tensor, ranks: Ranks) -> SplineFitResult:
    """One fit to all samples."""
    (smoothing, loss), layout = plan.objective, plan.layout
    return fit(
        *(plan.manifold, times, chunk.y, layout.degrees),
        weights=chunk.weights,
        closed=layout.closed,
        continuity=layout.continuity,
        domain=(0, layout.segments),
        smoothing="auto" if smoothing is None else smoothing,
        loss="huber" if loss.is_robust else "squared",
        loss_scale=loss.scale if loss.is_robust else None,
        process_group=ranks.group,
        progress=False,
    )


def _summary(
    data: Observations, chunk: Chunk, times: Tensor, layout: Layout, points: Tensor, converged: Tensor, rounds: int
) -> Summary:
    if data.curves == 0:
        return empty_summary(data, layout)
    never, iterations = torch.zeros_like(converged), torch.full_like(converged, rounds, dtype=torch.int64)
    failure = SolverStatus.ITERATION_LIMIT if rounds == ROUNDS else SolverStatus.NO_PROGRESS
    status = torch.where(converged, SolverStatus.CONVERGED.value, failure.value)
    pairs = zip(build_problems(data, chunk, layout, times, None, Ranks()), leaf_points(data.space, points))
    leaves = [
        Solution(problem, of_leaf(own).contiguous(), status, iterations, never).measured() for problem, own in pairs
    ]
    return summarise(data, leaves, 1.0)


@torch.no_grad()
def fit_mixed(
    data: Observations, plan: Plan, ranks: Ranks, progress: bool | None
) -> tuple[SplineFitResult, Population]:
    layout, (smoothing, loss) = plan.layout, plan.objective
    with ranks.failing_together():
        if isinstance(smoothing, Tensor):
            raise ValueError("With random_effects, smoothing is the mean's, so it must be one number or 'auto'.")
        chunk, times, clock = placed(data, layout, plan.clock)
    count, samples, weight = ranks.sum(times.new_tensor([data.curves, len(times), chunk.weights.sum()])).tolist()
    if count < 2:
        raise ValueError("random_effects needs two subjects or more, to see how they differ.")
    _check_size(layout, int(samples))
    if samples == count:
        warn(
            "With one sample of each subject, noise cannot be told from differences between subjects.",
            UnderdeterminedWarning,
        )

    rows, unit = LeafRows(data.space, data.point_shape, data.device), weight / samples
    visits = Visits(rows, layout, data.curves, chunk.index, times, chunk.weights / unit, rows.of(chunk.y), loss)
    with warnings.catch_warnings():  # The pooled fit is only a starting value, which need not have converged.
        warnings.simplefilter("ignore", ConvergenceWarning)
        pooled = _pooled(plan, chunk, times, ranks)
    start = rows.of(pooled.spline.control_points)
    iteration = Iteration(visits, start, smoothing and smoothing / unit, int(count), ranks)
    with progress_bar(None, "rounds", progress) as bar:
        estimate, converged = iteration.run(bar.update)

    shared = plan.clock if plan.clock is None or not plan.clock.batch() else Clock()
    population = Population(
        *(plan.manifold, data.point_shape, data.y.dtype, layout, shared, loss, estimate.slope, unit),
        *(estimate.frames.points, estimate.mean_covariance, estimate.directions.axes, estimate.directions.counts),
        estimate.variances,
    )
    points = rows.points(estimate.frames.moved(estimate.effects))
    summary = _summary(data, chunk, times, layout, points, converged, iteration.rounds)
    summary = summary._replace(underdetermined=summary.underdetermined | pooled.underdetermined)
    summary = as_rounded(plan.manifold, layout, clock.merged(data.batch), chunk, summary, data.is_dated, Ranks())
    warn_of_rounding(data, summary.is_too_coarse)
    if not summary.converged.all():
        has_too_many_points = bool(pooled.underdetermined) or 2 * layout.count > samples
        advice = (
            f"{samples:.0f} samples say too little of {layout.count} control points: use fewer segments or `smoothing`."
            if has_too_many_points
            else "They may be too far from their mean, or need more segments."
        )
        warn(
            f"The mixed model did not converge for {data.listed(~summary.converged)}. See `subjects.converged`. "
            + advice
            + (" The others are estimated without them." if converged.any() and not converged.all() else ""),
            ConvergenceWarning,
        )
    counts, weights = population.counts, estimate.subjects.weights
    is_used = estimate.subjects.root.flatten(1).any(1)
    freedom = ranks.sum(is_used[chunk.index].sum()) - ranks.sum((1 - weights).sum((0, 1)) @ counts / counts.sum())
    uncertainty = Conditional(population, estimate.subjects.root, weights, estimate.effects, freedom)
    spline = spline_of(SplineParts(plan.manifold, summary.points, layout, clock))
    used = unit * estimate.slope * float(estimate.smoothing) if smoothing is None else smoothing
    return result_of(data, spline, summary, times.new_full((data.curves,), used), uncertainty), population
