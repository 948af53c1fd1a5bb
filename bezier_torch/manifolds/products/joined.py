"""Products whose points are their factors' coordinates, end to end."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._support.tensors import flatten_last
from ..core.geometry import Factor, Jet
from .product_geometry import ProductGeometry


class JoinedGeometry(ProductGeometry):
    """A product whose points are vectors that hold the factors' flattened points end to end."""

    ndim, packing = 1, "joined"

    def __init__(self, factors: Sequence[Factor], shapes: Sequence[Sequence[int]]) -> None:
        """Takes a shape for each factor, in which any axes before those of the factor's points count copies."""
        self.factors, self.has_gauge = tuple(factors), any([each.space.has_gauge for each in factors])  # noqa: C419
        self._shapes = [
            (math.prod(shape[: len(shape) - space.ndim]), *shape[len(shape) - space.ndim :])
            for (space, _), shape in zip(factors, shapes)
        ]
        self.sizes = [math.prod(shape) for shape in shapes]

    def split(self, x: Tensor, *vectors: Tensor) -> list[Jet]:
        pieces = zip(*[each.split(self.sizes, -1) for each in (x, *vectors)])
        return [tuple([torch.unflatten(each, -1, shape) for each in jet]) for jet, shape in zip(pieces, self._shapes)]

    def join(self, jets: Sequence[Jet]) -> Jet:
        def whole(pieces: Sequence[Tensor]) -> Tensor:
            return torch.cat([flatten_last(piece, len(shape)) for piece, shape in zip(pieces, self._shapes)], -1)

        return tuple([whole(pieces) for pieces in zip(*jets)])

    def factor_shapes(self, shape: Sequence[int]) -> list[tuple[int, ...]]:
        return self._shapes
