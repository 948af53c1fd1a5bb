"""The least-squares problem on one leaf of a manifold."""

import copy
import functools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from ..._ops.least_squares import BENDING, MATRIX_BENDING, STRETCHING
from ..._support.gradients import needs_gradient
from ..._support.ranks import Ranks
from ..._support.tensors import add_rows, gauss_legendre, pad, scaled
from ..._support.tracing import saving_plainly
from ...manifolds.core.geometry import Geometry
from ...manifolds.kernels import maps
from ...manifolds.products.power import PowerGeometry
from ...splines.evaluation import expand, spline, spline_dist2
from ...splines.layout import Layout
from ..data.axes import PerCopy, Points, Polygons, as_curves, as_leaf, as_polygons
from ..data.end_constraints import Pins

_Kept = TypeVar("_Kept")
# Five-point stencils for the second and the first derivative, without their centres.
_OFFSETS = (-2.0, -1.0, 1.0, 2.0)
_STENCILS = ((-1 / 12, 16 / 12, 16 / 12, -1 / 12), (1 / 12, -8 / 12, 8 / 12, -1 / 12))


@functools.lru_cache(maxsize=16)
def _power(space: Geometry) -> Geometry:
    return PowerGeometry(space, 1.0)


@dataclass(frozen=True)
class Problem:
    space: Geometry
    layout: Layout
    index: Tensor  # (T,): each sample's curve, sorted
    times: Tensor  # (T,): the spline's own, sorted within each curve
    weights: Tensor  # (T,)
    y: Points
    lengths: Tensor  # (curves, L): of the segments, adding up to L
    penalties: Tensor  # (curves, L, 4), in each segment's own time: see _ops.least_squares
    ranks: Ranks
    copy_weights: Tensor  # (copies,): on their squared distances
    differenced: bool = False  # see `curve`
    huber_scale: float = math.inf  # for the kernel alone
    pins: Pins | None = None

    @property
    def copies(self) -> int:
        return self.y.shape[1]

    @property
    def is_tracked(self) -> bool:
        return needs_gradient(self.weights, self.times, self.lengths, self.penalties, *self.data)

    @property
    def data(self) -> tuple[Tensor, ...]:
        """The points on which the optimum depends."""
        return (self.y,) if self.pins is None else (self.y, self.pins.points)

    def with_data(self, y: Points, *pinned: Polygons) -> "Problem":
        return replace(self, y=y, pins=self.pins and self.pins.at(*pinned))

    def pinned(self, points: Polygons) -> Polygons:
        return points if self.pins is None else self.pins.put(self.space, points)

    def held(self, vectors: Polygons) -> Polygons:
        return vectors if self.pins is None else self.pins.hold(vectors)

    def kept(self, key: Hashable, make: Callable[[], _Kept]) -> _Kept:
        """What follows from the layout and the times, and would make the host wait for a GPU in each round."""
        made = vars(self).setdefault("_kept", {})
        if key not in made:
            made[key] = make()
        return made[key]

    def weigh(self, values: Tensor) -> Tensor:
        """The weighted sum over the copies, on the last axis."""
        return (values * self.copy_weights).sum(-1)

    @property
    def curves(self) -> int:
        return self.lengths.shape[0]

    @functools.cached_property
    def is_penalised(self) -> bool:
        """A penalty of zero counts if it is to be differentiated."""
        return self.layout.degree > 0 and (
            self.penalties.requires_grad or bool(self.penalties[..., MATRIX_BENDING:].any())
        )

    @functools.cached_property
    def rule(self) -> Tensor:
        return torch.from_numpy(gauss_legendre(self.layout.degree + 2)).to(self.y.device)

    @functools.cached_property
    def keys(self) -> Tensor:
        """curve * L + segment for each sample."""
        return self.index * self.layout.segments + self.times.clamp(0, self.layout.segments - 1).long()

    @functools.cached_property
    def bounds(self) -> Tensor:
        """The first sample of each curve, and the number of samples."""
        return torch.searchsorted(self.index, torch.arange(self.curves + 1, device=self.y.device))

    @functools.cached_property
    def schedule(self) -> tuple[Tensor, Tensor]:
        """For the kernel: the first sample of each segment, and the curves from the longest to the shortest."""
        every_segment = torch.arange(self.curves * self.layout.segments + 1, device=self.y.device)
        return torch.searchsorted(self.keys, every_segment), self.bounds.diff().argsort(descending=True, stable=True)

    @functools.cached_property
    def is_even(self) -> bool:
        return bool((self.lengths == 1).all())

    @property
    def _needs_lengths(self) -> bool:
        return not self.is_even or needs_gradient(self.lengths)

    def elapsed(self, times: Tensor, index: Tensor) -> Tensor:
        """The spline's own times, as true ones in units of the mean segment."""
        if self.is_even:
            return times
        segment = times.clamp(0, self.layout.segments - 1).long()
        return self.lengths.cumsum(1)[index, segment] + (times - segment - 1) * self.lengths[index, segment]

    def with_penalties(self, penalties: Tensor) -> "Problem":
        """It keeps what has been computed of the samples."""
        other = copy.copy(self)
        vars(other).update(penalties=penalties)
        for name in ("is_penalised", "noise_weight"):
            vars(other).pop(name, None)
        return other

    def with_objective_of(self, other: "Problem") -> "Problem":
        """With the times, weights and penalties of another leaf."""
        return replace(other, space=self.space, y=self.y, copy_weights=self.copy_weights, pins=self.pins)

    @functools.cached_property
    def total_weights(self) -> Tensor:
        return self.sum(self.weights.detach())

    @functools.cached_property
    def needs_stretching(self) -> Tensor:
        """Without bending a C¹ spline is a geodesic, which two distinct times determine."""
        if self.layout.has_joints and self.layout.continuity == 0:
            return torch.ones_like(self.lengths[:, 0], dtype=torch.bool)
        both, empty = torch.stack([self.times, -self.times], 1), self.times.new_full((self.curves, 2), -torch.inf)
        extremes = empty.scatter_reduce(0, self.index.unsqueeze(1).expand_as(both), both, "amax")
        return self.ranks.max(extremes).sum(1) < 1e-6

    def select(self, curves: Tensor) -> "Problem":
        """The curves of a mask."""
        if curves.all():
            return self
        rows = curves[self.index].nonzero().squeeze(1)
        samples = {name: getattr(self, name)[rows] for name in ("times", "weights", "y")}
        index = (curves.cumsum(0) - 1)[self.index[rows]]
        samples["pins"] = self.pins and self.pins.at(self.pins.points[curves])
        return replace(self, index=index, lengths=self.lengths[curves], penalties=self.penalties[curves], **samples)

    def separate(self, copies: PerCopy) -> "Problem":
        """Each copy of a mask as a curve of its own."""
        curves, own = copies.nonzero().unbind(1)
        counts = self.bounds.diff()[curves]
        index = torch.repeat_interleave(counts)
        rows = torch.arange(len(index), device=index.device) + (self.bounds[curves] + counts - counts.cumsum(0))[index]
        samples = index, self.times[rows], self.weights[rows], self.y[rows, own[index], None]
        segments = self.lengths[curves], self.penalties[curves]
        pins = self.pins and self.pins.at(self.pins.points[curves, own, None])
        return Problem(self.space, self.layout, *samples, *segments, self.ranks, self.lengths.new_ones(1), pins=pins)

    @property
    def places(self) -> Tensor:
        """Of each sample among its curve's."""
        return torch.arange(len(self.index), device=self.index.device) - self.bounds[self.index]

    def padded(self, values: Tensor, count: int) -> Tensor:
        """(samples, ...) to (curves, count, ...), with zeros where a curve has fewer."""
        if len(values) == self.curves * count:
            return values.unflatten(0, (self.curves, count))
        return values.new_zeros((self.curves, count, *values.shape[1:])).index_put_((self.index, self.places), values)

    @functools.cached_property
    def most_samples(self) -> int | None:
        """Of one curve. None if some are on other ranks, or if padding all curves to that would be wasteful."""
        most = int(self.bounds.diff().max())
        return None if self.ranks.are_many or most * self.curves > 8 * len(self.index) else most

    def local_sum(self, values: Tensor) -> Tensor:
        return add_rows(values.new_zeros((self.curves, *values.shape[1:])), self.index, values)

    def sum(self, values: Tensor) -> Tensor:
        """Over each curve's samples, on all ranks."""
        return self.ranks.sum(self.local_sum(values))

    def largest(self, values: Tensor) -> Tensor:
        """Of each curve's values, which must not be negative, on all ranks."""
        index = pad(self.index, values.ndim - 1).expand_as(values)
        empty = values.new_zeros((self.curves, *values.shape[1:]))
        return self.ranks.max(empty.scatter_reduce(0, index, values, "amax"))

    def copy_lengths(self, copies: int) -> Tensor:
        return self.lengths if copies == 1 else self.lengths.repeat_interleave(copies, 0)

    def expand(self, points: Polygons) -> Polygons:
        """With the dependent control points."""
        lengths = self.copy_lengths(points.shape[1]) if self._needs_lengths else None
        return as_polygons(expand(self.space, self.layout, as_curves(points), lengths), points.shape[1])

    def longest_legs(self, points: Polygons) -> PerCopy:
        lengths = self.copy_lengths(points.shape[1])
        return self.layout.longest_leg(self.space, as_curves(self.expand(points)), lengths).view(points.shape[:2])

    def at(self, points: Polygons, times: Tensor, index: Tensor) -> Points:
        samples, lengths = self.layout.samples(times, index), self.lengths if self._needs_lengths else None
        if points.shape[1] == 1:
            return spline(self.space, points.squeeze(1), samples, lengths, differenced=self.differenced).unsqueeze(1)
        return spline(_power(self.space), as_leaf(points), samples, lengths, differenced=self.differenced)

    def distances(self, points: Polygons) -> Tensor:
        """Squared, (samples, copies)."""
        if self.differenced:
            return self.space.dist2(self.at(points, self.times, self.index), self.y)
        if self.copies > 1 or self._needs_lengths:
            return maps.dist2(self.space, self.at(points, self.times, self.index), self.y)
        samples = self.layout.samples(self.times, self.index)
        return spline_dist2(self.space, points.squeeze(1), samples, self.y.squeeze(1)).unsqueeze(1)

    @functools.cached_property
    def nodes(self) -> tuple[Tensor, Tensor]:
        """The times and curves of the quadrature nodes of all segments."""
        times = (torch.arange(self.layout.segments, device=self.y.device).unsqueeze(1) + self.rule[0]).flatten()
        return times.repeat(self.curves), torch.arange(self.curves, device=times.device).repeat_interleave(len(times))

    def node_weights(self, first_column: int) -> list[Tensor]:
        """For acceleration and for velocity, the weight of each node, from two columns of the penalties."""
        columns = (first_column + BENDING, first_column + STRETCHING)
        return [(self.penalties[..., column, None] * self.rule[1]).flatten() for column in columns]

    @property
    def spacing(self) -> float:
        return min(1 / 64, float(gauss_legendre(self.layout.degree + 2)[0, 0]) / 2)

    def motion(self, points: Polygons, times: Tensor, index: Tensor) -> tuple[Points, Points, Points]:
        """Points, covariant accelerations and velocities: differences in normal coordinates need no more of the
        manifold than the data term does."""
        shifted = times.unsqueeze(1) + self.spacing * times.new_tensor((0, *_OFFSETS))
        values = self.at(points, shifted.flatten(), index.repeat_interleave(5)).unflatten(0, (-1, 5))
        x, logs = values[:, 0], maps.local(self.space, values[:, :1], values[:, 1:]).unbind(1)
        second, first = (sum(map(torch.mul, logs[1:], each[1:]), logs[0] * each[0]) for each in _STENCILS)
        return x, second / self.spacing**2, first / self.spacing

    def energy(self, points: Polygons) -> PerCopy:
        """The penalties' share of the objective."""
        if not self.is_penalised:
            return points.new_zeros(points.shape[:2])
        x, *rates = self.motion(points, *self.nodes)
        bending, stretching = (
            scaled(w, self.space.inner(x, rate, rate)) for w, rate in zip(self.node_weights(0), rates)
        )
        return (bending + stretching).unflatten(0, (self.curves, -1)).sum(1)

    def evaluate(self, points: Polygons) -> tuple[PerCopy, Polygons]:
        """The objective, and minus half its Riemannian gradient."""
        with torch.enable_grad(), saving_plainly():
            moving = points.detach().requires_grad_()
            misfit, energy = self.local_sum(scaled(self.weights, self.distances(moving))), self.energy(moving)
            gradient = self.ranks.sum(torch.autograd.grad(misfit.sum(), moving)[0])
            if self.is_penalised:
                gradient = gradient + torch.autograd.grad(energy.sum(), moving)[0]
        return self.ranks.sum(misfit.detach()) + energy.detach(), self.held(
            maps.gradient(self.space, points, gradient) / -2
        )

    @functools.cached_property
    def noise_weight(self) -> Tensor:
        """The total weight of the objective's terms, each by the square of how much it magnifies rounding errors."""
        bending, stretching = self.node_weights(0)
        stencils = (bending / self.spacing**2 + stretching) * (7 / self.spacing**2)
        return (self.total_weights + stencils.reshape(self.curves, -1).sum(1)).unsqueeze(1)
