"""The operators' argument `space`, which describes a geometry as a list of integers. `Group` in csrc/calls.h reads it.

A point is a sequence of groups. A group is several copies of one cell, and a cell is a few parts, each of which has a
kernel. A skeleton of 24 poses is one group of 24 cells, whose two parts are a position and a quaternion.
"""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ..._ops.registry import twin_of
from ..core.geometry import Geometry


class Part(NamedTuple):
    """A run of coordinates on which one kernel works. Its scale and weights travel in arguments of their own."""

    number: int  # the kernel's number in the native registry
    size: int  # the number of coordinates
    scale: float = 1  # a factor on the squared distance; 1.0 would make Dynamo trace twice under dynamic shapes
    weights: Tensor | None = None  # (copies,): a further factor for each copy


class Group(NamedTuple):
    """Consecutive copies of one cell."""

    copies: int
    is_homogeneous: bool  # whether a cell is a 4×4 matrix, whose parts are a rotation and a translation
    parts: list[Part]

    def cell_size(self) -> int:
        """Returns the number of coordinates in one cell."""
        return 16 if self.is_homogeneous else sum([part.size for part in self.parts])


def pack_space(ndim: int, groups: Sequence[Group]) -> list[int]:
    """Returns the `space` argument for points that have `ndim` dimensions and consist of these groups."""
    numbers = [ndim]
    for group in groups:
        numbers += [group.copies, int(group.is_homogeneous), len(group.parts)]
        for part in group.parts:
            numbers += [part.number, part.size]
    return numbers


def point_ndim(space: Sequence[int]) -> int:
    """Returns the number of dimensions that one point has."""
    return space[0]


def unpack_groups(space: Sequence[int]) -> list[Group]:
    """Returns the groups that `pack_space` was given, without their scales and weights."""
    groups, remaining = [], list(space[1:])
    while remaining:
        copies, is_homogeneous, count, *remaining = remaining
        parts = []
        for _ in range(count):
            number, size, *remaining = remaining
            parts.append(Part(number, size))
        groups.append(Group(copies, bool(is_homogeneous), parts))
    return groups


def part_geometries(space: Sequence[int]) -> list[Geometry]:
    """Returns the geometry of each part."""
    return [twin_of(part.number) for group in unpack_groups(space) for part in group.parts]
