"""Processes many rows a block at a time, which bounds the size of temporaries and keeps them in the cache."""

from collections.abc import Callable, Iterator, Sequence

from torch import Tensor

from .collector import Collector
from .tracing import is_traced, is_tracked

_BUDGET = 1 << 20  # the numbers that one block's temporaries may hold


def blocks(rows: Tensor, cost: float = 1) -> Iterator[slice]:
    """Returns at least one slice, which together cover the rows. Temporaries are `cost` times as large as the rows."""
    size = max(int(_BUDGET / max(cost * rows[:1].numel(), 1)), 1)
    return (slice(first, first + size) for first in range(0, max(len(rows), 1), size))


def in_blocks(function: Callable[..., Sequence[Tensor]], *rows: Tensor, cost: float = 1) -> Sequence[Tensor]:
    """Returns `function(*rows)`, computed block by block unless autograd or a tracer is recording.

    The function must treat each row on its own, and each of its results must have one row for each row given.
    """
    if is_traced() or is_tracked(*rows) or cost * rows[0].numel() <= _BUDGET:
        return function(*rows)
    collector = Collector(len(rows[0]))
    for block in blocks(rows[0], cost):
        collector.add(block, function(*(each[block] for each in rows)))
    return collector.joined()
