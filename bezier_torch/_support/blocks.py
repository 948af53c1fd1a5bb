"""Work on many rows a block at a time, which bounds the temporaries and keeps them in the cache."""

from collections.abc import Callable, Iterator, Sequence

from torch import Tensor

from .collector import Collector
from .tracing import is_traced, is_tracked

_BUDGET = 1 << 20  # numbers


def blocks(rows: Tensor, cost: float = 1) -> Iterator[slice]:
    """At least one. `cost` is the size of the temporaries, in that of the rows."""
    size = max(int(_BUDGET / max(cost * rows[:1].numel(), 1)), 1)
    return (slice(first, first + size) for first in range(0, max(len(rows), 1), size))


def in_blocks(function: Callable[..., Sequence[Tensor]], *rows: Tensor, cost: float = 1) -> Sequence[Tensor]:
    """function(*rows), whose results have a row for each."""
    if is_traced() or is_tracked(*rows) or cost * rows[0].numel() <= _BUDGET:
        return function(*rows)
    collector = Collector(len(rows[0]))
    for block in blocks(rows[0], cost):
        collector.add(block, function(*(each[block] for each in rows)))
    return collector.joined()
