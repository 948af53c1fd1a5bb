"""Results that are computed in chunks."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


class Collector:
    """Joins the chunks' rows. Without gradients they go straight to their place, which halves the peak memory."""

    def __init__(self, rows: int) -> None:
        self._rows = rows
        self._columns: dict[int, Any] = {}

    def add(self, rows: slice, values: Sequence[Tensor | None]) -> None:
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
        return [torch.cat(column) if isinstance(column, list) else column for column in self._columns.values()]
