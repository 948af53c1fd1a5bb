"""Collective operations over the processes of a distributed run, which do nothing in a single process."""

import contextlib
import reprlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor


def _plain(value: Any) -> Any:
    """Converts arrays to lists, which can be sent and compared whichever device and dtype held them."""
    if isinstance(value, Tensor | np.ndarray):
        return value.tolist()
    return [_plain(each) for each in value] if isinstance(value, tuple | list) else value


@dataclass(frozen=True)
class Ranks:
    """The processes that share a computation. `group` is their process group, or None for a single process."""

    group: Any = None

    @property
    def are_many(self) -> bool:
        return self.group is not None

    def _reduce(self, tensor: Tensor, operation: str) -> Tensor:
        if self.group is None:
            return tensor
        tensor = tensor.detach().clone(memory_format=torch.contiguous_format)
        dist.all_reduce(tensor, getattr(dist.ReduceOp, operation), self.group)
        return tensor

    def sum(self, tensor: Tensor) -> Tensor:
        return self._reduce(tensor, "SUM")

    def min(self, tensor: Tensor) -> Tensor:
        return self._reduce(tensor, "MIN")

    def max(self, tensor: Tensor) -> Tensor:
        return self._reduce(tensor, "MAX")

    def at_least_score(self, scores: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Returns each score's minimum over the ranks, and the value held by the first rank that has that minimum."""
        if self.group is None:
            return scores, values
        least, rank = self.min(scores), dist.get_rank(self.group)
        owner = self.min(torch.where(scores == least, rank, dist.get_world_size(self.group)))
        is_mine = (owner == rank).reshape(owner.shape + (1,) * (values.ndim - owner.ndim))
        return least, self.sum(torch.where(is_mine, values, 0))

    def concatenate(self, rows: Tensor) -> Tensor:
        """Returns the rows of all ranks, in the order of the ranks."""
        if self.group is None:
            return rows
        counts = self._gather(len(rows))
        start = sum(counts[: dist.get_rank(self.group)])
        everything = rows.new_zeros((sum(counts), *rows.shape[1:]))
        everything[start : start + len(rows)] = rows
        return self.sum(everything)

    def _gather(self, value: object) -> list[Any]:
        values = [None] * dist.get_world_size(self.group)
        dist.all_gather_object(values, value, self.group)
        return values

    def check_same(self, **settings: object) -> None:
        """Raises a ValueError on every rank unless all were given the same settings."""
        if self.group is None:
            return
        everyone = self._gather({name: (_plain(value), reprlib.repr(value)) for name, value in settings.items()})
        for name in settings:
            if any(each[name][0] != everyone[0][name][0] for each in everyone):
                raise ValueError(f"The ranks disagree on {name}: {', '.join(each[name][1] for each in everyone)}.")

    def check_constant(self, *tensors: Tensor) -> None:
        """Raises a ValueError if a tensor requires a gradient, which collective operations would lose."""
        if self.group is not None and torch.is_grad_enabled() and any(each.requires_grad for each in tensors):
            raise ValueError("With process_group the result is not differentiable. Detach the inputs.")

    @contextlib.contextmanager
    def failing_together(self) -> Iterator[None]:
        """Raises on every rank if the block, which must hold no collective operation, raises on one."""
        if self.group is None:
            yield
            return
        try:
            yield
        except Exception as error:
            self._gather(f"{type(error).__name__}: {error}")
            raise
        for rank, message in enumerate(self._gather(None)):
            if message is not None:
                raise ValueError(f"Rank {rank} failed with {message}")
