"""Which columns of a table hold a pose, and in which units its times are."""

import re
from typing import NamedTuple

from .text import shown

_BRACKETED = re.compile(r"\[([^\[\]]*)\]|\(([^()]*)\)")
_TIMES = [re.compile(each) for each in ("|t|ts|time|timestamp|stamp", ".*(time(?!step)|stamp|zeit|elapsed).*")]
_FRAME = re.compile(r"frame(no|nr|number|index|idx)?|index|idx|(time)?step")
_POSITION = re.compile(r"|t|p|p[a-z]{1,3}|.*(pos|position|trans|translation|loc|location)")
_NUMBERED = re.compile(r"(q|quat|quaternion)([0-4])")
_TIME_UNITS = {
    1 / 3600: "h|hours?",
    1 / 60: "min|minutes?",
    1: "s|secs?|seconds?",
    1e3: "ms|msecs?|milli(s|secs?|seconds?)",
    1e6: "[uµμ]s|usecs?|micro(s|secs?|seconds?)",
    1e9: "ns|nsecs?|nano(s|secs?|seconds?)",
}
_NEEDS_ORDER = "pass scalar_first=True if the quaternions are wxyz, or False for xyzw"
IF_FIRST = f"if a time, a position and a quaternion come first, {_NEEDS_ORDER}"


class PoseColumns(NamedTuple):
    pose: list[int]  # the position and xyzw, or the 12 entries of a matrix
    time: list[int]  # none, one, or whole seconds and their fraction
    per_second: float | None = None  # of the last of those

    @staticmethod
    def unnamed(first: int, width: int, scalar_first: bool | None) -> "PoseColumns":
        """TUM's or KITTI's, from the column `first`."""
        if width == 12 and scalar_first is None:
            return PoseColumns(list(range(first, first + 12)), [])
        if width < 8:
            raise ValueError(f"there are {width} columns, but a pose needs 8 (TUM), 12 (KITTI) or a header")
        if width > 8 and scalar_first is None:
            raise ValueError(f"there are {width} columns and no header; {IF_FIRST}")
        return PoseColumns([first + each for each in (1, 2, 3, *_xyzw([4, 5, 6, 7], scalar_first))], [first])


def _xyzw(columns: list[int], scalar_first: bool | None) -> list[int]:
    return [*columns[1:], columns[0]] if scalar_first else columns


def _words(name: str) -> list[str]:
    """What is in brackets comes last."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _BRACKETED.sub(" ", name)).lower()
    return re.findall(r"[^\W_]+", spaced) + [each.lower() for pair in _BRACKETED.findall(name) for each in pair if each]


def _vectors(names: list[str]) -> dict[str, dict[str, int]]:
    """For each stem, the columns of its axes."""
    found: dict[str, dict[str, int]] = {}
    for column, name in enumerate(names):
        words = _words(name)
        if (
            len(words) > 1
            and words[-1] not in tuple("xyzw01234")
            and (_BRACKETED.search(name) or words[-1] in ("m", "cm", "mm"))
        ):
            words.pop()  # a unit
        if len(words) > 1 and words[0] in tuple("xyzw") and words[-1] not in tuple("xyzw"):
            words = [*words[1:], words[0]]
        joined = "".join(words)
        if joined.endswith(tuple("xyzw")) or _NUMBERED.fullmatch(joined):
            axes = found.setdefault(joined[:-1], {})
            axes[joined[-1] * (1 + (joined[-1] in axes))] = column  # A repeated axis spoils its vector.
    return found


def most_axes(names: list[str]) -> int:
    """3 or more for a header that names a position, and 4 for a quaternion."""
    return max(map(len, _vectors(names).values()), default=0)


def _one(candidates: list[dict[str, int]], names: list[str], what: str, example: str) -> dict[str, int]:
    if len(candidates) != 1:
        listed = " and ".join(shown(names[min(each.values())]) for each in candidates)
        raise ValueError(f"{listed} each start {what}" if candidates else f"the header lacks {what}, such as {example}")
    return candidates[0]


def _stem_and_unit(name: str) -> tuple[str, float | None]:
    """How many of the unit make a second."""
    *words, last = _words(name) or [""]
    for per_second, pattern in _TIME_UNITS.items():
        if match := re.fullmatch(f"(|time|timestamp)(?:{pattern})", last):
            return "".join([*words, match[1]]), per_second
    return "".join([*words, last]), None


def _time(names: list[str], taken: list[int]) -> tuple[list[int], float | None]:
    free = {column: _stem_and_unit(name) for column, name in enumerate(names) if column not in taken and name}
    timed = [column for pattern in _TIMES for column, (stem, _) in free.items() if pattern.fullmatch(stem)]
    if not timed:
        frames = [column for column, (stem, _) in free.items() if _FRAME.fullmatch(stem)]
        if not frames and len(free) > 1:
            raise ValueError("the header lacks a time, such as t or timestamp")
        return frames[:1] or ([0] if 0 not in taken and (0 in free or not free) else []), None
    stem, unit = free[timed[0]]
    alike = {own: column for column, (other, own) in free.items() if other == stem and own}
    if 1 in alike and max(alike) > 1:
        return [alike[1], alike[max(alike)]], max(alike)
    if unit is None and any(each.strip() for pair in _BRACKETED.findall(names[timed[0]]) for each in pair):
        raise ValueError(f"the unit of {shown(names[timed[0]])} is none of s, ms, us and ns")
    is_of_rostopic = any(name.startswith("field.") for name in names)
    return timed[:1], 1e9 if is_of_rostopic and unit is None else unit


def named_columns(names: list[str], scalar_first: bool | None) -> PoseColumns:
    vectors = _vectors(names)
    quaternions = [axes for axes in vectors.values() if sorted(axes) in (list("wxyz"), list("0123"), list("1234"))]
    axes = _one(quaternions, names, "a quaternion", "qx, qy, qz, qw")
    if "w" in axes:
        quaternion = [axes[each] for each in "xyzw"]
        if scalar_first is not None and scalar_first != (axes["w"] == min(quaternion)):
            raise ValueError(f"the header contradicts scalar_first={scalar_first}; leave that out")
    elif scalar_first is None:
        raise ValueError(f"the header does not say which column is w; {_NEEDS_ORDER}")
    else:
        quaternion = _xyzw([axes[each] for each in sorted(axes)], scalar_first)
    triples = {stem: axes for stem, axes in vectors.items() if sorted(axes) == list("xyz")}
    positions = [axes for stem, axes in triples.items() if _POSITION.fullmatch(stem)]
    position = _one(positions, names, "a position", "x, y, z")
    pose = [*(position[each] for each in "xyz"), *quaternion]
    return PoseColumns(pose, *_time(names, pose))
