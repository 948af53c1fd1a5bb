"""Hyperbolic space.

Far from the origin the Minkowski product is a small difference of large terms. So lengths are taken from the
Poincaré ball's coordinates, and from vectors carried to the origin.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._support.smooth import even_function
from ..core.geometry import Geometry, Jet, bounded
from ..core.manifold import Manifold
from .unit_vectors import dot

_SINHC = tuple(1 / math.factorial(2 * n + 1) for n in range(7))
_ASINH = tuple((-1) ** n * math.comb(2 * n, n) / (4**n * (2 * n + 1)) for n in range(8))


def _sinhc(square: Tensor) -> Tensor:
    """Returns sinh(r) / r, given r²."""
    return even_function(square, lambda length: length.sinh() / length, _SINHC, 0.1)


def _point(space: Tensor) -> Tensor:
    """Returns the point of the hyperboloid that has these space coordinates."""
    return torch.cat([(1 + dot(space, space)).sqrt(), space], -1)


def _in_ball(x: Tensor) -> Tensor:
    """Returns a point's coordinates in the Poincaré ball."""
    return x[..., 1:] / (1 + x[..., :1])


def _to_origin(x: Tensor, u: Tensor) -> Tensor:
    """Transports a tangent vector from x to the origin, and drops its time coordinate, which is 0 there."""
    return u[..., 1:] - u[..., :1] * _in_ball(x)


def _from_origin(x: Tensor, u: Tensor) -> Tensor:
    """Transports a tangent vector, given by its space coordinates, from the origin to x."""
    time = dot(x[..., 1:], u)
    return torch.cat([time, u + time * _in_ball(x)], -1)


def _chord_terms(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the chord y - x, its Minkowski square, and φ / sinh φ, where φ is half the distance."""
    # The difference in time follows from that in space, which is exact for close points.
    space = y[..., 1:] - x[..., 1:]
    time = dot(space, x[..., 1:] + y[..., 1:]) / (x[..., :1] + y[..., :1])
    is_x_nearer = x[..., :1] < y[..., :1]
    near, far = torch.where(is_x_nearer, x, y), torch.where(is_x_nearer, y, x)
    across = space - time * _in_ball(near)
    chord = dot(across, across) * ((1 + near[..., :1]) / (1 + far[..., :1]))
    over_sinh = even_function(chord / 4, lambda sinh: sinh.asinh() / sinh, _ASINH, 0.005)
    return torch.cat([time, space], -1), chord, over_sinh


class HyperbolicGeometry(Geometry):
    ndim, kernel, has_spans = 1, "hyperbolic", True
    reach = 6  # A dependent control point lies three times as far, where float32 still holds the kernels' products.

    def project(self, x: Tensor) -> Tensor:
        return _point(x[..., 1:])

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        terms = x * u
        normal = terms[..., 1:].sum(-1, keepdim=True) - terms[..., :1]
        is_rounding = normal.abs() <= 8 * torch.finfo(x.dtype).eps * terms.abs().sum(-1, keepdim=True)
        space = u[..., 1:] + (normal - normal.detach() * is_rounding) * x[..., 1:]
        return torch.cat([dot(x[..., 1:], space) / x[..., :1], space], -1)

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return dot(_to_origin(x, u), _to_origin(x, v)).squeeze(-1)

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        difference, chord, over_sinh = _chord_terms(x, y)
        return (difference - chord / 2 * x) * (over_sinh * (1 + chord / 4).rsqrt())

    def dist2(self, x: Tensor, y: Tensor) -> Tensor:
        _, chord, over_sinh = _chord_terms(x, y)
        return (chord * over_sinh.square()).squeeze(-1)

    def geodesic(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        square = self.dist2(x, y).unsqueeze(-1)
        on_x, on_y = (share * _sinhc(share.square() * square) / _sinhc(square) for share in (1 - t, t))
        return on_x * x + on_y * y

    def advance(self, x: Tensor, u: Tensor, *vectors: Tensor) -> Jet:
        step = _to_origin(x, u)
        square = dot(step, step)
        rise = _sinhc(square / 4).square() * square / 2  # cosh - 1
        y = _point(x[..., 1:] + (rise * x[..., 1:] + _sinhc(square) * _from_origin(x, step)[..., 1:]))
        return y, *(self.transport(x, y, vector) for vector in vectors)

    def transport(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Transports v by way of the origin, and undoes the rotation by the area of the triangle that this encloses."""
        start, vector = _in_ball(x), _to_origin(x, v)
        side = _in_ball(y) - start

        def wedge(w: Tensor) -> Tensor:
            return dot(side, w) * start - dot(start, w) * side

        cos = 2 / (1 + x[..., :1]) - dot(start, side)
        chord = _chord_terms(x, y)[1]
        square = 2 * (2 + chord / 2) / ((1 + x[..., :1]) * (1 + y[..., :1]))  # cos² + sin², unnormalised
        return _from_origin(y, vector + 2 / square * wedge(cos * vector + wedge(vector)))

    def curvature(self, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor:
        return self.inner(x, u, w).unsqueeze(-1) * v - self.inner(x, v, w).unsqueeze(-1) * u

    def dimension(self, shape: Sequence[int]) -> int:
        return shape[0] - 1

    def approximate_log(self, x: Tensor, y: Tensor) -> Tensor:
        difference, chord, _ = _chord_terms(x, y)
        return difference - chord / 2 * x

    def gradient(self, x: Tensor, u: Tensor) -> Tensor:
        return _from_origin(x, u[..., 1:] + (u[..., :1] + dot(u[..., 1:], _in_ball(x))) * x[..., 1:])

    def basis(self, x: Tensor) -> Tensor:
        return _from_origin(x.unsqueeze(-2), torch.eye(x.shape[-1] - 1, dtype=x.dtype, device=x.device))

    def bounded_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        # A projection would magnify the numbers by x₀.
        return self.shortened(x, self.tangent(x, _from_origin(x, bounded(u[..., 1:]))))

    def covariant(self, x: Tensor, change: Tensor, velocity: Tensor, velocity_change: Tensor) -> Tensor:
        return velocity_change - self.inner(x, velocity, velocity).unsqueeze(-1) * x

    def origin(self, shape: Sequence[int], like: Tensor) -> Tensor:
        return _point(like.new_zeros(shape[0] - 1))

    def random(self, noise: Tensor) -> Tensor:
        return _point(noise[..., 1:] / (noise.shape[-1] - 1) ** 0.5)


class Hyperbolic(Manifold):
    """Hyperbolic space of curvature -1, as the hyperboloid x₀ = √(1 + x₁² + ... + x_d²), of shape `(d + 1,)`.

    The layout is that of `geoopt.Lorentz`, and `projx` sets the time coordinate x₀ from the others.

    >>> space = bt.Hyperbolic()
    >>> space.dist(space.origin(3), space.projx(torch.tensor([0.0, 3.0, 4.0]))).sinh()
    tensor(5.0000)
    """

    geometry = HyperbolicGeometry()

    def _shape_fault(self, shape: Sequence[int]) -> str | None:
        return None if shape[0] >= 2 else "(d + 1,) with d >= 1"

    def _defect(self, x: Tensor) -> Tensor:
        return (x[..., 0] / self.geometry.project(x)[..., 0] - 1).abs()

    def _explain(self, x: Tensor) -> str:
        return (
            f"has the time coordinate {float(x[0]):.6g}, but its other coordinates need "
            f"{float(self.geometry.project(x)[0]):.6g}. Time comes first; {self}.projx sets it."
        )
