"""The uncertainty of a fit, from its linearisation. It is worked out when it is first asked for."""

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
from ..data.placement import in_order_of_time
from ..data.samples import SampleSet
from ..solver.reductions.weight_rescaling import WeightRescaling
from ..terms.build import build_problems
from ..terms.losses import Loss
from ..terms.problem import Problem
from ..terms.stiffness import with_bending_penalty
from . import draws
from .interface import Uncertainty
from .noise import Spread, linearised_loss, spread_moments
from .scalar_model import RIDGE, ScalarModel

_CHUNK = 1 << 19  # coordinates


class Settings(NamedTuple):
    """The options of a fit on which its uncertainty depends."""

    smoothing: PerCurve
    loss: Loss
    fixed: tuple[int, int]  # how many of the first and of the last control points are fixed


class _Residuals(NamedTuple):
    """The fit of some curves, at their samples."""

    control_points: Tensor
    x: Tensor  # the fitted point at each sample
    vectors: Tensor  # from there to the sample, scaled so that all have the noise of the weight 1


class _Linearised(NamedTuple):
    """The scalar model of some curves."""

    curves: slice
    samples: SampleSet
    model: ScalarModel
    bending: Tensor
    ridges: PerCurve
    residuals: _Residuals | None  # None unless the samples' points have been read

    def precision(self, ridge_factor: float = 1.0) -> Banded:
        return self.model.precision(self.bending, ridge_factor * self.ridges)


class _Inverses(NamedTuple):
    """What follows from the inverse of each curve's precision matrix."""

    dof: PerCurve
    counts: PerCurve  # of the samples
    spans: PerCurve  # the segments from the first to the last of this rank's samples
    windows: Tensor  # the inverse's blocks
    held: Tensor  # the same with ten times the ridge, or nothing if no curve has free control points


class Posterior(Uncertainty, kind="posterior"):
    """Treats a fit as a linear one in frames along its curve. It refers to the samples, and does not copy them."""

    def __init__(
        self, data: Observations, fitted: BezierSpline, settings: Settings, is_deficient: PerCurve, ranks: Ranks
    ) -> None:
        self._data, self._fitted, self._settings = data.detached(), fitted.detach(), settings
        self._is_deficient, self._ranks, self._probes = is_deficient, ranks, data.probes()
        if ranks.are_many:  # One rank must later be able to ask without the others.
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
            "smoothing": self._settings.smoothing,
            "loss_scale": self._settings.loss.scale,
            "fixed": self._settings.fixed,
            "is_deficient": self._is_deficient,
            "probes": self._probes,
            "has_all_samples": self._ranks is not None and not self._ranks.are_many,
            "known": known,
        }

    @classmethod
    def from_state(cls, state: State) -> "Posterior":
        settings = Settings(state["smoothing"], Loss.of_scale(state["loss_scale"]), state["fixed"])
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

    def _residuals(self, chunk: Chunk, problem: Problem) -> tuple[Problem, _Residuals]:
        """Returns the least-squares problem that has the same solution as the fit, and its residuals."""
        space, loss, samples, splines = self._data.space, self._settings.loss, problem.samples, problem.splines
        points = merge_batch(self._fitted.control_points, self._data.batch, space.ndim + 1)[chunk.curves]
        points, at = projected(space, points.double()), problem.layout.samples(samples.times, samples.index)
        x = spline(space, points, at, None if splines.is_even else splines.lengths)
        (logs,) = in_blocks(lambda own, y: (maps.log(space, own, projected(space, y)),), x, chunk.y)
        squared, alignment = maps.inner(space, x, logs, logs), torch.ones_like(samples.total_weights)
        if loss.is_robust:
            clipped = scaled(1 / root(squared).clamp_min(3 * loss.scale), logs)  # Outliers must not decide its shape.
            alignment = spread_moments(space, samples, x, clipped, torch.ones_like(alignment))[0]
        factors, slope = linearised_loss(samples, squared, loss, alignment[samples.index])
        penalties = [term.mapped(functools.partial(scaled, 1 / slope)) for term in problem.penalties]
        return problem.with_penalties(*penalties), _Residuals(points, x, scaled(factors * samples.weights.sqrt(), logs))

    def _linearised(self, *, reads_points: bool) -> Iterator[_Linearised]:
        """Yields the scalar models chunk by chunk. Under least squares they do not depend on the samples' points."""
        if self._ranks is None:
            raise ValueError("A copy of a fit with a process_group has lost the other ranks' samples.")
        if not torch.equal(self._probes, self._data.probes()):
            raise ValueError("The samples have been changed in place since the fit. Fit a copy of them.")
        (_, _, layout, clock), scalars = self._fitted.parts, self._data.without_points()
        reads_points = reads_points or self._settings.loss.is_robust
        most_curves = max(8 * _CHUNK // Basis.of(layout, scalars.device).windows.numel() // (layout.degree + 1), 1)
        for given in (self._data if reads_points else scalars).chunks(_CHUNK, self._ranks, most_curves):
            own = clock.of(scalars.batch, given.curves)
            chunk, times = in_order_of_time(scalars, given, own, layout)
            on_a_line = chunk._replace(y=times.new_zeros((len(times), 1)))
            (problem,) = build_problems(scalars, on_a_line, layout, times, own.lengths(), self._ranks)
            problem = with_bending_penalty(problem, self._settings.smoothing[chunk.curves] / chunk.weight_unit)
            problem, residuals = WeightRescaling().reduce(problem), None
            if reads_points:
                problem, residuals = self._residuals(chunk, problem)
            model, ridges = ScalarModel.of(problem, self._settings.fixed), self._is_deficient[chunk.curves].double()
            yield _Linearised(chunk.curves, problem.samples, model, model.bending(problem), RIDGE * ridges, residuals)

    @functools.cached_property
    def _inverses(self) -> _Inverses:
        collector, has_free_points = Collector(self._data.curves), bool(self._is_deficient.any())
        for part in self._linearised(reads_points=False):
            windows = part.precision().inverse_blocks()
            held = part.precision(10).inverse_blocks() if has_free_points else windows[:, :0]
            times, bounds = torch.nn.functional.pad(part.samples.times, (0, 1)), part.samples.bounds
            spans = times[bounds[1:] - 1] - times[bounds[:-1]]
            collector.add(part.curves, (part.model.dof(windows), part.model.counts, spans, windows, held))
        return _Inverses(*collector.joined() or [self._settings.smoothing] * 5)

    @functools.cached_property
    def dof(self) -> PerCurve:
        smoothing, _, fixed = self._settings
        if smoothing.any() or self._is_deficient.any():
            return self._inverses.dof
        return torch.full_like(smoothing, self._fitted.parts.layout.count - sum(fixed))

    @property
    def freedom(self) -> PerCurve:
        """The residual degrees of freedom, which are the samples less `dof`."""
        return self._inverses.counts - self.dof

    def _variance(self, part: _Linearised) -> tuple[PerCurve, PerCurve]:
        """Returns the mean squared length of the noise at the weight 1, and the residual degrees of freedom."""
        assert part.residuals is not None
        _, x, vectors = part.residuals
        freedom = part.model.counts - self.dof[part.curves]
        return part.samples.sum(maps.inner(self._data.space, x, vectors, vectors)) / freedom, freedom

    @functools.cached_property
    def _noise(self) -> tuple[Spread, PerCurve]:
        """The noise at the weight 1, and the factor on its variance for a new sample."""
        collector = Collector(self._data.curves)
        for part in self._linearised(reads_points=True):
            assert part.residuals is not None
            (total, freedom), samples, counts = self._variance(part), part.samples, part.model.counts
            standardised = scaled(total.rsqrt().nan_to_num(0, 0)[samples.index], part.residuals.vectors)
            moments = spread_moments(self._data.space, samples, part.residuals.x, standardised, freedom / counts)
            # A sample with next to no weight is as good as masked, and a new sample will not be like it.
            typical = (samples.sum(samples.weights.log()) / counts).exp()
            is_usual = (samples.weights > typical[samples.index] / 100).double()
            new_sample = samples.sum(is_usual / samples.weights) / samples.sum(is_usual)
            collector.add(part.curves, (total, *moments, freedom, new_sample))
        *spread, new_sample = collector.joined()
        return Spread(*spread), new_sample

    def leverages(self, times: Tensor, index: Tensor) -> Tensor:
        """Returns the variance of the fitted points, in units of the noise at each curve's largest weight.

        It is infinite where it depends on the ridge, since the data then say nothing.
        """
        (_, _, layout, clock), windows, held = self._fitted.parts, self._inverses.windows, self._inverses.held
        basis = Basis.of(layout, times.device, self._settings.fixed)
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
        """Says whether each curve has samples in less than half of its time, and owes the rest to its smoothing."""
        return (self._settings.smoothing > 0) & (2 * self._inverses.spans < self._fitted.parts.layout.segments)

    def mean_leverages(self) -> PerCurve:
        """Returns each curve's `leverages`, averaged over its time."""
        curves, segments = self._data.curves, self._fitted.parts.layout.segments
        if curves == 0:
            return self._settings.smoothing
        times = (torch.arange(4 * segments, dtype=torch.float64, device=self._data.device) + 0.5) / 4
        index = torch.arange(curves, device=times.device).repeat_interleave(len(times))
        return self.leverages(times.repeat(curves), index).view(curves, -1).mean(1)

    def squared_radii(self, times: Tensor, index: Tensor, level: float, is_prediction: bool) -> Tensor:
        (spread, new_sample), leverages = self._noise, self.leverages(times, index)
        shares = leverages + new_sample[index] if is_prediction else leverages
        squared = spread.squared_radius(level)[index] * shares
        return squared.masked_fill(shares.isinf(), math.inf).masked_fill(shares == 0, 0)

    def _noise_frames(self, part: _Linearised) -> tuple[Tensor, PerCurve]:
        """Returns the noise's axes at all control points `(curves, K + 1, count, coordinates)`, and where they are
        unknown because the fit leaves no residuals.
        """
        assert part.residuals is not None
        space, layout, (points, x, vectors) = self._data.space, self._fitted.parts.layout, part.residuals
        total, freedom = self._variance(part)
        axes = draws.noise_axes(space, layout, part.samples, points, x, vectors)
        sizes = maps.inner(space, points[:, :1], axes, axes).sum(1)
        axes = scaled(torch.where((freedom > 0.01) & (sizes > 0), total / sizes, 0).sqrt(), axes)
        return flatten_last(draws.along_polygon(space, points, axes, layout.closed), space.ndim), freedom <= 0.01

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        is_unknown = self._is_deficient.clone()
        shape = (count, self._data.curves, self._fitted.parts.layout.count, *self._data.point_shape)
        found = self._fitted.control_points.new_empty(shape)
        for part in self._linearised(reads_points=True):
            assert part.residuals is not None
            (frames, is_exact), precision, basis = self._noise_frames(part), part.precision(), part.model.basis
            is_unknown[part.curves] |= is_exact
            for block in blocks(found[:, part.curves]):
                target = found[block, part.curves]
                white = draws.normal((*frames.shape[:2], len(target) * frames.shape[2]), generator, frames.device)
                shares = precision.solve(white, by_root=True)
                # Free control points stay where they are, though the ridge alone would let them go far.
                shares = shares - precision.solve(pad(part.model.ridges(part.ridges), 1) * shares)
                shares = shares[:, basis.rows] * basis.points.sum(1, keepdim=True)
                moves = (shares.unflatten(2, (len(target), frames.shape[2])) @ frames).movedim(2, 0)
                moves = moves.reshape(target.shape)
                target.copy_(maps.retract(self._data.space, part.residuals.control_points, moves)[0])
        if is_unknown.any():
            warn(
                f"The data do not tell how uncertain {self._data.listed(is_unknown)} is in all respects. In those the "
                "draws stay at the fit, so they vary too little. See `radius`, and consider `smoothing`.",
                UnderdeterminedWarning,
            )
        return found
