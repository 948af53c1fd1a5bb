"""A table's columns by name, each as numbers or as text."""

import re
from collections.abc import Sequence

import numpy as np

from .._support.files import PathLike
from .numbers import is_missing, is_number
from .table import LONGEST_PREAMBLE, SPREADSHEET_ERROR, Table
from .text import Source, shown

_IDENTIFIER = re.compile(r"-?0\d.*|\+\d{7,}|\d+E\d+")  # looks like a number, but would not be written so
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average|summe|gesamt|mittelwert|somme|moyenne):?", re.IGNORECASE)
_STATISTIC = re.compile(rf"{_SUMMARY.pattern}|sd|se|std\w*|var\w*|median|min|max|n|count", re.IGNORECASE)

Columns = dict[str, np.ndarray]


def _numbers(table: Table, cells: list[str], distinct: list[str]) -> np.ndarray:
    """Raises if that would lose something of a cell."""
    if (
        all(cell.lstrip("-").isdigit() and len(cell) < 21 for cell in cells)
        and max(abs(int(each)) for each in distinct) < 2**63
    ):
        return np.array(list(map(int, cells)), np.int64)
    values, spellings = {cell: table.notation.value(cell) for cell in distinct}, dict[float, str]()
    for cell, value in values.items():
        if abs(value) >= 2**53 and cell.lstrip("-").isdigit():
            raise ValueError(f"{shown(cell)} has too many digits")
        if not value.is_integer() and spellings.setdefault(value, cell) != cell:
            raise ValueError(f"{shown(spellings[value])} and {shown(cell)} would be one number")
    return np.array([values.get(cell, np.nan) for cell in cells])


def _typed(table: Table, name: str, cells: list[str]) -> np.ndarray:
    distinct = [cell for cell in dict.fromkeys(cells) if not is_missing(cell)]
    numeric = {cell for cell in distinct if is_number(cell)}
    is_mostly_numeric = 4 * sum(cell in numeric or is_missing(cell) for cell in cells) > 3 * len(cells)
    if numeric and is_mostly_numeric and not any(map(_IDENTIFIER.fullmatch, distinct)):
        try:
            return _numbers(table, cells, distinct)
        except ValueError as error:
            table.source.warn(f"the column {shown(name)} stays text, because {error}")
    table.source.check_labels(distinct)
    return np.array(cells, dtype=object)


def _summaries(labels: list[str]) -> range:
    """The last rows, if they hold totals or means."""
    start = len(labels)
    while start and _STATISTIC.fullmatch(labels[start - 1]):
        start -= 1
    last = labels[start:]
    is_footer = (
        any(map(_SUMMARY.fullmatch, last)) and len(set(last)) == len(last) and not set(last) & set(labels[:start])
    )
    return range(start if is_footer else len(labels), len(labels))


def other_columns(table: Table, taken: Sequence[int], is_sound: np.ndarray) -> Columns:
    """Rows with a fault in them stop being sound."""
    source, columns, rows = table.source, sorted(set(range(table.width)) - set(taken)), dict[int, list[str]]()
    for place in is_sound.nonzero()[0].tolist():
        with source.record(table.lines[place]):
            cells = table.row(table.lines[place])
            own = [cells[column] for column in columns]
            if bad := next((cell for cell in own if cell[:1] == "#" and re.fullmatch(SPREADSHEET_ERROR, cell)), None):
                raise ValueError(f"{shown(bad)} is a spreadsheet's error")
            rows[place] = own
    places = list(rows)
    for place in [places[each] for each in _summaries([row[0] for row in rows.values() if row])]:
        source.fault(table.lines[place], f"{shown(rows.pop(place)[0])} marks a summary, not a sample")
    is_sound[:] = np.isin(np.arange(len(is_sound)), list(rows))

    found: Columns = {}
    for column, entries in zip(columns, zip(*rows.values())):
        if (name := table.header[column] or f"column {column + 1}") in found:
            raise source.error(table.header_line, f"two columns are named {shown(name)}")
        if table.header[column] or any(entries):
            found[name] = _typed(table, name, list(entries))
    source.check_labels(found)
    later = [line for line in table.comments if line > table.header_line and len(table.names(line)) == table.width]
    source.warn_of_lines(
        "comments that look like rows were left out", [line for line in later if any(map(is_number, table.names(line)))]
    )
    return found


def _header_line(table: Table) -> int:
    """The first row as wide as the data or, if that holds only numbers, a comment above it."""

    def fits(line: int) -> bool:
        names = table.names(line)
        return table.usual_width <= len(names) <= table.padded_width or table.lacks_row_names(names, line)

    first = next(filter(fits, table.lines[:LONGEST_PREAMBLE]), 0)
    if first and not all(is_number(name) for name in table.names(first) if name):
        return first
    above = [line for line in table.comments[:LONGEST_PREAMBLE] if line < first and fits(line)]
    if not above:
        raise table.source.error(first or 1, "the table has no header with a name for each column")
    return above[-1]


def _check_first_row(table: Table) -> None:
    """A title may have as many cells as the header below it."""
    first, *later = [table.cells(line) for line in table.lines[:20]] or [[]]
    has_numbers = any(all(map(is_number, column)) for column in zip(*later))
    if has_numbers and all(first) and not any(is_number(cell) or is_missing(cell) for cell in first):
        cause = f"this may be the header, below a title on line {table.header_line}; if so, start that with #"
        raise table.source.error(table.lines[0], cause)


def read_table(path: PathLike, *, errors: str = "raise", encoding: str | None = None) -> Columns:
    """Reads a table with a header, such as covariates or a sensor's log, into an array for each column's name.

    A column holds numbers, with NaN for empty cells and `NA`, unless that would change an entry such as `007`. Then,
    as for any other labels, it holds the cells' text.

    Args:
        path: The file.
        errors: `"skip"` leaves out faulty rows, with one warning.
        encoding: Needed only for a legacy code page other than Windows' western one.
    """
    table = Table(source := Source(path, errors, encoding))
    line = _header_line(table)
    table.start_below(line, table.names(line))
    _check_first_row(table)
    is_sound = np.ones(len(table.lines), bool)
    columns = other_columns(table, (), is_sound)
    source.finish(int(is_sound.sum()), "rows")
    return columns
