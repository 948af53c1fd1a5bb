"""Tables of numbers and labels: where their rows are, and what is in their columns."""

import re
import statistics
from collections.abc import Callable, Sequence

import numpy as np

from .._support.files import PathLike
from .cells import SEPARATORS, join_quoted, separator_of, split, trimmed
from .numbers import Notation, is_missing, is_number
from .text import Source, shown

_SAMPLE, _BLOCK = 400, 2048  # lines
_BLANK = SEPARATORS + ' `"\xa0\f\v'
_ERROR = r"#[A-Z/0]+[!?]|#N/A"  # a spreadsheet's
COMMENT_SIGN = rf'[\s"]*(?!{_ERROR})#'
_COMMENT = re.compile(rf"{COMMENT_SIGN}(\s|#|[^,;|\t]*$)")  # A label may start with # too.
_IDENTIFIER = re.compile(r"\+.*|-?0\d.*|-?\d{16,}|\d+[eE]\d+")  # looks like a number, but would not be written so
_SUMMARY = re.compile(r"(grand )?totals?:?|sum|mean|average", re.IGNORECASE)
_UNIT = re.compile(r"[\[(]?(-?|%|°[CF]?|[mcµunk]?[msg](/s(\^?2|²)?)?|px|deg|rad(/s)?|(day|week|month|year)s?)[\])]?")

Columns = dict[str, np.ndarray]


class Table:
    """The rows are the lines that are neither blank nor comments. `start` says which is the first of the data."""

    def __init__(self, source: Source, is_comment: Callable[[str], object] = _COMMENT.match) -> None:
        self.source, lines = source, source.lines
        join_quoted(lines)
        # The first test is quick, and settles most lines.
        self.lines = [
            number
            for number, line in enumerate(lines, 1)
            if line[:1].isdigit() or (line.strip(_BLANK) and not is_comment(line))
        ]
        sample = [lines[number - 1] for number in self.lines[:: len(self.lines) // _SAMPLE + 1]]
        self.separator = separator_of([line for line in sample if re.search(r"\d", line)] or sample)
        rows = [split(line, self.separator) for line in sample]
        numeric = [row for row in rows if 2 * sum(map(is_number, row)) > len(trimmed(row))] or rows
        self.notation = Notation.of((cell for row in numeric for cell in row), self.separator)
        self.usual_width = statistics.mode(len(trimmed(row)) for row in numeric) if rows else 0
        self.margin = min((len(row) - len(trimmed(row[::-1])) for row in numeric), default=0)  # of empty columns
        self.header: list[str] = []
        self.units: list[str] = []  # of a row below the header
        self.header_line, self.width = 0, self.usual_width

    def cells(self, line: int) -> list[str]:
        return split(self.source.lines[line - 1], self.separator)

    def start(self, line: int, header: list[str] | None = None, header_line: int = 0) -> None:
        """From this line on, without repeats of the header, as where files have been joined."""
        self.lines = self.lines[np.searchsorted(self.lines[:100_000], line) :]
        if header is not None:
            self.header, self.header_line, self.width = header, header_line, len(header)
            text, lines = self.source.lines[header_line - 1], self.source.lines
            if lines.count(text) > 1:
                self.lines = [number for number in self.lines if lines[number - 1] != text]
            if (
                self.lines
                and all(map(_UNIT.fullmatch, cells := self.cells(self.lines[0])))
                and len(cells) >= self.width
            ):
                self.units, self.lines = [cell.strip("[]()-") for cell in cells], self.lines[1:]

    def start_at_header(self, is_header: Callable[[list[str]], bool], wanted: str) -> None:
        """At the first line that is one. Titles may come before it."""
        for number, line in enumerate(self.source.lines[:1000], 1):
            if is_header(names := trimmed(split(re.sub(r'^(\s*"?)#\s+', r"\1", line), self.separator))):
                return self.start(number + 1, names, number)
        raise self.source.error(self.lines[0] if self.lines else 1, f"no header {wanted} follows")

    def row(self, line: int) -> list[str]:
        cells = self.cells(line)
        if not len(trimmed(cells)) <= self.width <= len(cells):
            count = len(trimmed(cells))
            raise ValueError(f"there are {count} values, but the table has {self.width} columns")
        return cells

    def _quickly(self, lines: Sequence[int], columns: Sequence[int]) -> np.ndarray | None:
        """By NumPy's parser, if all is plain."""
        texts, (mark,) = [self.source.lines[number - 1] for number in lines], self.notation
        if mark is None or (mark == "," and (self.separator == "," or any("." in text for text in texts))):
            return None
        texts = [text.replace(",", ".") for text in texts] if mark == "," else texts
        # With `usecols` it passes over labels, but no longer counts the cells.
        is_regular = self.separator is not None and all(
            text.count(self.separator) == self.width - 1 and '"' not in text for text in texts
        )
        try:
            values = np.loadtxt(
                texts, delimiter=self.separator, comments=None, ndmin=2, usecols=columns if is_regular else None
            )
        except ValueError:
            return None
        if values.shape != (len(lines), len(columns) if is_regular else self.width) or np.isinf(values).any():
            return None
        return values if is_regular else values[:, columns]

    def numbers(self, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Their values, with NaN for missing ones, and whether each row is sound."""
        values, is_sound = np.full((len(self.lines), len(columns)), np.nan), np.ones(len(self.lines), bool)
        for first in range(0, len(self.lines), _BLOCK):
            lines = self.lines[first : first + _BLOCK]
            if (block := self._quickly(lines, columns)) is not None:
                values[first : first + _BLOCK] = block
                continue
            for place, line in enumerate(lines, first):
                try:
                    cells = self.row(line)
                    values[place] = [self.notation.value_or_nan(cells[column]) for column in columns]
                except ValueError as error:
                    self.source.fault(line, str(error))
                    is_sound[place] = False
        return values, is_sound

    def _typed(self, name: str, cells: list[str]) -> np.ndarray:
        """Numbers, unless that would lose something of a cell, such as the zeros of 007."""
        distinct = {cell for cell in set(cells) if not is_missing(cell)}
        if not distinct or not all(is_number(cell) and not _IDENTIFIER.fullmatch(cell) for cell in distinct):
            self.source.check_labels(distinct)
            words = [cell for cell in cells if cell in distinct and not is_number(cell)]
            if 0 < len(words) < len(cells) / 4:
                self.source.warn(f"the column {shown(name)} stays text, because {shown(words[0])} is not a number")
            return np.array(cells, dtype=object)
        try:
            values = {cell: self.notation.value(cell) for cell in distinct}
        except ValueError:
            return np.array(cells, dtype=object)
        fractions = [value for value in values.values() if not value.is_integer()]
        if len(set(fractions)) < len(fractions):  # such as the specimens 1.1 and 1.10
            return np.array(cells, dtype=object)
        numbers = np.array([values.get(cell, np.nan) for cell in cells])
        is_whole = all(cell.lstrip("-").isdigit() for cell in distinct) and not np.isnan(numbers).any()
        return numbers.astype(np.int64) if is_whole else numbers

    def others(self, taken: Sequence[int], is_sound: np.ndarray) -> Columns:
        """The other columns. Rows with a fault in them stop being sound."""
        columns = [column for column in range(self.width) if column not in set(taken)]
        rows: list[list[str]] = []
        for place in is_sound.nonzero()[0]:
            is_sound[place] = False
            with self.source.record(self.lines[place]):
                cells = self.row(self.lines[place])
                own = [cells[column] for column in columns]
                if bad := next((cell for cell in own if re.fullmatch(_ERROR, cell)), None):
                    raise ValueError(f"{shown(bad)} is a spreadsheet's error")
                if (
                    place == len(is_sound) - 1
                    and own
                    and _SUMMARY.fullmatch(own[0])
                    and [own[0]] not in [row[:1] for row in rows]
                ):
                    raise ValueError(f"{shown(own[0])} marks a summary, not a sample")
                rows.append(own)
                is_sound[place] = True
        found: Columns = {}
        for column, entries in zip(columns, zip(*rows)):
            if (name := self.header[column] or f"column {column + 1}") in found:
                raise self.source.error(self.header_line, f"two columns are named {shown(name)}")
            if self.header[column] or any(entries):
                found[name] = self._typed(name, list(entries))
        return found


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

    def is_header(names: list[str]) -> bool:
        return len(names) >= table.usual_width > 0 and 2 * sum(map(is_number, names)) < len(names)

    table.start_at_header(is_header, "with a name for each column")
    if any(
        is_number(cell) for line in range(1, table.header_line) for cell in table.cells(line)[table.width - 1 :][:1]
    ):
        raise source.error(table.header_line, "the header comes after rows of numbers")
    is_sound = np.ones(len(table.lines), bool)
    columns = table.others((), is_sound)
    source.finish(int(is_sound.sum()), "rows")
    return columns
