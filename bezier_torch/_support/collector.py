"""Joins results that are computed in chunks."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


class Collector:
    """Gathers the chunks' rows. Those without gradients go straight to their place, which halves the peak memory."""

    def __init__(self, rows: int) -> None:
        self._rows = rows
        self._columns: dict[int, Any] = {}

    def add(self, rows: slice, values: Sequence[Tensor | None]) -> None:
        """Takes one chunk's results, which belong in the given rows. Chunks must come in order."""
        for place, value in enumerate(values):
            if value is None:
                self._columns[place] = None
            elif value.requires_grad or len(value) == self._rows:
                self._columns.setdefault(place, []).append(value)
            else:
                if place not in self._columns:
                    self._columns[place] = value.new_empty((self._rows, *value.shape[1:]))
                self._columns[place][rows] = value

    def joined(self) -> list[Any]:
        """Returns each of the results for all rows, or None where the chunks gave None."""
        return [torch.cat(column) if isinstance(column, list) else column for column in self._columns.values()]
