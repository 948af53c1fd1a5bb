"""Reads the header of the CSV files that OptiTrack's Motive exports.

Below a line of settings, a row each gives the columns' type, the name of their asset, its ID and, in later versions,
its parent. The last two rows say what each column holds:

    ,     Type,           Rigid Body, Rigid Body, ...
    ,     Name,           wand,       wand,       ...
    ,     ID,             1,          1,          ...
    ,     ,               Rotation,   Rotation,   ...
    Frame,Time (Seconds), X,          Y,          ...

Early versions leave out the words Type, Name and ID.
"""

import itertools
from typing import NamedTuple

from ..cells import trimmed
from ..table import LONGEST_PREAMBLE, Table
from ..text import shown
from .names import check_order, choose_body
from .options import PoseOptions

_TYPES = {"rigid body", "bone", "marker", "rigid body marker", "bone marker"}
_MOST_ASSET_ROWS = 6


class MotiveHeader(NamedTuple):
    """Holds the header's rows, each with a cell for every column.

    Attributes:
        line: The number of the header's last line.
        names: The names by which `columns=` and messages refer to the columns, such as "wand Rotation X".
        assets: The rigid body, bone or marker to which each column belongs.
        quantities: What each column measures, in lower case, such as "rotation".
        axes: Each column's axis, in lower case.
        rotation_type: The export's Rotation Type, in lower case.
    """

    line: int
    names: list[str]
    assets: list[str]
    quantities: list[str]
    axes: list[str]
    rotation_type: str

    def _bodies(self) -> dict[str, dict[tuple[str, str], list[int]]]:
        """Returns the columns of each asset that has a rotation, by quantity and axis. Markers have none."""
        assets: dict[str, dict[tuple[str, str], list[int]]] = {}
        for column, (asset, quantity, axis) in enumerate(zip(self.assets, self.quantities, self.axes)):
            assets.setdefault(asset, {}).setdefault((quantity, axis), []).append(column)
        return {asset: own for asset, own in assets.items() if ("rotation", "x") in own}

    def pose_columns(self, options: PoseOptions) -> tuple[list[int], list[int], str | None]:
        """Returns the columns of a body's position and rotation, and the order of its Euler angles if it has those."""
        bodies = self._bodies()
        if not bodies:
            raise ValueError("the take has only markers; export it from Motive with rigid bodies or bones")
        body = choose_body(bodies, options.body)

        def columns(quantity: str, axes: str) -> list[int]:
            found = [bodies[body].get((quantity, axis), []) for axis in axes]
            if not all(found):
                raise ValueError(f"the body {shown(body)} lacks a column of its {quantity}")
            if any(len(each) > 1 for each in found):
                raise ValueError(f"several bodies are named {shown(body)}; pick one by its numbers with columns=")
            return [each[0] for each in found]

        if ("rotation", "w") in bodies[body]:
            check_order(quaternion := columns("rotation", "xyzw"), options.scalar_first)
            return columns("position", "xyz"), quaternion, None
        # Motive's manual does not say how its other orders combine the angles, and a wrong guess would not show.
        if self.rotation_type != "xyz":
            raise ValueError(
                f"the rotations are Euler angles of the order {self.rotation_type.upper() or 'unknown'}; export the "
                "take with the Rotation Type Quaternion or XYZ"
            )
        return columns("position", "xyz"), columns("rotation", "xyz"), "XYZ"


def _lowered(cells: list[str]) -> list[str]:
    return [cell.lower() for cell in cells]


def _rotation_type(rows: list[list[str]]) -> str:
    for row in rows:
        for key, value in itertools.pairwise(_lowered(row)):
            if key == "rotation type":
                return value
    return ""


def _asset_row(rows: list[list[str]], first_asset_column: int) -> list[str] | None:
    """Returns the row that is labelled Name or, in early versions, the one below the types."""
    for row in rows:
        if "name" in _lowered(row[:first_asset_column]):
            return row
    for row, below in itertools.pairwise(rows):
        if _TYPES & set(_lowered(row[first_asset_column:])):
            return below
    return None


def find_motive_header(table: Table) -> MotiveHeader | None:
    """Returns the header if the table is one of Motive's."""
    top = table.lines[:LONGEST_PREAMBLE]
    for index, line in enumerate(top):
        if index < 2 or "frame" not in table.text(line)[:40].lower():
            continue
        *above, quantities, axes = [table.cells(each) for each in top[: index + 1]]
        if "x" not in _lowered(axes) or "position" not in _lowered(quantities):
            continue
        first_asset_column = _lowered(axes).index("x")
        assets = _asset_row(above[-_MOST_ASSET_ROWS:], first_asset_column)
        if assets is None:
            continue
        width = max(len(trimmed(row)) for row in (assets, quantities, axes))
        assets, quantities, axes = [[*row, *[""] * width][:width] for row in (assets, quantities, axes)]
        assets[:first_asset_column] = [""] * first_asset_column
        names = [" ".join(filter(None, parts)) for parts in zip(assets, quantities, axes)]
        return MotiveHeader(
            line=line,
            names=names,
            assets=assets,
            quantities=_lowered(quantities),
            axes=_lowered(axes),
            rotation_type=_rotation_type(above),
        )
    return None
