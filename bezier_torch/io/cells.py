"""How a line falls into cells."""

import csv
import re
import statistics
from collections.abc import Sequence

from .numbers import is_number

SEPARATORS = ";\t|,"
_WORD = re.compile(r'"[^"]*"|\S+')
_UNCLOSED = re.compile(r'(?:^|[,;\t|]) {0,8}"(?:[^"]|"")*$')
_LONGEST_CELL = 50  # lines


def split(line: str, separator: str | None) -> list[str]:
    """At the separator, or at blanks if it is None. Cells lose their padding and quotes."""
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    if separator is None:
        return [word.strip('"') for word in _WORD.findall(line)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:  # It is no row of a table, which the caller will find.
        return [line]


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty ones at the end, which spreadsheets add."""
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return cells[:count]


def words(line: str) -> list[str]:
    """Of a format with blanks between them, whatever a spreadsheet has put there."""
    return line.replace(";", " ").replace('"', " ").split()


def join_quoted(lines: list[str]) -> None:
    """A quoted cell may hold line breaks. Its later lines become empty."""
    for place, line in enumerate(lines):
        if '"' in line and line.count('"') % 2 and _UNCLOSED.search(line[-10_000:]):
            later = lines[place + 1 : place + _LONGEST_CELL]
            end = next((count for count, each in enumerate(later, 1) if each.count('"') % 2), None)
            if end is not None and not _UNCLOSED.search(later[end - 1][-10_000:].rstrip('"')):
                lines[place : place + end + 1] = ["\n".join([line, *later[:end]]), *[""] * end]


def _is_several_numbers(cell: str) -> bool:
    return len(parts := cell.split()) > 1 and all(map(is_number, parts)) and not is_number(cell)


def separator_of(lines: Sequence[str]) -> str | None:
    """That of a sample of a table's lines."""

    def numbers(separator: str | None) -> int:
        return sum(is_number(cell) for line in lines for cell in split(line, separator))

    def width(separator: str | None) -> float:
        return statistics.median_high(len(split(line, separator)) for line in lines) if lines else 0

    def regularity(separator: str | None) -> int:
        widths = [len(split(line, separator)) for line in lines]
        return widths.count(statistics.mode(widths))

    candidates = [each for each in SEPARATORS if width(each) > 1]
    # Numbers with decimal commas fall apart at those too, so any other separator that leaves them whole comes first.
    others = [each for each in candidates if each != "," and 2 * numbers(each) >= numbers(",")]
    if not candidates:
        return None
    best = max(others or candidates, key=numbers)
    is_spaced = 2 * sum(any(map(_is_several_numbers, split(line, best))) for line in lines) >= len(lines)
    is_aligned = best == "\t" and numbers(None) >= numbers(best) and regularity(None) > regularity(best)
    return None if (is_spaced and numbers(None) > numbers(best)) or is_aligned else best
