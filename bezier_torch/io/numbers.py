"""Reads numbers with either decimal mark, and knows how programs write a missing one."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from .text import shown

# SAS and Stata write a point, which a letter may follow to tell why the value is missing.
_MISSING = {"", "na", "<na>", "n/a", "nan", "-nan", "+nan", "-nan(ind)", ".", "._"}
_MISSING |= {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}
_EXPONENT = r"(?:[eE][-+]?\d{1,3})?"
_PLAIN = re.compile(rf"[-+]?(?:\d+(?:([.,])\d*)?|([.,])\d+){_EXPONENT}", re.ASCII)
# The first group is the thousands separator, and the second the decimal mark.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' \xa0\u202f\u2019])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.ASCII)
_MARK_NAMES = {".": "point", ",": "comma"}


def _with_ascii_minus(cell: str) -> str:
    return cell.replace("\u2212", "-")


def is_number(cell: str) -> bool:
    text = _with_ascii_minus(cell)
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def _is_whole(text: str) -> bool:
    return text.lstrip("+-").isdigit()


def _evident_mark(text: str) -> str | None:
    """Returns a number's decimal mark, unless it has none or the mark could also separate thousands."""
    if grouped := _GROUPED.fullmatch(text):
        return grouped[2]
    plain = _PLAIN.fullmatch(text)
    return (plain[1] or plain[2]) if plain else None


class Notation(NamedTuple):
    """Describes how a file writes its numbers.

    Attributes:
        mark: The decimal mark, or None if the file does not show whether its 1,234 or 1.234 has decimals or thousands.
        is_evident: Whether some number proves the mark. Otherwise it is only the likelier one.
    """

    mark: str | None
    is_evident: bool = True

    @staticmethod
    def of(cells: Iterable[str], separator: str | None = None) -> "Notation":
        """Returns the notation of a sample of a file's cells."""
        numbers = [_with_ascii_minus(cell) for cell in cells if is_number(cell)]
        marks = [_evident_mark(text) for text in numbers]
        if any(marks):
            return Notation(max(".,", key=marks.count))
        has_comma = any("," in text for text in numbers)
        has_point = any("." in text for text in numbers)
        mark: str | None
        if separator == ";" and not has_point:  # Semicolons come with decimal commas.
            mark = ","
        elif has_comma:
            mark = None
        elif has_point and separator in (";", "\t") and 2 * sum(map(_is_whole, numbers)) >= len(numbers):
            mark = None  # A spreadsheet's points may separate thousands, and then the smaller numbers have none.
        else:
            mark = "."
        return Notation(mark, is_evident=False)

    def thousands_warning(self, column: Iterable[str], separator: str | None) -> str | None:
        """Returns a message if a column's decimals, as this notation reads them, may well be thousands."""
        if self.is_evident or self.mark is None:
            return None
        numbers = [_with_ascii_minus(cell) for cell in column if is_number(cell)]
        marked = [text for text in numbers if self.mark in text]
        if not marked or any(map(_evident_mark, marked)):
            return None
        has_whole = any(map(_is_whole, numbers))
        ends_in_zero = [text.endswith("0") for text in marked]
        # A program that writes 980 without decimals would write 1.25, not 1.250.
        is_uneven = has_whole and any(ends_in_zero)
        # Semicolons usually come with decimal commas, so there a weaker sign of thousands is enough.
        is_unusual = separator == ";" and self.mark == "." and (has_whole or all(ends_in_zero))
        if is_uneven or is_unusual:
            return (
                f"the {_MARK_NAMES[self.mark]} in {shown(marked[0])} was read as a decimal mark, but may separate "
                "thousands; if it does, save the file without thousands separators"
            )
        return None

    def value(self, cell: str) -> float:
        """Returns the finite number in a cell, or raises a `ValueError` with the cause."""
        text = _with_ascii_minus(cell)
        if plain := _PLAIN.fullmatch(text):
            mark = plain[1] or plain[2]
        elif grouped := _GROUPED.fullmatch(text):
            text, mark = text.replace(grouped[1], ""), grouped[2]
        else:
            raise ValueError(f"{shown(cell)} is not a number")
        if mark is not None and mark != self.mark:
            raise ValueError(
                f"the {_MARK_NAMES[mark]} in {shown(cell)} may mark decimals or thousands; save the file with one "
                "decimal mark and no thousands separators"
            )
        value = float(text.replace(",", "."))
        if not math.isfinite(value):
            raise ValueError(f"{shown(cell)} is too large")
        return value

    def value_or_nan(self, cell: str) -> float:
        return math.nan if is_missing(cell) else self.value(cell)
