"""The Sasaki geometry of one leaf's tangent bundle: accurate maps, all made of Euler steps."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._ops.registry import solver_for
from .._ops.sasaki import native_shoot
from .._solvers.implicit import attach_root
from .._solvers.roots import find_root
from .._support.blocks import in_blocks
from .._support.numerics import extrapolation_weights
from .._support.reporting import ConvergenceWarning, warn
from .._support.tensors import choose, flatten_last, merge_batch, pad, split_shape
from .._support.tracing import is_tracked, vjp
from ..manifolds.core.geometry import Geometry
from ..manifolds.core.span import in_span
from ..manifolds.kernels import maps
from .euler import euler

# Euler's method with these step counts, extrapolated to a step of zero, has order 8. All but the first give the
# error estimate. This sequence (Bulirsch's) magnifies rounding errors only a hundredfold.
_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16)
_WEIGHTS = extrapolation_weights([1 / count for count in _COUNTS])
_ERROR_WEIGHTS = [a - b for a, b in zip(_WEIGHTS, [0.0, *extrapolation_weights([1 / count for count in _COUNTS[1:]])])]
_STRETCH, _STRETCH_TOLERANCE, _MAX_ATTEMPTS = 0.6, 3e-10, 100
_STAGES, _KERNEL_STAGES = 8, 64  # The kernel's search is quick, but needs to start closer.
_HIT, _NEAR = 1e-12, 1e-6

# (state (rows, fields, *P), lengths (rows,), steps) to the state after those steps.
_Stepper = Callable[[Tensor, Tensor, int], Tensor]


def _ends(step: _Stepper, start: Tensor, lengths: Tensor, *, is_fused: bool) -> Tensor:
    """Where Euler's method ends with each number of steps. Where a step is many operators, all take it together."""
    if is_fused:
        return torch.stack([step(start, lengths / count, count) for count in _COUNTS])
    states, ends = torch.cat([start] * len(_COUNTS)), []
    lengths = torch.cat([lengths / count for count in _COUNTS])
    for done, count in zip((0, *_COUNTS), _COUNTS):
        states = step(states, lengths[-len(states) :], count - done)
        ends.append(states[: len(start)])
        states = states[len(start) :]
    return torch.stack(ends)


def _integrate(base: Geometry, step: _Stepper, state: Tensor) -> Tensor:
    """Follows the flow for a unit of time. Each row has its own stretches, halved until their error is small."""
    foot, fields = state.detach()[:, :1], state.detach()[:, 1:4]
    u, v, w = (base.inner(foot, fields, fields).detach() / base.metric_scale).sqrt().unbind(1)
    pieces = ((v + w * u.clamp_min(0.5)) / _STRETCH).nan_to_num(1, 1).ceil().clamp_min(1)
    left, scale = pieces.clone(), 1 + state.detach().flatten(1).abs().amax(1)
    has_kernel = solver_for(base, "sasaki", state) is not None
    weights = state.new_tensor([_WEIGHTS, _ERROR_WEIGHTS])
    for _ in range(_MAX_ATTEMPTS):
        if len(rows := left.nonzero().squeeze(1)) == 0:
            return state
        start, lengths = state[rows], 1 / pieces[rows]
        changes = _ends(step, start, lengths, is_fused=state.shape[1] == 4 and has_kernel) - start
        change, error = (weights @ changes.flatten(1)).reshape(2, *start.shape)
        is_rough = error.detach().flatten(1).abs().amax(1) > _STRETCH_TOLERANCE * scale[rows]
        state = state.index_copy(0, rows, choose(is_rough, start, start + change))
        left[rows] = torch.where(is_rough, 2 * left[rows], left[rows] - 1)
        pieces[rows] *= 1 + is_rough
    return choose(left > 0, torch.full_like(state, torch.nan), state)


def shoot_natively(
    base: Geometry, x: Tensor, target: Tensor, guess: Tensor, tolerance: float = _HIT
) -> tuple[Tensor, Tensor]:
    """The velocities that reach the targets in the chart, and their misses, which without a kernel are infinite."""
    number = solver_for(base, "shooting", x)
    if number is None:
        return guess.clone(), x.new_full((len(x),), torch.inf)
    rows, scheme = (each.flatten(2) for each in (x, target, guess)), x.new_tensor([_COUNTS, _WEIGHTS, _ERROR_WEIGHTS])
    velocity, misses = native_shoot(*rows, scheme, number, _STRETCH, _STRETCH_TOLERANCE, tolerance)
    return velocity.view(x.shape), misses


def paired(halves: Sequence[Tensor], axis: int) -> tuple[Tensor, ...]:
    alike = torch.broadcast_tensors(*halves)
    return tuple(torch.stack(alike[i : i + 2], axis) for i in range(0, len(alike), 2))


def pulled_back_gradient(bundle: Geometry, base: Geometry, x: Tensor, u: Tensor) -> Tensor:
    """Moving p also changes the coordinates of its vector, so the gradient is first pulled back to (v, w)."""
    x, u = torch.broadcast_tensors(x, u)
    (pulled,) = vjp(lambda move: bundle.retract(x, move)[0], torch.zeros_like(x))[1](u)
    return base.gradient(x.narrow(-bundle.ndim, 0, 1), pulled)


class SasakiGeometry(Geometry):
    """Points are (p, u) and vectors (v, w), stacked on the axis before the base's own."""

    precision, reach = 1e-11, 1

    def __init__(self, base: Geometry) -> None:
        self.base, self.ndim, self.has_gauge = base, base.ndim + 1, base.has_gauge

    @property
    def can_average(self) -> bool:
        return self.base.can_average

    def _halves(self, *pairs: Tensor) -> list[Tensor]:
        return [half for pair in pairs for half in pair.unbind(-self.ndim)]

    def _pairs(self, *halves: Tensor) -> tuple[Tensor, ...]:
        return paired(halves, -self.ndim)

    def _foot(self, x: Tensor) -> Tensor:
        return x.narrow(-self.ndim, 0, 1)

    def project(self, x: Tensor) -> Tensor:
        p, u = self._halves(x)
        p = maps.project(self.base, p)
        return self._pairs(p, maps.tangent(self.base, p, u))[0]

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return maps.tangent(self.base, self._foot(x), u)

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return maps.inner(self.base, self._foot(x), u, v).sum(-1)

    def lower(self, x: Tensor, u: Tensor) -> Tensor:
        return self.base.lower(self._foot(x), u)

    def gradient(self, x: Tensor, u: Tensor) -> Tensor:
        return pulled_back_gradient(self, self.base, x, u)

    def dimension(self, shape: Sequence[int]) -> int:
        return 2 * self.base.dimension(shape[1:])

    def align(self, x: Tensor, y: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        return self._pairs(*self.base.align(self._halves(x)[0], *self._halves(y, *vectors)))

    def retract(self, x: Tensor, u: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        p, own, v, w, *others = self._halves(x, u, *vectors)
        return self._pairs(*self.base.retract(p, v, own + w, *others))

    def origin(self, shape: Sequence[int], like: Tensor) -> Tensor:
        p = self.base.origin(shape[1:], like)
        return torch.stack([p, torch.zeros_like(p)])

    def _as_rows(self, function: Callable[..., tuple[Tensor, ...]], *pairs: Tensor) -> tuple[Tensor, ...]:
        """Calls a function of (rows, 2, *P) in float64, which extrapolation needs."""
        batch = split_shape(torch.broadcast_tensors(*pairs)[0], self.ndim)[0]
        if math.prod(batch) == 0:
            return (torch.stack(torch.broadcast_tensors(*pairs)).sum(0),) * len(pairs)
        rows = [merge_batch(pair.double(), batch, self.ndim) for pair in pairs]
        if self.base.needs_centring:  # The tolerances hold for coordinates of about 1.
            foot = rows[0][:, :1].detach()
            centred = function(*(self.base.centred(foot, each) for each in rows))
            results = tuple(self.base.centred(foot, each, undoes=True) if each.ndim > 1 else each for each in centred)
        else:
            results = function(*rows)
        return tuple(result.reshape(batch + result.shape[1:]).to(pairs[0].dtype) for result in results)

    def _step(self, state: Tensor, lengths: Tensor, steps: int) -> Tensor:
        if state.shape[1] == 4:
            return torch.cat(euler(self.base, state[:, :2], state[:, 2:], lengths, steps), 1)
        # Further fields (a, b) are parallel in the Sasaki metric's connection (Kowalski 1971).
        base, length = self.base, pad(lengths, self.ndim)
        p, fields = state[:, :1], state[:, 1:]
        for _ in range(steps):
            u, v, w, a, b = fields[:, :1], fields[:, 1:2], fields[:, 2:3], fields[:, 3::2], fields[:, 4::2]
            turn_a = (base.curvature(p, u, w, a) + base.curvature(p, u, b, v)) / -2
            turns = torch.stack([turn_a, base.curvature(p, v, a, u) / 2], 2).flatten(1, 2)
            rates = torch.cat([w, -base.curvature(p, u, w, v), torch.zeros_like(w), turns], 1)
            p, fields = base.advance(p, length * v, fields + length * rates)
        return torch.cat([p, fields], 1)

    def _flow(self, *pairs: Tensor) -> tuple[Tensor, ...]:
        end, _, *moved = _integrate(self.base, self._step, torch.cat(pairs, 1)).split(2, 1)
        return end, *moved

    @torch.compiler.disable
    def advance(self, x: Tensor, u: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        results = self._as_rows(self._flow, x, u, *vectors)[: len(vectors) + 1]
        if (
            flatten_last(results[0], self.ndim).sum(-1).isnan() & flatten_last(x + u, self.ndim).sum(-1).isfinite()
        ).any():
            warn(
                "A geodesic of the tangent bundle is too long or too winding to follow. Its end is NaN.",
                ConvergenceWarning,
            )
        return results

    def _chart(self, x: Tensor, y: Tensor) -> Tensor:
        """The logarithm as it would be without curvature."""
        p, u, q, z = self._halves(x, y)
        return self._pairs(maps.log(self.base, p, q), maps.transport(self.base, q, p, z) - u)[0]

    def _keeps_length(self, x: Tensor, y: Tensor) -> Tensor:
        """Whether transport does so for y's vector. That of other people's manifolds is often a mere projection."""
        p, _, q, z = self._halves(x, y)
        moved = self.base.transport(q, p, z)
        return torch.isclose(self.base.inner(p, moved, moved), self.base.inner(q, z, z), rtol=1e-7, atol=0)

    def _miss(self, velocity: Tensor, x: Tensor, target: Tensor) -> Tensor:
        tangent = self.tangent(x, velocity)
        return target - self._chart(x, self._flow(x, tangent)[0]) + tangent - velocity

    def _aim(self, x: Tensor, target: Tensor, guess: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        velocity, misses = shoot_natively(self.base, x, target, guess, tolerance)
        # What the kernel has nearly hit is polished. What it has missed by far is left to `_approach`.
        is_open = misses.isinf() | ((misses > max(self.precision, tolerance)) & (misses < _NEAR))
        if len(rows := is_open.nonzero().squeeze(1)):
            own = choose(misses.isinf(), guess, velocity)[rows], x[rows], target[rows]
            velocity[rows], misses[rows] = find_root(self._miss, *own, tolerance=tolerance, iterations=30)
        return velocity, misses

    def _approach(self, rows: Tensor, x: Tensor, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Where curvature is strong, reaches the targets in stages. Returns the rows that get through them all."""
        stages = _STAGES if solver_for(self.base, "shooting", x) is None else _KERNEL_STAGES
        before, guess = torch.zeros_like(target[rows]), target[rows] / stages
        for stage in range(1, stages + 1):
            partial, tolerance = target[rows] * (stage / stages), _HIT if stage == stages else 1e-3
            found, misses = self._aim(x[rows], partial, guess, tolerance)
            is_near = misses < 1e-2
            rows, before, guess, misses = (each[is_near] for each in (rows, found, 2 * found - before, misses))
            if len(rows) == 0:
                break
        return rows, before, misses

    def _shoot(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The velocities, and a positive miss for those that fail to be of shortest geodesics."""
        span, (x, y) = in_span(self.base, x, y)
        x, y = self.project(x), self.project(y)  # Points that came in float32 are too rough for the tolerance.
        target = self._chart(x, y)
        velocity, errors = self._aim(x, target, target, _HIT)
        # The chart's straight line is a path too, so the shortest geodesic is no longer.
        bound, is_parallel = self.inner(x, target, target), self.base.has_connection or self._keeps_length(x, y)

        def has_failed() -> Tensor:
            is_long = (self.inner(x, velocity, velocity) > bound * (1 + 1e-6) + 1e-16) & is_parallel
            return ((errors > 1e-9) | is_long) & bound.isfinite()

        if len(rows := (failed := has_failed()).nonzero().squeeze(1)):
            rows, found, misses = self._approach(rows, x, target)
            velocity[rows], errors[rows] = found, misses
            failed = has_failed()
        velocity = self.tangent(x, velocity)
        return velocity if span is None else span.leave(velocity), torch.where(failed, errors.clamp_min(1e-30), 0)

    def _log(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """And for each row its miss if it has failed, or else 0."""
        with torch.no_grad():
            velocity, misses = in_blocks(self._shoot, x.detach(), y.detach())
        if not is_tracked(x, y):
            return velocity, misses
        x, y = self.project(x), self.project(y)
        return self.tangent(x, attach_root(self._miss, velocity, x, self._chart(x, y))), misses

    def _log_and_misses(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        if (both := torch.broadcast_tensors(x, y))[0].numel() == 0:
            return x + y, x.new_zeros(split_shape(both[0], self.ndim)[0])
        velocity, misses = self._as_rows(self._log, x, y)
        return velocity, misses

    @torch.compiler.disable
    def log(self, x: Tensor, y: Tensor) -> Tensor:
        velocity, misses = self._log_and_misses(x, y)
        if misses.any():
            warn(
                "The logarithm on the tangent bundle did not converge to a shortest geodesic for "
                f"{int(misses.count_nonzero())} of {misses.numel()} pairs (largest miss {float(misses.max()):.2g}). "
                "They are too far apart.",
                ConvergenceWarning,
            )
        return velocity

    def descent_and_dist2(self, x: Tensor, y: Tensor, slack: float = 0.0) -> tuple[Tensor, Tensor]:
        velocity, misses = self._log_and_misses(x, y)
        return velocity, self.inner(x, velocity, velocity).masked_fill(misses > 0, torch.inf)
