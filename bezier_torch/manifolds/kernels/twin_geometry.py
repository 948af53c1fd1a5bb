"""Rebuilds a geometry from an operator's arguments, for the operator's twin in plain torch."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._ops.registry import point_shape, twin_of
from ..._support.tensors import flatten_last
from ..core.geometry import Factor, Jet
from ..products.product_geometry import ProductGeometry
from ..spaces.rotations import homogeneous, rotation_and_translation
from .space_argument import unpack_groups


class TwinGeometry(ProductGeometry):
    """The product that the arguments `space`, `scales` and `weights` describe. Its points are flattened."""

    ndim = 1

    def __init__(self, space: Sequence[int], scales: Sequence[float] = (), weights: Tensor | None = None) -> None:
        self._groups = unpack_groups(space)
        factors: list[Factor] = []
        start = 0
        for group in self._groups:
            count = len(group.parts)
            end = start + group.copies * count  # A group's weights are a flattened table (copies, parts).
            for place, part in enumerate(group.parts):
                own_weights = 1.0 if weights is None else weights[start + place : end : count]
                scale = scales[len(factors)] if scales else 1.0
                factors.append(Factor(twin_of(part.number), own_weights * scale))
            start = end
        self.factors = tuple(factors)
        self.has_gauge = any(factor.space.has_gauge for factor in factors)

    def _split_array(self, x: Tensor) -> list[Tensor]:
        """Returns each part's coordinates `(..., copies, *P)`."""
        sizes = [group.copies * group.cell_size() for group in self._groups]
        pieces: list[Tensor] = []
        for group, coordinates in zip(self._groups, x.split(sizes, -1)):
            if group.is_homogeneous:
                pieces += rotation_and_translation(torch.unflatten(coordinates, -1, (group.copies, 4, 4)))
                continue
            cells = torch.unflatten(coordinates, -1, (group.copies, group.cell_size()))
            for part, piece in zip(group.parts, cells.split([part.size for part in group.parts], -1)):
                pieces.append(torch.unflatten(piece, -1, point_shape(part.number, part.size)))
        return pieces

    def _join_array(self, pieces: Sequence[Tensor], is_point: bool) -> Tensor:
        """Returns the flattened point or tangent vector that has these parts."""
        groups, first = [], 0
        for group in self._groups:
            own = pieces[first : first + len(group.parts)]
            if group.is_homogeneous:
                rotation, translation = own
                groups.append(homogeneous(rotation, translation, is_point).flatten(-3))
            else:
                cells = [flatten_last(piece, factor.space.ndim) for piece, factor in zip(own, self.factors[first:])]
                groups.append(torch.cat(cells, -1).flatten(-2))
            first += len(own)
        return torch.cat(groups, -1)

    def split(self, x: Tensor, *vectors: Tensor) -> list[Jet]:
        return list(zip(*[self._split_array(each) for each in (x, *vectors)]))

    def join(self, jets: Sequence[Jet]) -> Jet:
        return tuple([self._join_array(pieces, order == 0) for order, pieces in enumerate(zip(*jets))])
