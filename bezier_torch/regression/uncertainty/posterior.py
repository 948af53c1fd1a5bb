"""What a fit's samples say about its uncertainty. It is worked out when it is first asked for."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._solvers.banded import Banded
from ..._support.blocks import blocks, in_blocks
from ..._support.collector import Collector
from ..._support.pickling import State
from ..._support.ranks import Ranks
from ..._support.reporting import UnderdeterminedWarning, warn
from ..._support.smooth import root
from ..._support.tensors import flatten_last, merge_batch, pad, scaled
from ...manifolds.core.checks import projected
from ...manifolds.kernels import maps
from ...splines.basis import Basis
from ...splines.evaluation import spline
from ...splines.spline import BezierSpline
from ..data.axes import PerCurve
from ..data.observations import Chunk, Observations
from ..data.placement import in_order, pose
from ..solver import extremes
from ..terms.bending import reweighted, smoothed
from ..terms.problem import Problem
from . import draws
from .interface import Uncertainty
from .noise import Spread, huber_factors, spread_moments
from .scalar_model import RIDGE, Line

_CHUNK = 1 << 19


class Settings(NamedTuple):
    smoothing: PerCurve
    huber_scale: float | None
    pinned: tuple[int, int]  # so many of the first and of the last control points


class _Linearised(NamedTuple):
    """Some curves."""

    curves: slice
    problem: Problem  # on a line
    line: Line
    bending: Tensor
    ridges: PerCurve
    # Where the points have been read: the control points, the curves' at the samples, and the weighted residuals.
    points: Tensor | None = None
    x: Tensor | None = None
    residuals: Tensor | None = None

    def precision(self, ridge_factor: float = 1.0) -> Banded:
        return self.line.precision(self.bending, ridge_factor * self.ridges)


class _Inverses(NamedTuple):
    dof: PerCurve
    counts: PerCurve  # of the samples
    spans: PerCurve  # from the first to the last of this rank's, in the spline's own time
    windows: Tensor
    held: Tensor  # (curves or 0, ...): the same where free control points are held ten times as hard


class Posterior(Uncertainty, kind="posterior"):
    """Of the fit as a linear one. It refers to the samples, and does not copy them."""

    def __init__(
        self, data: Observations, fitted: BezierSpline, settings: Settings, is_deficient: PerCurve, ranks: Ranks
    ) -> None:
        self._data, self._fitted, self._settings = data.detached(), fitted.detach(), settings
        self._is_deficient, self._ranks, self._probes = is_deficient, ranks, data.probes()
        if ranks.are_many:  # One rank alone must be able to ask.
            _ = self._inverses, self._noise

    def to_state(self) -> State:
        # A process group cannot be copied, so a copy of a distributed fit has only what is known by now.
        cached, known = vars(self), State()
        if "dof" in cached:
            known["dof"] = self.dof
        if "_inverses" in cached:
            known["inverses"] = self._inverses._asdict()
        if "_noise" in cached:
            known["noise"] = {**self._noise[0]._asdict(), "new_sample": self._noise[1]}
        return {
            "samples": self._data.to_state(),
            "spline": self._fitted,
            **self._settings._asdict(),
            "is_deficient": self._is_deficient,
            "probes": self._probes,
            "has_all_samples": self._ranks is not None and not self._ranks.are_many,
            "known": known,
        }

    @classmethod
    def from_state(cls, state: State) -> "Posterior":
        settings = Settings(state["smoothing"], state["huber_scale"], state["pinned"])
        data, known = Observations.from_state(state["samples"]), state["known"]
        posterior = cls(data, state["spline"], settings, state["is_deficient"], Ranks())
        cached = vars(posterior)
        cached.update(_probes=state["probes"], _ranks=Ranks() if state["has_all_samples"] else None)
        if "dof" in known:
            cached["dof"] = known["dof"]
        if "inverses" in known:
            cached["_inverses"] = _Inverses(**known["inverses"])
        if "noise" in known:
            noise = dict(known["noise"])
            new_sample = noise.pop("new_sample")
            cached["_noise"] = Spread(**noise), new_sample
        return posterior

    def _read(self, chunk: Chunk, problem: Problem) -> tuple[Problem, Tensor, Tensor, Tensor]:
        """With the weights and penalties by which least squares would give the same fit."""
        space, batch = self._data.space, self._data.batch
        points = merge_batch(self._fitted.control_points, batch, space.ndim + 1)[chunk.curves]
        points, at = projected(space, points.double()), problem.layout.samples(problem.times, problem.index)
        x = spline(space, points, at, None if problem.is_even else problem.lengths)
        (logs,) = in_blocks(lambda own, y: (maps.log(space, own, projected(space, y)),), x, chunk.y)
        squared, scale = maps.inner(space, x, logs, logs), self._settings.huber_scale
        alignment = torch.ones_like(squared)
        if scale is not None:
            clipped = scaled(1 / root(squared).clamp_min(3 * scale), logs)  # so that outliers do not decide it
            alignment = spread_moments(space, problem, x, clipped, torch.ones_like(problem.total_weights))[0][
                problem.index
            ]
        factors, slope = huber_factors(problem, squared, scale, alignment)
        residuals = scaled(factors * problem.weights.sqrt(), logs)
        return problem.with_penalties(scaled(1 / slope, problem.penalties)), points, x, residuals

    def _linearised(self, *, reads_points: bool) -> Iterator[_Linearised]:
        if self._ranks is None:
            raise ValueError("A copy of a fit with a process_group has lost the other ranks' samples.")
        if not torch.equal(self._probes, self._data.probes()):
            raise ValueError("The samples have been changed in place since the fit. Fit a copy of them.")
        (_, _, layout, clock), bare = self._fitted.parts, self._data.without_points()
        reads_points = reads_points or self._settings.huber_scale is not None
        most = max(8 * _CHUNK // Basis.of(layout, bare.device).windows.numel() // (layout.degree + 1), 1)
        for given in (self._data if reads_points else bare).chunks(_CHUNK, self._ranks, most):
            own = clock.of(bare.batch, given.curves)
            chunk, times = in_order(bare, given, own, layout)
            nowhere = chunk._replace(y=times.new_zeros((len(times), 1)))
            (problem,) = pose(bare, nowhere, layout, times, own.lengths(), self._ranks)
            problem = smoothed(problem, self._settings.smoothing[chunk.curves] / chunk.units)[0]
            if (lifts := extremes.lifts(problem)) is not None:
                problem = reweighted(problem, *lifts)
            problem, *found = self._read(chunk, problem) if reads_points else (problem,)
            line, ridges = Line.of(problem, self._settings.pinned), RIDGE * self._is_deficient[chunk.curves].double()
            yield _Linearised(chunk.curves, problem, line, line.bending(problem), ridges, *found)

    @functools.cached_property
    def _inverses(self) -> _Inverses:
        collector, has_free_points = Collector(self._data.curves), bool(self._is_deficient.any())
        for part in self._linearised(reads_points=False):
            windows = part.precision().inverse_blocks()
            held = part.precision(10).inverse_blocks() if has_free_points else windows[:, :0]
            times, bounds = torch.nn.functional.pad(part.problem.times, (0, 1)), part.problem.bounds
            spans = times[bounds[1:] - 1] - times[bounds[:-1]]
            collector.add(part.curves, (part.line.dof(windows), part.line.counts, spans, windows, held))
        return _Inverses(*collector.joined() or [self._settings.smoothing] * 5)

    @functools.cached_property
    def dof(self) -> PerCurve:
        smoothing, _, pinned = self._settings
        if smoothing.any() or self._is_deficient.any():
            return self._inverses.dof
        return torch.full_like(smoothing, self._fitted.parts.layout.count - sum(pinned))

    @property
    def freedom(self) -> PerCurve:
        """How many samples' worth is left to see the noise."""
        return self._inverses.counts - self.dof

    def _variance(self, part: _Linearised) -> tuple[PerCurve, PerCurve]:
        """The mean squared length of the noise at the weight 1, and how many samples' worth of it is left to see."""
        assert part.x is not None and part.residuals is not None
        squared = maps.inner(self._data.space, part.x, part.residuals, part.residuals)
        freedom = part.line.counts - self.dof[part.curves]
        return part.problem.sum(squared) / freedom, freedom

    @functools.cached_property
    def _noise(self) -> tuple[Spread, PerCurve]:
        """At the weight 1, and how many times that a new sample's is."""
        collector = Collector(self._data.curves)
        for part in self._linearised(reads_points=True):
            assert part.x is not None and part.residuals is not None
            (total, freedom), problem = self._variance(part), part.problem
            units = scaled(total.rsqrt().nan_to_num(0, 0)[problem.index], part.residuals)
            moments = spread_moments(self._data.space, problem, part.x, units, freedom / part.line.counts)
            # A sample with next to no weight is masked, and no likeness of a new one.
            typical = (problem.sum(problem.weights.log()) / part.line.counts).exp()
            is_usual = (problem.weights > typical[problem.index] / 100).double()
            collector.add(
                part.curves, (total, *moments, freedom, problem.sum(is_usual / problem.weights) / problem.sum(is_usual))
            )
        *spread, usual = collector.joined()
        return Spread(*spread), usual

    def leverages(self, times: Tensor, index: Tensor) -> Tensor:
        """The variance of the fitted points, in units of the noise at each curve's largest weight."""
        (_, _, layout, clock), (*_, windows, held) = self._fitted.parts, self._inverses
        basis = Basis.of(layout, times.device, self._settings.pinned)
        polygons = basis.polygons(clock.merged(self._data.batch).lengths())

        def of_block(own: Tensor, curves: Tensor) -> tuple[Tensor]:
            values, places = basis.at(polygons, own, curves), (curves, basis.window_of(own))
            products = values.unsqueeze(2) * values.unsqueeze(1)
            found = (windows[places] * products).sum((1, 2))
            if held.numel():
                found = found.masked_fill(found > 2 * (held[places] * products).sum((1, 2)).abs(), math.inf)
            return (found.clamp_min(0),)

        return in_blocks(of_block, times, index, cost=windows[0, 0].numel())[0]

    def is_extrapolated(self) -> PerCurve:
        """Whether for most of its time a curve only goes on as its smoothing has it."""
        return (self._settings.smoothing > 0) & (2 * self._inverses.spans < self._fitted.parts.layout.segments)

    def mean_leverages(self) -> PerCurve:
        """Over time."""
        curves, segments = self._data.curves, self._fitted.parts.layout.segments
        if curves == 0:
            return self._settings.smoothing
        times = (torch.arange(4 * segments, dtype=torch.float64, device=self._data.device) + 0.5) / 4
        index = torch.arange(curves, device=times.device).repeat_interleave(len(times))
        return self.leverages(times.repeat(curves), index).view(curves, -1).mean(1)

    def squared_radii(self, times: Tensor, index: Tensor, level: float, is_prediction: bool) -> Tensor:
        (spread, usual), leverages = self._noise, self.leverages(times, index)
        shares = leverages + usual[index] if is_prediction else leverages
        squared = spread.squared_radius(level)[index] * shares
        return squared.masked_fill(shares.isinf(), math.inf).masked_fill(shares == 0, 0)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        space, layout, is_unknown = self._data.space, self._fitted.parts.layout, self._is_deficient.clone()
        shape = (count, self._data.curves, layout.count, *self._data.point_shape)
        found = self._fitted.control_points.new_empty(shape)
        for part in self._linearised(reads_points=True):
            assert part.points is not None and part.x is not None and part.residuals is not None
            (total, freedom), precision, points = self._variance(part), part.precision(), part.points
            is_unknown[part.curves] |= freedom <= 0.01
            axes = draws.noise_axes(space, part.problem, points, part.x, part.residuals)
            sizes = maps.inner(space, points[:, :1], axes, axes).sum(1)
            axes = scaled(torch.where((freedom > 0.01) & (sizes > 0), total / sizes, 0).sqrt(), axes)
            frames = flatten_last(draws.along_polygon(space, points, axes, layout.closed), space.ndim)
            for block in blocks(found[:, part.curves]):
                target = found[block, part.curves]
                white = draws.normal((*frames.shape[:2], len(target) * frames.shape[2]), generator, frames.device)
                shares = precision.solve(white, by_root=True)
                shares = shares - precision.solve(pad(part.line.ridges(part.ridges), 1) * shares)  # of free points
                shares = shares[:, part.line.basis.rows] * part.line.basis.points.sum(1, keepdim=True)
                moves = (
                    (shares.unflatten(2, (len(target), frames.shape[2])) @ frames).movedim(2, 0).reshape(target.shape)
                )
                target.copy_(maps.retract(space, points, moves)[0])
        if is_unknown.any():
            warn(
                f"The data do not tell how uncertain {self._data.listed(is_unknown)} is in all respects. In those the "
                "draws stay at the fit, so they vary too little. See `radius`, and consider `smoothing`.",
                UnderdeterminedWarning,
            )
        return found
