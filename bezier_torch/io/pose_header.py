"""Where a table of poses starts, and which of the lines above that is its header."""

import re

from .cells import SEPARATORS, split, trimmed
from .numbers import is_missing, is_number
from .pose_columns import IF_FIRST, PoseColumns, most_axes, named_columns
from .table import HASH, LONGEST_PREAMBLE, Table

COMMENT = re.compile(rf"{HASH.pattern}|\s*(%|//)")
_REMARK = re.compile(r'^(\s*"?)[#%/\s]*([\w ]{1,40}:\s+)?\[?')  # before the names, as in "# columns: "
_UNIT = re.compile(r"\s?[\[(][^\[\]()]*[\])]")  # which belongs to the name before it
_W_FIRST = re.compile(r"w[\W_]{0,4}q?_?x[\W_]{0,4}q?_?y[\W_]{0,4}q?_?z", re.IGNORECASE)


def _is_data(cells: list[str]) -> bool:
    flags = [is_number(cell) or is_missing(cell) for cell in cells if cell]
    return 2 * sum(flags) > max(len(flags), 5)


def _starts_with_a_number(line: str) -> bool:
    words = re.split(r'[\s,;|"]+', line.strip(' \t,;|"'), maxsplit=1)
    return len(words) > 1 and (is_number(words[0]) or words[0].startswith("#"))


def _names(table: Table, line: int) -> list[str]:
    """A comment need not have the separator of the rows."""
    text = table.source.lines[line - 1]
    text = _REMARK.sub(r"\1", text) if COMMENT.match(text) else text
    for separator in dict.fromkeys((table.separator, *SEPARATORS, None)):
        names = trimmed(split(text if separator else _UNIT.sub(lambda unit: "".join(unit[0].split()), text), separator))
        if len(names) >= 6:
            return names
    return []


def _with_unit(name: str, unit: str) -> str:
    return name if not unit or name.endswith((f"[{unit}]", f"({unit})")) else f"{name} [{unit}]"


def _named(table: Table, line: int, first: int, names: list[str], scalar_first: bool | None) -> PoseColumns:
    if line in table.comments:  # It may name only the first columns, or go on with a remark.
        width = max(table.usual_width, len(trimmed(table.cells(first))))
        names = [*names, *[""] * width][:width]
    table.start_below(line, names)
    return named_columns(list(map(_with_unit, table.header, table.units or [""] * table.width)), scalar_first)


def _doubt(table: Table, line: int, names: list[str]) -> str | None:
    """Why a line above rows without a usable header may mean another order than TUM's."""
    text = table.source.lines[line - 1]
    if _W_FIRST.search(text):
        return f"this seems to say that w comes first; {IF_FIRST}"
    if table.separator is not None and len(names) == table.usual_width and not _starts_with_a_number(text):
        return f"the header names no pose; {IF_FIRST}"
    return None


def _check_later_headers(table: Table, first: int, header: list[str]) -> None:
    for line in table.comments[:100_000]:
        if line > first and most_axes(names := _names(table, line)) == 4 and names != header:
            is_as_tum = not header and not _W_FIRST.search(" ".join(names))
            if not is_as_tum:
                raise table.source.error(line, "this header differs from the first; read the parts one by one")


def start_poses(table: Table, scalar_first: bool | None) -> PoseColumns:
    source = table.source
    if not any(re.search(r"\d|nan", source.lines[line - 1], re.IGNORECASE) for line in table.lines):
        raise source.error(max(table.lines + table.comments, default=1), "there are no poses")
    first = next((line for line in table.lines if _is_data(table.cells(line))), table.lines[-1])
    above = {line: _names(table, line) for line in range(first - 1, max(first - LONGEST_PREAMBLE, 0), -1)}
    line = max(above, key=lambda each: min(most_axes(above[each]), 4), default=first)
    names = above.get(line, [])
    is_matrix = table.usual_width - table.margin == 12 and most_axes(names) < 4
    try:
        if (
            most_axes(names) >= 3
            and not is_matrix
            and not (most_axes(names) == 3 and scalar_first is not None and line in table.comments)
        ):
            columns = _named(table, line, first, names, scalar_first)
        else:
            for line in above if scalar_first is None and not is_matrix else ():
                if doubt := _doubt(table, line, above[line]):
                    raise ValueError(doubt)
            # A row that is damaged is no title.
            line = next((each for each in table.lines if _starts_with_a_number(source.lines[each - 1])), first)
            table.start(min(line, first))
            columns, names = PoseColumns.unnamed(table.margin, table.usual_width - table.margin, scalar_first), []
    except ValueError as error:
        raise source.error(line, str(error)) from None
    _check_later_headers(table, first, names)
    return columns
