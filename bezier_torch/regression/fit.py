"""Spline regression."""

from dataclasses import replace
from typing import Any

import geoopt
import torch

from .._support.collector import Collector
from .._support.gradients import refuse_forward_mode
from .._support.ranks import Ranks
from .._support.reporting import progress_bar
from .._support.tensors import ArrayLike
from .._support.tracing import with_own_gradients
from ..manifolds.adapters.adapter import warn_if_learnable
from ..manifolds.core.description import description
from ..splines.clock import Clock
from ..splines.layout import Degrees, layout_of
from ..splines.parts import SplineParts
from ..splines.spline import spline_of
from .data.axes import PerCurve
from .data.end_constraints import Ends
from .data.observations import Chunk, Observations
from .data.options import Objective, Plan, Smoothing, checked_objective
from .data.placement import given_clock, in_order, own_clock, pose
from .data.time_outliers import Strays
from .initialization.restart import solve_best
from .reporting.rounding import as_rounded
from .reporting.summary import Summary, summarise, summary_of_nothing
from .reporting.warnings import report
from .result import SplineFitResult, result_of
from .solver import extremes, implicit
from .solver.normal_matrix import matrix_size
from .terms.bending import is_rigid, reweighted, smoothed
from .terms.problem import Problem
from .uncertainty.posterior import Posterior, Settings
from .uncertainty.smoothing import best_smoothing, check_segments

# Numbers in the samples, and in the matrices, that are fitted at a time: enough to hide Python's overhead.
_CHUNK, _MATRICES = 1 << 21, 1 << 23


def _solve(data: Observations, chunk: Chunk, posed: list[Problem], objective: Objective) -> tuple[Summary, PerCurve]:
    """And the smoothing."""
    first, is_too_stiff = posed[0], torch.zeros(chunk.size, dtype=torch.bool, device=data.device)
    is_geodesic, given = None, objective.smoothing_of(chunk.curves, data.device)
    if given is None:
        given = best_smoothing(posed, objective.huber_scale, data.space.dimension(data.point_shape)) * chunk.units
    if objective.is_smoothed:
        smoothing = given / chunk.units
        if not first.is_even and first.pins is None and (rigid := is_rigid(first, smoothing)).any():
            first, is_geodesic = extremes.evened(first, rigid), rigid
        first, is_too_stiff = smoothed(first, smoothing)
    if (lifts := extremes.lifts(first)) is not None:
        first = reweighted(first, *lifts)
    problems = [each if first is posed[0] else each.with_objective_of(first) for each in posed]

    leaves = solve_best(problems, 1e-11 if data.y.dtype == torch.float64 else 1e-8, objective.huber_scale)
    if problems[0].is_tracked:
        leaves = implicit.attach(leaves, objective.huber_scale)
    if is_geodesic is not None:
        leaves = [extremes.on_own_knots(leaf, own, is_geodesic) for leaf, own in zip(leaves, posed)]
    return summarise(data, leaves, chunk.units, is_too_stiff, None if lifts is None else lifts[0]), given


def fit_as_planned(
    data: Observations, plan: Plan, ends: Ends, ranks: Ranks, *, has_knots: bool, progress: bool | None
) -> tuple[SplineFitResult, Posterior]:
    """Places in time, solves and summarises, a chunk of curves at a time."""
    manifold, layout, clock, objective = plan
    if objective.smoothing is None and data.curves > 0:
        check_segments(layout.segments, int(ranks.sum(data.most_samples())))
    collector, strays = Collector(data.curves), Strays(layout.closed, has_knots=has_knots)
    most_curves = _MATRICES // matrix_size(data.space, data.point_shape, layout)
    with progress_bar(data.curves, "curves", progress) as bar:
        for chunk in data.chunks(_CHUNK, ranks, most_curves):
            own = (
                own_clock(data, chunk, layout.segments, ranks) if clock is None else clock.of(data.batch, chunk.curves)
            )
            ordered, times = in_order(data, chunk, own, layout)
            strays.look(ordered, times, layout.segments)
            posed = pose(data, ordered, layout, times, own.lengths(), ranks)
            if (pins := ends.pins(chunk.curves, own)) is not None:
                posed = [replace(problem, pins=each) for problem, each in zip(posed, pins)]
            for problem in posed:
                refuse_forward_mode("fit", problem.weights, times, problem.lengths, *problem.data)
            summary, smoothings = _solve(data, ordered, posed, objective)
            summary = as_rounded(manifold, layout, own, ordered, summary, data.is_dated, ranks)
            collector.add(chunk.curves, (*summary, smoothings, *(own[:2] if clock is None else (None, None))))
            bar.update(chunk.size)
    if data.curves == 0:
        nothing = summary_of_nothing(data, layout)
        collector.add(slice(0), (*nothing, nothing.weight, None, None))
    *columns, smoothings, own_knots, origins = collector.joined()
    smoothings = smoothings.detach()

    strays.report()
    report(data, summary := Summary(*columns))
    if clock is None:
        own = Clock(own_knots, origins, True, data.is_dated)
        clock = own.map(lambda tensor, _: tensor.reshape(data.batch + tensor.shape[1:]))
    spline = spline_of(
        SplineParts(manifold, summary.points.reshape(data.batch + summary.points.shape[1:]), layout, clock)
    )
    settings = Settings(smoothings, objective.huber_scale, ends.counts)
    posterior = Posterior(data, spline, settings, summary.underdetermined, ranks)
    return result_of(data, spline, summary, smoothings, posterior), posterior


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

    The result is differentiable in `t`, `y`, `weights`, `domain`, `knots`, `smoothing`, `start` and `end`. A curve that
    is underdetermined or does not converge is flagged in the result, with a warning, and leaves the others as they are.

    Args:
        manifold: One of ours, or any geoopt manifold with `expmap` and `logmap`.
        t: Times `(..., N)`, or `(T,)` with `groups`: numbers or `datetime64`, in any order and with repeats.
        y: Points `(..., N, *P)`, or `(T, *P)` with `groups`.
        degrees: One degree for a single segment, or one for each.
        groups: For ragged data, each sample's label `(T,)`. Curves come in the order of the sorted labels.
        weights: Shaped like `t`. A sample with the weight 0, or one that NumPy masks in any argument, is not read.
        closed: Whether the splines are periodic. That needs `domain` or `knots`, which set the period.
        continuity: How many derivatives agree at the joints: 0, 1 or 2.
        domain: `(start, end)`, over which knots are spaced evenly. By default, each curve's own range of times.
        knots: `(..., L + 1)`, in place of `domain`.
        smoothing: The factor of a penalty on the integral of the squared acceleration, with time scaled to [0, L].
            It broadcasts with the curves. `"auto"` chooses each curve's by generalised cross-validation.
        loss: `"squared"`, or `"huber"`, which grows only linearly beyond `loss_scale`.
        loss_scale: A distance, by default 1.
        start: `(x,)` or `(x, velocity)`, which the splines meet exactly at their first knot. They broadcast with the
            curves, and the velocity is per unit of t.
        end: The same for the last knot.
        process_group: If given, each rank holds its own samples of the same curves, and all get the same result.
        progress: Whether to show a progress bar. By default one appears on a terminal if the fit takes long.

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
        ends = Ends(manifold, data, layout, start, end)
        ranks.check_constant(*data.differentiable, *ends.tensors)
        if ranks.are_many and clock is not None:
            clock = clock.map(lambda tensor, _: tensor.detach())
    if ranks.are_many:
        ranks.check_same(
            manifold=description(manifold),
            shapes=(data.batch, data.point_shape),
            dtypes=(data.t.dtype, data.y.dtype),
            options=(layout.degrees, closed, continuity, *objective),
            knots=clock,
            ends=list(ends.states.items()),
        )

    warn_if_learnable(manifold)
    with torch.set_grad_enabled(torch.is_grad_enabled() and not ranks.are_many):
        plan = Plan(manifold, layout, clock, objective)
        return fit_as_planned(data, plan, ends, ranks, has_knots=knots is not None, progress=progress)[0]
