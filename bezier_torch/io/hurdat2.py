"""Reads HURDAT2, the National Hurricane Center's format for best tracks."""

import datetime
import math
import re
from dataclasses import dataclass, field

from .._support.files import PathLike
from .cells import split, trimmed
from .table import HASH_COMMENT
from .text import Source
from .tracks import Tracks, tracks_of

_STORM_ID = re.compile(r"[A-Za-z]{2}\d{6}", re.ASCII)
_INTEGER = re.compile(r"([-+]?\d{1,9})(?:[.,]0*)?", re.ASCII)
_DATE = re.compile(r"(\d{4})[-/]?(\d\d)[-/]?(\d\d)(?:[.,]0*)?", re.ASCII)
_DEGREES = re.compile(r"(\d{1,3}(?:[.,]\d*)?|[.,]\d+)\s*([A-Za-z])", re.ASCII)
_LOOKS_LIKE_FIX = re.compile(r"\d[NSns]\W{1,20}[\d.,]{1,10}[EWew]")
_HEADER = "'AL012010, ALEX, 32'"
_EPOCH = datetime.datetime(1970, 1, 1)


def _fields(line: str) -> list[str]:
    """Splits a line at its commas, or at the separator that a spreadsheet has put in their place."""
    separator = max(";\t|", key=line.count)
    cells = split(line, separator if line.count(separator) > 1 else ",")
    return trimmed([cell.strip('"').strip() for cell in cells])


def _is_comment(line: str) -> bool:
    """Says whether a line starts with #, and is not a fix whose date became a spreadsheet's error such as #REF!."""
    return line.lstrip().startswith("#") and bool(HASH_COMMENT.match(line) or not _LOOKS_LIKE_FIX.search(line))


def _integer(text: str, what: str) -> int:
    if not (match := _INTEGER.fullmatch(text.replace("\u2212", "-"))):
        raise ValueError(f"the {what} is {text!r}, not a whole number")
    return int(match[1])


def _degrees(text: str, what: str, sides: str, limit: int) -> float:
    """Reads an angle such as 82.0W. Of the two letters in `sides`, the first is the positive one."""
    match = _DEGREES.fullmatch(text)
    if not match or match[2].upper() not in sides or (size := float(match[1].replace(",", "."))) > limit:
        raise ValueError(f"the {what} is {text!r}, not up to {limit} degrees followed by {sides[0]} or {sides[1]}")
    return size if match[2].upper() == sides[0] else -size


def _hours_since_1970(date: str, clock: str) -> float:
    if not (match := _DATE.fullmatch(date)):
        raise ValueError(f"the date is {date!r}, not YYYYMMDD")
    hour, minute = divmod(_integer(clock.replace(":", "", 1), "time"), 100)  # Spreadsheets drop leading zeros.
    try:
        moment = datetime.datetime(int(match[1]), int(match[2]), int(match[3]), hour, minute)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{date} {clock} is not a date and time ({error})") from None
    return (moment - _EPOCH) / datetime.timedelta(hours=1)


def _fix(fields: list[str]) -> tuple[float, float, float, float]:
    """Returns a fix's time, latitude, longitude and wind."""
    if len(fields) not in (20, 21):
        raise ValueError(f"a fix has 20 or 21 fields, but this has {len(fields)}, so it is cut off or lacks a comma")
    wind = _integer(fields[6], "wind") if fields[6] else -1
    latitude = _degrees(fields[4], "latitude", "NS", 90)
    longitude = _degrees(fields[5], "longitude", "EW", 360)
    return _hours_since_1970(fields[0], fields[1]), latitude, longitude, wind if wind >= 0 else math.nan


@dataclass
class _Storm:
    """Collects one storm's fixes. `announced` is the count in its header, and `seen` includes faulty fixes."""

    line: int
    id: str = ""  # empty if the header is faulty
    name: str = ""
    announced: int = 0
    seen: int = 0
    fixes: list[tuple[float, float, float, float]] = field(default_factory=list)

    def take_header(self, fields: list[str], is_encoding_guessed: bool) -> None:
        if len(fields) != 3:
            raise ValueError(f"a storm's header has an id, a name and a count, but this has {len(fields)} fields")
        if is_encoding_guessed and not fields[1].isascii():
            raise ValueError("the name is not UTF-8; pass encoding=, such as 'cp1252'")
        if (announced := _integer(fields[2], "number of fixes")) < 1:
            raise ValueError(f"the storm announces {announced} fixes")
        self.id, self.name, self.announced = fields[0].upper(), fields[1], announced

    def check_end(self, source: Source, line: int, event: str) -> None:
        """Reports a fault if fixes are lacking when the storm ends, on that line and by that event."""
        if self.seen < self.announced:
            cause = f"{event} {self.id} on line {self.line} announces {self.announced} fixes but has {self.seen}"
            source.fault(self.line if source.skips_faults else line, cause)


def _storms(source: Source) -> list[_Storm]:
    """Returns the storms that have at least one valid fix."""
    storms: list[_Storm] = []
    last = 1
    for number, line in enumerate(source.lines, 1):
        if _is_comment(line) or not (fields := _fields(line)):
            continue
        last, storm = number, storms[-1] if storms else None
        if _STORM_ID.fullmatch(fields[0]):
            if storm is not None:
                storm.check_end(source, number, "a new storm starts, but")
            storms.append(_Storm(number))
            with source.record(number):
                storms[-1].take_header(fields, source.is_encoding_guessed)
        elif storm is None:
            if _LOOKS_LIKE_FIX.search(line):  # Anything else before the first storm is a title.
                source.fault(number, f"a fix comes before any header such as {_HEADER}")
        elif not storm.id:
            source.fault(number, "the storm's header is faulty")
        elif storm.seen == storm.announced:
            source.fault(
                number, f"{storm.id} has all its {storm.announced} fixes, so a header such as {_HEADER} is due"
            )
        else:
            storm.seen += 1
            with source.record(number):
                storm.fixes.append(_fix(fields))
    if not storms:
        raise source.error(last, f"the file ends without a header such as {_HEADER}")
    storms[-1].check_end(source, last, "the file is truncated:")
    return [storm for storm in storms if storm.fixes]


def read_hurdat2(path: PathLike, errors: str = "raise", *, encoding: str | None = None) -> Tracks:
    """Reads a HURDAT2 file, with 20 or 21 fields in a fix.

    UTF-8 and UTF-16, any line ending, blank lines, a title, lower case, and a spreadsheet's separators, padding and
    lost zeros all read alike.

    Args:
        path: The file.
        errors: `"raise"` stops at the first fault. `"skip"` leaves out faulty fixes, and storms with a faulty header,
            with one warning.
        encoding: The file's encoding, which is needed only for a legacy code page with names beyond ASCII.

    Returns:
        The fixes of all storms, in the order of the file.

    Raises:
        ValueError: If the file is malformed or cut off. The message names the line.
        OSError: If the file cannot be read.
    """
    source = Source(path, errors, encoding)
    storms = _storms(source)
    source.finish(len(storms), "storms")
    fixes = [(index, *fix) for index, storm in enumerate(storms) for fix in storm.fixes]
    return tracks_of(fixes, [storm.id for storm in storms], [storm.name for storm in storms])
