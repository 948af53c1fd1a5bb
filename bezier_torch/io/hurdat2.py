"""The National Hurricane Center's best-track format."""

import csv
import datetime
import math
import os
import re

from .text import read_lines
from .tracks import Tracks, tracks_of

_STORM_ID = re.compile(r"[A-Za-z]{2}\d{6}", re.ASCII)
_INTEGER = re.compile(r"([-+]?\d{1,9})(?:[.,]0*)?", re.ASCII)
_DATE = re.compile(r"(\d{4})[-/]?(\d\d)[-/]?(\d\d)(?:[.,]0*)?", re.ASCII)
_DEGREES = re.compile(r"(\d{1,3}(?:[.,]\d*)?|[.,]\d+)\s*([A-Za-z])", re.ASCII)
_LOOKS_LIKE_FIX = re.compile(r"\d[NSns]\W+[\d.,]+[EWew]")
_EPOCH = datetime.datetime(1970, 1, 1)


def _fields(line: str) -> list[str]:
    separator = max(";\t|", key=line.count)
    if line.count(separator) < 2:
        separator = ","
    fields = [
        field.strip().strip('"').strip()
        for field in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    ]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _integer(text: str, what: str) -> int:
    if not (match := _INTEGER.fullmatch(text.replace("\u2212", "-"))):
        raise ValueError(f"the {what} is {text!r}, not a whole number")
    return int(match[1])


def _degrees(text: str, what: str, sides: str, limit: int) -> float:
    match = _DEGREES.fullmatch(text)
    if not match or match[2].upper() not in sides or (size := float(match[1].replace(",", "."))) > limit:
        raise ValueError(f"the {what} is {text!r}, not up to {limit} degrees followed by {sides[0]} or {sides[1]}")
    return size if match[2].upper() == sides[0] else -size


def _hours(date: str, clock: str) -> float:
    if not (match := _DATE.fullmatch(date)):
        raise ValueError(f"the date is {date!r}, not YYYYMMDD")
    hour, minute = divmod(_integer(clock.replace(":", "", 1), "time"), 100)  # Spreadsheets drop leading zeros.
    try:
        moment = datetime.datetime(int(match[1]), int(match[2]), int(match[3]), hour, minute)
    except ValueError as error:
        raise ValueError(f"{date} {clock} is not a date and time ({error})") from None
    return (moment - _EPOCH) / datetime.timedelta(hours=1)


def _fix(fields: list[str]) -> tuple[float, float, float, float]:
    if len(fields) not in (20, 21):
        raise ValueError(f"a fix has 20 or 21 fields, but this has {len(fields)}; is the line cut off?")
    wind = _integer(fields[6], "wind") if fields[6] else -1
    latitude, longitude = _degrees(fields[4], "latitude", "NS", 90), _degrees(fields[5], "longitude", "EW", 360)
    return _hours(fields[0], fields[1]), latitude, longitude, wind if wind >= 0 else math.nan


def read_hurdat2(path: str | os.PathLike[str], *, encoding: str | None = None) -> Tracks:
    """Reads a HURDAT2 file, with 20 or 21 fields in a fix.

    UTF-8 and UTF-16, any line ending, blank lines, a title, lower case, and a spreadsheet's separators, padding and
    lost zeros all read alike. Anything else that is malformed or cut off raises a `ValueError` with its line.

    Args:
        path: The file.
        encoding: Needed only for a legacy code page with names beyond ASCII.
    """
    fixes: list[tuple[int, float, float, float, float]] = []
    ids: list[str] = []
    names: list[str] = []
    announced = missing = header_line = number = 0

    def shortfall() -> str:
        return f"{ids[-1]} on line {header_line} announces {announced} fixes but has {announced - missing}"

    for place, line in enumerate(read_lines(path, encoding), 1):
        try:
            if line.lstrip().startswith("#") or not (fields := _fields(line)):
                continue
            number = place
            if _STORM_ID.fullmatch(fields[0]):
                if missing:
                    raise ValueError(f"a new storm starts, but {shortfall()}")
                if len(fields) != 3:
                    raise ValueError(
                        f"a storm's header has an id, a name and a count, but this has {len(fields)} fields"
                    )
                if "\ufffd" in fields[1]:
                    raise ValueError("the name is not UTF-8; pass encoding=, such as 'cp1252'")
                announced = missing = _integer(fields[2], "number of fixes")
                if announced < 1:
                    raise ValueError(f"the storm announces {announced} fixes")
                header_line = number
                ids.append(fields[0].upper())
                names.append(fields[1])
            elif missing:
                fixes.append((len(ids) - 1, *_fix(fields)))
                missing -= 1
            elif ids:
                raise ValueError(
                    f"{ids[-1]} has all its {announced} fixes, so a header such as 'AL012010, ALEX, 32' is due"
                )
            elif _LOOKS_LIKE_FIX.search(line):  # Anything else before the first storm is a title.
                raise ValueError("a fix comes before any header such as 'AL012010, ALEX, 32'")
        except (ValueError, csv.Error) as error:
            raise ValueError(f"{path}, line {place}: {error}.") from None
    if missing:
        raise ValueError(f"{path}, line {number}: the file is truncated: {shortfall()}.")
    if not ids:
        raise ValueError(f"{path}, line {max(number, 1)}: the file ends without a header such as 'AL012010, ALEX, 32'.")
    return tracks_of(fixes, ids, names)
