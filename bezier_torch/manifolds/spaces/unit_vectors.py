"""The sphere's formulas on the last axis, which rotations and shapes also use."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.smooth import atan_ratio, plus, sinc, times, versine


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Returns the dot product over the last axis, and keeps that axis with size 1."""
    product = a * b
    is_eager = not torch.compiler.is_compiling() and isinstance(product.numel(), int)  # Torch 2.10 needs both.
    if not is_eager or not product.is_cpu or product.shape[-1] > 4 or product.numel() < 3000:
        return product.sum(-1, keepdim=True)
    return functools.reduce(torch.add, product.unbind(-1)).unsqueeze(-1)  # Eager sums over short rows are slow.


def normalize(x: Tensor) -> Tensor:
    return x / dot(x, x).sqrt()


def tangent_part(x: Tensor, u: Tensor) -> Tensor:
    return u - dot(x, u) * x


def _half_angle(chord: Tensor, span: Tensor) -> tuple[Tensor, Tensor]:
    """Returns phi / sin phi and cos phi for unit vectors 2 phi apart, given |y - x|² and |y + x|².

    This keeps full precision near 0 and pi, where acos(<x, y>) loses half of the digits.
    """
    twice_cos = span.sqrt()
    shifted = plus(twice_cos, 2)
    return times(atan_ratio(chord / shifted.square()), 4) / shifted, times(twice_cos, 0.5)


class _Arc(NamedTuple):
    """The terms that describe the great circle between unit vectors x and y, which are the angle 2 phi apart."""

    total: Tensor  # x + y
    difference: Tensor  # y - x
    chord: Tensor  # |y - x|²
    over_sin: Tensor  # phi / sin phi
    cos: Tensor  # cos phi


def _arc(x: Tensor, y: Tensor, may_oppose: bool) -> _Arc:
    total, difference = x + y, y - x
    chord = dot(difference, difference)
    if may_oppose:
        # Near antipodes x + y is mostly rounding error, so it is made orthogonal to y - x again. At antipodes it
        # is replaced by the direction of the first coordinate axis on which x is smallest.
        across = torch.where(chord > 2, difference, 0) / chord.clamp_min(2).sqrt()
        total, tiny = tangent_part(across, total), 4 * torch.finfo(x.dtype).eps
        axis = (torch.arange(x.shape[-1], device=x.device) == x.abs().argmin(-1, keepdim=True)).to(x.dtype)
        is_opposed = dot(total, total) < tiny**2
        sideways = normalize(tangent_part(torch.where(is_opposed, across, 0), axis))
        total = torch.where(is_opposed, tiny * sideways, total)
    return _Arc(total, difference, chord, *_half_angle(chord, dot(total, total)))


def geodesic(t: Tensor, x: Tensor, y: Tensor, *, may_oppose: bool = True) -> Tensor:
    """Returns the point at time t on the great circle from x to y, which is spherical linear interpolation (slerp).

    With s = 2 t - 1, that is cos(s phi) times the midpoint plus sin(s phi) times the chord's direction. A caller that
    knows x and y not to be antipodes saves time with `may_oppose=False`.
    """
    arc = _arc(x, y, may_oppose)
    ratio = arc.over_sin * plus(t, -0.5)
    square = ratio.square() * arc.chord
    return plus(-square * versine(square), 1) / times(arc.cos, 2) * arc.total + sinc(square) * ratio * arc.difference


def logmap(x: Tensor, y: Tensor, *, may_oppose: bool = True) -> Tensor:
    arc = _arc(x, y, may_oppose)
    return (arc.over_sin * arc.chord / (4 * arc.cos)) * arc.total + (arc.over_sin * arc.cos) * arc.difference


def dist2(x: Tensor, y: Tensor) -> Tensor:
    difference, total = y - x, x + y
    chord = dot(difference, difference)
    over_sin, _ = _half_angle(chord, dot(total, total).clamp_min(torch.finfo(x.dtype).eps ** 2))
    return (chord * over_sin.square()).squeeze(-1)


def advance(x: Tensor, u: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
    """Returns the exponential of u at x and the transported vectors, by rotating the plane of x and u by |u|."""
    square = dot(u, u)
    along, bend = sinc(square), versine(square)
    turn = along * x + bend * u
    return x + (along * u - (bend * square) * x), *(vector - dot(vector, u) * turn for vector in vectors)


def curvature(u: Tensor, v: Tensor, w: Tensor) -> Tensor:
    return dot(v, w) * u - dot(u, w) * v
