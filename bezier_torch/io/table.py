"""Finds the rows of a table of numbers and labels, and reads the numbers in them."""

import bisect
import re
import statistics
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from .cells import SEPARATORS, join_quoted, separator_of, split, trimmed
from .numbers import Notation, is_number
from .text import Source, counted, shown

LONGEST_PREAMBLE = 1000  # At most this many lines may precede the header.
_SAMPLE_LINES = 400
# NumPy parses the rows in large blocks. One that it refuses is tried in small ones, and those row by row.
_LARGE_BLOCK, _SMALL_BLOCK = 2048, 16
_BLANK = SEPARATORS + ' `"\xa0\f\v'
SPREADSHEET_ERROR = r"#[A-Z/0]+[!?]|#N/A|#NV\b|#{4,}(?=[,;\t]-?\d|$)"
HASH_COMMENT = re.compile(rf'[\s"]*(?!(?:{SPREADSHEET_ERROR})(?<!##$))#')
UNIT = re.compile(r"[\[(]?(-?|%|°[CF]?|[mcµunk]?[msg](/s(\^?2|²)?)?|px|deg|rad(/s)?|(day|week|month|year)s?)[\])]?")
_HASH_BEFORE_NAMES = re.compile(r'^(\s*"?)#\s*(?=[^,;|\t])')

Converters = Mapping[int, Callable[[str], float]]


def _is_comment(line: str) -> bool:
    """Says whether a line is Excel's hint `sep=;` or a comment, rather than a row whose label starts with #."""
    if len(line) == 5 and line.startswith("sep="):
        return True
    if not (sign := HASH_COMMENT.match(line)):
        return False
    rest = line[sign.end() :]
    return rest[:1] in " #" or not any(map(is_number, re.split(r"[,;|\s]+", rest)[1:]))


def is_numbering(cells: list[str]) -> bool:
    """Says whether the cells count from 0, as in the header that pandas writes for unnamed columns."""
    return bool(cells) and cells == [str(number) for number in range(len(cells))]


class Table:
    """Holds the rows of a file, which are its lines that are neither blank nor comments.

    At first these include any title and header. A reader finds the header, and then calls `start_at` or `start_below`.

    Attributes:
        lines: The line numbers of the rows.
        comments: The line numbers of the comments.
        separator: The character between cells, or None for blanks.
        notation: How the numbers are written.
        usual_width: The number of cells in most rows, without empty ones at the end.
        padded_width: The number of cells in most rows, including empty ones at the end.
        margin: The number of empty columns on the left.
        width: The number of columns that each row must have.
        header: The names of the columns, if there are any.
        header_line: The line number of those names, or 0.
        units: The cells of a row of units below the header, if there is one.
    """

    def __init__(self, source: Source, is_comment: Callable[[str], object] = _is_comment) -> None:
        self.source = source
        self.lines: list[int] = []
        self.comments: list[int] = []
        self.header: list[str] = []
        self.units: list[str] = []
        self.header_line = 0
        join_quoted(source.lines)
        for number, line in enumerate(source.lines, 1):
            if "0" <= line < ":":  # The line starts with a digit. This quick test settles most lines.
                self.lines.append(number)
            elif line.strip(_BLANK):
                (self.comments if is_comment(line) else self.lines).append(number)
        sample = [self.text(line) for line in self.sample()]
        self.use_separator(separator_of([text for text in sample if re.search(r"\d", text)] or sample))

    def use_separator(self, separator: str | None) -> None:
        """Sets the separator, and with it the notation and the widths that a sample of the rows then has."""
        self.separator = separator
        rows = [self.cells(line) for line in reversed(self.sample())]  # In a tie, data count more than titles.
        rows = [row for row in rows if any(map(is_number, row))] or rows or [[]]
        self.notation = Notation.of((cell for row in rows for cell in row), separator)
        self.padded_width = statistics.mode(map(len, rows))
        self.usual_width = statistics.mode(len(trimmed(row)) for row in rows)
        self.width = self.usual_width
        usual_rows = [row for row in rows if len(trimmed(row)) == self.usual_width]
        self.margin = min(len(row) - len(trimmed(row[::-1])) for row in usual_rows)

    def sample(self) -> list[int]:
        """Returns the line numbers of a few hundred evenly spread rows."""
        return self.lines[:: len(self.lines) // _SAMPLE_LINES + 1]

    def sample_of(self, column: int) -> list[str]:
        """Returns a column's cells in the sampled rows."""
        rows = map(self.cells, self.sample())
        return [row[column] for row in rows if column < len(row)]

    def text(self, line: int) -> str:
        return self.source.lines[line - 1]

    def cells(self, line: int) -> list[str]:
        return split(self.text(line), self.separator)

    def names(self, line: int) -> list[str]:
        """Returns the names that a line has if it is the header, which may be written as a comment."""
        return trimmed(split(_HASH_BEFORE_NAMES.sub(r"\1", self.text(line)), self.separator))

    def title(self, column: int) -> str:
        """Returns how a message refers to a column: by its name, or else by its number from 0."""
        name = self.header[column] if self.header else ""
        return f"the column {shown(name)}" if name else f"column {column}"

    def omits_row_names(self, names: list[str], line: int) -> bool:
        """Says whether a header has no cell for a first column of quoted row names, as R's `write.table` does."""
        below = self.lines[bisect.bisect(self.lines, line) :][:1]
        return len(names) + 1 == self.usual_width and any(self.text(each).startswith('"') for each in below)

    def _starts_with_units(self) -> bool:
        """Says whether the first row holds nothing but units, above numbers."""
        if len(self.lines) < 2:
            return False
        cells, below = map(self.cells, self.lines[:2])
        pairs = [(cell, is_number(other)) for cell, other in zip(cells, below) if cell]
        are_units = all(UNIT.fullmatch(cell) and (is_numeric or cell == "-") for cell, is_numeric in pairs)
        return are_units and len(cells) >= self.width and any(is_numeric for _, is_numeric in pairs)

    def start_at(self, line: int) -> None:
        """Drops the rows above a line."""
        self.lines = self.lines[bisect.bisect_left(self.lines, line) :]

    def start_below(self, line: int, names: list[str]) -> None:
        """Makes a line the header. It also drops a row of units, and repeats of the header in joined files."""
        self.header = ["", *names] if self.omits_row_names(names, line) else names
        self.header_line = line
        self.width = len(self.header)
        self.start_at(line + 1)
        header_text = self.text(line)
        if self.source.lines.count(header_text) > 1:
            self.lines = [number for number in self.lines if self.text(number) != header_text]
        if self._starts_with_units():
            self.units = [cell.strip("[]()-") for cell in self.cells(self.lines.pop(0))]

    def row(self, line: int) -> list[str]:
        """Returns a row's cells, or raises a `ValueError` if it has too few or too many."""
        cells = self.cells(line)
        count = len(trimmed(cells))
        if not count <= self.width <= len(cells):
            raise ValueError(
                f"the row has {counted(count, 'value')}, but the table has {counted(self.width, 'column')}"
            )
        return cells

    def _parse_block(self, lines: Sequence[int], columns: Sequence[int], converters: Converters) -> np.ndarray | None:
        """Reads rows with NumPy's fast parser. Returns None if anything in them needs a closer look."""
        all_texts, separator, mark = self.source.lines, self.separator, self.notation.mark
        texts = [all_texts[number - 1] for number in lines]
        if mark is None:
            return None
        if mark == ",":
            if separator == "," or any("." in text for text in texts):
                return None
            texts = [text.replace(",", ".") for text in texts]
        # With `usecols` NumPy passes over labels, but no longer counts the cells.
        is_regular = separator is not None and all(text.count(separator) == self.width - 1 for text in texts)
        try:
            values = np.loadtxt(
                texts,
                delimiter=separator,
                comments=None,
                quotechar='"',
                ndmin=2,
                usecols=columns if is_regular else None,
                converters=dict(converters.items()),
                encoding="utf-8",
            )
        except ValueError:
            return None
        if values.shape != (len(lines), len(columns) if is_regular else self.width) or np.isinf(values).any():
            return None
        return values if is_regular else values[:, columns]

    def _parse_row(self, line: int, columns: Sequence[int], converters: Converters) -> list[float] | None:
        """Reads one row cell by cell. Returns None for a faulty row, after reporting it."""
        try:
            cells, as_number = self.row(line), self.notation.value_or_nan
            return [converters.get(column, as_number)(cells[column]) for column in columns]
        except ValueError as error:
            self.source.fault(line, str(error))
        return None

    def warn_of_thousands(self, column: int, cells: Sequence[str]) -> bool:
        """Warns if the decimals in a column's cells may be thousands, and returns whether it did."""
        doubt = self.notation.thousands_warning(cells, self.separator)
        if doubt is not None:
            self.source.warn(f"in {self.title(column)}, {doubt}")
        return doubt is not None

    def numbers(self, columns: Sequence[int], converters: Converters | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Reads columns of numbers.

        Args:
            columns: The columns' numbers, from 0.
            converters: For columns that hold something else, a function that turns a cell into a number.

        Returns:
            The values `(rows, columns)`, with NaN for missing ones, and whether each row is free of faults.
        """
        values = np.empty((len(self.lines), len(columns)))
        is_valid = np.ones(len(self.lines), bool)
        special = converters or {}

        def fill(start: int, stop: int, size: int) -> None:
            for first in range(start, stop, size):
                lines = self.lines[first : min(first + size, stop)]
                if size > 1 and (block := self._parse_block(lines, columns, special)) is not None:
                    values[first : first + len(lines)] = block
                elif size > 1:
                    fill(first, first + len(lines), _SMALL_BLOCK if size > _SMALL_BLOCK else 1)
                elif (row := self._parse_row(lines[0], columns, special)) is not None:
                    values[first] = row
                else:
                    values[first], is_valid[first] = np.nan, False

        fill(0, len(self.lines), _LARGE_BLOCK)
        if not self.notation.is_evident:
            rows = [row for row in map(self.cells, self.sample()) if len(row) >= self.width]
            for column in columns:
                if self.warn_of_thousands(column, [row[column] for row in rows]):
                    break
        return values, is_valid
