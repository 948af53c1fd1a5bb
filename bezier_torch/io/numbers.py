"""Numbers with either decimal mark."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from .text import shown

_MISSING = {"", "na", "n/a", "nan", "-nan", "+nan", "-nan(ind)"}
_EXPONENT = r"(?:[eE][-+]?\d{1,3})?"
_PLAIN = re.compile(rf"[-+]?(?:\d+(?:([.,])\d*)?|([.,])\d+){_EXPONENT}", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' \xa0\u202f\u2019])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.ASCII)
_NAMES = {".": "point", ",": "comma"}


def _signed(cell: str) -> str:
    return cell.replace("\u2212", "-")


def is_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(text := _signed(cell)) or _GROUPED.fullmatch(text))


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def _evident_mark(cell: str) -> str | None:
    plain, grouped = _PLAIN.fullmatch(cell), _GROUPED.fullmatch(cell)
    if grouped:
        return grouped[2]
    return (plain[1] or plain[2]) if plain else None


class Notation(NamedTuple):
    mark: str | None  # None if a file does not show whether the 1,234 or 1.234 in it have decimals or thousands

    @staticmethod
    def of(cells: Iterable[str], separator: str | None = None) -> "Notation":
        texts = [_signed(cell) for cell in cells]
        marks = [_evident_mark(text) for text in texts]
        if any(marks):
            return Notation(max(".,", key=marks.count))
        has_comma, has_point = (any(mark in text and is_number(text) for text in texts) for mark in ",.")
        if has_comma or not has_point:  # Semicolons come with decimal commas.
            return Notation("," if separator == ";" and not has_point else None if has_comma else ".")
        # A spreadsheet's points may mark thousands, and then the smaller numbers have none.
        whole, numbers = sum(text.lstrip("+-").isdigit() for text in texts), sum(map(is_number, texts))
        return Notation(None if separator in (";", "\t") and 2 * whole >= numbers else ".")

    def value(self, cell: str) -> float:
        """A finite one."""
        text = _signed(cell)
        if plain := _PLAIN.fullmatch(text):
            mark = plain[1] or plain[2]
        elif grouped := _GROUPED.fullmatch(text):
            text, mark = text.replace(grouped[1], ""), grouped[2]
        else:
            raise ValueError(f"{shown(cell)} is not a number")
        if mark is not None and mark != self.mark:
            raise ValueError(
                f"the {_NAMES[mark]} in {shown(cell)} may mark decimals or thousands; save the file with one decimal "
                "mark and no thousands separators"
            )
        if not math.isfinite(value := float(text.replace(",", "."))):
            raise ValueError(f"{shown(cell)} is too large")
        return value

    def value_or_nan(self, cell: str) -> float:
        return math.nan if is_missing(cell) else self.value(cell)
