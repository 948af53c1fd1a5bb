"""The integral metric on the splines of one leaf, by discrete geodesics (Rumpf and Wirth 2015).

On a discrete geodesic each inner curve is the regression of its two neighbours. One step of all those regressions
is taken at once, preconditioned along the curves and along the path, and accelerated by `find_root`.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._solvers.implicit import attach_root, first_order_only
from .._solvers.linear import conjugate_gradient
from .._solvers.roots import find_root
from .._support.reporting import ConvergenceWarning, warn
from .._support.tensors import flatten_last, gauss_legendre, merge_batch, pad, scaled, split_shape
from .._support.tracing import vjp
from ..manifolds.euclidean import Euclidean
from ..manifolds.geometry import Geometry
from ..splines.evaluation import curve, expand
from ..splines.layout import Layout


class IntegralGeometry(Geometry):
    """Points are independent control points, (K + 1, *P)."""

    precision = 1e-12

    def __init__(self, base: Geometry, layout: Layout, steps: int) -> None:
        self.base, self.layout, self.steps = base, layout, steps
        self.ndim, self.has_gauge, self.is_flat = base.ndim + 1, base.has_gauge, base.is_flat
        nodes, weights = torch.from_numpy(gauss_legendre(layout.degree + 5))
        self._times = (torch.arange(layout.segments, device="cpu").unsqueeze(1) + nodes).flatten()
        self._weights = weights.repeat(layout.segments)
        line, units = Euclidean.geometry, torch.eye(layout.count, dtype=torch.float64, device="cpu").unsqueeze(0)
        basis = curve(line, expand(line, layout, units, None), layout.samples(self._times.unsqueeze(0)))[0]
        self._inverse_gram = torch.linalg.inv(basis.mT @ scaled(self._weights, basis))

    def project(self, x: Tensor) -> Tensor:
        return self.base.project(x)

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return self.base.tangent(x, u)

    def retract(self, x: Tensor, u: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        return self.base.retract(x, u, *vectors)

    def transport(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.base.transport(x, y, v)

    def align(self, x: Tensor, y: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        return self.base.align(x, y, *vectors)

    def tame(self, x: Tensor, u: Tensor) -> Tensor:
        return self.base.tame(x, u)

    def dimension(self, shape: Sequence[int]) -> int:
        return shape[0] * self.base.dimension(shape[1:])

    def origin(self, shape: Sequence[int], like: Tensor) -> Tensor:
        return self.base.origin(shape[1:], like).expand(tuple(shape))

    def _sample(self, x: Tensor) -> Tensor:
        """The curves at the quadrature nodes, (..., nodes, *P)."""
        batch = split_shape(x, self.ndim)[0]
        points = expand(self.base, self.layout, merge_batch(x, batch, self.ndim), None)
        values = curve(self.base, points, self.layout.samples(self._times.to(x.device).expand(len(points), -1)))
        return values.reshape(batch + values.shape[1:])

    def _integral(self, values: Tensor) -> Tensor:
        return (values * self._weights.to(values)).sum(-1)

    def _variation(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """The curves at the nodes, and how they move there."""
        x, u = (each.contiguous() for each in torch.broadcast_tensors(x, u))
        values, change = torch.func.jvp(self._sample, (x,), (u,))[:2]
        return values, self.base.tangent(values, change)

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        values, along_u = self._variation(x, u)
        return self._integral(self.base.inner(values, along_u, along_u if v is u else self._variation(x, v)[1]))

    def _gather(self, x: Tensor, field: Callable[[Tensor], Tensor]) -> Tensor:
        """The covector at x of the integral of <field(curve), variation>."""
        values, pull_back = vjp(self._sample, x)
        return pull_back(pad(self._weights.to(x), self.base.ndim) * self.base.lower(values, field(values)))[0]

    def lower(self, x: Tensor, u: Tensor) -> Tensor:
        x, u = torch.broadcast_tensors(x, u)
        return self._gather(x, lambda _: self._variation(x, u)[1])

    def _precondition(self, x: Tensor, covector: Tensor) -> Tensor:
        """The inverse of the metric as it would be without curvature. The control points' arrays must be aligned."""

        def mixed(vectors: Tensor) -> Tensor:
            return (self._inverse_gram.to(x) @ flatten_last(vectors, self.base.ndim)).reshape(covector.shape)

        base, gradient = self.base, self.base.gradient(x, covector)
        if base.has_plain_metric or base.is_flat:
            return self.tangent(x, mixed(gradient))
        middle = x.narrow(-self.ndim, self.layout.count // 2, 1)  # Only in one tangent space do sums make sense.
        return base.transport(middle, x, mixed(base.transport(x, middle, gradient)))

    def _rows(self, x: Tensor, other: Tensor) -> tuple[tuple[int, ...], list[Tensor]]:
        """The batch shape, and both with one batch dimension in float64, where x is projected again."""
        batch = split_shape(torch.broadcast_tensors(x, other)[0], self.ndim)[0]
        return batch, [merge_batch(tensor, batch, self.ndim) for tensor in (self.project(x.double()), other.double())]

    def _solve(self, residual: Callable[..., Tensor], start: Tensor, *rows: Tensor) -> Tensor:
        solution, errors = find_root(residual, start.detach(), *(each.detach() for each in rows), tolerance=1e-13)
        if (errors > 1e-8).logical_and(start.flatten(1).sum(1).isfinite()).any():
            warn("A discrete geodesic did not converge. The splines are too far apart.", ConvergenceWarning)
        return attach_root(residual, solution, *rows)

    def gradient(self, x: Tensor, u: Tensor) -> Tensor:
        batch, (given, covector) = self._rows(x, u)
        points, covector = self.align(self.base.chain(given), given, covector)
        # Any part of it that tangent vectors do not see would drown the small residuals in rounding errors.
        covector = self.base.lower(points, self.base.gradient(points, covector))
        gradient, errors = conjugate_gradient(
            lambda v: self.lower(points, v), lambda v: self._precondition(points, v), covector, 1e-12, 100
        )
        if (errors > 1e-6).any():
            warn("A gradient in the integral metric did not converge. The spline is too wild.", ConvergenceWarning)
        return self.align(given, points, gradient)[1].reshape(batch + given.shape[1:]).to(x.dtype)

    def _imbalance(self, path: Tensor) -> Tensor:
        """For the inner curves of (rows, curves, K + 1, *P): twice the way to the regression of their neighbours."""
        ends, inner = self._sample(path), path[:, 1:-1]

        def pull(values: Tensor) -> Tensor:
            return self.base.log(values, ends[:, :-2]) + self.base.log(values, ends[:, 2:])

        return self._precondition(inner, self._gather(inner, pull))

    @torch.compiler.disable
    def path(self, x: Tensor, y: Tensor) -> Tensor:
        """(..., steps + 1, K + 1, *P), starting with x's own array."""
        batch, (given, end) = self._rows(x, y)
        start, steps = self.base.chain(given), self.steps
        times = pad(torch.linspace(0, 1, steps + 1, dtype=torch.float64, device=x.device), self.ndim)
        path = self.base.geodesic(times, start.unsqueeze(1), self.project(end).unsqueeze(1))
        if steps > 1 and not self.is_flat and len(path):
            places = torch.arange(1, steps, dtype=torch.float64, device=x.device)
            green = torch.minimum(places, places[:, None]) * (steps - torch.maximum(places, places[:, None])) / steps

            def bent(moves: Tensor, straight: Tensor) -> Tensor:
                inner = self.base.exp(straight[:, 1:-1], self.tangent(straight[:, 1:-1], moves))
                return torch.cat([straight[:, :1], inner, straight[:, -1:]], 1)

            def residual(moves: Tensor, straight: Tensor) -> Tensor:
                spread = (green @ self._imbalance(bent(moves, straight)).flatten(2)).reshape(moves.shape)
                return self.tangent(straight[:, 1:-1], spread + moves) - moves

            path = bent(self._solve(residual, 0 * path[:, 1:-1], path), path)
        if self.has_gauge:
            curves = [given]
            for later in path.unbind(1)[1:]:
                curves.append(self.align(curves[-1], later)[0])
            path = torch.stack(curves, 1)
        return path.reshape(batch + path.shape[1:]).to(x.dtype)

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return self.steps * self.base.log(x, self.path(x, y).select(-self.ndim - 1, 1))

    def _energy(self, path: Tensor) -> Tensor:
        values = self._sample(path).movedim(-self.ndim - 1, 0)
        return self.steps * self._integral(self.base.dist2(values[:-1], values[1:])).sum(0)

    @torch.compiler.disable
    def dist2(self, x: Tensor, y: Tensor) -> Tensor:
        # The energy is stationary in the inner curves, so their motion does not enter its gradient.
        with torch.no_grad():
            inner = self.path(x, y).narrow(-self.ndim - 1, 1, self.steps - 1)
        start, end = (each.unsqueeze(-self.ndim - 1) for each in torch.broadcast_tensors(x, y))
        return first_order_only(self._energy(torch.cat([start, inner, end], -self.ndim - 1)))

    def attraction(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        path = self.path(x, y)
        x, second = (path.select(-self.ndim - 1, place) for place in (0, 1))
        covector = self._gather(x, lambda values: self.steps * self.base.log(values, self._sample(second)))
        return self.gradient(x, covector), self._energy(path)

    @torch.compiler.disable
    def advance(self, x: Tensor, u: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        """Each next curve is the one that makes the last the regression of its neighbours."""
        batch, (given, velocity) = self._rows(x, u)
        before, velocity = self.align(self.base.chain(given), given, self.tangent(given, velocity))
        last = self.base.exp(before, velocity / self.steps)

        def extended(move: Tensor, pair: Tensor) -> Tensor:
            return self.base.exp(pair[:, 1], self.tangent(pair[:, 1], move))

        def residual(move: Tensor, pair: Tensor) -> Tensor:
            imbalance = self._imbalance(torch.cat([pair, extended(move, pair).unsqueeze(1)], 1))[:, 0]
            return self.tangent(pair[:, 1], move) - move - imbalance

        for _ in range(self.steps - 1):
            pair, move = torch.stack([before, last], 1), -self.base.log(last, before)
            is_straight = self.is_flat or math.prod(batch) == 0
            before, last = last, extended(move if is_straight else self._solve(residual, move, pair), pair)
        y = self.align(given, last)[0].reshape(batch + given.shape[1:]).to(x.dtype)
        return y, *(self.transport(x, y, vector) for vector in vectors)
