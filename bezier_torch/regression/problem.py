"""The least-squares problem on one leaf of a manifold.

Unknowns are (curves, copies, K + 1, *P). Each copy is a problem of its own, with the same times and weights.
"""

import functools
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._ops.least_squares import BENDING, MATRIX_BENDING, STRETCHING
from .._support.ranks import Ranks
from .._support.tensors import flatten_last, gauss_legendre, generic, pad, scaled
from ..manifolds.composite import copied
from ..manifolds.space import Space
from ..splines.layout import Layout

# Five-point stencils for the second and the first derivative, without their centres.
_OFFSETS = (-2.0, -1.0, 1.0, 2.0)
_STENCILS = ((-1 / 12, 16 / 12, 16 / 12, -1 / 12), (1 / 12, -8 / 12, 8 / 12, -1 / 12))


@dataclass(frozen=True)
class Problem:
    space: Space
    layout: Layout
    index: Tensor  # (T,): each sample's curve, sorted
    times: Tensor  # (T,): the spline's own, sorted within each curve
    weights: Tensor  # (T,)
    y: Tensor  # (T, copies, *P)
    lengths: Tensor  # (curves, L): of the segments, adding up to L
    penalties: Tensor  # (curves, 4): see _ops.least_squares
    ranks: Ranks

    @property
    def curves(self) -> int:
        return len(self.lengths)

    @functools.cached_property
    def is_penalised(self) -> bool:
        return self.layout.degree > 0 and bool(self.penalties[:, MATRIX_BENDING:].any())

    @functools.cached_property
    def rule(self) -> Tensor:
        return torch.from_numpy(gauss_legendre(self.layout.degree + 2)).to(self.y.device)

    @functools.cached_property
    def keys(self) -> Tensor:
        """curve * L + segment for each sample."""
        return self.index * self.layout.segments + self.times.clamp(0, self.layout.segments - 1).long()

    @functools.cached_property
    def schedule(self) -> tuple[Tensor, Tensor]:
        """For the kernel: the first sample of each segment, and the curves from the longest to the shortest."""
        segments = self.layout.segments
        starts = torch.searchsorted(self.keys, torch.arange(self.curves * segments + 1, device=self.y.device))
        return starts, starts[::segments].diff().argsort(descending=True, stable=True)

    def with_penalties(self, penalties: Tensor) -> "Problem":
        """It keeps what has been computed of the samples."""
        other = replace(self, penalties=penalties)
        kept = ("rule", "keys", "schedule")
        vars(other).update({name: getattr(self, name) for name in kept})
        return other

    @functools.cached_property
    def total_weights(self) -> Tensor:
        return self.sum(self.weights)

    @functools.cached_property
    def needs_stretching(self) -> Tensor:
        """Without bending a C¹ spline is a geodesic, which two distinct times determine."""
        if self.layout.has_joints and self.layout.continuity == 0:
            return torch.ones_like(self.lengths[:, 0], dtype=torch.bool)
        both, empty = torch.stack([self.times, -self.times], 1), torch.full_like(self.penalties[:, :2], -torch.inf)
        extremes = empty.scatter_reduce(0, self.index.unsqueeze(1).expand_as(both), both, "amax")
        return self.ranks.max(extremes).sum(1) < 1e-6

    def select(self, curves: Tensor) -> "Problem":
        """The curves of a mask."""
        if curves.all():
            return self
        rows = curves[self.index].nonzero().squeeze(1)
        samples = {name: getattr(self, name)[rows] for name in ("times", "weights", "y")}
        index = (curves.cumsum(0) - 1)[self.index[rows]]
        return replace(self, index=index, lengths=self.lengths[curves], penalties=self.penalties[curves], **samples)

    def local_sum(self, values: Tensor) -> Tensor:
        # On the CPU index_add takes rows one at a time, which is slow for short ones.
        index = pad(self.index, values.ndim - 1).expand_as(values)
        return values.new_zeros((self.curves, *values.shape[1:])).scatter_add(0, index, values)

    def sum(self, values: Tensor) -> Tensor:
        """Over each curve's samples, on all ranks."""
        return self.ranks.sum(self.local_sum(values))

    def copy_lengths(self, copies: int) -> Tensor:
        return self.lengths if copies == 1 else self.lengths.repeat_interleave(copies, 0)

    def expand(self, points: Tensor) -> Tensor:
        """All control points, (curves, copies, Q, *P)."""
        flat = self.layout.expand(self.space, points.flatten(0, 1), self.copy_lengths(points.shape[1]))
        return flat.unflatten(0, points.shape[:2])

    def at(self, expanded: Tensor, times: Tensor, index: Tensor) -> Tensor:
        """(T, copies, *P)."""
        samples = copied(self.layout.samples(times, index), expanded.shape[1])
        return self.space._curve(expanded.flatten(0, 1), samples).unflatten(0, (len(times), expanded.shape[1]))

    def distances(self, expanded: Tensor) -> Tensor:
        """Squared, (T, copies)."""
        return self.space._dist2(self.at(expanded, self.times, self.index), self.y)

    @functools.cached_property
    def nodes(self) -> tuple[Tensor, Tensor]:
        """The times and curves of the quadrature nodes of all segments."""
        times = (torch.arange(self.layout.segments, device=self.y.device).unsqueeze(1) + self.rule[0]).flatten()
        return times.repeat(self.curves), torch.arange(self.curves, device=times.device).repeat_interleave(len(times))

    def node_weights(self, first_column: int) -> list[Tensor]:
        """For acceleration and for velocity, the weight of each node, from two columns of the penalties."""
        bending = self.penalties[:, first_column + BENDING, None] / self.lengths**3
        stretching = self.penalties[:, first_column + STRETCHING, None] / self.lengths
        return [(each.unsqueeze(2) * self.rule[1]).flatten() for each in (bending, stretching)]

    @property
    def spacing(self) -> float:
        return min(1 / 64, float(gauss_legendre(self.layout.degree + 2)[0, 0]) / 2)

    def motion(self, expanded: Tensor, times: Tensor, index: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Points, covariant accelerations and velocities: differences in normal coordinates need no more of the
        manifold than the data term does."""
        x = self.at(expanded, times, index)
        logs = [self.space._local(x, self.at(expanded, times + step * self.spacing, index)) for step in _OFFSETS]
        second, first = (sum(map(torch.mul, logs[1:], each[1:]), logs[0] * each[0]) for each in _STENCILS)
        return x, second / self.spacing**2, first / self.spacing

    def energy(self, expanded: Tensor) -> Tensor:
        """The penalties' share of the objective, (curves, copies)."""
        if not self.is_penalised:
            return expanded.new_zeros(expanded.shape[:2])
        x, *rates = self.motion(expanded, *self.nodes)
        bending, stretching = (
            scaled(w, self.space._inner(x, rate, rate)) for w, rate in zip(self.node_weights(0), rates)
        )
        return (bending + stretching).unflatten(0, (self.curves, -1)).sum(1)

    def evaluate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The objective (curves, copies), and minus half its Riemannian gradient."""
        with torch.enable_grad():
            moving = points.detach().requires_grad_()
            expanded = self.expand(moving)
            misfit, energy = self.local_sum(scaled(self.weights, self.distances(expanded))), self.energy(expanded)
            gradient = self.ranks.sum(torch.autograd.grad(misfit.sum(), moving, retain_graph=True)[0])
            if self.is_penalised:
                gradient = gradient + torch.autograd.grad(energy.sum(), moving)[0]
        return self.ranks.sum(misfit.detach()) + energy.detach(), self.space._egrad2rgrad(points, gradient) / -2

    def noise_weight(self) -> Tensor:
        """The total weight of the objective's terms, each by the square of how much it magnifies rounding errors."""
        bending, stretching = self.node_weights(0)
        stencils = (bending / self.spacing**2 + stretching) * (7 / self.spacing**2)
        return (self.total_weights + stencils.reshape(self.curves, -1).sum(1)).unsqueeze(1)

    def initial_points(self) -> Tensor:
        """Each control point on the geodesic between the samples around its own time.

        Unlike a fit in one tangent space, this follows data that go round the manifold.
        """
        segments, device = self.layout.segments, self.y.device
        wanted = self.layout.abscissae(self.y).expand(self.curves, -1)
        if len(self.times) == 0:  # a rank without samples
            gaps = self.times.new_full((*wanted.shape, 2), torch.inf)
            ends = self.y.new_zeros((*gaps.shape, *self.y.shape[1:]))
        else:
            curves = torch.arange(self.curves + 1, device=device).unsqueeze(1)
            bounds = torch.searchsorted(self.index, curves)
            first, last = bounds[:-1], bounds[1:] - 1
            keys = self.index * (segments + 2) + self.times.clamp(-0.5, segments + 0.5)
            after = torch.searchsorted(keys, curves[:-1] * (segments + 2) + wanted)
            is_missing = torch.stack([after <= first, after > last], 2)
            rows = torch.where(is_missing, torch.stack([last, first], 2), torch.stack([after - 1, after], 2))
            rows = rows.clamp(0, len(keys) - 1)
            gaps = (self.times[rows] - wanted.unsqueeze(2)) * torch.tensor([-1, 1], device=device)
            gaps = torch.where(is_missing, gaps + (segments if self.layout.closed else torch.inf), gaps)
            gaps, ends = torch.where((first > last).unsqueeze(2), torch.inf, gaps), self.y[rows]
        gaps, ends = self.ranks.at_least_score(gaps, ends)

        before, after = gaps.unbind(2)
        fractions = torch.where(before.isinf(), 1, (before / (before + after)).nan_to_num(0))
        copies, pairs = self.y.shape[1], ends.transpose(2, 3).flatten(0, 2)
        at = copied(self.layout.samples(fractions.reshape(-1, 1)), copies)._replace(offsets=None, degree=1)
        points = self.space._curve(pairs, at).reshape(*wanted.shape, *self.y.shape[1:]).transpose(1, 2)
        if not self.space._has_plain_metric:
            # Other libraries' derivatives tend to fail at special points, such as the identity, where data start.
            nudge = self.space._proju(points, generic(points.shape[2:], points))
            size = flatten_last(points, self.space.ndim).abs().amax(-1).clamp(1e-3, 1)
            points = self.space._retract(points, scaled(1e-4 * size, nudge))[0]
        return self.space._chain(points.flatten(0, 1)).reshape(points.shape)
