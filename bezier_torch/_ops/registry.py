"""Lists the kernels that the native registry reports, and the Python geometry that is each one's twin."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import extension
from .operator import takes_operators

MAX_DEGREE, MAX_PARTS = 64, 8


class Kernel(NamedTuple):
    """One compiled version of a geometry, as `KernelInfo` in csrc/kernel_list.h describes it."""

    number: int  # by which the operators know the geometry
    name: str
    columns: int  # of a point that is a matrix, or 0 for a vector
    least_size: int
    size: int  # the number of coordinates in a point, or 0 for any number from `least_size` on
    families: list[str]  # the kinds of operator that it has, such as "curve" or "sasaki"


KERNELS = [Kernel(*row) for row in extension.module.kernels()] if extension.module else []
_BY_NAME = {kernel.name: [each for each in KERNELS if each.name == kernel.name] for kernel in KERNELS}
_BY_NUMBER = {kernel.number: kernel for kernel in KERNELS}
_twins: dict[str, Any] = {}


def enter_twin(geometry: Any) -> None:
    """Registers a geometry as the plain-torch twin of the kernel that it names."""
    _twins[geometry.kernel] = geometry


def twin_of(number: int) -> Any:
    """Returns the geometry that computes in plain torch what the kernel of this number does."""
    return _twins[_BY_NUMBER[number].name]


def point_shape(number: int, size: int) -> tuple[int, ...]:
    """Returns the shape of a kernel's points that have `size` coordinates."""
    columns = _BY_NUMBER[number].columns
    return (size // columns, columns) if columns else (size,)


def as_points(coordinates: Tensor, number: int) -> Tensor:
    """Gives flattened points their shape back."""
    return torch.unflatten(coordinates, -1, point_shape(number, coordinates.shape[-1]))


def kernel_number(name: str | None, family: str, shape: Sequence[int]) -> int | None:
    """Returns the number of the named kernel if a family of operators has it for points of this shape, or else None."""
    size, columns = math.prod(shape), shape[1] if len(shape) == 2 else 0
    for kernel in _BY_NAME.get(name or "", ()):
        if kernel.columns == columns and (size == kernel.size if kernel.size else size >= kernel.least_size):
            return kernel.number if family in kernel.families else None
    return None


def operator_for(geometry: Any, family: str, points: Tensor) -> int | None:
    """Returns the kernel number to pass to an `Operator` of this family, or None if none serves these points."""
    if geometry.kernel is None or not takes_operators(points):
        return None
    return kernel_number(geometry.kernel, family, points.shape[-geometry.ndim :])


def kernel_without_gradient(geometry: Any, family: str, points: Tensor) -> int | None:
    """Returns the kernel number for a family of operators that have no twins, or None if they cannot run here."""
    return operator_for(geometry, family, points) if extension.is_native(points) else None
