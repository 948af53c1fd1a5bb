"""Takes a geometry apart into its leaves, which are the factors that are not themselves products.

Solvers treat each leaf, and each copy of it, as a problem of its own.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..._support.blocks import in_blocks
from ..._support.tensors import flatten_last, split_shape
from ..core.checks import projected
from ..core.geometry import Factor, Geometry, Jet
from .joined import JoinedGeometry
from .product_geometry import ProductGeometry


def to_leaves(space: Geometry, x: Tensor, *vectors: Tensor) -> list[Jet]:
    """Splits a point and tangent vectors into one jet of tensors `(..., copies, *P)` for each leaf."""
    axis = x.ndim - space.ndim
    if not isinstance(space, ProductGeometry):
        return [tuple(each.unsqueeze(-space.ndim - 1) for each in (x, *vectors))]
    return [
        tuple(each.flatten(axis - leaf[0].ndim, axis + 1 - leaf[0].ndim) for each in leaf)
        for factor, jet in space.each(x, *vectors)
        for leaf in to_leaves(factor, *jet)
    ]


def leaf_points(space: Geometry, x: Tensor) -> Sequence[Tensor]:
    """Splits arrays `(rows, ..., *P)` near the manifold into the leaves' points, and projects those."""
    if not isinstance(space, ProductGeometry):
        return [projected(space, x).unsqueeze(-space.ndim - 1)]
    own = [leaf for leaf, _ in leaves(space, split_shape(x, space.ndim)[1])]
    return in_blocks(lambda rows: [projected(leaf, jet[0]) for leaf, jet in zip(own, to_leaves(space, rows))], x)


def from_leaves(space: Geometry, jets: Sequence[Jet], shape: Sequence[int]) -> Jet:
    """Joins the leaves' jets into one jet, whose points have the given shape."""

    def assemble(space: Geometry, remaining: Iterator[Jet], shape: Sequence[int], copies: tuple[int, ...]) -> Jet:
        if not isinstance(space, ProductGeometry):
            axis = -space.ndim - 1
            return tuple(torch.unflatten(each, axis, (*copies, 1)).squeeze(axis) for each in next(remaining))
        pieces = zip(space.factors, space.factor_shapes(shape))
        return space.join([assemble(factor.space, remaining, own[1:], (*copies, own[0])) for factor, own in pieces])

    return assemble(space, iter(jets), shape, ())


def leaves(space: Geometry, shape: Sequence[int]) -> list[tuple[Geometry, Tensor]]:
    """Returns each leaf of a geometry whose points have this shape, together with the weights of the leaf's copies."""
    if not isinstance(space, ProductGeometry):
        return [(space, torch.ones(1, dtype=torch.float64, device="cpu"))]
    found = []
    for (factor, weights), own in zip(space.factors, space.factor_shapes(shape)):
        outer = torch.ones((own[0], 1), dtype=torch.float64, device="cpu")
        outer = outer * (weights.cpu().unsqueeze(-1) if isinstance(weights, Tensor) else weights)
        found += [(leaf, (outer * inner).flatten()) for leaf, inner in leaves(factor, own[1:])]
    return found


def magnitude(leaf: Geometry, x: Tensor) -> Tensor:
    """Returns the squared length, for points of a leaf, to which the rounding errors of distances are proportional.

    In a flat space that is the points' own. A curved space has a size of its own, which is about 1.
    """
    squares = flatten_last(x.detach(), leaf.ndim).square().sum(-1)
    return squares if leaf.has_units else 1 + squares if leaf.is_flat else torch.ones_like(squares)


class LeafRows:
    """Converts points to and from vectors of their leaves' coordinates, on which all maps are at their cheapest.

    Attributes:
        space: The geometry of those vectors, which are called rows.
        dimension: The dimension of the original manifold.
    """

    def __init__(self, space: Geometry, shape: Sequence[int], device: torch.device) -> None:
        self._whole, self._shape, self.dimension = space, shape, space.dimension(shape)
        factors = [Factor(leaf, weights.to(device)) for leaf, weights in leaves(space, shape)]
        origin = space.origin(shape, torch.zeros((), dtype=torch.float64, device=device))
        self.space = JoinedGeometry(factors, [jet[0].shape for jet in to_leaves(space, origin)])

    def magnitude(self, row: Tensor) -> Tensor:
        """Returns the weighted sum of the leaves' `magnitude` at a point."""
        pieces = zip(self.space.factors, self.space.split(row))
        return torch.stack([factor.weigh(magnitude(factor.space, x)) for factor, (x,) in pieces]).sum(0)

    def of(self, x: Tensor) -> Tensor:
        """Returns the rows, in float64, for points of the original manifold."""
        return self.space.join([(each,) for each in leaf_points(self._whole, x.double())])[0]

    def points(self, rows: Tensor) -> Tensor:
        """Returns the points of the original manifold for some rows."""
        return from_leaves(self._whole, self.space.split(rows), self._shape)[0]

    def tangent(self, row: Tensor, vectors: Tensor) -> Tensor:
        """Projects vectors at a row onto the directions that the original manifold has.

        A leaf may have more directions than that, as the flat space of all entries of a symmetric matrix does.
        """
        x, u = from_leaves(self._whole, self.space.split(row.expand_as(vectors), vectors), self._shape)
        return self.space.join(to_leaves(self._whole, x, self._whole.tangent(x, u)))[1]
