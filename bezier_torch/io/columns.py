"""Reads a table with a header into an array for each column."""

import re
from collections.abc import Sequence

import numpy as np

from .._support.files import PathLike
from .cells import NO_SEPARATOR, SEPARATORS, split
from .column_types import ColumnTyper, is_quantity
from .dates import looks_like_date
from .numbers import is_missing, is_number
from .table import LONGEST_PREAMBLE, SPREADSHEET_ERROR, Table, is_numbering
from .text import Source, shown

_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average|summe|gesamt|mittelwert|somme|moyenne):?", re.IGNORECASE)
_STATISTIC = re.compile(rf"{_SUMMARY.pattern}|sd|se|std\w*|var\w*|median|min|max|n|count", re.IGNORECASE)
_ANY_SEPARATOR = re.compile(f"[{SEPARATORS}]")
_DATE_AND_TIME = re.compile(r"[-/.\d]+ [\d:.]+")

Columns = dict[str, np.ndarray]


def _summary_rows(labels: list[str]) -> range:
    """Returns the indices of the last rows, if their labels say that they hold totals or means."""
    start = len(labels)
    while start and _STATISTIC.fullmatch(labels[start - 1]):
        start -= 1
    last = labels[start:]
    are_unique = len(set(last)) == len(last) and not set(last) & set(labels[:start])
    is_footer = are_unique and any(map(_SUMMARY.fullmatch, last))
    return range(start if is_footer else len(labels), len(labels))


def _valid_rows(table: Table, columns: list[int], is_valid: np.ndarray) -> dict[int, list[str]]:
    """Returns the cells of those columns for each row's index, and reports the rows that are faulty."""
    source = table.source
    rows: dict[int, list[str]] = {}
    for index in is_valid.nonzero()[0].tolist():
        with source.record(table.lines[index]):
            cells = table.row(table.lines[index])
            own = [cells[column] for column in columns]
            for cell in own:
                if cell[:1] == "#" and re.fullmatch(SPREADSHEET_ERROR, cell):
                    raise ValueError(f"{shown(cell)} is a spreadsheet's error")
            rows[index] = own
    indices = list(rows)
    for summary in _summary_rows([row[0] for row in rows.values() if row]):
        label = rows.pop(indices[summary])[0]
        source.fault(table.lines[indices[summary]], f"{shown(label)} marks a summary, not a sample")
    return rows


def _warn_of_commented_rows(table: Table) -> None:
    below = [line for line in table.comments if line > table.header_line]
    like_rows = [line for line in below if len(table.names(line)) == table.width]
    with_numbers = [line for line in like_rows if any(map(is_number, table.names(line)))]
    table.source.warn_of_lines("comments that look like rows were left out", with_numbers)


def other_columns(table: Table, taken: Sequence[int], is_valid: np.ndarray) -> Columns:
    """Returns the columns that are not yet taken, by name. Rows with a fault in them are cleared in `is_valid`."""
    columns = sorted(set(range(table.width)) - set(taken))
    rows = _valid_rows(table, columns, is_valid)
    is_valid[:] = np.isin(np.arange(len(is_valid)), list(rows))

    typer = ColumnTyper(table, [table.lines[index] for index in rows])
    found: Columns = {}
    for column, cells in zip(columns, zip(*rows.values())):
        name = table.header[column] or f"column {column + 1}"
        if name in found:
            raise table.source.error(table.header_line, f"two columns are named {shown(name)}")
        if table.header[column] or any(cells):
            found[name] = typer.array(column, cells)
    table.source.check_labels(found)
    _warn_of_commented_rows(table)
    return found


def _can_be_header(table: Table, line: int) -> bool:
    """Says whether a line has as many names as the rows have columns."""
    names = table.names(line)
    return table.usual_width <= len(names) <= table.padded_width or table.omits_row_names(names, line)


def _is_one_value(text: str) -> bool:
    """Says whether a whole line is one quantity, or one date with its time of day."""
    cell = split(text, NO_SEPARATOR)[0]
    return is_quantity(cell) or (looks_like_date(cell) and bool(_DATE_AND_TIME.fullmatch(cell)))


def _header_of_one_column(table: Table) -> int | None:
    """Returns the header's line if there is one column, whose commas or blanks only look like separators."""
    top = table.lines[:LONGEST_PREAMBLE]
    first_value = next((line for line in top if _is_one_value(table.text(line))), 0)
    rows = [line for line in top if line < first_value]
    comments = [line for line in table.comments[:LONGEST_PREAMBLE] if line < first_value]
    if table.separator not in (",", None) or any(_can_be_header(table, line) for line in rows + comments):
        return None
    # A line of one word is no title, so what lies between it and the first value is a unit or an entry.
    rows = [line for line in rows if not is_missing(table.text(line).strip())]
    one_word = [line for line in rows + comments[-1:] if len(table.text(line).lstrip("# ").split()) == 1]
    if not rows and not one_word:
        return None
    header_line = one_word[0] if one_word else rows[-1]
    name = table.text(header_line).strip()
    if _ANY_SEPARATOR.search(name) and not re.fullmatch(r'"[^"]*"', name):
        return None

    texts = [table.text(line).strip() for line in table.sample() if line > header_line]
    words = [text for text in texts if not _is_one_value(text) and not is_missing(text)]
    if 2 * len(words) >= len(texts) or any(_ANY_SEPARATOR.search(text) or " " in text for text in words):
        return None
    return header_line


def _header_line(table: Table) -> int:
    """Returns the first row that is as wide as the data or, if that holds only numbers, a comment above it."""
    first = next((line for line in table.lines[:LONGEST_PREAMBLE] if _can_be_header(table, line)), 0)
    names = table.names(first) if first else []
    above = [line for line in table.comments[:LONGEST_PREAMBLE] if line < first and _can_be_header(table, line)]
    if not all(is_number(name) for name in names if name):
        if above and any(map(is_number, names)):
            table.source.warn(
                f"line {first} was taken for the header, though it holds numbers. If the comment on line {above[-1]} "
                "is the header, remove its #"
            )
        return first
    if above:
        return above[-1]
    if names[:1] == [""] and is_numbering(names[1:]):
        return first
    raise table.source.error(first or 1, "the table has no header with a name for each column")


def _check_first_row(table: Table) -> None:
    """Raises if the first row seems to be the true header, below a title that has as many cells."""
    first, *later = [table.cells(line) for line in table.lines[:20]] or [[]]
    has_numbers = any(all(map(is_number, column)) for column in zip(*later))
    if has_numbers and all(first) and not any(is_quantity(cell) or is_missing(cell) for cell in first):
        cause = f"this may be the header, below a title on line {table.header_line}; if so, start that with #"
        raise table.source.error(table.lines[0], cause)


def _find_empty_cells(table: Table) -> None:
    """Keeps the quoted empty cells of a table of one column as rows, and warns of empty lines among the rows."""
    rows = set(table.lines)
    last_line = len(table.source.lines)
    # Python's csv module, and so pandas, writes a lone empty cell as a pair of quotes.
    rows.update(line for line in range(table.header_line + 1, last_line + 1) if table.text(line) == '""')
    table.lines = sorted(rows)
    spanned = range(table.header_line + 1, max(rows, default=0))
    empty = [line for line in spanned if not table.text(line).strip()]
    if len(empty) < len(rows) - 1:  # Otherwise the file is double-spaced.
        table.source.warn_of_lines("empty lines were left out; if they are missing values, write NA", empty)


def _warn_of_split_labels(table: Table, line_above: int, columns: Columns) -> None:
    """Warns if one column of labels such as "Homo sapiens" or "Smith, J" may have been taken for several."""
    is_all_text = all(column.dtype == object for column in columns.values())
    has_doubtful_header = is_all_text or any(map(is_number, table.header))
    if table.separator is None:
        may_be_header = len(table.names(line_above)) < table.width
    else:  # A spreadsheet would have padded a title with separators.
        may_be_header = table.separator != "\t" and len(table.cells(line_above)) == 1 < table.width
    if has_doubtful_header and may_be_header:
        table.source.warn(
            f"line {line_above} was taken for a title, and line {table.header_line} for the header. If the table has "
            "one column, put its labels in quotes; otherwise start the title with #"
        )


def read_table(path: PathLike, *, errors: str = "raise", encoding: str | None = None) -> Columns:
    """Reads a table with a header, such as covariates or a sensor's log.

    A column holds numbers, unless that would change an entry such as `007`. Empty cells, `NA` and the `.` of SAS and
    Stata are NaN there. Any other column holds the cells' text, with a warning if it seems to be meant as numbers.
    There, an empty cell and a bare `NA` among quoted labels are both `""`, which `linear_model` knows as missing.

    Args:
        path: The file.
        errors: `"raise"` stops at the first faulty row, and `"skip"` leaves such rows out, with one warning.
        encoding: The file's encoding, which is needed only for a legacy code page other than cp1252.

    Returns:
        An array `(N,)` for each column's name: of int64, of float64, or of strings as objects.

    Raises:
        ValueError: If the header or a row is faulty. The message names the line.
        OSError: If the file cannot be read.
    """
    source = Source(path, errors, encoding)
    table = Table(source)
    if (line := _header_of_one_column(table)) is not None:
        table.use_separator(NO_SEPARATOR)
    else:
        line = _header_line(table)
    has_line_above = line - 1 in table.lines[:LONGEST_PREAMBLE]
    table.start_below(line, table.names(line))
    _check_first_row(table)
    if table.width == 1:
        _find_empty_cells(table)
    is_valid = np.ones(len(table.lines), bool)
    columns = other_columns(table, (), is_valid)
    source.finish(int(is_valid.sum()), "rows")
    if has_line_above:
        _warn_of_split_labels(table, line - 1, columns)
    return columns
