"""Spline regression."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor

from .._support.ranks import Ranks
from .._support.reporting import (
    ConvergenceWarning,
    UnderdeterminedWarning,
    progress_bar,
    some_of,
    warn,
    warn_of_no_effect,
)
from .._support.tensors import ArrayLike, broadcast_batches, flatten_last, scaled
from ..manifolds.foreign import as_space
from ..manifolds.leaves import from_leaves, leaves, to_leaves
from ..splines.clock import Clock
from ..splines.layout import Degrees, Layout, layout_of
from ..splines.spline import BezierSpline
from . import implicit
from .descent import Descent
from .mean import first_samples, solve_mean
from .observations import Chunk, Observations
from .penalties import smoothed
from .problem import Problem
from .restart import solve_best
from .result import SplineFitResult
from .strays import first_stray, warn_of_stray

_CHUNK = 3 << 17  # coordinates fitted at a time: enough to hide Python's overhead, few enough to stay in cache


class _Fitted(NamedTuple):
    points: Tensor
    sse: Tensor
    r2: Tensor
    converged: Tensor
    iterations: Tensor
    underdetermined: Tensor
    weight: Tensor
    is_too_long: Tensor
    is_too_stiff: Tensor


def time_ranges(chunk: Chunk, ranks: Ranks) -> tuple[Tensor, Tensor]:
    """The first and the last time of each curve."""
    limits = torch.finfo(chunk.t.dtype) if chunk.t.is_floating_point() else torch.iinfo(chunk.t.dtype)
    start = chunk.t.new_full((chunk.size,), limits.max).scatter_reduce(0, chunk.index, chunk.t, "amin")
    end = chunk.t.new_full((chunk.size,), limits.min).scatter_reduce(0, chunk.index, chunk.t, "amax")
    return ranks.min(start), ranks.max(end)


def given_clock(data: Observations, layout: Layout, domain: Any, knots: Any) -> Clock | None:
    if domain is not None and knots is not None:
        raise ValueError("Give domain or knots, not both.")
    if domain is None and knots is None:
        if layout.closed:
            raise ValueError("closed=True needs domain=(start, end) or knots, which set the period.")
        return None
    make, given = (Clock.of_domain, domain) if knots is None else (Clock.of_knots, knots)
    clock = make(given, layout.segments, data.device).map(lambda tensor, _: tensor.detach())
    if broadcast_batches("the knots and the curves", clock.batch(), data.batch) != data.batch:
        raise ValueError(f"The knots or domain have the batch shape {clock.batch()}, but the data have {data.batch}.")
    if data.is_dated and not clock.is_dated:
        raise TypeError("t is datetime64, so the knots or the domain must be too.")
    return clock


@dataclass(frozen=True)
class _Task:
    data: Observations
    layout: Layout
    smoothing: float
    huber_scale: float | None
    ranks: Ranks
    strays: list[str] = field(default_factory=list)

    def problems(self, chunk: Chunk, clock: Clock) -> tuple[list[Problem], Tensor, list[Tensor]]:
        """One for each leaf, with the samples in order of time; and the weights and data with their gradients."""
        layout, order, (_, index, t, y, weights, _) = self.layout, None, chunk
        times = clock.locate(t, self.data.is_dated, index, layout.segments, layout.closed)[0]
        if ((times[1:] < times[:-1]) & (index[1:] == index[:-1])).any():
            order = times.argsort(stable=True)
            order = order[index[order].argsort(stable=True)]
            times, y, weights = times[order], y[order], weights[order]
        lengths = clock.lengths()
        lengths = times.new_ones((chunk.size, layout.segments)) if lengths is None else lengths / lengths.mean(1, True)
        penalties = times.new_zeros((chunk.size, layout.segments, 4))
        ys = [jet[0] for jet in to_leaves(self.data.space, y)]
        problems = [
            Problem(leaf, layout, index, times, weights.detach(), own.detach(), lengths, penalties, self.ranks)
            for (leaf, _), own in zip(leaves(self.data.space, self.data.point_shape), ys)
        ]
        if not layout.closed and (stray := first_stray(times, problems[0].bounds)) is not None:
            self.strays.append(chunk.name_of_time(stray if order is None else int(order[stray])))
        return problems, weights, ys

    def fit(self, chunk: Chunk, clock: Clock) -> _Fitted:
        space, dtype, units = self.data.space, self.data.y.dtype, chunk.y.new_ones(chunk.size)
        if self.data.weights is not None or self.ranks.are_many:
            chunk, units = chunk.normalized(self.ranks)
        parts, (problems, weights, ys) = leaves(space, self.data.point_shape), self.problems(chunk, clock)
        is_too_stiff = torch.zeros(chunk.size, dtype=torch.bool, device=weights.device)
        if self.smoothing > 0:
            stiff, is_too_stiff = smoothed(problems[0], self.smoothing / units)
            problems = [problem.with_penalties(stiff.penalties) for problem in problems]
        first, tolerance = problems[0], 1e-11 if dtype == torch.float64 else 1e-8
        with torch.no_grad():
            results = solve_best(parts, problems, tolerance, self.huber_scale)
            is_too_long = torch.stack([_has_long_leg(*pair) for pair in zip(problems, results)]).any(0)
        points = [result.points for result in results]
        if is_tracked := weights.requires_grad or ys[0].requires_grad:
            points = implicit.attach(parts, problems, results, self.huber_scale, weights, ys)

        sse, variance, size = first.lengths.new_zeros((3, first.curves))
        for part, problem, y, own, result in zip(parts, problems, ys, points, results):
            misfit, spread, typical = result.misfit, result.spread, result.points[:, :, 0]
            if misfit is None or is_tracked:
                misfit = problem.sum(scaled(weights, replace(problem, y=y).distances(problem.expand(own))))
            if spread is None or is_tracked or spread.isnan().any():
                with torch.no_grad():
                    typical = solve_mean(problem, 1e-7)[0]
                spread = problem.sum(scaled(weights, part.space._dist2(typical[problem.index], y)))
            sse, variance = sse + part.weigh(misfit), variance + part.weigh(spread)
            size = size + part.weigh(flatten_last(typical, part.space.ndim).square().sum(-1))
        is_constant = variance <= 1e-28 * first.total_weights * size
        r2 = torch.where(is_constant, 1, 1 - sse / variance.where(~is_constant, 1))

        jets = [(_aligned(problem, own).transpose(1, 2),) for problem, own in zip(problems, points)]
        return _Fitted(
            from_leaves(space, jets, self.data.point_shape)[0].to(dtype),
            (sse * units).to(dtype),
            r2.to(dtype),
            torch.stack([result.converged for result in results]).all(0) & ~is_too_long & ~is_too_stiff,
            torch.stack([result.iterations for result in results]).amax(0),
            torch.stack([result.is_deficient for result in results]).any(0),
            first.total_weights * units,
            is_too_long,
            is_too_stiff,
        )


def _has_long_leg(problem: Problem, result: Descent) -> Tensor:
    if result.longest_leg is None:
        return torch.zeros_like(result.converged)
    return (result.longest_leg >= 0.999 * problem.space._injectivity_radius).any(1)


def _aligned(problem: Problem, points: Tensor) -> Tensor:
    """Fixes the arrays that stand for the control points: each matches the one before, and the first the data."""
    if not problem.space._has_gauge:
        return points
    chained = torch.cat([first_samples(problem, problem.y).unsqueeze(2), points], 2)
    return problem.space._chain(chained.flatten(0, 1)).reshape(chained.shape)[:, :, 1:]


def _report(data: Observations, fitted: _Fitted) -> None:
    def listed(flags: Tensor) -> str:
        curves = flags.nonzero().squeeze(1)
        names = some_of([data.curve_name(curve) for curve in curves[:5].tolist()], len(curves))
        return f"{len(curves)} of {len(flags)} curves ({names})" if data.batch else names

    if fitted.underdetermined.any():
        warn(
            f"The data leave control points free in {listed(fitted.underdetermined)}, so the smoothest of the best "
            "fits was taken. See `underdetermined`, and consider `smoothing` or fewer segments.",
            UnderdeterminedWarning,
        )
    if not fitted.converged.all():
        advice = "Consider `smoothing`, or other degrees."
        if fitted.is_too_long.any():
            advice = "A leg of the polygon goes half way round the manifold: use more segments, or `smoothing`."
        if fitted.is_too_stiff.any():
            advice = "So much `smoothing` is beyond float64 with so many segments, and fewer give the same curve."
        warn(f"The fit did not converge for {listed(~fitted.converged)}. See `converged`. {advice}", ConvergenceWarning)


def _huber_scale(loss: str, loss_scale: float | None) -> float | None:
    if loss not in ("squared", "huber"):
        raise ValueError(f"loss must be 'squared' or 'huber', not {loss!r}.")
    if loss_scale is not None and not 0 < loss_scale < math.inf:
        raise ValueError(f"loss_scale must be a positive distance, not {loss_scale}.")
    if loss == "squared" and loss_scale is not None:
        warn_of_no_effect("loss_scale", "only loss='huber' has a scale")
    return None if loss == "squared" else float(loss_scale or 1.0)


class _Collector:
    """Joins the chunks' rows. Without gradients they go straight to their place, which halves the peak memory."""

    def __init__(self, curves: int) -> None:
        self._curves = curves
        self._columns: dict[int, Any] = {}

    def add(self, curves: slice, values: tuple[Tensor | None, ...]) -> None:
        for place, value in enumerate(values):
            if value is None:
                self._columns[place] = None
            elif value.requires_grad or len(value) == self._curves:
                self._columns.setdefault(place, []).append(value)
            else:
                if place not in self._columns:
                    self._columns[place] = value.new_empty((self._curves, *value.shape[1:]))
                self._columns[place][curves] = value

    def joined(self) -> list[Any]:
        return [torch.cat(column) if isinstance(column, list) else column for column in self._columns.values()]


def _nothing_fitted(data: Observations, layout: Layout) -> _Fitted:
    link = data.y.flatten()[:0].sum()  # keeps backward working
    points, values = link.expand(0, layout.count, *data.point_shape), link.expand(0)
    flags = torch.zeros(0, dtype=torch.bool, device=data.device)
    return _Fitted(points, values, values, flags, flags.long(), flags, flags.double(), flags, flags)


@torch.compiler.disable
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
    smoothing: float = 0.0,
    loss: str = "squared",
    loss_scale: float | None = None,
    process_group: Any = None,
    progress: bool | None = None,
) -> SplineFitResult:
    """Fits one spline to each trajectory, by least squares in the manifold's distance.

    The result is differentiable in `y` and `weights`. A curve that is underdetermined or does not converge is
    flagged in the result, with a warning, and leaves the others as they are.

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
        loss: `"squared"`, or `"huber"`, which grows only linearly beyond `loss_scale`.
        loss_scale: A distance, by default 1.
        process_group: If given, each rank holds its own samples of the same curves, and all get the same result.
        progress: Whether to show a progress bar. By default one appears on a terminal if the fit takes long.

    >>> t = torch.linspace(0, 1, 20)
    >>> y = torch.stack([t.cos(), t.sin(), 0 * t], -1)
    >>> bt.fit(bt.Sphere(), t, y, degrees=1).spline(0.5)[:2]
    tensor([0.8776, 0.4794])
    """
    ranks = Ranks(process_group)
    with ranks.failing_together():
        if not 0 <= smoothing < math.inf:
            raise ValueError(f"smoothing must be finite and not negative, not {smoothing}.")
        if ranks.are_many and groups is not None:
            raise ValueError("With process_group the ranks share their curves. For groups, fit on each rank alone.")
        layout, data = layout_of(degrees, closed, continuity), Observations(as_space(manifold), t, y, weights, groups)
        if smoothing > 0 and layout.degree < 2:
            warn_of_no_effect("smoothing", "segments of a degree below 2 have no acceleration")
            smoothing = 0.0
        task = _Task(data, layout, float(smoothing), _huber_scale(loss, loss_scale), ranks)
        clock = given_clock(data, layout, domain, knots)
        ranks.check_constant(*data.differentiable)
    ranks.check_same(
        manifold=manifold,
        shapes=(data.batch, data.point_shape),
        dtypes=(data.t.dtype, data.y.dtype),
        options=(layout.degrees, closed, continuity, smoothing, task.huber_scale),
        knots=clock,
    )

    collector, flat_clock = _Collector(data.curves), None if clock is None else clock.merged(data.batch)
    with progress_bar(data.curves, "curves", progress) as bar:
        for curves in [slice(0, data.curves)] if ranks.are_many else data.spans(_CHUNK):
            with ranks.failing_together():
                chunk = data.chunk(curves)
            data.check_not_empty(chunk, ranks.sum(chunk.index.bincount(minlength=chunk.size)))
            if flat_clock is None:
                own = Clock.spanning(*time_ranges(chunk, ranks), layout.segments, data.is_dated)
            else:
                own = flat_clock.map(lambda tensor, _, curves=curves: tensor[curves])
            collector.add(curves, (*task.fit(chunk, own), *(own[:2] if clock is None else (None, None))))
            bar.update(chunk.size)
    *columns, own_knots, origins = collector.joined() or (*_nothing_fitted(data, layout), None, None)
    fitted = _Fitted(*columns)
    if task.strays:
        warn_of_stray(task.strays[0])
    _report(data, fitted)

    def batched(tensor: Tensor, _: int = 0) -> Tensor:
        return tensor.reshape(data.batch + tensor.shape[1:])

    clock = Clock(own_knots, origins, True, data.is_dated).map(batched) if clock is None else clock
    points, sse, r2, converged, iterations, underdetermined, weight, *_ = map(batched, fitted)
    spline = BezierSpline._of(manifold, points, layout, clock)
    return SplineFitResult(spline, sse, r2, converged, iterations, underdetermined, data.labels, data.index, weight)
