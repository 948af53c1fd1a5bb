"""Expresses large points in the coordinates of their own linear span, which geodesics between them never leave.

A problem on a few shapes with many landmarks is therefore exactly a problem on shapes with few.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .geometry import Geometry


class Span(NamedTuple):
    """One subspace for each row of arrays `(rows, ..., *P)`. It is a subspace of a point's first axis."""

    basis: Tensor  # (rows, many, few), with orthonormal columns
    ndim: int

    def _applied(self, matrix: Tensor, x: Tensor) -> Tensor:
        columns = x.movedim(-self.ndim, -1)
        product = columns.reshape(len(x), -1, columns.shape[-1]) @ matrix
        return product.reshape(*columns.shape[:-1], -1).movedim(-1, -self.ndim).contiguous()

    def enter(self, x: Tensor) -> Tensor:
        """Returns the coordinates in the span of points or vectors that lie in it."""
        return self._applied(self.basis, x)

    def leave(self, x: Tensor) -> Tensor:
        """Returns the full arrays that have these coordinates in the span."""
        return self._applied(self.basis.mT, x)


def is_worth_a_span(space: Geometry, count: int, like: Tensor) -> bool:
    """Says whether the span of `count` arrays like the given ones would at least halve their size."""
    shape = like.shape[like.ndim - space.ndim :]
    return space.has_spans and like.numel() > 0 and 2 * (count * math.prod(shape[1:]) + 1) <= shape[0]


def span_of(space: Geometry, *arrays: Tensor) -> Span:
    """Returns, for each row, the span of its points and vectors and of the geometry's fixed direction."""
    first = arrays[0]
    many = first.shape[-space.ndim]
    columns = [each.detach().movedim(-space.ndim, -1).reshape(len(first), -1, many) for each in arrays]
    fixed = space.fixed_direction(many, first).expand(len(first), 1, many)
    basis, triangle = torch.linalg.qr(torch.cat([fixed, *columns], 1).mT)
    basis[..., 0] *= triangle[:, :1, 0]
    # A reflection takes the small points' own fixed direction to the first column.
    normal = space.fixed_direction(basis.shape[2], first)
    normal[0] -= 1
    if normal.any():
        basis = basis - (basis @ normal).unsqueeze(2) * (2 * normal / normal.square().sum())
    return Span(basis, space.ndim)


def in_span(space: Geometry, *arrays: Tensor) -> tuple[Span | None, list[Tensor]]:
    """Returns the arrays' span and their coordinates in it, or None and the arrays if that would gain little."""
    count = sum(math.prod(each.shape[1 : each.ndim - space.ndim]) for each in arrays)
    if not is_worth_a_span(space, count, arrays[0]):
        return None, list(arrays)
    span = span_of(space, *arrays)
    return span, [span.enter(each) for each in arrays]
