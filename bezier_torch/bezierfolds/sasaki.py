"""The Sasaki metric on one leaf's tangent bundle.

The exponential extrapolates Euler steps, and the logarithm finds the initial velocity by shooting.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._ops.registry import kernel_without_gradient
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
_INTERVAL, _INTERVAL_TOLERANCE, _MAX_ATTEMPTS = 0.6, 3e-10, 100
_STAGES, _KERNEL_STAGES = 8, 64  # The kernel's search is quick, but needs to start closer.
_SHOOTING_TOLERANCE, _NEAR_MISS = 1e-12, 1e-6

# This takes a state (rows, fields, *P), step lengths (rows,) and a number of steps, and returns the state after those.
_Stepper = Callable[[Tensor, Tensor, int], Tensor]


def _euler_results(step: _Stepper, start: Tensor, lengths: Tensor, *, is_fused: bool) -> Tensor:
    """Returns where Euler's method ends with each of the step counts.

    Unless a kernel fuses the steps, all counts take them together, which saves calls of torch's operators.
    """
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
    """Follows the flow for one unit of time. Each row halves its own intervals until their error is small."""
    base_point, fields = state.detach()[:, :1], state.detach()[:, 1:4]
    u, v, w = (base.inner(base_point, fields, fields).detach() / base.metric_scale).sqrt().unbind(1)
    pieces = ((v + w * u.clamp_min(0.5)) / _INTERVAL).nan_to_num(1, 1).ceil().clamp_min(1)
    left = pieces.clone()  # how many intervals each row has still to go
    scale = 1 + state.detach().flatten(1).abs().amax(1)
    has_kernel = kernel_without_gradient(base, "sasaki", state) is not None
    weights = state.new_tensor([_WEIGHTS, _ERROR_WEIGHTS])
    for _ in range(_MAX_ATTEMPTS):
        if len(rows := left.nonzero().squeeze(1)) == 0:
            return state
        start, lengths = state[rows], 1 / pieces[rows]
        changes = _euler_results(step, start, lengths, is_fused=state.shape[1] == 4 and has_kernel) - start
        change, error = (weights @ changes.flatten(1)).reshape(2, *start.shape)
        is_rough = error.detach().flatten(1).abs().amax(1) > _INTERVAL_TOLERANCE * scale[rows]
        state = state.index_copy(0, rows, choose(is_rough, start, start + change))
        left[rows] = torch.where(is_rough, 2 * left[rows], left[rows] - 1)
        pieces[rows] *= 1 + is_rough
    return choose(left > 0, torch.full_like(state, torch.nan), state)


def shoot_natively(
    base: Geometry, x: Tensor, target: Tensor, guess: Tensor, tolerance: float = _SHOOTING_TOLERANCE
) -> tuple[Tensor, Tensor]:
    """Returns the velocities whose geodesics end where `_flat_log` equals the target, and by how much they miss.

    Without a kernel it returns the guesses, and infinite misses.
    """
    number = kernel_without_gradient(base, "shooting", x)
    if number is None:
        return guess.clone(), x.new_full((len(x),), torch.inf)
    rows = [each.flatten(2) for each in (x, target, guess)]
    scheme = x.new_tensor([_COUNTS, _WEIGHTS, _ERROR_WEIGHTS])
    velocity, misses = native_shoot(*rows, scheme, number, _INTERVAL, _INTERVAL_TOLERANCE, tolerance)
    return velocity.view(x.shape), misses


def paired(halves: Sequence[Tensor], axis: int) -> tuple[Tensor, ...]:
    """Stacks the first tensor with the second along the axis, the third with the fourth, and so on."""
    alike = torch.broadcast_tensors(*halves)
    return tuple(torch.stack(alike[i : i + 2], axis) for i in range(0, len(alike), 2))


def pulled_back_gradient(bundle: Geometry, base: Geometry, x: Tensor, u: Tensor) -> Tensor:
    """Returns the Riemannian gradient on a tangent bundle, given the gradient u in the coordinates.

    Moving the base point also changes the coordinates of its vector, so u is first pulled back to the moves (v, w).
    """
    x, u = torch.broadcast_tensors(x, u)
    (pulled,) = vjp(lambda move: bundle.retract(x, move)[0], torch.zeros_like(x))[1](u)
    return base.gradient(x.narrow(-bundle.ndim, 0, 1), pulled)


class SasakiGeometry(Geometry):
    """A leaf's tangent bundle. Points (p, u) and vectors (v, w) are stacked on the axis before the base's own."""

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

    def _base_point(self, x: Tensor) -> Tensor:
        return x.narrow(-self.ndim, 0, 1)

    def project(self, x: Tensor) -> Tensor:
        p, u = self._halves(x)
        p = maps.project(self.base, p)
        return self._pairs(p, maps.tangent(self.base, p, u))[0]

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return maps.tangent(self.base, self._base_point(x), u)

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return maps.inner(self.base, self._base_point(x), u, v).sum(-1)

    def lower(self, x: Tensor, u: Tensor) -> Tensor:
        return self.base.lower(self._base_point(x), u)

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
        """Calls a function on the pairs as `(rows, 2, *P)`, and in float64, which extrapolation needs."""
        batch = split_shape(torch.broadcast_tensors(*pairs)[0], self.ndim)[0]
        if math.prod(batch) == 0:
            return (torch.stack(torch.broadcast_tensors(*pairs)).sum(0),) * len(pairs)
        rows = [merge_batch(pair.double(), batch, self.ndim) for pair in pairs]
        if self.base.needs_centring:  # The tolerances hold for coordinates of about 1.
            base_point = rows[0][:, :1].detach()
            centred = function(*(self.base.centred(base_point, each) for each in rows))
            results = tuple(
                self.base.centred(base_point, each, undoes=True) if each.ndim > 1 else each for each in centred
            )
        else:
            results = function(*rows)
        return tuple(result.reshape(batch + result.shape[1:]).to(pairs[0].dtype) for result in results)

    def _step(self, state: Tensor, lengths: Tensor, steps: int) -> Tensor:
        """Takes Euler steps on a state that holds p, u, v and w, and then any pairs (a, b) to transport."""
        if state.shape[1] == 4:
            return torch.cat(euler(self.base, state[:, :2], state[:, 2:], lengths, steps), 1)
        # Further fields (a, b) are parallel in the Sasaki metric's connection (Kowalski 1971).
        base, length = self.base, pad(lengths, self.ndim)
        p, fields = state[:, :1], state[:, 1:]
        for _ in range(steps):
            u, v, w = fields[:, :1], fields[:, 1:2], fields[:, 2:3]
            a, b = fields[:, 3::2], fields[:, 4::2]
            turn_a = (base.curvature(p, u, w, a) + base.curvature(p, u, b, v)) / -2
            turns = torch.stack([turn_a, base.curvature(p, v, a, u) / 2], 2).flatten(1, 2)
            rates = torch.cat([w, -base.curvature(p, u, w, v), torch.zeros_like(w), turns], 1)
            p, fields = base.advance(p, length * v, fields + length * rates)
        return torch.cat([p, fields], 1)

    def _flow(self, *pairs: Tensor) -> tuple[Tensor, ...]:
        """Takes a point, a velocity and any further vectors, and returns the geodesic's end and those vectors there."""
        end, _, *moved = _integrate(self.base, self._step, torch.cat(pairs, 1)).split(2, 1)
        return end, *moved

    @torch.compiler.disable
    def advance(self, x: Tensor, u: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        results = self._as_rows(self._flow, x, u, *vectors)[: len(vectors) + 1]
        is_nan = flatten_last(results[0], self.ndim).sum(-1).isnan()
        if (is_nan & flatten_last(x + u, self.ndim).sum(-1).isfinite()).any():
            warn(
                "A geodesic of the tangent bundle is too long or too winding to follow. Its end is NaN.",
                ConvergenceWarning,
            )
        return results

    def _flat_log(self, x: Tensor, y: Tensor) -> Tensor:
        """Returns the logarithm as it would be without curvature, which serves as a chart around x."""
        p, u, q, z = self._halves(x, y)
        return self._pairs(maps.log(self.base, p, q), maps.transport(self.base, q, p, z) - u)[0]

    def _keeps_length(self, x: Tensor, y: Tensor) -> Tensor:
        """Says whether transport keeps the length of y's vector. Other packages often merely project it."""
        p, _, q, z = self._halves(x, y)
        moved = self.base.transport(q, p, z)
        return torch.isclose(self.base.inner(p, moved, moved), self.base.inner(q, z, z), rtol=1e-7, atol=0)

    def _shooting_residual(self, velocity: Tensor, x: Tensor, target: Tensor) -> Tensor:
        """Returns by how much a geodesic misses the target. The velocity's normal part counts as a miss too."""
        tangent = self.tangent(x, velocity)
        return target - self._flat_log(x, self._flow(x, tangent)[0]) + tangent - velocity

    def _shoot_from(self, x: Tensor, target: Tensor, guess: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        """Improves guesses of the velocities that reach the targets, and returns them with their misses."""
        velocity, misses = shoot_natively(self.base, x, target, guess, tolerance)
        # Near misses of the kernel are refined here. Wide ones are left to `_shoot_by_continuation`.
        is_open = misses.isinf() | ((misses > max(self.precision, tolerance)) & (misses < _NEAR_MISS))
        if len(rows := is_open.nonzero().squeeze(1)):
            own = choose(misses.isinf(), guess, velocity)[rows], x[rows], target[rows]
            velocity[rows], misses[rows] = find_root(self._shooting_residual, *own, tolerance=tolerance, iterations=30)
        return velocity, misses

    def _shoot_by_continuation(self, rows: Tensor, x: Tensor, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Moves the targets out in stages, for where curvature is strong.

        It returns the rows that get through all stages, with their velocities and misses.
        """
        stages = _STAGES if kernel_without_gradient(self.base, "shooting", x) is None else _KERNEL_STAGES
        before, guess = torch.zeros_like(target[rows]), target[rows] / stages
        for stage in range(1, stages + 1):
            partial, tolerance = target[rows] * (stage / stages), _SHOOTING_TOLERANCE if stage == stages else 1e-3
            found, misses = self._shoot_from(x[rows], partial, guess, tolerance)
            is_near = misses < 1e-2
            rows, before, guess, misses = (each[is_near] for each in (rows, found, 2 * found - before, misses))
            if len(rows) == 0:
                break
        return rows, before, misses

    def _shoot(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the logarithms, and for each row 0, or a positive miss if it has not found a shortest geodesic."""
        span, (x, y) = in_span(self.base, x, y)
        x, y = self.project(x), self.project(y)  # Points that came in float32 are too rough for the tolerance.
        target = self._flat_log(x, y)
        velocity, errors = self._shoot_from(x, target, target, _SHOOTING_TOLERANCE)
        # The straight line in `_flat_log` is a path too, so the shortest geodesic is no longer.
        bound = self.inner(x, target, target)
        is_parallel = self.base.has_connection or self._keeps_length(x, y)

        def has_failed() -> Tensor:
            is_long = (self.inner(x, velocity, velocity) > bound * (1 + 1e-6) + 1e-16) & is_parallel
            return ((errors > 1e-9) | is_long) & bound.isfinite()

        failed = has_failed()
        if len(rows := failed.nonzero().squeeze(1)):
            rows, found, misses = self._shoot_by_continuation(rows, x, target)
            velocity[rows], errors[rows] = found, misses
            failed = has_failed()
        velocity = self.tangent(x, velocity)
        velocity = velocity if span is None else span.leave(velocity)
        return velocity, torch.where(failed, errors.clamp_min(1e-30), 0)

    def _log(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the results of `_shoot`, with implicit derivatives attached to the logarithms."""
        with torch.no_grad():
            velocity, misses = in_blocks(self._shoot, x.detach(), y.detach())
        if not is_tracked(x, y):
            return velocity, misses
        x, y = self.project(x), self.project(y)
        return self.tangent(x, attach_root(self._shooting_residual, velocity, x, self._flat_log(x, y))), misses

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
