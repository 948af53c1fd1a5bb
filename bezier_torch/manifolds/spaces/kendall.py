"""Shapes of landmark configurations."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._support.numerics import product
from ..._support.smooth import sinc, versine
from ..._support.tracing import is_traced
from ..core.geometry import Geometry, Jet
from ..core.manifold import Manifold
from . import unit_vectors
from .rotations import apply, axial_vector, inertia, nearest_rotation, symmetric_inverse, times_skew, trace

_MAX_PIECES, _MAX_TERMS, _TRACED_PIECES = 32, 44, 6


def _centered(x: Tensor) -> Tensor:
    return x - x.mean(-2, keepdim=True)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((-2, -1), keepdim=True)


def _rows(*configurations: Tensor) -> list[Tensor]:
    return [each.flatten(-2) for each in configurations]


def _inverse_inertia(x: Tensor) -> Tensor:
    """Returns the inverse of a configuration's inertia tensor, which `_solve_sylvester` takes."""
    return symmetric_inverse(inertia(product(x.mT, x)))


def _solve_sylvester(inverse_inertia: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Returns the axial vector of the skew matrix A with xᵀx A + A xᵀx = aᵀb - bᵀa, given x's inverse inertia."""
    return apply(inverse_inertia, axial_vector(product(a.mT, b)))


def _horizontal(x: Tensor, u: Tensor, inverse_inertia: Tensor) -> Tensor:
    """Removes from a centred array u the parts that only scale or rotate x."""
    u = u - _dot(x, u) * x
    return u - times_skew(x, _solve_sylvester(inverse_inertia, x, u))


def _transport_integrals(x: Tensor, chord: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the integrals of a(s) and s a(s) over [0, 1], by which transport keeps a vector horizontal.

    With H(s) the inertia of x + s chord, the axial vector a solves H a' = -3/2 H' a from H a = start, for each row of
    `start`. Its Taylor coefficients obey a three-term recurrence. The interval is cut into pieces that stay well inside
    the radius of convergence, which shrinks near collinear shapes.
    """
    h0, h1, h2 = inertia(product(x.mT, x)), 2 * inertia(product(x.mT, chord)), inertia(product(chord.mT, chord))
    a, s = product(start, symmetric_inverse(h0)), torch.zeros_like(trace(h2))
    integral = moment = torch.zeros_like(a)
    is_fixed = is_traced() or x.is_meta
    for _ in range(_TRACED_PIECES if is_fixed else _MAX_PIECES):
        inverse = symmetric_inverse(h0 + (h1 + h2 * s) * s)
        rate = trace(product(h2, inverse)).detach().clamp_min(0).sqrt()
        length = torch.minimum(1 - s, 0.4 / rate)
        first, second = product(h1 + 2 * s * h2, inverse) * length, product(h2, inverse) * length.square()
        ratio = 0.4 if is_fixed or rate.numel() == 0 else float((rate * length).nan_to_num(0).max().clamp_min(1e-30))
        terms = [torch.zeros_like(a), a]
        for n in range(min(3 + math.ceil(math.log(torch.finfo(x.dtype).eps) / math.log(ratio)), _MAX_TERMS)):
            terms.append((product(terms[-1], first) * (n + 1.5) + product(terms[-2], second) * (n + 2)) / -(n + 1))
        series, powers = torch.stack(terms[1:], -1), torch.arange(1, len(terms), dtype=x.dtype, device=x.device)
        mean, weighted = (series / powers).sum(-1), (series / (powers + 1)).sum(-1)
        a = series.sum(-1)
        integral = integral + mean * length
        moment = moment + (mean * s + weighted * length) * length
        s = torch.where(length < 1 - s, s + length, 1)
        if not is_fixed and not (s < 1).any():
            return integral, moment
    # A trace has a fixed number of pieces. Where they fall short, NaN says so.
    return (torch.where(s < 1, torch.nan, integral) if is_fixed else integral), moment


class KendallGeometry(Geometry):
    ndim, kernel = 2, "kendall"
    has_plain_metric = has_gauge = has_spans = True
    injectivity_radius = math.pi / 2

    def project(self, x: Tensor) -> Tensor:
        x = _centered(x)
        return x / _dot(x, x).sqrt()

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return _horizontal(x, _centered(u), _inverse_inertia(x))

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return (u * v).sum((-2, -1)) + x.new_zeros(x.shape[:-2])

    def align(self, x: Tensor, y: Tensor, *vectors: Tensor) -> Jet:
        rotation = nearest_rotation(product(y.mT, x))
        return tuple(product(each, rotation) for each in (y, *vectors))

    def align_sequence(self, points: Tensor) -> Tensor:
        centered = _centered(points)
        rotations, reach = nearest_rotation(product(centered[:, 1:].mT, centered[:, :-1])), 1
        while reach < rotations.shape[1]:  # running products, by doubling
            rotations = torch.cat([rotations[:, :reach], product(rotations[:, reach:], rotations[:, :-reach])], 1)
            reach *= 2
        return torch.cat([points[:, :1], product(points[:, 1:], rotations)], 1)

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        (aligned,) = self.align(x, y)
        return torch.unflatten(unit_vectors.logmap(*_rows(x, aligned), may_oppose=False), -1, x.shape[-2:])

    def geodesic(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        (aligned,) = self.align(x, y)
        return torch.unflatten(unit_vectors.geodesic(*_rows(t, x, aligned), may_oppose=False), -1, x.shape[-2:])

    def dist2(self, x: Tensor, y: Tensor) -> Tensor:
        return unit_vectors.dist2(*_rows(x, *self.align(x, y)))

    def advance(self, x: Tensor, u: Tensor, *vectors: Tensor) -> Jet:
        """Moves as on the sphere of pre-shapes, with a correction that keeps the vectors horizontal on the way."""
        square = _dot(u, u)
        along, bend = sinc(square), versine(square)
        drop = bend * square
        chord = along * u - drop * x
        if not vectors:
            return (x + chord,)
        axials = [axial_vector(product(each.mT, u)) for each in vectors]
        start = along * torch.stack(torch.broadcast_tensors(*axials), -2)
        if x.shape[-1] == 2:  # In the plane the integrals have a closed form.
            on_x, on_chord = 2 * start / (2 - drop), start / (2 - drop)
        else:
            on_x, on_chord = _transport_integrals(x, chord, start)
        turned = [times_skew(x, on_x[..., i, :]) + times_skew(chord, on_chord[..., i, :]) for i in range(len(vectors))]
        return x + chord, *(each - _dot(each, u) * (along * x + bend * u) + own for each, own in zip(vectors, turned))

    def curvature(self, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor:
        """Adds to the sphere's curvature the terms of O'Neill's formula for a quotient by rotations."""
        inverse_inertia = _inverse_inertia(x)
        bent = times_skew(w, 2 * _solve_sylvester(inverse_inertia, v, u))
        bent = bent + times_skew(u, _solve_sylvester(inverse_inertia, v, w))
        bent = bent + times_skew(v, _solve_sylvester(inverse_inertia, w, u))
        return _horizontal(x, _dot(v, w) * u - _dot(u, w) * v + bent, inverse_inertia)

    def covariant(self, x: Tensor, change: Tensor, velocity: Tensor, velocity_change: Tensor) -> Tensor:
        # The array of a curve may rotate as it goes, which turns the velocity's array without bending the curve.
        rotation_rate = _solve_sylvester(_inverse_inertia(x), x, change)
        return self.tangent(x, velocity_change - times_skew(velocity, rotation_rate))

    def dimension(self, shape: Sequence[int]) -> int:
        landmarks, space = shape
        return (landmarks - 1) * space - 1 - space * (space - 1) // 2

    def fixed_direction(self, size: int, like: Tensor) -> Tensor:
        return like.new_full((size,), size**-0.5)

    def log_volume(self, radii: Tensor, shape: Sequence[int]) -> Tensor | None:
        return (2 * shape[0] - 5) * radii.sin().log() + radii.cos().log() if shape[1] == 2 else None


class Kendall(Manifold):
    """Kendall's shape space: landmarks `(k, 2)` or `(k, 3)` up to position, size and rotation, but not reflection.

    Points are pre-shapes, which are centred and of unit norm; `projx` makes them from raw landmarks. Tangent vectors
    are horizontal: centred, and orthogonal to the point and its rotations. Results are rotated to match the first
    argument, and those of `transp` to match y.

    >>> triangle = torch.tensor([[0.0, 0.0], [2.0, 0.0], [0.0, 1.0]])
    >>> shapes = bt.Kendall()
    >>> shapes.dist(shapes.projx(triangle), shapes.projx(triangle * torch.tensor([1, -1])))
    tensor(0.7654)
    """

    geometry = KendallGeometry()

    def _shape_fault(self, shape: Sequence[int]) -> str | None:
        return None if shape[0] >= 3 and shape[1] in (2, 3) else "(landmarks, 2 or 3), with at least 3 landmarks"

    def _defect(self, x: Tensor) -> Tensor:
        is_spread = _centered(x).abs().amax((-2, -1)) > 8 * torch.finfo(x.dtype).eps * x.abs().amax((-2, -1))
        return torch.where(is_spread, 0.0, torch.inf).to(x.dtype)

    def _explain(self, x: Tensor) -> str:
        return "has all its landmarks in one place, so it has no shape."
