"""Reshapes, broadcasts and indexes tensors whose leading dimensions are a batch."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor


def is_same_shape(first: Sequence[int], second: Sequence[int]) -> bool:
    """Says whether two shapes are equal.

    It compares their lengths first. Tuples start with their entries, which would tie a trace to unrelated sizes.
    """
    return len(first) == len(second) and tuple(first) == tuple(second)


def broadcast_batches(names: str, *shapes: Sequence[int]) -> tuple[int, ...]:
    """Returns the shape to which all shapes broadcast, or raises a ValueError that mentions `names`."""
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
    """Returns a tensor's shape in two parts, of which the second has the last `trailing` dimensions."""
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
    if dimensions == 1:  # This takes half the time of a reshape.
        return tensor.unsqueeze(-1)
    return tensor.reshape(tuple(tensor.shape) + (1,) * dimensions)


def flatten_last(tensor: Tensor, dimensions: int) -> Tensor:
    """Merges the last dimensions into one. If there are none to merge, it appends one of size 1."""
    return tensor.flatten(-dimensions) if dimensions else tensor.unsqueeze(-1)


def choose(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """Takes `chosen` where a mask over the leading dimensions is true, and `other` elsewhere."""
    return torch.where(pad(mask, chosen.ndim - mask.ndim), chosen, other)


def scaled(factors: Tensor, tensor: Tensor) -> Tensor:
    """Multiplies by factors that run over the leading dimensions."""
    return pad(factors, tensor.ndim - factors.ndim) * tensor


def add_rows(total: Tensor, index: Tensor, rows: Tensor) -> Tensor:
    """Adds each of the rows, in place, to the row of `total` that `index` names, and returns `total`."""
    if rows[:1].numel() > 256:  # On the CPU `index_add_` takes one row at a time, which is slow for short ones.
        return total.index_add_(0, index, rows)
    return total.scatter_add_(0, pad(index, rows.ndim - 1).expand_as(rows), rows)


def repeat_rows(rows: Tensor, copies: int) -> Tensor:
    """Repeats each row so that its copies are consecutive."""
    # Flattening an expanded view would tie a trace to the sizes in torch 2.10.
    if copies == 1:
        return rows
    return rows.index_select(0, torch.arange(rows.shape[0] * copies, device=rows.device) // copies)


def fold_copies(tensor: Tensor) -> Tensor:
    """Makes each copy a curve of its own, by turning `(curves, N, copies, ...)` into `(curves * copies, N, ...)`."""
    return tensor.transpose(1, 2).flatten(0, 1)


def unfold_copies(tensor: Tensor, copies: int) -> Tensor:
    """Turns `(curves * copies, N, ...)` into `(curves, N, copies, ...)`."""
    return torch.unflatten(tensor, 0, (tensor.shape[0] // copies, copies)).transpose(1, 2)
