"""Reads the first part of a BVH file: the joints, the number of frames and the time between them."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from .cells import words
from .numbers import Notation
from .text import Source, shown

_CHANNEL = re.compile(r"[xyz](position|rotation)")


@dataclass
class Joint:
    """Holds one joint as the file declares it. The root's parent is -1, and the channels' names are in lower case."""

    name: str
    parent: int
    offset: list[float] | None = None
    channels: list[str] = field(default_factory=list)


class Hierarchy(NamedTuple):
    """Holds all that precedes the frames. The joints have parents before their children, and include no end sites."""

    joints: list[Joint]
    announced_frames: float
    frame_time: float
    last_line: int


def _number(cell: str) -> float:
    return Notation("," if "," in cell else ".").value(cell)


class _Parser:
    """Parses a file's lines one by one, up to the line with the frame time."""

    def __init__(self) -> None:
        self._joints: list[Joint] = []
        self._open: list[int | None] = []  # These joints have open braces, and None stands for an end site.
        self._frames: float | None = None
        self._frame_time: float | None = None

    @property
    def is_done(self) -> bool:
        return self._frame_time is not None

    def _open_joint(self, keyword: str, name: str) -> None:
        parent = self._open[-1] if self._open else -1
        is_in_place = not self._joints if keyword == "root" else bool(self._open)
        if parent is None or not is_in_place:
            raise ValueError(f"{keyword.upper()} is out of place; the file must have one root, and paired braces")
        if keyword == "end":
            self._open.append(None)
        else:
            self._open.append(len(self._joints))
            self._joints.append(Joint(name, parent))

    def _describe_joint(self, keyword: str, values: list[str]) -> None:
        if not self._open:
            raise ValueError(f"{keyword.upper()} is outside of any joint")
        index = self._open[-1]
        joint = Joint("End Site", -1) if index is None else self._joints[index]
        if keyword == "offset":
            if len(values) != 3:
                raise ValueError(f"OFFSET needs 3 numbers, not {len(values)}")
            joint.offset = list(map(_number, values))
            return
        joint.channels = [name.lower() for name in values[1:]]
        if values[:1] != [str(len(joint.channels))] or not all(map(_CHANNEL.fullmatch, joint.channels)):
            raise ValueError("CHANNELS needs a count and as many names, such as Xrotation")

    def _take_timing(self, keyword: str, values: list[str]) -> None:
        value = _number(re.split(r"[:\s]", " ".join([keyword, *values]))[-1])
        if keyword.startswith("frames"):
            self._frames = value
        else:
            self._frame_time = value

    def take(self, line: str) -> None:
        for statement in re.findall(r"[{}]|[^{}]+", line.rstrip(" \t,;")):
            keyword, *values = words(statement) or ["{"]
            keyword = keyword.lower()
            if keyword in ("root", "joint", "end"):
                self._open_joint(keyword, " ".join(values))
            elif not self._joints:  # Anything before the root is a title.
                continue
            elif keyword in ("offset", "channels"):
                self._describe_joint(keyword, values)
            elif keyword == "}" and self._open:
                self._open.pop()
            elif keyword.startswith("frame"):
                self._take_timing(keyword, values)
            elif keyword not in ("{", "motion"):
                raise ValueError(f"{shown(keyword)} is not a part of a BVH hierarchy")

    def finish(self, last_line: int) -> Hierarchy:
        if self._open or not self._joints or any(joint.offset is None for joint in self._joints):
            raise ValueError("the hierarchy lacks a ROOT, a closing brace or an OFFSET")
        if self._frames is None or self._frame_time is None or self._frame_time <= 0:
            raise ValueError("'Frames:' and a positive 'Frame Time:' must follow the hierarchy")
        if not any(joint.channels for joint in self._joints):
            raise ValueError("no joint has CHANNELS")
        return Hierarchy(self._joints, announced_frames=self._frames, frame_time=self._frame_time, last_line=last_line)


def read_hierarchy(source: Source) -> Hierarchy:
    """Reads the lines above the frames. A fault in them always raises."""
    parser = _Parser()
    number = 0
    try:
        for line in source.lines:
            number += 1
            if not line.lstrip().startswith("#"):
                parser.take(line)
            if parser.is_done:
                break
        return parser.finish(number)
    except ValueError as error:
        raise source.error(number, str(error)) from None
