"""How the operators know a geometry: as groups of cells, whose parts have kernels. See Group in csrc/calls.h."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._ops.operator import takes_operators
from ..._ops.registry import MAX_PARTS, kernel_number, point_shape, twin_of
from ..._support.tensors import flatten_last
from ..._support.tracing import is_traced, is_transformed
from ..core.geometry import Factor, Geometry, Jet
from ..products.product_geometry import ProductGeometry
from ..spaces.rotations import homogeneous, rotation_and_translation

LARGEST_TAPED = 256  # coordinates of a part, beyond which plain torch finds gradients faster than the kernels' tape


class NativeSpace(NamedTuple):
    """The operators' arguments of these names."""

    space: list[int]
    scales: list[float]
    weights: Tensor | None
    largest: int  # the most coordinates in one part


class _Part(NamedTuple):
    number: int
    size: int
    scale: float = 1  # A float would make Dynamo trace twice under dynamic shapes.
    weights: Tensor | None = None  # (copies,)


class _Group(NamedTuple):
    copies: int
    is_homogeneous: bool
    parts: list[_Part]


def _weights_of(part: _Part, copies: int) -> Tensor:
    return torch.ones(copies, dtype=torch.float64, device="cpu") if part.weights is None else part.weights


def _repeated(group: _Group, copies: int, weights: Tensor | float) -> _Group:
    def repeat(part: _Part) -> _Part:
        if isinstance(weights, Tensor):
            return _Part(part.number, part.size, part.scale, weights.outer(_weights_of(part, group.copies)).flatten())
        own = None if part.weights is None else part.weights.repeat(copies)
        return _Part(part.number, part.size, part.scale * weights, own)

    return _Group(copies * group.copies, group.is_homogeneous, [repeat(part) for part in group.parts])


def _joined(groups: list[_Group]) -> list[_Group]:
    """Neighbours without copies share a cell, and so a pass over the data."""
    joined = groups[:1]
    for group in groups[1:]:
        last = joined[-1]
        is_plain = last.copies == group.copies == 1 and not (last.is_homogeneous or group.is_homogeneous)
        if is_plain and len(last.parts) + len(group.parts) <= MAX_PARTS:
            joined[-1] = _Group(1, False, last.parts + group.parts)
        else:
            joined.append(group)
    return joined


def _groups(space: Geometry, shape: Sequence[int]) -> list[_Group] | None:
    number = kernel_number(space.kernel, "curve", shape)
    if number is not None:
        return [_Group(1, False, [_Part(number, math.prod(shape))])]
    if not isinstance(space, ProductGeometry) or space.packing is None:
        return None
    groups = []
    for factor, own in zip(space.factors, space.factor_shapes(shape)):
        inner = _groups(factor.space, own[1:])
        if inner is None or (len(inner) > 1 and own[0] > 1):
            return None
        groups += [_repeated(group, own[0], factor.weights) for group in inner]
    if space.packing == "joined":
        return _joined(groups)
    return [_Group(groups[0].copies, space.packing == "homogeneous", [group.parts[0] for group in groups])]


def _described(space: Geometry, shape: Sequence[int], device: torch.device) -> NativeSpace | None:
    groups = _groups(space, shape)
    if groups is None:
        return None
    numbers, parts, weights = [len(shape)], [part for group in groups for part in group.parts], None
    for group in groups:
        numbers += [group.copies, int(group.is_homogeneous), len(group.parts)]
        numbers += [number for part in group.parts for number in (part.number, part.size)]
    if any([part.weights is not None for part in parts]):  # noqa: C419  Dynamo needs the list.
        tables = [torch.stack([_weights_of(part, group.copies) for part in group.parts], 1) for group in groups]
        weights = torch.cat([table.flatten() for table in tables]).to(device)
    return NativeSpace(numbers, [part.scale for part in parts], weights, max([part.size for part in parts]))


_kept = functools.lru_cache(maxsize=64)(torch.inference_mode(False)(_described))


def native_space(space: Geometry, points: Tensor) -> NativeSpace | None:
    """None unless the operators serve these points."""
    is_known = space.kernel is not None or (isinstance(space, ProductGeometry) and space.packing is not None)
    if not is_known or not takes_operators(points) or points.is_mps:
        return None
    describe = _described if is_traced() or is_transformed() else _kept
    return describe(space, tuple(points.shape[points.ndim - space.ndim :]), points.device)


class _Cells(ProductGeometry):
    """The geometry that an operator's arguments describe, on flattened points."""

    ndim = 1

    def __init__(self, numbers: Sequence[int], scales: Sequence[float], weights: Tensor | None) -> None:
        self._groups: list[_Group] = []
        factors: list[Factor] = []
        place, used = 1, 0
        while place < len(numbers):
            copies, is_homogeneous, count = numbers[place : place + 3]
            parts = [_Part(numbers[place + 3 + 2 * i], numbers[place + 4 + 2 * i]) for i in range(count)]
            for i, part in enumerate(parts):
                own = 1.0 if weights is None else weights[used + i : used + copies * count : count]
                factors.append(Factor(twin_of(part.number), own * (scales[len(factors)] if scales else 1.0)))
            self._groups.append(_Group(copies, bool(is_homogeneous), parts))
            place, used = place + 3 + 2 * count, used + copies * count
        self.factors, self.has_gauge = tuple(factors), any([factor.space.has_gauge for factor in factors])  # noqa: C419

    def _pieces(self, x: Tensor) -> list[Tensor]:
        cells = [16 if group.is_homogeneous else sum([part.size for part in group.parts]) for group in self._groups]
        pieces: list[Tensor] = []
        for group, own in zip(
            self._groups, x.split([each.copies * cell for each, cell in zip(self._groups, cells)], -1)
        ):
            if group.is_homogeneous:
                pieces += rotation_and_translation(torch.unflatten(own, -1, (group.copies, 4, 4)))
                continue
            own = torch.unflatten(own, -1, (group.copies, own.shape[-1] // group.copies))
            for part, piece in zip(group.parts, own.split([part.size for part in group.parts], -1)):
                pieces.append(torch.unflatten(piece, -1, point_shape(part.number, part.size)))
        return pieces

    def split(self, x: Tensor, *vectors: Tensor) -> list[Jet]:
        return list(zip(*[self._pieces(each) for each in (x, *vectors)]))

    def _whole(self, pieces: Sequence[Tensor], is_point: bool) -> Tensor:
        groups, first = [], 0
        for group in self._groups:
            own, factors = pieces[first : first + len(group.parts)], self.factors[first:]
            if group.is_homogeneous:
                groups.append(homogeneous(own[0], own[1], is_point).flatten(-3))
            else:
                cells = [flatten_last(piece, factor.space.ndim) for piece, factor in zip(own, factors)]
                groups.append(torch.cat(cells, -1).flatten(-2))
            first += len(own)
        return torch.cat(groups, -1)

    def join(self, jets: Sequence[Jet]) -> Jet:
        return tuple([self._whole(pieces, order == 0) for order, pieces in enumerate(zip(*jets))])


def twin_space(numbers: Sequence[int], scales: Sequence[float] = (), weights: Tensor | None = None) -> Geometry:
    return _Cells(numbers, scales, weights)


def has_part(numbers: Sequence[int], name: str) -> bool:
    """Whether any part of the space that these numbers describe runs on it."""
    return any(factor.space.kernel == name for factor in _Cells(numbers, (), None).factors)
