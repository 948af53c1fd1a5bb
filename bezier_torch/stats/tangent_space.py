"""Does linear algebra in the tangent spaces at a batch of points."""

import math

import torch
from torch import Tensor

from .._support.blocks import blocks, in_blocks
from .._support.tensors import pad, split_shape
from ..manifolds.core.geometry import Geometry
from ..manifolds.kernels import maps
from ..manifolds.products.leaves import from_leaves, leaves, magnitude, to_leaves


class TangentSpace:
    """Represents tangent vectors at the points `x` as rows `(..., N, coordinates)` in float64.

    The leading axes are the batch of the points. A row lists the coordinates of each leaf in turn, where the leaves are
    the factors of a product manifold that are no products themselves.
    """

    def __init__(self, space: Geometry, x: Tensor) -> None:
        batch, self.shape = split_shape(x, space.ndim)
        self._space = space
        self._axis = len(batch)  # the axis that counts the vectors
        self._leaves = leaves(space, self.shape)
        self._points = [jet[0] for jet in to_leaves(space, x.unsqueeze(self._axis))]

    def _joined(self, pieces: list[Tensor]) -> Tensor:
        return torch.cat([piece.flatten(self._axis + 1) for piece in pieces], -1)

    def _pieces(self, rows: Tensor) -> list[Tensor]:
        shapes = [point.shape[self._axis + 1 :] for point in self._points]
        pieces = rows.split([math.prod(shape) for shape in shapes], -1)
        return [piece.unflatten(-1, shape) for piece, shape in zip(pieces, shapes)]

    def logs(self, points: Tensor) -> Tensor:
        """Returns the logarithms of points `(..., N, *P)` as rows."""

        def of_block(block: Tensor) -> tuple[Tensor]:
            ends = to_leaves(self._space, block.double().movedim(0, self._axis))
            logs = [
                maps.log(leaf, start, maps.project(leaf, end))
                for (leaf, _), start, (end,) in zip(self._leaves, self._points, ends)
            ]
            return (self._joined(logs).movedim(self._axis, 0),)

        return in_blocks(of_block, points.movedim(self._axis, 0))[0].movedim(0, self._axis)

    @property
    def has_units(self) -> bool:
        """Whether any coordinates are in a unit that the user chose, as positions are and rotations are not."""
        return any(leaf.has_units for leaf, _ in self._leaves)

    def magnitude(self) -> Tensor:
        """Returns the squared size of the points, `(..., 1)`, to which their rounding errors are proportional."""
        sizes = [magnitude(leaf, x) @ weights.to(x) for (leaf, weights), x in zip(self._leaves, self._points)]
        return torch.stack(sizes).sum(0)

    def pool_by_unit(self, squares: Tensor) -> Tensor:
        """Replaces each squared coordinate by the sum over all coordinates that must have the same unit as it."""
        pooled = []
        for (leaf, _), piece in zip(self._leaves, self._pieces(squares)):
            rows = piece.flatten(self._axis + 2) if leaf.ndim else piece.unsqueeze(-1)
            pooled.append(rows if leaf.has_units else rows.sum(-1, keepdim=True).expand_as(rows))
        return self._joined(pooled)

    def coordinate_magnitudes(self) -> Tensor:
        """Returns one row with the squared size that sets each coordinate's rounding error, without the weights."""
        sizes = [
            x.square() if leaf.has_units else pad(magnitude(leaf, x), leaf.ndim).expand_as(x)
            for (leaf, _), x in zip(self._leaves, self._points)
        ]
        return self._joined(sizes)

    def _lowered(self, rows: Tensor) -> Tensor:
        """Applies the metric to rows, so that a dot product with the result is an inner product."""
        lowered = [
            pad(weights.to(rows), leaf.ndim) * leaf.lower(point, piece)
            for (leaf, weights), point, piece in zip(self._leaves, self._points, self._pieces(rows))
        ]
        return self._joined(lowered)

    def inner_products(self, rows: Tensor, others: Tensor) -> Tensor:
        """Returns the inner products `(..., N, M)` of N rows with M others."""
        if others.shape[-2] == 0:
            return rows[..., :0]
        parts = [rows @ self._lowered(others[..., block, :]).mT for block in blocks(others.movedim(-2, 0), 4)]
        return torch.cat(parts, -1)

    def vectors(self, rows: Tensor) -> Tensor:
        """Converts rows to tangent vectors `(..., N, *P)` in the manifold's own coordinates."""
        jets = [tuple(torch.broadcast_tensors(*jet)) for jet in zip(self._points, self._pieces(rows))]
        return from_leaves(self._space, jets, self.shape)[1]
