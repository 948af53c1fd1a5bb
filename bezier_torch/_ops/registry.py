"""Which kernels there are, as the native registry reports them, and the geometries that are their twins."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import extension
from .operator import takes_operators

MAX_DEGREE, MAX_PARTS = 64, 8


class Kernel(NamedTuple):
    """See KernelInfo in csrc/kernel_list.h."""

    number: int
    name: str
    columns: int
    least_size: int
    size: int
    families: list[str]


KERNELS = [Kernel(*row) for row in extension.module.kernels()] if extension.module else []
_BY_NAME = {kernel.name: [each for each in KERNELS if each.name == kernel.name] for kernel in KERNELS}
_BY_NUMBER = {kernel.number: kernel for kernel in KERNELS}
_twins: dict[str, Any] = {}


def enter_twin(geometry: Any) -> None:
    """Operators know a geometry by its number alone, and take from the twin what their kernels lack."""
    _twins[geometry.kernel] = geometry


def twin_of(number: int) -> Any:
    return _twins[_BY_NUMBER[number].name]


def point_shape(number: int, size: int) -> tuple[int, ...]:
    columns = _BY_NUMBER[number].columns
    return (size // columns, columns) if columns else (size,)


def as_points(coordinates: Tensor, number: int) -> Tensor:
    """Gives flattened points their shape back."""
    return torch.unflatten(coordinates, -1, point_shape(number, coordinates.shape[-1]))


def kernel_number(name: str | None, family: str, shape: Sequence[int]) -> int | None:
    """The number by which a family of operators knows a geometry with points of this shape, if it serves them."""
    size, columns = math.prod(shape), shape[1] if len(shape) == 2 else 0
    for kernel in _BY_NAME.get(name or "", ()):
        if kernel.columns == columns and (size == kernel.size if kernel.size else size >= kernel.least_size):
            return kernel.number if family in kernel.families else None
    return None


def operator_for(geometry: Any, family: str, points: Tensor) -> int | None:
    """`kernel_number`, for an `Operator`."""
    if geometry.kernel is None or not takes_operators(points):
        return None
    return kernel_number(geometry.kernel, family, points.shape[-geometry.ndim :])


def solver_for(geometry: Any, family: str, points: Tensor) -> int | None:
    """`kernel_number`, for the operators that have no derivatives."""
    return operator_for(geometry, family, points) if extension.is_native(points) else None
