"""Biovision's motion capture files: a hierarchy of joints, and a row of their channels for each frame."""

import re
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from .._support.files import PathLike
from .cells import words
from .numbers import Notation
from .table import HASH, Table
from .text import Source, counted, shown

_CHANNEL = re.compile(r"[xyz](position|rotation)")


@dataclass(frozen=True, eq=False, repr=False)
class Motion:
    """What `read_bvh` returns. The tensors are float64, and end sites are no joints.

    Attributes:
        t: Seconds from the first frame, `(frames,)`.
        quaternions: Each joint's rotation in its parent's frame as xyzw, `(frames, joints, 4)`.
        root: The root's position, `(frames, 3)`.
        names: The joints', parents before their children.
        parents: Each one's parent, and -1 for the root.
        offsets: From each joint's parent to it, in the parent's frame, `(joints, 3)`.
    """

    t: Tensor
    quaternions: Tensor
    root: Tensor
    names: list[str]
    parents: list[int]
    offsets: Tensor

    def __repr__(self) -> str:
        return f"Motion(frames={len(self.t)}, joints={len(self.names)})"


@dataclass
class _Joint:
    name: str
    parent: int
    offset: list[float] | None = None
    channels: list[str] = field(default_factory=list)


def _number(cell: str) -> float:
    return Notation("," if "," in cell else ".").value(cell)


class _Hierarchy:
    """Takes the lines up to the frame time."""

    def __init__(self) -> None:
        self.joints: list[_Joint] = []
        self._open: list[int | None] = []  # None for an end site
        self.frames: float | None = None
        self.frame_time: float | None = None

    def _open_joint(self, word: str, name: str) -> None:
        if (word == "root") == bool(self._open) or None in self._open[-1:] or (word == "root" and self.joints):
            raise ValueError(f"{word.upper()} is out of place; the file must have one root, and paired braces")
        parent = self._open[-1] if self._open else -1
        self._open.append(None if word == "end" else len(self.joints))
        if word != "end":
            self.joints.append(_Joint(name, parent or 0))

    def _describe(self, word: str, rest: list[str]) -> None:
        if not self._open:
            raise ValueError(f"{word.upper()} is outside of any joint")
        joint = _Joint("", 0) if self._open[-1] is None else self.joints[self._open[-1]]
        if word == "offset":
            if len(rest) != 3:
                raise ValueError(f"OFFSET needs 3 numbers, not {len(rest)}")
            joint.offset = list(map(_number, rest))
            return
        joint.channels = [name.lower() for name in rest[1:]]
        if rest[:1] != [str(len(rest) - 1)] or not all(map(_CHANNEL.fullmatch, joint.channels)):
            raise ValueError("CHANNELS needs a count and as many names, such as Xrotation")

    def take(self, line: str) -> None:
        for statement in re.findall(r"[{}]|[^{}]+", line.rstrip(" \t,;")):
            word, *rest = words(statement) or ["{"]
            word = word.lower()
            if word in ("root", "joint", "end"):
                self._open_joint(word, " ".join(rest))
            elif word in ("offset", "channels") and self.joints:
                self._describe(word, rest)
            elif word == "}" and self._open:
                self._open.pop()
            elif word.startswith("frame") and self.joints:
                value = _number(re.split(r"[:\s]", " ".join([word, *rest]))[-1])
                self.frames, self.frame_time = (value, None) if word.startswith("frames") else (self.frames, value)
            elif self.joints and word not in ("{", "motion"):  # Anything before the root is a title.
                raise ValueError(f"{shown(word)} is not a part of a BVH hierarchy")

    def check(self) -> None:
        if self._open or not self.joints or any(joint.offset is None for joint in self.joints):
            raise ValueError("the hierarchy lacks a ROOT, a closing brace or an OFFSET")
        if self.frames is None or self.frame_time is None or self.frame_time <= 0:
            raise ValueError("'Frames:' and a positive 'Frame Time:' must follow the hierarchy")
        if not any(joint.channels for joint in self.joints):
            raise ValueError("no joint has CHANNELS")


def _hierarchy(source: Source) -> tuple[_Hierarchy, int]:
    """And its last line."""
    hierarchy, number = _Hierarchy(), 1
    try:
        for number, line in enumerate(source.lines, 1):  # noqa: B007
            if not line.lstrip().startswith("#"):
                hierarchy.take(line)
            if hierarchy.frame_time is not None:
                break
        hierarchy.check()
    except ValueError as error:
        raise source.error(number, str(error)) from None
    return hierarchy, number


def _channels(source: Source, hierarchy: _Hierarchy, last: int) -> tuple[np.ndarray, np.ndarray]:
    """The sound frames' numbers and values."""
    source.lines[:last] = [""] * last
    table = Table(source, HASH.match)
    table.width = sum(len(joint.channels) for joint in hierarchy.joints)
    values, is_sound = table.numbers(range(table.width))
    for place in np.flatnonzero(is_sound & np.isnan(values).any(1)):
        source.fault(table.lines[place], "a value is missing")
        is_sound[place] = False
    assert hierarchy.frames is not None
    if len(values) and len(values) != hierarchy.frames:
        mismatch = f"the file has {counted(len(values), 'frame')}, but announces {hierarchy.frames:g}"
        if abs(len(values) - hierarchy.frames) > 1 and not source.skips:
            raise source.error(table.lines[-1], f"{mismatch}; errors='skip' reads those that are there")
        source.warn(mismatch)
    source.finish(int(is_sound.sum()), "frames")
    return is_sound.nonzero()[0], values[is_sound]


def read_bvh(path: PathLike, *, errors: str = "raise", encoding: str | None = None) -> Motion:
    """Reads a skeleton and its motion. With one frame more or less than the file announces, it warns.

    Args:
        path: The file.
        errors: `"skip"` leaves out faulty frames, and takes any number of frames, with a warning.
        encoding: Needed only for a legacy code page other than Windows' western one.
    """
    source = Source(path, errors, encoding)
    hierarchy, last = _hierarchy(source)
    (frames, values), joints = _channels(source, hierarchy, last), hierarchy.joints
    offsets, columns = np.array([joint.offset for joint in joints]), iter(values.T)
    root, quaternions, sliding = np.tile(offsets[0], (len(frames), 1)), np.empty((len(frames), len(joints), 4)), []
    for place, joint in enumerate(joints):
        turn = Rotation.identity(len(frames))
        for channel, column in zip(joint.channels, columns):
            if channel.endswith("rotation"):  # The first is the outermost.
                turn = turn * Rotation.from_euler(channel[0], column[:, None] % 720, degrees=True)
            elif place == 0:
                root[:, "xyz".index(channel[0])] = column
            elif column.min() < column.max() and joint.name not in sliding:
                sliding.append(joint.name)
        quaternions[:, place] = turn.as_quat()
    if sliding:
        source.warn(f"only the root's position is read, but these joints change theirs too: {', '.join(sliding)}")
    names, parents = [joint.name for joint in joints], [joint.parent for joint in joints]
    source.check_labels(names)
    assert hierarchy.frame_time is not None
    t, turns, positions, bones = map(torch.from_numpy, (frames * hierarchy.frame_time, quaternions, root, offsets))
    return Motion(t, turns, positions, names, parents, bones)
