"""Which columns of a table hold a pose, and in which units its times are."""

import re
from typing import NamedTuple

from .text import shown

_UNIT = re.compile(r"\[([^\]]*)\]|\(([^)]*)\)|[_ ](ns|us|ms|s|m|mm|cm)$")
_TIME = re.compile(r".*(time|stamp|zeit).*|t|ts|secs?|seconds?")
_FRAME = re.compile(r"frame.*|index|idx|step")
_POSITION = re.compile(r"|t|p|p[a-z]{1,3}|.*(pos|position|trans|translation|loc|location)")
_NUMBERED = re.compile(r"(q|quat|quaternion)([0-4])")
_PER_SECOND = {"s": 1, "sec": 1, "secs": 1, "seconds": 1, "ms": 1e3, "us": 1e6, "µs": 1e6, "μs": 1e6, "ns": 1e9}
_PER_SECOND |= {"millis": 1e3, "msec": 1e3, "micros": 1e6, "usec": 1e6, "nanos": 1e9, "nsec": 1e9, "min": 1 / 60}
_PER_SECOND |= {"milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_NEEDS_ORDER = "pass scalar_first=True if the quaternions are wxyz, or False for xyzw"
IF_FIRST = f"if a time, a position and a quaternion come first, {_NEEDS_ORDER}"


class PoseColumns(NamedTuple):
    pose: list[int]  # the position and xyzw, or the 12 entries of a matrix
    time: list[int]  # none, one, or seconds and nanoseconds
    per_second: float | None = None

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


def _parsed(name: str) -> tuple[list[str], str]:
    """Its words, and its unit."""
    name = name.lower().strip()
    unit = next((each for match in _UNIT.finditer(name) for each in match.groups() if each), "")
    words = re.findall(r"[^\W_]+", _UNIT.sub(" ", name))
    return words + [unit] if unit in tuple("xyzw01234") else words, unit.strip()


def _vectors(names: list[str]) -> dict[str, dict[str, int]]:
    """For each stem, the columns of its axes."""
    found: dict[str, dict[str, int]] = {}
    for column, name in enumerate(names):
        words = _parsed(name)[0]
        if len(words) > 1 and words[0] in tuple("xyzw") and words[-1] not in tuple("xyzw"):
            words = [*words[1:], words[0]]
        joined = "".join(words)
        if joined.endswith(tuple("xyzw")) or _NUMBERED.fullmatch(joined):
            axes = found.setdefault(joined[:-1], {})
            axes[joined[-1] * (1 + (joined[-1] in axes))] = column  # A repeated axis spoils its vector.
    return found


def names_a_pose(names: list[str]) -> bool:
    return any(len(axes) >= 3 for axes in _vectors(names).values())


def _one(candidates: list[dict[str, int]], names: list[str], what: str, example: str) -> dict[str, int]:
    if len(candidates) != 1:
        listed = " and ".join(shown(names[min(each.values())]) for each in candidates)
        raise ValueError(f"{listed} each start {what}" if candidates else f"the header lacks {what}, such as {example}")
    return candidates[0]


def _time(names: list[str], taken: list[int]) -> tuple[list[int], float | None]:
    free = {column: _parsed(name) for column, name in enumerate(names) if column not in taken}
    timed = [column for column, (words, _) in free.items() if _TIME.fullmatch("".join(words))]
    if not timed:
        counted = [column for column, (words, _) in free.items() if _FRAME.fullmatch("".join(words))]
        named = [column for column in free if names[column]]
        if not counted and len(named) > 1:
            raise ValueError("the header lacks a time, such as t or timestamp")
        timed = counted or named
    if not timed:
        return [], None
    words, unit = free[timed[0]]
    following = "".join(free.get(timed[0] + 1, ([], ""))[0])
    if "".join(words).endswith(("sec", "secs")) and following.endswith(("nsec", "nsecs", "nanosec")):
        return [timed[0], timed[0] + 1], 1
    unit = unit or next(
        (
            each
            for each in _PER_SECOND
            if len(each) > 1 and "".join(words) in (f"time{each}", f"timestamp{each}", f"t{each}", each)
        ),
        "",
    )
    if unit and unit not in _PER_SECOND:
        raise ValueError(f"the time's unit {shown(unit)} is none of s, ms, us and ns")
    return timed[:1], _PER_SECOND.get(unit)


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
