"""Conversions, precision and shapes."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .masks import split_mask
from .pypose import plain_coordinates
from .tracing import is_autocasting

ArrayLike = Tensor | np.ndarray | Sequence[Any] | float
_HALVES = (torch.float16, torch.bfloat16)


def holds_gradient(value: object) -> bool:
    """Says whether a value is, or lists, a tensor that requires a gradient. NumPy cannot convert such a list."""
    if isinstance(value, (list, tuple)):
        return any([holds_gradient(each) for each in value if not isinstance(each, (float, int))])  # noqa: C419
    return isinstance(value, Tensor) and value.requires_grad


def as_tensor(value: ArrayLike, name: str) -> Tensor:
    """A tensor of real numbers, which shares the memory of an array where it can."""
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
    """As `as_tensor`, with integers turned into float64."""
    tensor = as_tensor(value, name)
    return tensor if tensor.is_floating_point() else tensor.double()


def as_number(value: Tensor | float) -> float:
    return float(value.detach() if isinstance(value, Tensor) else value)


def check_count(value: Any, name: str, least: int = 1) -> int:
    if type(value) is int and value >= least:  # A spline may have thousands of degrees to check.
        return value
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def in_full_precision(function: Callable[..., Any], *tensors: Tensor) -> Any:
    """Calls `function` without autocast, in the tensors' common dtype but at least float32, and casts back."""
    dtype = tensors[0].dtype
    for tensor in tensors[1:]:
        if tensor.dtype != dtype:
            dtype = torch.promote_types(dtype, tensor.dtype)
    working = torch.float32 if dtype in _HALVES else dtype
    widened = [tensor if tensor.dtype == working else tensor.to(working) for tensor in tensors]
    if is_autocasting() and tensors[0].device.type != "meta":
        with torch.autocast(tensors[0].device.type, enabled=False):
            result = function(*widened)
    else:
        result = function(*widened)
    if working == dtype:
        return result
    return result.to(dtype) if isinstance(result, Tensor) else type(result)(part.to(dtype) for part in result)


def is_same_shape(first: Sequence[int], second: Sequence[int]) -> bool:
    """Tuples compare their entries before their lengths, which would tie a trace to unrelated sizes."""
    return len(first) == len(second) and tuple(first) == tuple(second)


def broadcast_batches(names: str, *shapes: Sequence[int]) -> tuple[int, ...]:
    """`torch.broadcast_shapes`, quick where there is nothing to do, and with an error that names the arguments."""
    result = tuple(shapes[0])
    for shape in shapes[1:]:
        if len(result) == 0 or is_same_shape(shape, result):
            result = tuple(shape)
        elif len(shape) > 0:
            try:
                result = tuple(torch.broadcast_shapes(result, tuple(shape)))
            except RuntimeError:
                listed = " and ".join(str(tuple(each)) for each in shapes)
                raise ValueError(f"The batch shapes of {names} do not broadcast: {listed}.") from None
    return result


def split_shape(tensor: Tensor, trailing: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    shape = tuple(tensor.shape)
    return shape[: len(shape) - trailing], shape[len(shape) - trailing :]


def merge_batch(tensor: Tensor, batch: tuple[int, ...], trailing: int) -> Tensor:
    """Broadcasts all but the trailing dimensions to `batch`, and merges them into one."""
    own, rest = split_shape(tensor, trailing)
    if not is_same_shape(own, batch):
        tensor = tensor.expand((*batch, *rest))
    return tensor if len(batch) == 1 else tensor.reshape((math.prod(batch), *rest))


def pad(tensor: Tensor, dimensions: int) -> Tensor:
    """Appends dimensions of size 1."""
    return tensor.reshape(tuple(tensor.shape) + (1,) * dimensions)


def flatten_last(tensor: Tensor, dimensions: int) -> Tensor:
    return tensor.flatten(-dimensions) if dimensions else tensor.unsqueeze(-1)


def choose(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`torch.where` with a mask over the leading dimensions."""
    return torch.where(pad(mask, chosen.ndim - mask.ndim), chosen, other)


def scaled(factors: Tensor, tensor: Tensor) -> Tensor:
    """Multiplies by factors that run over the leading dimensions."""
    return pad(factors, tensor.ndim - factors.ndim) * tensor


def add_rows(total: Tensor, index: Tensor, rows: Tensor) -> Tensor:
    """`index_add_`, which on the CPU takes rows one at a time, and so is slow for short ones."""
    if rows[:1].numel() > 256:
        return total.index_add_(0, index, rows)
    return total.scatter_add_(0, pad(index, rows.ndim - 1).expand_as(rows), rows)


def name_entry(name: str, position: int, shape: Sequence[int]) -> str:
    """How the user would index the entry at a flat position, as in "y[2, 17]"."""
    return f"{name}[{', '.join(map(str, np.unravel_index(position, tuple(shape))))}]" if len(shape) else name


def first_true(mask: Tensor) -> int | None:
    return int(mask.flatten().nonzero()[0]) if mask.any() else None


def generic(shape: Sequence[int], like: Tensor) -> Tensor:
    """Fixed numbers in [-1, 1] with no symmetry, for where a random choice would do but must be repeatable."""
    steps = torch.arange(1, math.prod(shape) + 1, dtype=torch.float64, device=like.device)
    return torch.sin(steps * steps * 0.7548776662).to(like.dtype).reshape(tuple(shape))


@functools.cache
def gauss_legendre(count: int) -> np.ndarray:
    """Nodes and weights on [0, 1], as two rows."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return np.stack([(nodes + 1) / 2, weights / 2])


def extrapolation_weights(spacings: Sequence[float]) -> list[float]:
    """The weights that take a polynomial's values at these spacings to its value at 0."""
    return [math.prod(other / (other - own) for other in spacings if other != own) for own in spacings]


def product(first: Tensor, *factors: Tensor) -> Tensor:
    """The matrix product, taken in float64: with TF32 or bfloat16 products allowed, float32 keeps three digits."""
    working = first.dtype if first.is_mps else torch.float64
    result = first.to(working)
    for factor in factors:
        result = result @ factor.to(working)
    return result.to(first.dtype)


def repeat_rows(rows: Tensor, copies: int) -> Tensor:
    # Flattening an expanded view would tie a trace to the sizes in torch 2.10.
    if copies == 1:
        return rows
    return rows.index_select(0, torch.arange(rows.shape[0] * copies, device=rows.device) // copies)


def fold_copies(tensor: Tensor) -> Tensor:
    """(curves, N, copies, ...) to (curves * copies, N, ...)."""
    return tensor.transpose(1, 2).flatten(0, 1)


def unfold_copies(tensor: Tensor, copies: int) -> Tensor:
    return torch.unflatten(tensor, 0, (tensor.shape[0] // copies, copies)).transpose(1, 2)
