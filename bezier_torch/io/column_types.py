"""Decides whether a column holds numbers or labels, and which of its labels are missing."""

import functools
import re
from collections.abc import Sequence

import numpy as np

from .cells import quoted_flags
from .numbers import is_missing, is_number
from .table import UNIT, Table
from .text import shown

# No program writes a number like 007, or like a telephone number.
_CODE = re.compile(r"-?0\d+|\+\d{7,}")
_ZERO_PADDED = re.compile(r"-?0\d.*")
_WELL = re.compile(r"\d+E\d+")  # 1E5 may be a number, or a well of a microplate.
_QUANTITY = re.compile(
    r"(?P<prefix>[<>≤≥~$€£¥]=?\s?)?(?P<number>[-+\u2212]?[.,]?\d(?:[\d.,']*\d)?)(?P<blank>\s?)"
    r"(?P<unit>(?:[^\W\d_]|[%°$€£¥])[^\s]{0,9})?"
)


def is_quantity(cell: str) -> bool:
    """Says whether a cell is a number, possibly with a unit, a currency or a bound, as in `61.5 g` or `<0.1`."""
    if is_number(cell):
        return True
    match = _QUANTITY.fullmatch(cell)
    if not match or not is_number(match["number"]):
        return False
    # A whole number that runs into letters, such as 12b, is more likely a label.
    is_label = match["unit"] and match["number"].isdigit() and not match["blank"] and not UNIT.fullmatch(match["unit"])
    return not is_label


def _is_meant_as_numbers(cells: Sequence[str], distinct: list[str]) -> bool:
    """Says whether most of a column's entries, or of its distinct entries, are quantities and none is a code."""
    quantities = set(filter(is_quantity, distinct))
    if not quantities or any(map(_CODE.fullmatch, distinct)):
        return False
    if 2 * len(quantities) > len(distinct):
        return True
    return 2 * sum(cell in quantities or is_missing(cell) for cell in cells) > len(cells)


def _check_spelling(distinct: list[str]) -> None:
    """Raises if entries that can be read as numbers may be labels all the same."""
    if padded := next(filter(_ZERO_PADDED.fullmatch, distinct), None):
        raise ValueError(f"{shown(padded)} starts with a zero, as labels do")
    wells = list(filter(_WELL.fullmatch, distinct))
    if wells and all(cell.isdigit() or _WELL.fullmatch(cell) for cell in distinct):
        raise ValueError(f"{shown(wells[0])} may be a label; if it is a number, convert with .astype(float)")


def _as_numbers(table: Table, cells: Sequence[str], distinct: list[str]) -> np.ndarray:
    """Returns int64 or float64 values, or raises a `ValueError` if those would lose something of a cell."""
    _check_spelling(distinct)
    are_whole = all(cell.lstrip("-").isdigit() and len(cell) < 21 for cell in cells)
    if are_whole and max(abs(int(cell)) for cell in distinct) < 2**63:
        return np.array(list(map(int, cells)), np.int64)
    values = {cell: table.notation.value(cell) for cell in distinct}
    spellings: dict[float, str] = {}
    for cell, value in values.items():
        if abs(value) >= 2**53 and cell.lstrip("-").isdigit():
            raise ValueError(f"{shown(cell)} has too many digits")
        if not value.is_integer() and spellings.setdefault(value, cell) != cell:
            raise ValueError(f"{shown(spellings[value])} and {shown(cell)} would be one number")
    return np.array([values.get(cell, np.nan) for cell in cells])


class ColumnTyper:
    """Turns the columns of a table's valid rows, whose line numbers it is given, into arrays."""

    def __init__(self, table: Table, lines: list[int]) -> None:
        self._table = table
        self._lines = lines

    @functools.cached_property
    def _is_quoted(self) -> np.ndarray:
        """Whether each cell stands in quotes, `(rows, columns)`."""
        table = self._table
        flags = np.zeros((len(self._lines), table.width), bool)
        for row, line in enumerate(self._lines):
            if '"' in (text := table.text(line)):
                own = quoted_flags(text, table.separator)[: table.width]
                flags[row, : len(own)] = own
        return flags

    def _with_missing_labels(self, column: int, cells: Sequence[str]) -> Sequence[str]:
        """Empties each bare `NA` in a column whose labels are all quoted, which is how R marks a missing label."""
        table = self._table
        is_marker = np.array([bool(cell) and is_missing(cell) for cell in cells])
        if not is_marker.any():
            return cells
        is_quoted = self._is_quoted[:, column]
        is_bare_marker = is_marker & ~is_quoted
        labels = [row for row, cell in enumerate(cells) if cell and not is_bare_marker[row]]
        if not labels or not is_quoted[labels].all():
            return cells
        # Other programs quote only the labels that need it, and then a bare NA may be one of the labels.
        needs_quotes = re.compile(rf'["\n]|{re.escape(table.separator or " ")}')
        texts = [cells[row] for row in labels]
        if all(quoted_flags(table.text(table.header_line), table.separator)):
            texts += table.header
        if all(map(needs_quotes.search, texts)):
            return cells
        return ["" if is_lacking else cell for cell, is_lacking in zip(cells, is_bare_marker)]

    def array(self, column: int, cells: Sequence[str]) -> np.ndarray:
        """Returns a column as numbers or else as text, with a warning if it seems to be meant as numbers."""
        table = self._table
        distinct = [cell for cell in dict.fromkeys(cells) if not is_missing(cell)]
        if _is_meant_as_numbers(cells, distinct):
            try:
                values = _as_numbers(table, cells, distinct)
            except ValueError as error:
                table.source.warn(f"{table.title(column)} stays text, because {error}")
            else:
                table.warn_of_thousands(column, distinct)
                return values
        table.source.check_labels(distinct)
        return np.array(self._with_missing_labels(column, cells), dtype=object)
