"""The integral metric on the splines of one leaf, by discrete geodesics (Rumpf and Wirth 2015).

On a discrete geodesic each inner curve is the regression of its two neighbours. One step of all those regressions
is taken at once, preconditioned along the curves and along the path, and accelerated by `find_root`.
"""

import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._solvers.implicit import attach_root, first_order_only
from .._solvers.linear import conjugate_gradient
from .._solvers.roots import find_root
from .._support.blocks import in_blocks
from .._support.numerics import gauss_legendre, product
from .._support.reporting import ConvergenceWarning, warn
from .._support.tensors import flatten_last, merge_batch, pad, scaled, split_shape
from .._support.tracing import is_tracked
from ..manifolds.core.geometry import Geometry
from ..manifolds.core.span import in_span
from ..manifolds.kernels import maps
from ..manifolds.spaces.euclidean import Euclidean
from ..splines.evaluation import spline, spline_jvp, spline_vjp
from ..splines.layout import Layout, Samples


def _warn_if_failed(result: Tensor, failed: Tensor) -> Tensor:
    if failed.any():
        warn("A discrete geodesic did not converge. The splines are too far apart.", ConvergenceWarning)
    return result


class IntegralGeometry(Geometry):
    """The integral metric on splines in `base`. A point is a spline's independent control points, `(K + 1, *P)`."""

    precision = 1e-12

    def __init__(self, base: Geometry, layout: Layout, steps: int) -> None:
        self.base, self.layout, self.steps = base, layout, steps
        self.ndim, self.has_gauge, self.is_flat = base.ndim + 1, base.has_gauge, base.is_flat
        self.has_units = base.has_units
        nodes, weights = torch.from_numpy(gauss_legendre(layout.degree + 5))
        self._times = (torch.arange(layout.segments, device="cpu").unsqueeze(1) + nodes).flatten()
        self._weights = weights.repeat(layout.segments)
        # The Gram matrix of the flat splines' basis functions is the metric as it would be without curvature.
        units = torch.eye(layout.count, dtype=torch.float64, device="cpu").unsqueeze(0)
        basis = spline(Euclidean.geometry, units, self._nodes(units))[0]
        self._gram = basis.mT @ scaled(self._weights, basis)
        self._inverse_gram = torch.linalg.inv(self._gram)

    @property
    def can_average(self) -> bool:
        return self.base.can_average

    def project(self, x: Tensor) -> Tensor:
        return maps.project(self.base, x)

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return maps.tangent(self.base, x, u)

    def retract(self, x: Tensor, u: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        return self.base.retract(x, u, *vectors)

    def transport(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.base.transport(x, y, v)

    def align(self, x: Tensor, y: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        return self.base.align(x, y, *vectors)

    def bounded_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return self.base.bounded_tangent(x, u)

    def dimension(self, shape: Sequence[int]) -> int:
        return shape[0] * self.base.dimension(shape[1:])

    def origin(self, shape: Sequence[int], like: Tensor) -> Tensor:
        return self.base.origin(shape[1:], like).expand(tuple(shape))

    def _nodes(self, rows: Tensor) -> Samples:
        """Returns the quadrature nodes as samples of each of the splines."""
        return self.layout.samples(self._times.to(rows.device).expand(len(rows), -1))

    def _on_nodes(self, function: Callable[..., Tensor], x: Tensor, *others: Tensor) -> Tensor:
        """Calls `spline`, `spline_jvp` or `spline_vjp` at the quadrature nodes, for splines of any batch shape."""
        batch = split_shape(x, self.ndim)[0]
        points, *rest = (merge_batch(each, batch, self.ndim) for each in (x, *others))
        values = function(self.base, points, self._nodes(points), *rest)
        return values.reshape(batch + values.shape[1:])

    def _sample(self, x: Tensor) -> Tensor:
        """Returns the splines' points at the quadrature nodes, `(..., nodes, *P)`."""
        return self._on_nodes(spline, x)

    def _integral(self, values: Tensor) -> Tensor:
        return (values * self._weights.to(values)).sum(-1)

    def _variation(self, x: Tensor, values: Tensor, u: Tensor) -> Tensor:
        """Returns the tangent vectors by which the splines' `values` move when their control points x move by u."""
        return maps.tangent(self.base, values, self._on_nodes(spline_jvp, x, u))

    def _combine(self, matrix: Tensor, vectors: Tensor) -> Tensor:
        """Applies a matrix along the axis of the control points."""
        return product(matrix.to(vectors), flatten_last(vectors, self.base.ndim)).reshape(vectors.shape)

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        is_square = v is u
        x, u, v = torch.broadcast_tensors(x, u, v)
        values = self._sample(x)
        along_u = self._variation(x, values, u)
        along_v = along_u if is_square else self._variation(x, values, v)
        return self._integral(maps.inner(self.base, values, along_u, along_v))

    def _pull_back(self, x: Tensor, values: Tensor, field: Tensor) -> Tensor:
        """Returns the covector at x that maps each move of the control points to ∫ <field, its variation> dt."""
        weights = pad(self._weights.to(x), self.base.ndim)
        return self._on_nodes(spline_vjp, x, weights * self.base.lower(values, field))

    def lower(self, x: Tensor, u: Tensor) -> Tensor:
        x, u = torch.broadcast_tensors(x, u)
        if self.is_flat:
            return self._combine(self._gram, u)
        values = self._sample(x)
        return self._pull_back(x, values, self._variation(x, values, u))

    def _precondition(self, x: Tensor, covector: Tensor) -> Tensor:
        """Applies the inverse of the metric as it would be without curvature. The control points must be aligned."""
        base, gradient = self.base, maps.gradient(self.base, x, covector)
        if base.has_plain_metric or base.is_flat:
            return self.tangent(x, self._combine(self._inverse_gram, gradient))
        middle = x.narrow(-self.ndim, self.layout.count // 2, 1)  # Only in one tangent space do sums make sense.
        mixed = self._combine(self._inverse_gram, maps.transport(base, x, middle, gradient))
        return maps.transport(base, middle, x, mixed)

    def _rows(self, x: Tensor, other: Tensor) -> tuple[tuple[int, ...], list[Tensor]]:
        """Returns the batch shape, and both tensors in float64 with one batch dimension. x is projected again."""
        batch = split_shape(torch.broadcast_tensors(x, other)[0], self.ndim)[0]
        return batch, [merge_batch(tensor, batch, self.ndim) for tensor in (self.project(x.double()), other.double())]

    def _solve(
        self, residual: Callable[..., Tensor], start: Tensor, *rows: Tensor, slack: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        """Returns the roots of `residual(root, *rows)` with implicit derivatives, and which rows have failed."""
        tolerance = max(slack, 1e-13)
        solution, errors = find_root(residual, start.detach(), *(each.detach() for each in rows), tolerance=tolerance)
        failed = (errors > max(1e3 * slack, 1e-8)).logical_and(start.flatten(1).sum(1).isfinite())
        return attach_root(residual, solution, *rows), failed

    def gradient(self, x: Tensor, u: Tensor) -> Tensor:
        return self._raise_index(x, u, 1e-12)

    def descent_to_tangent(self, x: Tensor, descents: Tensor) -> Tensor:
        # This only steers a mean, but an implicit gradient needs it to be linear.
        return self._raise_index(x, descents, 1e-12 if is_tracked(x, descents) else 1e-3)

    def _raise_index(self, x: Tensor, u: Tensor, tolerance: float) -> Tensor:
        """Returns the tangent vector whose inner products are those of the covector u, by conjugate gradients."""
        batch, (given, covector) = self._rows(x, u)
        points, covector = self.align(self.base.align_sequence(given), given, covector)
        # Any part of the covector that tangent vectors do not see would drown the small residuals in rounding errors.
        covector = self.base.lower(points, self.base.gradient(points, covector))
        values = self._sample(points)

        def lower(v: Tensor) -> Tensor:
            return self._pull_back(points, values, self._variation(points, values, v))

        gradient, errors = conjugate_gradient(lower, lambda v: self._precondition(points, v), covector, tolerance, 100)
        if (errors > max(tolerance, 1e-6)).any():
            warn("A gradient in the integral metric did not converge. The spline is too wild.", ConvergenceWarning)
        return self.align(given, points, gradient)[1].reshape(batch + given.shape[1:]).to(x.dtype)

    def _geodesic_residual(self, curves: Tensor, before: Tensor, after: Tensor) -> Tensor:
        """Returns twice the step from each inner curve of a path to the regression of its two neighbours.

        That is zero on a discrete geodesic. `curves` is `(rows, curves, K + 1, *P)`, and `before` and `after` are the
        values of the path's two ends at the quadrature nodes.
        """
        inner = curves.transpose(0, 1).contiguous()
        values = self._sample(inner)
        path = torch.cat([before.unsqueeze(0), values, after.unsqueeze(0)])
        pull = maps.log(self.base, values, path[:-2]) + maps.log(self.base, values, path[2:])
        return self._precondition(inner, self._pull_back(inner, values, pull)).transpose(0, 1)

    def _centring(self, x: Tensor) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
        """Returns an isometry for each row that makes its coordinates about 1, as tolerances need, and its inverse."""
        if not self.base.needs_centring:
            return lambda own: own, lambda own: own

        def moved(own: Tensor, *, undoes: bool) -> Tensor:
            center = x[:, 0].detach().reshape(len(x), *[1] * (own.ndim - self.ndim), *x.shape[2:])
            return self.base.centred(center, own, undoes=undoes)

        return functools.partial(moved, undoes=False), functools.partial(moved, undoes=True)

    def _path(self, given: Tensor, end: Tensor, slack: float) -> tuple[Tensor, Tensor]:
        """Returns the discrete geodesic between each pair of rows, and which of them have failed to converge."""
        start, steps, base = self.base.align_sequence(given), self.steps, self.base
        failed = given.new_zeros(len(given), dtype=torch.bool)
        times = pad(torch.linspace(0, 1, steps + 1, dtype=torch.float64, device=end.device), self.ndim)
        path = maps.exp(base, start.unsqueeze(1), times * maps.log(base, start, self.project(end)).unsqueeze(1))
        if steps > 1 and not self.is_flat and len(path):
            places = torch.arange(1, steps, dtype=torch.float64, device=end.device)
            # Green's function inverts the second differences along the path.
            green = torch.minimum(places, places[:, None]) * (steps - torch.maximum(places, places[:, None])) / steps

            def residual(moves: Tensor, straight: Tensor, *ends: Tensor) -> Tensor:
                imbalance = self._geodesic_residual(maps.retract(base, straight, moves)[0], *ends)
                return self.tangent(straight, (green @ imbalance.flatten(2)).reshape(moves.shape) + moves) - moves

            first, straight, last = path[:, :1], path[:, 1:-1].contiguous(), path[:, -1:]
            ends = self._sample(path[:, 0]), self._sample(path[:, -1])
            moves, failed = self._solve(residual, 0 * straight, straight, *ends, slack=slack)
            path = torch.cat([first, maps.retract(base, straight, moves)[0], last], 1)
        return path, failed

    def _along_paths(
        self, function: Callable[..., tuple[Tensor, ...]], x: Tensor, y: Tensor, slack: float = 0.0
    ) -> list[Tensor]:
        """Calls `function(x, paths)` on blocks of rows, where `paths` are the discrete geodesics from x to y.

        It returns the function's results in the batch shape, followed by whether each path has failed to converge. The
        function's first result must consist of points or tangent vectors.
        """

        def in_rows(given: Tensor, end: Tensor) -> tuple[Tensor, ...]:
            centred, restored = self._centring(given)
            path, failed = self._path(centred(given), centred(end), slack)
            return *function(given, restored(path)), failed

        def in_spans(given: Tensor, end: Tensor) -> tuple[Tensor, ...]:
            span, pair = (None, [given, end]) if is_tracked(given, end) else in_span(self.base, given, end)
            first, *others = in_blocks(in_rows, *pair, cost=self.steps * len(self._times) / self.layout.count)
            return first if span is None else span.leave(first), *others

        batch, pair = self._rows(x, y)
        *results, failed = (each.reshape(batch + each.shape[1:]) for each in in_blocks(in_spans, *pair))
        return [*(each.to(x.dtype) for each in results), failed]

    @torch.compiler.disable
    def path(self, x: Tensor, y: Tensor) -> Tensor:
        """Returns the discrete geodesic `(..., steps + 1, K + 1, *P)`, which starts with x's own array."""

        def aligned(given: Tensor, path: Tensor) -> tuple[Tensor]:
            curves = [given]
            for later in path.unbind(1)[1:]:
                curves.append(self.align(curves[-1], later)[0])
            return (torch.stack(curves, 1),)

        return _warn_if_failed(*self._along_paths(aligned, x, y))

    @torch.compiler.disable
    def log(self, x: Tensor, y: Tensor) -> Tensor:
        if self.is_flat:
            return self.base.log(x, y)

        def first_step(given: Tensor, path: Tensor) -> tuple[Tensor]:
            return (self.steps * maps.log(self.base, given, path[:, 1]),)

        return _warn_if_failed(*self._along_paths(first_step, x, y))

    def _energy(self, values: Tensor) -> Tensor:
        """Returns the discrete energy of paths, given their curves' values with the path along the first axis."""
        return self.steps * self._integral(maps.dist2(self.base, values[:-1], values[1:])).sum(0)

    @torch.compiler.disable
    def dist2(self, x: Tensor, y: Tensor) -> Tensor:
        # The energy is stationary in the inner curves, so their motion does not enter its gradient.
        with torch.no_grad():
            inner = self.path(x.detach(), y.detach()).narrow(-self.ndim - 1, 1, self.steps - 1)
        start, end = (each.unsqueeze(-self.ndim - 1) for each in torch.broadcast_tensors(x, y))
        path = torch.cat([start, inner, end], -self.ndim - 1).movedim(-self.ndim - 1, 0)
        return first_order_only(self._energy(self._sample(path)))

    def descent_and_dist2(self, x: Tensor, y: Tensor, slack: float = 0.0) -> tuple[Tensor, Tensor]:
        """Returns the descent direction as a covector, so that a mean solves with the metric only once a step."""

        def pulled(given: Tensor, path: Tensor) -> tuple[Tensor, Tensor]:
            values = self._sample(torch.cat([given.unsqueeze(0), path.transpose(0, 1)[1:]]))
            field = self.steps * maps.log(self.base, values[0], values[1])
            return self._pull_back(given, values[0], field), self._energy(values)

        covector, energy, failed = self._along_paths(pulled, x, y, slack)
        return covector, energy.masked_fill(failed, torch.inf)

    @torch.compiler.disable
    def advance(self, x: Tensor, u: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        """Extends a discrete geodesic step by step, so that each curve is the regression of its two neighbours."""
        batch, (given, velocity) = self._rows(x, u)
        before, velocity = self.align(self.base.align_sequence(given), given, self.tangent(given, velocity))
        centred, restored = self._centring(given)
        before, last = centred(before), centred(maps.exp(self.base, before, velocity / self.steps))

        def extended(move: Tensor, pair: Tensor) -> Tensor:
            return maps.exp(self.base, pair[:, 1], self.tangent(pair[:, 1], move))

        def residual(move: Tensor, pair: Tensor) -> Tensor:
            ends = self._sample(pair[:, 0]), self._sample(extended(move, pair))
            imbalance = self._geodesic_residual(pair[:, 1:], *ends)[:, 0]
            return self.tangent(pair[:, 1], move) - move - imbalance

        for _ in range(self.steps - 1):
            pair, move = torch.stack([before, last], 1), -maps.log(self.base, last, before)
            if not self.is_flat and math.prod(batch) > 0:
                move = _warn_if_failed(*self._solve(residual, move, pair))
            before, last = last, extended(move, pair)
        y = self.align(given, restored(last))[0].reshape(batch + given.shape[1:]).to(x.dtype)
        return y, *(self.transport(x, y, vector) for vector in vectors)
