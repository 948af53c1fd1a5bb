"""Finds out whether the operators serve a geometry, and makes the arguments that describe it to them."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._ops.operator import takes_operators
from ..._ops.registry import MAX_PARTS, kernel_number
from ..._support.tracing import is_eager
from ..core.geometry import Geometry
from ..products.product_geometry import ProductGeometry
from .space_argument import Group, Part, pack_space

# For parts with more coordinates than this, plain torch finds gradients faster than the kernels' tape does.
LARGEST_TAPED = 256


class NativeSpace(NamedTuple):
    """The arguments by which the operators know a geometry. They are cached, so they must not be written to."""

    space: list[int]  # see `pack_space`
    scales: list[float]  # for each part, a factor on its squared distance
    weights: Tensor | None  # further factors: the groups' tables (copies, parts), flattened and end to end
    largest: int  # the most coordinates in one part


def _weights_of(part: Part, copies: int) -> Tensor:
    return torch.ones(copies, dtype=torch.float64, device="cpu") if part.weights is None else part.weights


def _repeated(group: Group, copies: int, weights: Tensor | float) -> Group:
    """Returns the group that holds `copies` weighted copies of the given one."""

    def repeat(part: Part) -> Part:
        if isinstance(weights, Tensor):
            return Part(part.number, part.size, part.scale, weights.outer(_weights_of(part, group.copies)).flatten())
        own = None if part.weights is None else part.weights.repeat(copies)
        return Part(part.number, part.size, part.scale * weights, own)

    return Group(copies * group.copies, group.is_homogeneous, [repeat(part) for part in group.parts])


def _merged(groups: list[Group]) -> list[Group]:
    """Puts neighbouring groups of one copy each into a common cell, which takes only one pass over the data."""
    merged = groups[:1]
    for group in groups[1:]:
        last = merged[-1]
        can_merge = last.copies == group.copies == 1 and not (last.is_homogeneous or group.is_homogeneous)
        if can_merge and len(last.parts) + len(group.parts) <= MAX_PARTS:
            merged[-1] = Group(1, False, last.parts + group.parts)
        else:
            merged.append(group)
    return merged


def _groups(space: Geometry, shape: Sequence[int]) -> list[Group] | None:
    """Returns the groups that make up a point of this shape, or None if the operators cannot read such a point."""
    number = kernel_number(space.kernel, "curve", shape)
    if number is not None:
        return [Group(1, False, [Part(number, math.prod(shape))])]
    if not isinstance(space, ProductGeometry) or space.packing is None:
        return None
    groups = []
    for factor, factor_shape in zip(space.factors, space.factor_shapes(shape)):
        copies, inner = factor_shape[0], _groups(factor.space, factor_shape[1:])
        if inner is None or (len(inner) > 1 and copies > 1):
            return None
        groups += [_repeated(group, copies, factor.weights) for group in inner]
    if space.packing == "joined":
        return _merged(groups)
    return [Group(groups[0].copies, space.packing == "homogeneous", [group.parts[0] for group in groups])]


def _describe(space: Geometry, shape: Sequence[int], device: torch.device) -> NativeSpace | None:
    groups = _groups(space, tuple(shape))
    if groups is None:
        return None
    parts = [part for group in groups for part in group.parts]
    weights = None
    if any([part.weights is not None for part in parts]):  # noqa: C419  Dynamo needs the list.
        tables = [torch.stack([_weights_of(part, group.copies) for part in group.parts], 1) for group in groups]
        weights = torch.cat([table.flatten() for table in tables]).to(device)
    scales, sizes = [part.scale for part in parts], [part.size for part in parts]
    return NativeSpace(pack_space(len(shape), groups), scales, weights, max(sizes))


_describe_once = functools.lru_cache(maxsize=64)(torch.inference_mode(False)(_describe))


def may_have_kernels(space: Geometry) -> bool:
    """Says whether a geometry names a kernel, or is a product whose factors the operators can read where they lie."""
    return space.kernel is not None or (isinstance(space, ProductGeometry) and space.packing is not None)


def native_space(space: Geometry, points: Tensor) -> NativeSpace | None:
    """Returns the operators' description of a geometry, or None if they do not serve these points of it."""
    if not may_have_kernels(space) or points.is_mps:
        return None
    shape = points.shape[points.ndim - space.ndim :]
    if is_eager():  # Tensors that are made under a tracer or a transform must not outlive it in the cache.
        return _describe_once(space, shape, points.device)
    return _describe(space, shape, points.device) if takes_operators(points) else None
