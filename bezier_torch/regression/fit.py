"""Spline regression: the public call, and the steps that it takes for each chunk of curves.

`fit` checks its arguments (`data/`). Then, for a chunk of curves at a time, it builds a problem for each leaf of the
manifold (`terms/`), minimises those (`solver/`), and sums the solutions up (`reporting/`).
"""

from dataclasses import replace
from typing import Any

import geoopt
import torch

from .._solvers.status import SolverStatus
from .._support.arguments import ArrayLike
from .._support.collector import Collector
from .._support.gradients import refuse_forward_mode
from .._support.ranks import Ranks
from .._support.reporting import progress_bar
from .._support.tracing import with_own_gradients
from ..manifolds.adapters.adapter import warn_if_learnable
from ..manifolds.core.description import description
from ..splines.clock import Clock
from ..splines.layout import Degrees, layout_of
from ..splines.parts import SplineParts
from ..splines.spline import spline_of
from .data.axes import PerCurve
from .data.end_constraints import EndConstraints
from .data.observations import Chunk, Observations
from .data.options import Objective, Plan, Smoothing, checked_objective
from .data.placement import given_clock, in_order_of_time, spanning_clock
from .data.time_outliers import TimeOutliers
from .reporting.rounding import as_rounded
from .reporting.summary import Summary, empty_summary, summarise
from .reporting.warnings import warn_of_faults
from .result import SplineFitResult, result_of
from .solver.implicit import with_gradients
from .solver.minimise import minimise
from .solver.reductions.infinite_smoothing import InfiniteSmoothing
from .solver.reductions.reduction import Chain
from .solver.reductions.weight_rescaling import WeightRescaling
from .solver.steps.normal_matrix import matrix_size
from .terms.build import build_problems
from .terms.problem import Problem
from .terms.stiffness import is_too_stiff, with_bending_penalty
from .uncertainty.posterior import Posterior, Settings
from .uncertainty.smoothing import best_smoothing, check_segments

# A chunk has at most so many numbers in its samples and in its matrices, which is enough to hide Python's overhead.
_CHUNK, _MATRICES = 1 << 21, 1 << 23


def _solve_chunk(
    data: Observations, chunk: Chunk, problems: list[Problem], objective: Objective
) -> tuple[Summary, PerCurve]:
    """Adds the penalty to the leaves' problems and solves them. Returns the summary, and each curve's smoothing."""
    given = objective.smoothing_of(chunk.curves, data.device)
    if given is None:
        given = best_smoothing(problems, data.space.dimension(data.point_shape)) * chunk.weight_unit
    smoothing = given / chunk.weight_unit  # The chunk's weights have been divided by each curve's largest.
    if objective.is_smoothed:
        problems = [with_bending_penalty(problem, smoothing) for problem in problems]

    reductions = [Chain(InfiniteSmoothing(smoothing), WeightRescaling()) for _ in problems]
    reduced = [reduction.reduce(problem) for reduction, problem in zip(reductions, problems)]
    leaves = minimise(reduced, tolerance=1e-11 if data.y.dtype == torch.float64 else 1e-8)
    if any(problem.is_tracked for problem in reduced):
        leaves = with_gradients(leaves)
    leaves = [reduction.restore(leaf) for reduction, leaf in zip(reductions, leaves)]

    summary = summarise(data, leaves, chunk.weight_unit)
    if objective.is_smoothed:
        status = summary.status.masked_fill(is_too_stiff(problems[0], smoothing), SolverStatus.TOO_STIFF.value)
        summary = summary._replace(status=status)
    return summary, given


def _fit_chunk(
    data: Observations,
    chunk: Chunk,
    clock: Clock,
    plan: Plan,
    ends: EndConstraints,
    ranks: Ranks,
    outliers: TimeOutliers,
) -> tuple[Summary, PerCurve]:
    """Fits the curves of one chunk, whose knots are `clock`. Returns the summary, and each curve's smoothing."""
    chunk, times = in_order_of_time(data, chunk, clock, plan.layout)
    outliers.look(chunk, times, plan.layout.segments)
    problems = build_problems(data, chunk, plan.layout, times, clock.lengths(), ranks, plan.objective.loss)
    if (fixed := ends.fixed_points(chunk.curves, clock)) is not None:
        problems = [replace(problem, fixed=own) for problem, own in zip(problems, fixed)]
    for problem in problems:
        refuse_forward_mode("fit", *problem.tensors)
    summary, smoothing = _solve_chunk(data, chunk, problems, plan.objective)
    return as_rounded(plan.manifold, plan.layout, clock, chunk, summary, data.is_dated, ranks), smoothing.detach()


def fit_as_planned(
    data: Observations, plan: Plan, ends: EndConstraints, ranks: Ranks, *, has_knots: bool, progress: bool | None
) -> tuple[SplineFitResult, Posterior]:
    """Fits checked samples a chunk of curves at a time, and returns the result with its uncertainty.

    `has_knots` says whether the user gave the knots themselves, which makes all times between them intended ones.
    """
    manifold, layout, clock, objective = plan
    if objective.smoothing is None and data.curves > 0:
        check_segments(layout.segments, int(ranks.sum(data.most_samples())))
    results, outliers = Collector(data.curves), TimeOutliers(layout.closed, has_knots=has_knots)
    most_curves = _MATRICES // matrix_size(data.space, data.point_shape, layout)
    with progress_bar(data.curves, "curves", progress) as bar:
        for chunk in data.chunks(_CHUNK, ranks, most_curves):
            if clock is None:
                own = spanning_clock(data, chunk, layout.segments, ranks)
            else:
                own = clock.of(data.batch, chunk.curves)
            summary, smoothing = _fit_chunk(data, chunk, own, plan, ends, ranks, outliers)
            chosen_knots = (own.knots, own.origin) if clock is None else (None, None)
            results.add(chunk.curves, (*summary, smoothing, *chosen_knots))
            bar.update(chunk.size)
    if data.curves == 0:
        summary = empty_summary(data, layout)
        results.add(slice(0), (*summary, summary.weight, None, None))
    *columns, smoothing, knots, origin = results.joined()
    summary = Summary(*columns)
    outliers.warn()
    warn_of_faults(data, summary)

    if clock is None:
        clock = Clock(knots, origin, is_even=True, is_dated=data.is_dated)
        clock = clock.map(lambda tensor, _: tensor.reshape(data.batch + tensor.shape[1:]))
    points = summary.points.reshape(data.batch + summary.points.shape[1:])
    spline = spline_of(SplineParts(manifold, points, layout, clock))
    settings = Settings(smoothing, objective.loss, ends.counts)
    posterior = Posterior(data, spline, settings, summary.underdetermined, ranks)
    return result_of(data, spline, summary, smoothing, posterior), posterior


@torch.compiler.disable
@with_own_gradients
def fit(
    manifold: geoopt.Manifold,
    t: Any,
    y: ArrayLike,
    degrees: Degrees,
    *,
    groups: Any = None,
    weights: ArrayLike | None = None,
    closed: bool = False,
    continuity: int = 1,
    domain: Any = None,
    knots: Any = None,
    smoothing: Smoothing = 0.0,
    loss: str = "squared",
    loss_scale: float | None = None,
    start: tuple[ArrayLike, ...] | None = None,
    end: tuple[ArrayLike, ...] | None = None,
    process_group: Any = None,
    progress: bool | None = None,
) -> SplineFitResult:
    """Fits one spline to each trajectory, by least squares in the manifold's distance.

    For each curve it finds the spline c of L segments that minimises

        Σᵢ weights[i] · loss(dist(c(t[i]), y[i])) + smoothing · ∫ |c″(s)|² ds

    Here c″ is the covariant acceleration, and s is the time scaled to run from 0 to L. The loss of a distance d is d²,
    or for Huber's loss d² up to `loss_scale` and `loss_scale · (2d - loss_scale)` beyond it.

    A curve that is underdetermined or does not converge is flagged in the result, with an `UnderdeterminedWarning` or
    a `ConvergenceWarning`, and leaves the others as they are.

    Args:
        manifold: One of ours, or any geoopt manifold with `expmap` and `logmap`.
        t: Times `(..., N)`, or `(T,)` with `groups`: numbers or `datetime64`, in any order and with repeats.
        y: Points `(..., N, *P)`, or `(T, *P)` with `groups`.
        degrees: One degree for a single segment, or one for each segment.
        groups: For ragged data, each sample's label `(T,)`. Curves come in the order of the sorted labels.
        weights: Each sample's weight, shaped like `t`. A sample with the weight 0, or one that NumPy masks in any
            argument, is not read.
        closed: Whether the splines are periodic. That needs `domain` or `knots`, which set the period.
        continuity: How many derivatives agree at the joints: 0, 1 or 2.
        domain: `(start, end)`, over which the knots are spaced evenly. By default it is each curve's range of times.
        knots: The times `(..., L + 1)` at which the segments begin and end, in place of `domain`.
        smoothing: The factor on the penalty, which broadcasts with the curves. `"auto"` chooses each curve's by
            generalised cross-validation.
        loss: `"squared"` or `"huber"`.
        loss_scale: The distance at which Huber's loss turns linear. By default it is 1.
        start: `(x,)` or `(x, velocity)`, which the splines meet exactly at their first knot. They broadcast with the
            curves, and the velocity is per unit of t.
        end: The point, or the point and the velocity, that the splines meet at their last knot.
        process_group: If given, each rank holds its own samples of the same curves, and all get the same result.
        progress: Whether to show a progress bar. By default one appears on a terminal if the fit takes long.

    Returns:
        The splines, and how well each fits. Within one process, the splines, `sse` and `r2` can be differentiated once
            in `t`, `y`, `weights`, `domain`, `knots`, `smoothing`, `start` and `end`.

    Raises:
        ValueError: If shapes disagree, a sample is not finite or is off the manifold, a curve has no sample with a
            positive weight, or an option is out of range or contradicts another.
        TypeError: If `manifold` is no manifold, an array holds no real numbers, or only `t` is given as dates.
        NotImplementedError: If an argument carries a forward-mode derivative.

    >>> t = torch.linspace(0, 1, 20)
    >>> y = torch.stack([t.cos(), t.sin(), 0 * t], -1)
    >>> bt.fit(bt.Sphere(), t, y, degrees=1).spline(0.5)[:2]
    tensor([0.8776, 0.4794])
    """
    ranks = Ranks(process_group)
    with ranks.failing_together():
        if ranks.are_many and groups is not None:
            raise ValueError("With process_group the ranks share their curves. For groups, fit on each rank alone.")
        layout, data = layout_of(degrees, closed, continuity), Observations(manifold, t, y, weights, groups)
        objective = checked_objective(data, layout, smoothing, loss, loss_scale)
        clock = given_clock(data, layout, domain, knots)
        ends = EndConstraints(manifold, data, layout, start, end)
        ranks.check_constant(*data.differentiable, *ends.tensors)
        if ranks.are_many and clock is not None:
            clock = clock.map(lambda tensor, _: tensor.detach())
    if ranks.are_many:
        ranks.check_same(
            manifold=description(manifold),
            shapes=(data.batch, data.point_shape),
            dtypes=(data.t.dtype, data.y.dtype),
            options=(layout.degrees, closed, continuity, objective.smoothing, objective.loss.scale),
            knots=clock,
            ends=list(ends.states.items()),
        )

    warn_if_learnable(manifold)
    with torch.set_grad_enabled(torch.is_grad_enabled() and not ranks.are_many):
        plan = Plan(manifold, layout, clock, objective)
        return fit_as_planned(data, plan, ends, ranks, has_knots=knots is not None, progress=progress)[0]
