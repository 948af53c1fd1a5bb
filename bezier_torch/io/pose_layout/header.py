"""Finds where a table of poses starts, which line above that is its header, and what its columns hold."""

import contextlib
import re
from collections.abc import Iterator

from ..cells import SEPARATORS, split, trimmed
from ..dates import looks_like_date
from ..numbers import is_missing, is_number
from ..table import HASH_COMMENT, LONGEST_PREAMBLE, Table, is_numbering
from ..text import listed, shown
from .layout import PoseLayout, TimeColumns, TimeSource
from .motive import MotiveHeader, find_motive_header
from .names import (
    ASK_FOR_COLUMNS,
    ASK_FOR_ORDER,
    as_xyzw,
    choose_body,
    contradicts_xyzw,
    most_axes,
    named_position,
    named_quaternion,
    names_of_body,
)
from .options import PoseOptions, columns_named
from .time_columns import chosen_time, named_time

COMMENT = re.compile(rf"{HASH_COMMENT.pattern}|\s*(%|//)")
_BEFORE_NAMES = re.compile(r'^(\s*"?)[#%/\s]*([\w ]{1,40}:\s+)?\[?')  # This matches "# columns: ".
_UNIT = re.compile(r"\s?[\[(][^\[\]()]*[\])]")  # A unit belongs to the name before it, even after a blank.
_W_FIRST = re.compile(r"w[\W_]{0,4}q?_?x[\W_]{0,4}q?_?y[\W_]{0,4}q?_?z", re.IGNORECASE)
_TUM_WIDTH, _KITTI_WIDTH = 8, 12
_ASK_FOR_LAYOUT = f"if a time, a position and a quaternion come first, {ASK_FOR_ORDER}; otherwise {ASK_FOR_COLUMNS}"
_ROS2_EXAMPLE = "a PoseStamped of ROS 2 needs columns={'t': (0, 1), 'position': [3, 4, 5], 'quaternion': [6, 7, 8, 9]}"


@contextlib.contextmanager
def _at_line(table: Table, line: int) -> Iterator[None]:
    """Adds the file and the line to a `ValueError`. Unlike a faulty row, a faulty header cannot be skipped."""
    try:
        yield
    except ValueError as error:
        raise table.source.error(line, str(error)) from None


def _is_data(cells: list[str]) -> bool:
    """Says whether a row has at least three numbers or missing values, and more of those than labels."""
    flags = [is_number(cell) or is_missing(cell) for cell in cells if cell]
    return 2 * sum(flags) > max(len(flags), 5)


def _first_data_line(table: Table) -> int:
    """Returns the first row that is mostly numbers or, in a table of many labels, has enough numbers for a pose."""
    for line in table.lines:
        if _is_data(table.cells(line)):
            return line
    return next((line for line in table.lines if sum(map(is_number, table.cells(line))) >= 7), table.lines[-1])


def _starts_with_a_number(text: str) -> bool:
    words = re.split(r'[\s,;|"]+', text.strip(' \t,;|"'), maxsplit=1)
    return len(words) > 1 and (is_number(words[0]) or words[0].startswith("#"))


def _names(table: Table, line: int) -> list[str]:
    """Returns a line's names if it has enough for a pose. A comment need not have the separator of the rows."""
    text = table.text(line)
    if COMMENT.match(text):
        text = _BEFORE_NAMES.sub(r"\1", text)
    with_joined_units = _UNIT.sub(lambda unit: "".join(unit[0].split()), text)
    for separator in dict.fromkeys((table.separator, *SEPARATORS, None)):
        names = trimmed(split(text if separator else with_joined_units, separator))
        if len(names) >= 6:
            return names
    return []


def _header_line(table: Table, above: dict[int, list[str]], options: PoseOptions) -> int | None:
    """Returns the line that names the columns. `above` has the names of each line above the data, nearest first."""

    def merit(line: int) -> tuple[int, int]:
        names = above[line]
        requested = sum(bool(columns_named(name, names)) for name in options.column_names)
        return requested, most_axes(names)

    if not above:
        return None
    best = max(above, key=merit)
    chosen_names, axes = merit(best)
    if chosen_names or axes == 4:
        return best
    is_matrix = table.usual_width - table.margin == _KITTI_WIDTH and not options.columns
    # A comment with x, y and z but no quaternion may be a mere remark, once the caller has given the layout.
    is_remark = best in table.comments and (options.scalar_first is not None or options.locates_pose)
    if axes == 3 and not is_matrix and not is_remark:
        return best
    if options.locates_pose or options.column_names:
        for line, names in above.items():
            if len(names) == table.usual_width and line not in table.comments and not any(map(is_number, names)):
                return line
    return None


def _with_unit(name: str, unit: str) -> str:
    return name if not unit or name.endswith((f"[{unit}]", f"({unit})")) else f"{name} [{unit}]"


def _start_below(table: Table, line: int, first: int, names: list[str]) -> None:
    """Makes a line the header, and adds the units in the row below it to its names."""
    if line in table.comments:  # It may name only the first columns, or go on with a remark.
        width = max(table.usual_width, len(trimmed(table.cells(first))))
        names = [*names, *[""] * width][:width]
    table.start_below(line, names)
    if table.units:
        table.header = list(map(_with_unit, table.header, table.units))


def _time(table: Table, names: list[str], chosen: dict[str, list[int]], pose: list[int]) -> TimeColumns:
    return chosen_time(table, table.header, chosen["t"]) if "t" in chosen else named_time(table, names, pose)


def _chosen_columns(table: Table, options: PoseOptions) -> dict[str, list[int]]:
    """Returns the numbers of the columns that `columns` gives, and checks its quaternion against the header."""
    chosen = options.chosen_columns(table.header, table.width)
    # Numbers are not checked, so that they remain a way to read a file whose header is wrong.
    if any(isinstance(entry, str) for entry in options.columns.get("quaternion", [])):
        names = [table.header[column] for column in chosen["quaternion"]]
        if contradicts_xyzw(names):
            raise ValueError(
                f"columns= must list the quaternion as x, y, z, w, whatever the file's order, but lists {listed(names)}"
            )
    return chosen


def _named_layout(table: Table, options: PoseOptions) -> PoseLayout:
    """Returns the layout of a table with a header. What `columns` leaves open is found by name."""
    chosen = _chosen_columns(table, options)
    names = table.header if options.body is None else names_of_body(table.header, options.body)
    quaternion = chosen.get("quaternion") or named_quaternion(names, options.scalar_first)
    pose = [*(chosen.get("position") or named_position(names)), *quaternion]
    return PoseLayout(pose, _time(table, names, chosen, pose))


def _motive_layout(table: Table, header: MotiveHeader, options: PoseOptions) -> PoseLayout:
    table.start_below(header.line, header.names)
    chosen = _chosen_columns(table, options)
    if options.locates_pose:
        pose, euler_order = chosen["position"] + chosen["quaternion"], None
    else:
        position, rotation, euler_order = header.pose_columns(options)
        pose = chosen.get("position", position) + chosen.get("quaternion", rotation)
    names = ["" if asset else name for name, asset in zip(header.names, header.assets)]
    if "quaternion" in chosen:
        euler_order = None
    return PoseLayout(pose, _time(table, names, chosen, pose), euler_order)


def _check_no_other_order(table: Table, above: dict[int, list[str]]) -> None:
    """Raises if a line above the rows, though it is no usable header, may mean another order than TUM's."""
    for line, names in above.items():
        text = table.text(line)
        if _W_FIRST.search(text):
            raise table.source.error(line, f"this seems to say that w comes first; {_ASK_FOR_LAYOUT}")
        if table.separator is not None and len(names) == table.usual_width and not _starts_with_a_number(text):
            raise table.source.error(line, f"the header names no pose; {_ASK_FOR_LAYOUT}")


def _start_without_header(table: Table, first: int) -> None:
    """Drops the titles above the data. A line that starts like a row is a damaged row, and is kept."""
    is_dated = looks_like_date(table.cells(first)[0])
    for line in table.lines:
        text = table.text(line)
        if line == first or _starts_with_a_number(text) or (is_dated and looks_like_date(text)):
            table.start_at(line)
            return


def _skip_pandas_header(table: Table) -> int:
    """Drops a first row that only numbers the columns, as pandas writes it. Returns the first column of the data."""
    cells = trimmed(table.cells(table.lines[0]))
    numbers = cells if cells[:1] == ["0"] else cells[1:]
    if len(numbers) < 7 or not is_numbering(numbers) or len(table.lines) < 2:
        return table.margin
    table.start_at(table.lines[1])
    table.use_separator(table.separator)
    # Where the numbered columns are a whole layout, the index before them is no time.
    has_index = table.usual_width == len(numbers) + 1
    return 1 if has_index and len(numbers) in (_TUM_WIDTH, _KITTI_WIDTH) else table.margin


def _check_no_labels(table: Table, columns: range) -> None:
    """Raises if every row has text among the columns that would be read, so that no order can help."""

    def label_in(line: int) -> str | None:
        cells = table.cells(line)[columns.start : columns.stop]
        return next(
            (each for each in cells if not (is_number(each) or is_missing(each) or looks_like_date(each))), None
        )

    if all(map(label_in, table.lines)):
        label = shown(label_in(table.lines[0]) or "")
        raise ValueError(f"there is no header, and {label} is not a number; {ASK_FOR_COLUMNS}; {_ROS2_EXAMPLE}")


def _check_no_empty_column(table: Table, columns: range) -> None:
    """Raises if one of the columns that would be read is empty in every row, as an unset `frame_id` of ROS is."""
    for column in columns:
        if not any(any(table.cells(line)[column : column + 1]) for line in table.lines):
            raise ValueError(f"there is no header, and column {column} is empty; {ASK_FOR_COLUMNS}; {_ROS2_EXAMPLE}")


def _standard_layout(table: Table, start: int, scalar_first: bool | None) -> PoseLayout:
    """Returns TUM's or KITTI's layout, from the column `start` on."""
    width = table.usual_width - start
    is_kitti = width == _KITTI_WIDTH and scalar_first is None
    if width < _TUM_WIDTH:
        raise ValueError(
            f"there are {width} columns, but without a header a pose needs 8 (TUM) or 12 (KITTI); {ASK_FOR_COLUMNS}"
        )
    columns = range(start, start + (_KITTI_WIDTH if is_kitti else _TUM_WIDTH))
    _check_no_labels(table, columns)
    if width > len(columns):
        _check_no_empty_column(table, columns)
    if is_kitti:
        return PoseLayout(list(columns), TimeColumns())
    if width > _TUM_WIDTH and scalar_first is None:
        raise ValueError(f"there are {width} columns and no header; {_ASK_FOR_LAYOUT}")
    pose = [start + column for column in (1, 2, 3, *as_xyzw([4, 5, 6, 7], scalar_first))]
    return PoseLayout(pose, TimeColumns((start,)), is_order_assumed=scalar_first is None)


def _unnamed_layout(table: Table, start: int, options: PoseOptions) -> PoseLayout:
    """Returns the layout of a table without a header. What `columns` leaves open is as in TUM or KITTI."""
    if options.body is not None:
        choose_body([], options.body)
    if options.locates_pose:
        table.width = table.padded_width  # The last columns may be empty in most rows.
    chosen = options.chosen_columns([], table.width)
    if options.locates_pose:
        pose = chosen["position"] + chosen["quaternion"]
        spare = [column for column in range(start, table.usual_width) if column not in pose]
        layout = PoseLayout(pose, TimeColumns((start,) if spare == [start] else ()))
        if len(spare) > 1 and "t" not in chosen:
            table.source.warn("columns= has no 't', so the rows were counted; give the time's column, or None")
    else:
        layout = _standard_layout(table, start, options.scalar_first)
        if "position" in chosen or "quaternion" in chosen:
            if len(layout.pose) == _KITTI_WIDTH:
                raise ValueError("there is no header, so columns= needs both 'position' and 'quaternion'")
            pose = chosen.get("position", layout.pose[:3]) + chosen.get("quaternion", layout.pose[3:])
            is_order_assumed = layout.is_order_assumed and "quaternion" not in chosen
            layout = layout._replace(pose=pose, is_order_assumed=is_order_assumed)
    if "t" in chosen:
        layout = layout._replace(time=TimeColumns(tuple(chosen["t"]), TimeSource.CHOSEN))
    return layout


def _check_later_headers(table: Table, first: int, header: list[str]) -> None:
    """Raises if files with different headers were joined."""
    for line in table.comments[:100_000]:
        if line > first and most_axes(names := _names(table, line)) == 4 and names != header:
            is_tum_header = not header and not _W_FIRST.search(" ".join(names))
            if not is_tum_header:
                raise table.source.error(line, "this header differs from the first; read the parts one by one")


def _check_distinct(layout: PoseLayout) -> PoseLayout:
    """Returns the layout, or raises if it uses a column for two purposes."""
    used = [*layout.time.columns, *layout.pose]
    for column in used:
        if used.count(column) > 1:
            raise ValueError(f"column {column} would be read twice; {ASK_FOR_COLUMNS}")
    return layout


def find_layout(table: Table, options: PoseOptions) -> PoseLayout:
    """Returns the columns of the times and the poses, and drops the table's rows above its data."""
    if not any(re.search(r"\d|nan", table.text(line), re.IGNORECASE) for line in table.lines):
        raise table.source.error(max(table.lines + table.comments, default=1), "there are no poses")
    if (motive := find_motive_header(table)) is not None:
        with _at_line(table, motive.line):
            return _check_distinct(_motive_layout(table, motive, options))

    first = _first_data_line(table)
    above = {line: _names(table, line) for line in range(first - 1, max(first - LONGEST_PREAMBLE, 0), -1)}
    if (line := _header_line(table, above, options)) is not None:
        _start_below(table, line, first, above[line])
        with _at_line(table, line):
            layout = _check_distinct(_named_layout(table, options))
    else:
        is_order_given = options.scalar_first is not None or "quaternion" in options.columns
        if not is_order_given and table.usual_width - table.margin != _KITTI_WIDTH:
            _check_no_other_order(table, above)
        _start_without_header(table, first)
        start = _skip_pandas_header(table)
        with _at_line(table, table.lines[0]):
            layout = _check_distinct(_unnamed_layout(table, start, options))
    _check_later_headers(table, first, [] if line is None else above[line])
    return layout
