"""tpsDig's files: records that start with LM= or LM3=."""

import re
import statistics
from dataclasses import dataclass, field

import numpy as np

from .cells import words
from .columns import Columns
from .numbers import Notation, is_missing, is_number
from .text import Source, counted, shown

START = re.compile(r'[\s"]*LM3?\s*=', re.IGNORECASE)
_KEY = re.compile(r'[\s"]*([A-Za-z]\w*)\s*=(.*)')
_BLOCKS = {"outlines", "chain", "radii", "radiixy", "variables"}  # whose numbers are skipped
_LABELS = ("id", "image", "comment")


@dataclass
class _Record:
    line: int
    dimensions: int
    count: int = 0
    rows: list[list[float]] = field(default_factory=list)
    labels: dict[str, str] = field(default_factory=dict)
    scale: float = np.nan
    key: str = "lm"  # the last one
    points: int = 0  # that are left of a curve
    is_sound: bool = True

    def take_key(self, key: str, value: str, notation: Notation) -> None:
        self.key = key
        if key in ("lm", "lm3", "points"):
            if not re.fullmatch(r"[0-9]{1,9}", value):
                raise ValueError(f"{key.upper()}= needs a count, not {shown(value)}")
            self.count, self.points = (self.count, int(value)) if key == "points" else (int(value), 0)
        elif (key != "comment" and key in self.labels) or (key == "scale" and self.scale > 0):
            raise ValueError(f"the record has a second {key.upper()}=, so an LM= is missing")
        elif key in _LABELS:
            self.labels[key] = f"{self.labels[key]} {value}" if key in self.labels else value
        elif key == "scale":
            self.scale = (Notation(",") if "," in value and notation.mark else notation).value(value)
            if self.scale <= 0:
                raise ValueError(f"the scale {value} is not positive")

    def take_numbers(self, cells: list[str], notation: Notation) -> None:
        if self.key == "points" and self.points and is_number(cells[0]):
            self.points -= 1
            return
        if (self.key in _BLOCKS and is_number(cells[0])) or (self.key == "comment" and not is_number(cells[0])):
            return
        if not self.key.startswith("lm") or len(self.rows) == self.count:
            raise ValueError(f"{shown(' '.join(cells))} is one line too many for the record of line {self.line}")
        if len(cells) != self.dimensions:
            raise ValueError(f"a landmark has {self.dimensions} coordinates, but this has {len(cells)}")
        row = [notation.value_or_nan(cell) for cell in cells]
        self.rows.append([np.nan] * len(row) if all(each == -1 for each in row) else row)


def _cells(line: str) -> list[str]:
    cells = words(line.strip(" ,"))
    if len(cells) == 1 or any(cell.endswith(",") for cell in cells):  # with commas between the coordinates
        parts = [part.strip() for part in " ".join(cells).split(",")]
        return (
            parts
            if all(is_number(part) or is_missing(part) for part in parts) and ("." in line or len(parts) < 4)
            else cells
        )
    return cells


def _records(source: Source) -> list[_Record]:
    sample = source.lines[:: len(source.lines) // 2000 + 1]
    notation = Notation.of(cell for line in sample for cell in _cells(line.rpartition("=")[2]))
    records: list[_Record] = []
    for number, line in enumerate(source.lines, 1):
        match = _KEY.match(line)
        if START.match(line):
            assert match is not None
            records.append(_Record(number, 3 if match[1][-1] == "3" else 2))
        if not records or not records[-1].is_sound or not _cells(line) or line.lstrip().startswith("#"):
            is_numeric = len(cells := _cells(line)) > 1 and all(map(is_number, cells))
            if not records and (is_numeric or (match and match[1].lower() in ("id", "image", "scale"))):
                source.fault(number, "this comes before any LM=, with which a record starts")
            continue
        record = records[-1]
        record.is_sound = False
        with source.record(number):
            if match:
                record.take_key(match[1].lower(), match[2].strip().rstrip('\t,;"').strip(), notation)
            else:
                record.take_numbers(_cells(line), notation)
            record.is_sound = True
    return [record for record in records if record.is_sound]


def read_tps(source: Source) -> tuple[np.ndarray, Columns, list[int]]:
    """The landmarks, the other columns, and each record's line."""
    records, kept = _records(source), []
    shapes = [(record.count, record.dimensions) for record in records]
    usual = statistics.mode([shape for shape in shapes if shape[0]] or [(1, 2)])
    for record, shape in zip(records, shapes):
        if len(record.rows) < record.count:
            source.fault(
                record.line, f"the record announces {counted(record.count, 'landmark')}, but has {len(record.rows)}"
            )
        elif shape != usual:
            source.fault(record.line, "the record is {}×{}, but most are {}×{}".format(*shape, *usual))
        else:
            kept.append(record)
    columns: Columns = {
        key: np.array([record.labels.get(key, "") for record in kept], dtype=object)
        for key in _LABELS
        if any(key in record.labels for record in kept)
    }
    source.check_labels(label for record in kept for label in record.labels.values())
    scales = np.array([record.scale for record in kept])
    if not np.isnan(scales).all():
        columns["scale"], unscaled = scales, [record.line for record in kept if np.isnan(record.scale)]
        source.warn_of_lines("records without SCALE= stay in pixels", unscaled)
    landmarks = np.array([record.rows for record in kept]).reshape(len(kept), *usual)
    return landmarks * np.nan_to_num(scales, nan=1.0)[:, None, None], columns, [record.line for record in kept]
