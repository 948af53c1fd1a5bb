"""Turns the arrays and numbers that users pass into tensors, and names their entries in error messages."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .masks import split_mask
from .pypose import plain_coordinates

ArrayLike = Tensor | np.ndarray | Sequence[Any] | float
WORKING_DTYPES = (torch.float32, torch.float64)


def holds_gradient(value: object) -> bool:
    """Says whether a value is, or lists, a tensor that requires a gradient. NumPy cannot convert such a list."""
    if isinstance(value, (list, tuple)):
        return any([holds_gradient(each) for each in value if not isinstance(each, (float, int))])  # noqa: C419
    return isinstance(value, Tensor) and value.requires_grad


def as_tensor(value: ArrayLike, name: str) -> Tensor:
    """Converts an argument to a tensor, which shares an array's memory where it can. Masked entries become NaN.

    Raises:
        TypeError: If it does not hold real numbers. The message calls the argument `name`.
    """
    if not isinstance(value, Tensor):
        if holds_gradient(value):
            entries = [as_real(each, name) for each in value]  # type: ignore[union-attr]
            device = next(each.device for each in entries if each.requires_grad)
            return torch.stack([each.to(device) for each in entries])
        plain, mask = split_mask(value)
        array = np.asarray(plain)
        if array.dtype.kind not in "fiub":
            raise TypeError(f"{name} must hold real numbers, not {array.dtype}.")
        if mask is not None:
            array = np.where(mask, np.nan, array)
        if array.dtype.kind == "u":
            array = array.astype(np.int64)
        if not array.dtype.isnative or any(stride < 0 or stride % array.itemsize for stride in array.strides):
            array = array.astype(array.dtype.newbyteorder("="), order="C")
        if array.flags.writeable:
            return torch.from_numpy(array)
        with warnings.catch_warnings():  # Torch warns of read-only arrays, but inputs are never written to.
            warnings.simplefilter("ignore", UserWarning)
            return torch.from_numpy(array)
    if value.is_complex():
        raise TypeError(f"{name} must hold real numbers, not {value.dtype}.")
    return plain_coordinates(value, name) if type(value).__module__.startswith("pypose") else value


def as_real(value: ArrayLike, name: str) -> Tensor:
    """Converts an argument to a floating-point tensor. Integers and booleans become float64."""
    tensor = as_tensor(value, name)
    return tensor if tensor.is_floating_point() else tensor.double()


def as_number(value: Tensor | float) -> float:
    return float(value.detach() if isinstance(value, Tensor) else value)


def check_count(value: Any, name: str, least: int = 1) -> int:
    """Returns the value as an int. Raises a TypeError unless it is an integer, and a ValueError if it is too small."""
    if type(value) is int and value >= least:  # A spline may have thousands of degrees to check.
        return value
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def name_entry(name: str, position: int, shape: Sequence[int]) -> str:
    """Returns how the user would index the entry at a flat position, as in "y[2, 17]"."""
    return f"{name}[{', '.join(map(str, np.unravel_index(position, tuple(shape))))}]" if len(shape) else name


def first_true(mask: Tensor) -> int | None:
    """Returns the flat position of the first true entry, or None if there is none."""
    return int(mask.flatten().nonzero()[0]) if mask.any() else None
