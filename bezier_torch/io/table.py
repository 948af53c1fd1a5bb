"""Tables of numbers and labels: where their rows are, and the numbers in them."""

import bisect
import re
import statistics
from collections.abc import Callable, Sequence

import numpy as np

from .cells import SEPARATORS, join_quoted, separator_of, split, trimmed
from .numbers import Notation, is_number
from .text import Source, counted

_SAMPLE, _BLOCK, _FEW = 400, 2048, 16  # lines
LONGEST_PREAMBLE = 1000
_BLANK = SEPARATORS + ' `"\xa0\f\v'
SPREADSHEET_ERROR = r"#[A-Z/0]+[!?]|#N/A|#NV\b|#{4,}(?=[,;\t]-?\d|$)"
HASH = re.compile(rf'[\s"]*(?!(?:{SPREADSHEET_ERROR})(?<!##$))#')
_UNIT_CELL = re.compile(
    r"[\[(]?(-?|%|°[CF]?|[mcµunk]?[msg](/s(\^?2|²)?)?|px|deg|rad(/s)?|(day|week|month|year)s?)[\])]?"
)


def _is_remark(line: str) -> bool:
    """A row's label may start with # too."""
    if not (sign := HASH.match(line)):
        return False
    rest = line[sign.end() :]
    return rest[:1] in " #" or not any(map(is_number, re.split(r"[,;|\s]+", rest)[1:]))


class Table:
    """The rows are the lines that are neither blank nor comments. `start` says which is the first of the data."""

    def __init__(self, source: Source, is_comment: Callable[[str], object] = _is_remark) -> None:
        self.source, self.lines, self.comments = source, list[int](), list[int]()
        join_quoted(source.lines)
        for number, line in enumerate(source.lines, 1):
            if line[:1].isdigit():  # This quick test settles most lines.
                self.lines.append(number)
            elif line.strip(_BLANK):
                (self.comments if is_comment(line) else self.lines).append(number)
        sample = [source.lines[number - 1] for number in self.lines[:: len(self.lines) // _SAMPLE + 1]]
        self.separator = separator_of([line for line in sample if re.search(r"\d", line)] or sample)
        rows = [split(line, self.separator) for line in reversed(sample)]  # In a tie, data count more than titles.
        rows = [row for row in rows if any(map(is_number, row))] or rows or [[]]
        self.notation = Notation.of((cell for row in rows for cell in row), self.separator)
        self.padded_width, self.usual_width = (
            statistics.mode(map(len, rows)),
            statistics.mode(len(trimmed(row)) for row in rows),
        )
        self.margin = min(len(row) - len(trimmed(row[::-1])) for row in rows if len(trimmed(row)) == self.usual_width)
        self.header: list[str] = []
        self.units: list[str] = []  # of a row below the header
        self.header_line, self.width = 0, self.usual_width

    def cells(self, line: int) -> list[str]:
        return split(self.source.lines[line - 1], self.separator)

    def names(self, line: int) -> list[str]:
        """The line as a header."""
        return trimmed(split(re.sub(r'^(\s*"?)#\s*(?=[^,;|\t])', r"\1", self.source.lines[line - 1]), self.separator))

    def lacks_row_names(self, names: list[str], line: int) -> bool:
        """R's `write.table` gives their column no cell in the header."""
        below = self.lines[bisect.bisect(self.lines, line) :][:1]
        return len(names) + 1 == self.usual_width and any(self.source.lines[each - 1][0] == '"' for each in below)

    def _has_units(self) -> bool:
        """Whether the first row holds nothing but units, above numbers."""
        if len(self.lines) < 2:
            return False
        cells, below = map(self.cells, self.lines[:2])
        pairs = [(cell, is_number(other)) for cell, other in zip(cells, below) if cell]
        is_apt = all(_UNIT_CELL.fullmatch(cell) and (is_numeric or cell == "-") for cell, is_numeric in pairs)
        return is_apt and len(cells) >= self.width and any(is_numeric for _, is_numeric in pairs)

    def start(self, line: int) -> None:
        self.lines = self.lines[bisect.bisect_left(self.lines, line) :]

    def start_below(self, line: int, names: list[str]) -> None:
        """Without repeats of that header, as where files have been joined."""
        self.header = ["", *names] if self.lacks_row_names(names, line) else names
        self.header_line, self.width, lines = line, len(self.header), self.source.lines
        self.start(line + 1)
        if lines.count(lines[line - 1]) > 1:
            self.lines = [number for number in self.lines if lines[number - 1] != lines[line - 1]]
        if self._has_units():
            self.units, self.lines = [cell.strip("[]()-") for cell in self.cells(self.lines[0])], self.lines[1:]

    def row(self, line: int) -> list[str]:
        cells = self.cells(line)
        if not len(trimmed(cells)) <= self.width <= len(cells):
            count = len(trimmed(cells))
            raise ValueError(
                f"the row has {counted(count, 'value')}, but the table has {counted(self.width, 'column')}"
            )
        return cells

    def _quickly(self, lines: Sequence[int], columns: Sequence[int]) -> np.ndarray | None:
        """By NumPy's parser, if all is plain."""
        texts, (mark,), separator = [self.source.lines[number - 1] for number in lines], self.notation, self.separator
        if mark is None or (mark == "," and (separator == "," or any("." in text for text in texts))):
            return None
        texts = [text.replace(",", ".") for text in texts] if mark == "," else texts
        # With `usecols` it passes over labels, but no longer counts the cells.
        is_regular = separator is not None and all(text.count(separator) == self.width - 1 for text in texts)
        try:
            wanted = columns if is_regular else None
            values = np.loadtxt(texts, delimiter=separator, comments=None, quotechar='"', ndmin=2, usecols=wanted)
        except ValueError:
            return None
        if values.shape != (len(lines), len(columns) if is_regular else self.width) or np.isinf(values).any():
            return None
        return values if is_regular else values[:, columns]

    def _slowly(self, line: int, columns: Sequence[int]) -> list[float] | None:
        try:
            cells = self.row(line)
            return [self.notation.value_or_nan(cells[column]) for column in columns]
        except ValueError as error:
            self.source.fault(line, str(error))
        return None

    def numbers(self, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Their values, with NaN for missing ones, and whether each row is sound."""
        values, is_sound = np.full((len(self.lines), len(columns)), np.nan), np.ones(len(self.lines), bool)

        def fill(start: int, stop: int, size: int) -> None:
            for first in range(start, stop, size):
                lines = self.lines[first : min(first + size, stop)]
                if size > 1 and (block := self._quickly(lines, columns)) is not None:
                    values[first : first + len(lines)] = block
                elif size > 1:
                    fill(first, first + len(lines), _FEW if size > _FEW else 1)
                elif (row := self._slowly(lines[0], columns)) is not None:
                    values[first] = row
                else:
                    is_sound[first] = False

        fill(0, len(self.lines), _BLOCK)
        return values, is_sound
