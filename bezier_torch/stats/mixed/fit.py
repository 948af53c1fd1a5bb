"""Fits a mixed-effects model to checked samples, and reports the subjects' splines and their population."""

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
from .conditional_modes import MAX_ITERATIONS
from .conditional_variance import ConditionalVariance
from .lindstrom_bates import Estimate, LindstromBates
from .linearisation import LongitudinalData, place_samples
from .population import Population

# Each step takes several decompositions of the control points' covariance, whose time is cubic in their number.
_ALWAYS_ALLOWED = 100
_MOST_POINTS = 2000


def _check_size(layout: Layout, samples: int) -> None:
    if layout.count > (limit := min(max(samples, _ALWAYS_ALLOWED), _MOST_POINTS)):
        raise ValueError(
            f"These splines have {layout.count} control points, but the limit for a mixed model of {samples} samples "
            f"is {limit}: beyond {_ALWAYS_ALLOWED}, and up to {_MOST_POINTS}, it needs a sample for each. Use fewer "
            "segments."
        )


def _pooled_fit(plan: Plan, chunk: Chunk, times: Tensor, ranks: Ranks) -> SplineFitResult:
    """Fits one spline to the samples of all subjects, as the starting value of the mean."""
    smoothing, loss = plan.objective
    layout = plan.layout
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # A starting value need not have converged.
        return fit(
            plan.manifold,
            times,
            chunk.y,
            layout.degrees,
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
    data: Observations, chunk: Chunk, times: Tensor, layout: Layout, points: Tensor, converged: Tensor, iterations: int
) -> Summary:
    """Measures how well the subjects' control points fit their samples, as `fit` would report it."""
    if data.curves == 0:
        return empty_summary(data, layout)
    failure = SolverStatus.ITERATION_LIMIT if iterations == MAX_ITERATIONS else SolverStatus.NO_PROGRESS
    status = torch.where(converged, SolverStatus.CONVERGED.value, failure.value)
    problems = build_problems(data, chunk, layout, times, None, Ranks())
    solutions = [
        Solution(
            problem=problem,
            points=of_leaf(own).contiguous(),
            status=status,
            iterations=torch.full_like(converged, iterations, dtype=torch.int64),
            is_deficient=torch.zeros_like(converged),
        ).measured()
        for problem, own in zip(problems, leaf_points(data.space, points))
    ]
    return summarise(data, solutions, 1.0)


def _warn_of_failure(data: Observations, summary: Summary, converged: Tensor, advice: str) -> None:
    """Warns of the subjects that the summary flags. `converged` says which of them the iteration itself settled."""
    if summary.converged.all():
        return
    if converged.any() and not converged.all():
        advice += " The others are estimated without them."
    warn(
        f"The mixed model did not converge for {data.listed(~summary.converged)}. "
        f"See `subjects.converged` and `subjects.status`. {advice}",
        ConvergenceWarning,
    )


def _advice(layout: Layout, samples: int, is_underdetermined: bool) -> str:
    """Returns what a user should try if the model does not converge."""
    if is_underdetermined or 2 * layout.count > samples:
        return f"{samples} samples say too little of {layout.count} control points: use fewer segments or `smoothing`."
    return "They may be too far from their mean, or need more segments."


def _conditional_variance(
    population: Population, estimate: Estimate, index: Tensor, ranks: Ranks
) -> ConditionalVariance:
    """Returns the uncertainty of the subjects' splines. `index` gives each sample's subject."""
    design, weights = estimate.decorrelated.design, estimate.decorrelated.weights
    dimensions = population.dimensions
    is_used = design.flatten(1).any(1)  # The design of an abandoned subject is 0.
    samples = ranks.sum(is_used[index].sum())
    fitted_dof = ranks.sum((1 - weights).sum((0, 1)) @ dimensions / dimensions.sum())
    return ConditionalVariance(population, design, weights, estimate.effects, residual_dof=samples - fitted_dof)


@torch.no_grad()
def fit_mixed(
    data: Observations, plan: Plan, ranks: Ranks, progress: bool | None
) -> tuple[SplineFitResult, Population]:
    """Returns the fits of this rank's subjects at their conditional modes, and the parameters of the population."""
    layout = plan.layout
    smoothing, loss = plan.objective
    with ranks.failing_together():
        if isinstance(smoothing, Tensor):
            raise ValueError("With random_effects, smoothing is the mean's, so it must be one number or 'auto'.")
        chunk, times, clock = place_samples(data, layout, plan.clock)
    totals = ranks.sum(times.new_tensor([data.curves, len(times), chunk.weights.sum()]))
    subject_count, sample_count, total_weight = totals.tolist()
    if subject_count < 2:
        raise ValueError("random_effects needs two subjects or more, to see how they differ.")
    _check_size(layout, int(sample_count))
    if sample_count == subject_count:
        warn(
            "With one sample of each subject, noise cannot be told from differences between subjects.",
            UnderdeterminedWarning,
        )

    rows = LeafRows(data.space, data.point_shape, data.device)
    weight_unit = total_weight / sample_count
    samples = LongitudinalData(
        rows=rows,
        layout=layout,
        subjects=data.curves,
        index=chunk.index,
        times=times,
        weights=chunk.weights / weight_unit,
        y=rows.of(chunk.y),
        loss=loss,
    )
    pooled = _pooled_fit(plan, chunk, times, ranks)
    solver = LindstromBates(
        data=samples,
        mean=rows.of(pooled.spline.control_points),
        smoothing=None if smoothing is None else smoothing / weight_unit,
        subjects=int(subject_count),
        ranks=ranks,
    )
    with progress_bar(None, "rounds", progress) as bar:
        estimate, converged = solver.run(bar.update)

    population = Population(
        manifold=plan.manifold,
        point_shape=data.point_shape,
        dtype=data.y.dtype,
        layout=layout,
        clock=plan.clock if plan.clock is None or not plan.clock.batch() else Clock(),
        loss=loss,
        loss_slope=estimate.loss_slope,
        weight_unit=weight_unit,
        mean=estimate.frames.points,
        mean_covariance=estimate.mean_covariance,
        axes=estimate.directions.axes,
        dimensions=estimate.directions.dimensions,
        variances=estimate.variances,
    )
    points = rows.points(estimate.frames.retract(estimate.effects))
    summary = _summary(data, chunk, times, layout, points, converged, solver.iterations)
    summary = summary._replace(underdetermined=summary.underdetermined | pooled.underdetermined)
    summary = as_rounded(plan.manifold, layout, clock.merged(data.batch), chunk, summary, data.is_dated, Ranks())
    warn_of_rounding(data, summary.is_too_coarse)
    _warn_of_failure(data, summary, converged, _advice(layout, int(sample_count), bool(pooled.underdetermined)))

    uncertainty = _conditional_variance(population, estimate, chunk.index, ranks)
    spline = spline_of(SplineParts(plan.manifold, summary.points, layout, clock))
    if smoothing is None:
        smoothing = weight_unit * estimate.loss_slope * float(estimate.smoothing)
    return result_of(data, spline, summary, times.new_full((data.curves,), smoothing), uncertainty), population
