"""Broadcasts a batch of curves against the times at which they are evaluated."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.arguments import ArrayLike, as_tensor
from .._support.tensors import broadcast_batches, merge_batch


def checked_index(times: Tensor, index: ArrayLike) -> Tensor:
    """Returns the user's index in int64 on the times' device, and raises unless both have one shape `(T,)`."""
    rows = as_tensor(index, "index")
    if rows.is_floating_point() or rows.dtype == torch.bool:
        raise TypeError(f"index must hold integers, not {rows.dtype}.")
    if times.ndim != 1 or tuple(rows.shape) != tuple(times.shape):
        raise ValueError(f"t and index must both have a shape (T,), not {tuple(times.shape)} and {tuple(rows.shape)}.")
    return rows if rows.dtype == torch.int64 and rows.device == times.device else rows.to(times.device, torch.int64)


class Query(NamedTuple):
    """Times arranged for a flat batch of curves."""

    batch: tuple[int, ...]  # the shape to which the curves broadcast before they are flattened
    times: Tensor  # (curves, N), or (T,) with an index
    index: Tensor | None  # type: ignore[assignment]
    shape: tuple[int, ...]  # the shape of the result, without the dimensions of a point

    @staticmethod
    def of(curves: tuple[int, ...], times: Tensor, index: ArrayLike | None) -> "Query":
        """Arranges the times for curves that have the batch shape `curves`."""
        shape = tuple(times.shape)
        if index is not None:
            rows = checked_index(times, index)
            if torch.compiler.is_compiling():  # Compiled code would count from the end, but refuses what is too large.
                rows = rows.masked_fill(rows < 0, math.prod(curves))
            return Query(curves, times, rows, shape)
        if not curves:  # One curve takes all times as one run.
            return Query(curves, times.reshape(1, times.numel()), None, shape)
        batch = broadcast_batches("the curves and t", curves, shape[:-1])
        return Query(batch, merge_batch(times if shape else times.unsqueeze(0), batch, 1), None, batch + shape[-1:])

    def shaped(self, values: Tensor) -> Tensor:
        """Gives results for the flat batch the shape that the user expects."""
        if self.index is not None or (len(self.shape) == 2 and len(self.batch) == 1):
            return values
        return values.reshape(self.shape + tuple(values.shape[2:]))

    def flattened(self, values: Tensor, trailing: int) -> Tensor:
        """Broadcasts values in the user's shape, and arranges them like the times. `trailing` dimensions are kept."""
        rest = tuple(values.shape[values.ndim - trailing :])
        return values.expand(self.shape + rest).reshape(tuple(self.times.shape) + rest)

    def curves(self) -> int:
        return math.prod(self.batch)

    def curve_of_each(self) -> Tensor:
        """Returns the curve of each of the flattened times."""
        if self.index is not None:
            return self.index
        return torch.arange(self.curves(), device=self.times.device).repeat_interleave(self.times.shape[1])
