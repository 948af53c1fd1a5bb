"""The integral metric on the splines of one leaf, by discrete geodesics (Rumpf and Wirth 2015).

On a discrete geodesic each inner curve is the regression of its two neighbours. One step of all those regressions
is taken at once, preconditioned along the curves and along the path, and accelerated by `find_root`.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._support.linear import conjugate_gradient
from .._support.reporting import ConvergenceWarning, warn
from .._support.roots import attach_root, find_root, first_order_only
from .._support.tensors import flatten_last, gauss_legendre, merge_batch, pad, scaled, split_shape
from .._support.tracing import vjp
from ..manifolds.euclidean import Euclidean
from ..manifolds.space import Space
from ..splines.layout import Layout


class IntegralSpace(Space):
    """Points are independent control points, (K + 1, *P)."""

    _precision = 1e-12

    def __init__(self, base: Space, layout: Layout, steps: int) -> None:
        self.base, self.layout, self.steps = base, layout, steps
        self.ndim, self._has_gauge, self._is_flat = base.ndim + 1, base._has_gauge, base._is_flat
        nodes, weights = torch.from_numpy(gauss_legendre(layout.degree + 5))
        self._times = (torch.arange(layout.segments, device="cpu").unsqueeze(1) + nodes).flatten()
        self._weights = weights.repeat(layout.segments)
        line, units = Euclidean(), torch.eye(layout.count, dtype=torch.float64, device="cpu").unsqueeze(0)
        basis = line._curve(layout.expand(line, units, None), layout.samples(self._times.unsqueeze(0)))[0]
        self._inverse_gram = torch.linalg.inv(basis.mT @ scaled(self._weights, basis))

    def __repr__(self) -> str:
        return f"IntegralBezierfold({self.base})"

    def _projx(self, x: Tensor) -> Tensor:
        return self.base._projx(x)

    def _proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self.base._proju(x, u)

    def _retract(self, x: Tensor, u: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        return self.base._retract(x, u, *vectors)

    def _transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.base._transp(x, y, v)

    def _align(self, x: Tensor, y: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        return self.base._align(x, y, *vectors)

    def _tame(self, x: Tensor, u: Tensor) -> Tensor:
        return self.base._tame(x, u)

    def _dimension(self, shape: Sequence[int]) -> int:
        return shape[0] * self.base._dimension(shape[1:])

    def _origin(self, shape: Sequence[int], like: Tensor) -> Tensor:
        return self.base._origin(shape[1:], like).expand(tuple(shape))

    def _sample(self, x: Tensor) -> Tensor:
        """The curves at the quadrature nodes, (..., nodes, *P)."""
        batch = split_shape(x, self.ndim)[0]
        points = self.layout.expand(self.base, merge_batch(x, batch, self.ndim), None)
        values = self.base._curve(points, self.layout.samples(self._times.to(x.device).expand(len(points), -1)))
        return values.reshape(batch + values.shape[1:])

    def _integral(self, values: Tensor) -> Tensor:
        return (values * self._weights.to(values)).sum(-1)

    def _variation(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """The curves at the nodes, and how they move there."""
        x, u = (each.contiguous() for each in torch.broadcast_tensors(x, u))
        values, change = torch.func.jvp(self._sample, (x,), (u,))[:2]
        return values, self.base._proju(values, change)

    def _inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        values, along_u = self._variation(x, u)
        return self._integral(self.base._inner(values, along_u, along_u if v is u else self._variation(x, v)[1]))

    def _gather(self, x: Tensor, field: Callable[[Tensor], Tensor]) -> Tensor:
        """The covector at x of the integral of <field(curve), variation>."""
        values, pull_back = vjp(self._sample, x)
        return pull_back(pad(self._weights.to(x), self.base.ndim) * self.base._lower(values, field(values)))[0]

    def _lower(self, x: Tensor, u: Tensor) -> Tensor:
        x, u = torch.broadcast_tensors(x, u)
        return self._gather(x, lambda _: self._variation(x, u)[1])

    def _precondition(self, x: Tensor, covector: Tensor) -> Tensor:
        """The inverse of the metric as it would be without curvature. The control points' arrays must be aligned."""
        gradient = flatten_last(self.base._egrad2rgrad(x, covector), self.base.ndim)
        return self._proju(x, (self._inverse_gram.to(x) @ gradient).reshape(covector.shape))

    def _rows(self, x: Tensor, other: Tensor) -> tuple[tuple[int, ...], list[Tensor]]:
        """The batch shape, and both with one batch dimension in float64, where x is projected again."""
        batch = split_shape(torch.broadcast_tensors(x, other)[0], self.ndim)[0]
        return batch, [merge_batch(tensor, batch, self.ndim) for tensor in (self._projx(x.double()), other.double())]

    def _solve(self, residual: Callable[..., Tensor], start: Tensor, *rows: Tensor) -> Tensor:
        solution, errors = find_root(residual, start.detach(), *(each.detach() for each in rows), tolerance=1e-13)
        if (errors > 1e-8).logical_and(start.flatten(1).sum(1).isfinite()).any():
            warn(f"A discrete geodesic of {self} did not converge. The splines are too far apart.", ConvergenceWarning)
        return attach_root(residual, solution, *rows)

    def _egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        batch, (given, covector) = self._rows(x, u)
        points, covector = self._align(self.base._chain(given), given, covector)
        # Any part of it that tangent vectors do not see would drown the small residuals in rounding errors.
        covector = self.base._lower(points, self.base._egrad2rgrad(points, covector))
        gradient, _ = conjugate_gradient(
            lambda v: self._lower(points, v), lambda v: self._precondition(points, v), covector, 1e-12, 100
        )
        return self._align(given, points, gradient)[1].reshape(batch + given.shape[1:]).to(x.dtype)

    def _imbalance(self, path: Tensor) -> Tensor:
        """For the inner curves of (rows, curves, K + 1, *P): twice the way to the regression of their neighbours."""
        ends, inner = self._sample(path), path[:, 1:-1]

        def pull(values: Tensor) -> Tensor:
            return self.base._logmap(values, ends[:, :-2]) + self.base._logmap(values, ends[:, 2:])

        return self._precondition(inner, self._gather(inner, pull))

    @torch.compiler.disable
    def _path(self, x: Tensor, y: Tensor) -> Tensor:
        """(..., steps + 1, K + 1, *P), starting with x's own array."""
        batch, (given, end) = self._rows(x, y)
        start, steps = self.base._chain(given), self.steps
        times = pad(torch.linspace(0, 1, steps + 1, dtype=torch.float64, device=x.device), self.ndim)
        path = self.base._geodesic(times, start.unsqueeze(1), self._projx(end).unsqueeze(1))
        if steps > 1 and not self._is_flat and len(path):
            places = torch.arange(1, steps, dtype=torch.float64, device=x.device)
            green = torch.minimum(places, places[:, None]) * (steps - torch.maximum(places, places[:, None])) / steps

            def bent(moves: Tensor, straight: Tensor) -> Tensor:
                inner = self.base._expmap(straight[:, 1:-1], self._proju(straight[:, 1:-1], moves))
                return torch.cat([straight[:, :1], inner, straight[:, -1:]], 1)

            def residual(moves: Tensor, straight: Tensor) -> Tensor:
                spread = (green @ self._imbalance(bent(moves, straight)).flatten(2)).reshape(moves.shape)
                return self._proju(straight[:, 1:-1], spread + moves) - moves

            path = bent(self._solve(residual, 0 * path[:, 1:-1], path), path)
        if self._has_gauge:
            curves = [given]
            for curve in path.unbind(1)[1:]:
                curves.append(self._align(curves[-1], curve)[0])
            path = torch.stack(curves, 1)
        return path.reshape(batch + path.shape[1:]).to(x.dtype)

    def _logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return self.steps * self.base._logmap(x, self._path(x, y).select(-self.ndim - 1, 1))

    def _energy(self, path: Tensor) -> Tensor:
        values = self._sample(path).movedim(-self.ndim - 1, 0)
        return self.steps * self._integral(self.base._dist2(values[:-1], values[1:])).sum(0)

    @torch.compiler.disable
    def _dist2(self, x: Tensor, y: Tensor) -> Tensor:
        # The energy is stationary in the inner curves, so their motion does not enter its gradient.
        with torch.no_grad():
            inner = self._path(x, y).narrow(-self.ndim - 1, 1, self.steps - 1)
        start, end = (each.unsqueeze(-self.ndim - 1) for each in torch.broadcast_tensors(x, y))
        return first_order_only(self._energy(torch.cat([start, inner, end], -self.ndim - 1)))

    def _attraction(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        path = self._path(x, y)
        x, second = (path.select(-self.ndim - 1, place) for place in (0, 1))
        covector = self._gather(x, lambda values: self.steps * self.base._logmap(values, self._sample(second)))
        return self._egrad2rgrad(x, covector), self._energy(path)

    @torch.compiler.disable
    def _advance(self, x: Tensor, u: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        """Each next curve is the one that makes the last the regression of its neighbours."""
        batch, (given, velocity) = self._rows(x, u)
        before, velocity = self._align(self.base._chain(given), given, self._proju(given, velocity))
        last = self.base._expmap(before, velocity / self.steps)

        def extended(move: Tensor, pair: Tensor) -> Tensor:
            return self.base._expmap(pair[:, 1], self._proju(pair[:, 1], move))

        def residual(move: Tensor, pair: Tensor) -> Tensor:
            imbalance = self._imbalance(torch.cat([pair, extended(move, pair).unsqueeze(1)], 1))[:, 0]
            return self._proju(pair[:, 1], move) - move - imbalance

        for _ in range(self.steps - 1):
            pair, move = torch.stack([before, last], 1), -self.base._logmap(last, before)
            is_straight = self._is_flat or math.prod(batch) == 0
            before, last = last, extended(move if is_straight else self._solve(residual, move, pair), pair)
        y = self._align(given, last)[0].reshape(batch + given.shape[1:]).to(x.dtype)
        return y, *(self._transp(x, y, vector) for vector in vectors)
