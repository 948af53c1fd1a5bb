"""Reads the TPS files of tpsDig and its relatives, whose records start with LM= or LM3=."""

import re
import statistics
from dataclasses import dataclass, field

import numpy as np

from .cells import words
from .columns import Columns
from .numbers import Notation, is_missing, is_number
from .text import Source, counted, shown

RECORD_START = re.compile(r'[\s"]*LM3?\s*=', re.IGNORECASE)
_KEY_AND_VALUE = re.compile(r'[\s"]*([A-Za-z]\w*)\s*=(.*)')
_COUNT_AND_NAME = re.compile(r'([0-9]{1,9})(?:(?:[\s;"]|,(?!\d))+(?:ID\s*=\s*)?(.*))?', re.IGNORECASE)
_SKIPPED_BLOCKS = {"outlines", "chain", "radii", "radiixy", "variables"}
_CURVE_KEYS = {"points", "chain", "radii", "radiixy"}
_LABEL_KEYS = ("id", "name", "image", "comment")


@dataclass
class _Record:
    """Collects the landmarks and the labels of one specimen while its lines are read."""

    line: int
    dimensions: int | None = None  # None until LM3= or the first landmark shows it
    announced: int = 0
    rows: list[list[float]] = field(default_factory=list)
    name: str = ""  # what follows the count of LM=
    labels: dict[str, str] = field(default_factory=dict)
    scale: float = np.nan
    last_key: str = "lm"
    curve_points_left: int = 0
    has_curves: bool = False
    is_valid: bool = True

    def take_key(self, key: str, value: str, notation: Notation) -> None:
        """Reads a line of the form KEY=value."""
        if key in ("scale", "points") and is_missing(value):
            return
        self.last_key = key
        self.has_curves |= key in _CURVE_KEYS
        if key in ("lm", "lm3", "points"):
            self._take_count(key, value)
        elif (key != "comment" and key in self.labels) or (key == "scale" and self.scale > 0):
            raise ValueError(f"the record has a second {key.upper()}=, so an LM= is missing")
        elif key in ("id", "image", "comment"):
            self.labels[key] = f"{self.labels[key]} {value}" if key in self.labels else value
        elif key == "scale":
            # tpsDig writes the scale in the computer's locale, even where the coordinates have points.
            self.scale = (Notation(",") if "," in value and notation.mark else notation).value(value)
            if self.scale <= 0:
                raise ValueError(f"the scale {value} is not positive")

    def _take_count(self, key: str, value: str) -> None:
        match = _COUNT_AND_NAME.fullmatch(value)
        if not match or (key == "points" and match[2]):
            raise ValueError(f"{key.upper()}= needs a count, not {shown(value)}")
        if key == "points":
            self.curve_points_left = int(match[1])
        else:
            self.announced, self.name = int(match[1]), match[2] or ""
            self.dimensions = 3 if key == "lm3" else None

    def take_numbers(self, cells: list[str], notation: Notation) -> None:
        """Reads a line without a key, which is a landmark unless it continues a curve or a comment."""
        is_numeric = is_number(cells[0])
        if self.last_key == "points" and self.curve_points_left and is_numeric:
            self.curve_points_left -= 1
            return
        if (self.last_key in _SKIPPED_BLOCKS and is_numeric) or (self.last_key == "comment" and not is_numeric):
            return
        if not self.last_key.startswith("lm") or len(self.rows) == self.announced:
            raise ValueError(f"{shown(' '.join(cells))} is one line too many for the record of line {self.line}")
        if self.dimensions is None and len(cells) in (2, 3):
            self.dimensions = len(cells)
        if len(cells) != self.dimensions:
            expected = self.dimensions or "2 or 3"
            raise ValueError(f"a landmark has {expected} coordinates in this record, but this one has {len(cells)}")
        row = [notation.value_or_nan(cell) for cell in cells]
        self.rows.append([np.nan] * len(row) if all(each == -1 for each in row) else row)

    def take_name(self) -> None:
        """Makes the name after the count the record's id or, if it has another id, a label of its own."""
        if self.name and not self.labels.get("id"):
            self.labels["id"] = self.name
        elif self.name and self.name != self.labels["id"]:
            self.labels["name"] = self.name

    @property
    def shape(self) -> tuple[int, int]:
        return self.announced, self.dimensions or 2

    def check(self, usual_shape: tuple[int, int]) -> None:
        """Raises unless the record has all its landmarks, and as many as most records have."""
        if self.announced == 0 and self.has_curves:
            raise ValueError("the record has only curves and no landmarks; append its curves to the landmarks first")
        if self.announced == 0:
            raise ValueError("the record has no landmarks")
        if len(self.rows) < self.announced:
            raise ValueError(f"the record announces {counted(self.announced, 'landmark')}, but has {len(self.rows)}")
        if self.shape != usual_shape:
            raise ValueError("the record is {}×{}, but most are {}×{}".format(*self.shape, *usual_shape))


def _cells(line: str) -> list[str]:
    """Splits a line of coordinates at blanks or, where they are no decimal marks, at commas."""
    cells = words(line.strip(" ,"))
    if len(cells) != 1 and not any(cell.endswith(",") for cell in cells):
        return cells
    parts = [part.strip() for part in " ".join(cells).split(",")]
    are_numbers = all(is_number(part) or is_missing(part) for part in parts)
    return parts if are_numbers and ("." in line or len(parts) < 4) else cells


def _belongs_to_a_record(cells: list[str], key: str) -> bool:
    return key in ("id", "image", "scale") or (len(cells) > 1 and all(map(is_number, cells)))


def _records(source: Source) -> list[_Record]:
    """Returns the records that have no faulty line."""
    sample = source.lines[:: len(source.lines) // 2000 + 1]
    numeric = [line.rpartition("=")[2] for line in sample if not RECORD_START.match(line)]
    notation = Notation.of(cell for line in numeric for cell in _cells(line))
    records: list[_Record] = []
    for number, line in enumerate(source.lines, 1):
        cells = _cells(line)
        if not cells or line.lstrip().startswith("#"):
            continue
        match = _KEY_AND_VALUE.match(line)
        key = match[1].lower() if match else ""
        if key in ("lm", "lm3"):
            records.append(_Record(number))
        if not records:
            if _belongs_to_a_record(cells, key):  # Anything else is a title.
                source.fault(number, "this comes before any LM=, with which a record starts")
        elif (record := records[-1]).is_valid:
            record.is_valid = False
            with source.record(number):
                if match:
                    record.take_key(key, match[2].strip().rstrip('\t,;"').strip(), notation)
                else:
                    record.take_numbers(cells, notation)
                record.is_valid = True
    return [record for record in records if record.is_valid]


def read_tps(source: Source) -> tuple[np.ndarray, Columns, list[int]]:
    """Returns the scaled landmarks, a column for each kind of label and for the scales, and each record's line."""
    records = _records(source)
    usual_shape = statistics.mode([record.shape for record in records if record.announced] or [(1, 2)])
    kept = []
    for record in records:
        with source.record(record.line):
            record.check(usual_shape)
            record.take_name()
            kept.append(record)

    columns: Columns = {
        key: np.array([record.labels.get(key, "") for record in kept], dtype=object)
        for key in _LABEL_KEYS
        if any(key in record.labels for record in kept)
    }
    source.check_labels(label for record in kept for label in record.labels.values())
    scales = np.array([record.scale for record in kept])
    if not np.isnan(scales).all():
        columns["scale"] = scales
        unscaled = [record.line for record in kept if np.isnan(record.scale)]
        source.warn_of_lines("records without SCALE= stay in pixels", unscaled)
    landmarks = np.array([record.rows for record in kept]).reshape(len(kept), *usual_shape)
    return landmarks * np.nan_to_num(scales, nan=1.0)[:, None, None], columns, [record.line for record in kept]
