"""Splits lines into cells, and finds the separator of a table."""

import csv
import re
import statistics
from collections.abc import Sequence

from .numbers import is_number

SEPARATORS = ";\t|,"
NO_SEPARATOR = "\x1f"  # No table holds this character, so splitting at it leaves each line as one cell.
_WORD = re.compile(r'"[^"]*"|\S+')
_QUOTED = re.compile(r'"[^"]*"(?:"[^"]*")*')
_UNCLOSED_QUOTE = re.compile(r'(?:^|[,;\t|]) {0,8}"(?:[^"]|"")*$')
_MOST_LINES_IN_A_CELL = 50


def split(line: str, separator: str | None) -> list[str]:
    """Returns a line's cells without their padding and quotes. The separator None stands for runs of blanks."""
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    if separator is None:
        return [word.strip('"') for word in _WORD.findall(line)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:  # The line is no row of a table, which the caller will find from its width.
        return [line]


def quoted_flags(line: str, separator: str | None) -> list[bool]:
    """Says whether each of a line's cells stands in quotes."""
    return [cell.strip() == '"' for cell in _QUOTED.sub('"', line).split(separator)]


def trimmed(cells: list[str]) -> list[str]:
    """Returns the cells without the empty ones at the end, which spreadsheets add."""
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return cells[:count]


def words(line: str) -> list[str]:
    """Splits a line of a format that separates by blanks, where a spreadsheet may have put semicolons and quotes."""
    return line.replace(";", " ").replace('"', " ").split()


def _opens_a_quote(line: str) -> bool:
    return bool(_UNCLOSED_QUOTE.search(line[-10_000:]))


def join_quoted(lines: list[str]) -> None:
    """Joins the lines of each quoted cell that holds line breaks. The later ones stay, empty, for the numbering."""
    for index, line in enumerate(lines):
        if '"' in line and line.count('"') % 2 and _opens_a_quote(line):
            later = lines[index + 1 : index + _MOST_LINES_IN_A_CELL]
            end = next((count for count, each in enumerate(later, 1) if each.count('"') % 2), None)
            if end is not None and not _opens_a_quote(later[end - 1].rstrip('"')):
                lines[index : index + end + 1] = ["\n".join([line, *later[:end]]), *[""] * end]


def _is_several_numbers(cell: str) -> bool:
    parts = cell.split()
    return len(parts) > 1 and all(map(is_number, parts)) and not is_number(cell)


def separator_of(lines: Sequence[str]) -> str | None:
    """Returns the separator that finds the most numbers in a sample of a table's lines, or None for blanks."""

    def number_count(separator: str | None) -> int:
        return sum(is_number(cell) for line in lines for cell in split(line, separator))

    def widths(separator: str | None) -> list[int]:
        return [len(split(line, separator)) for line in lines]

    def regularity(separator: str | None) -> int:
        found = widths(separator)
        return found.count(statistics.mode(found))

    candidates = [each for each in SEPARATORS if lines and statistics.median_high(widths(each)) > 1]
    if not candidates:
        return None
    # Numbers with decimal commas fall apart at those too, so any other separator that leaves them whole comes first.
    others = [each for each in candidates if each != "," and 2 * number_count(each) >= number_count(",")]
    best = max(others or candidates, key=number_count)

    unsplit_lines = sum(any(map(_is_several_numbers, split(line, best))) for line in lines)
    if 2 * unsplit_lines >= len(lines) and number_count(None) > number_count(best):
        return None
    # Tabs that only align the columns come in varying numbers.
    if best == "\t" and number_count(None) >= number_count(best) and regularity(None) > regularity(best):
        return None
    return best
