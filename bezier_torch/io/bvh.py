"""Reads Biovision's motion capture files, which hold a hierarchy of joints and a row of channels for each frame."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from .._support.arguments import as_real
from .._support.files import PathLike
from .._support.numerics import product
from .._support.pickling import Versioned
from ..manifolds.spaces.rotations import apply, to_matrix
from .bvh_hierarchy import Hierarchy, Joint, read_hierarchy
from .table import HASH_COMMENT, Table
from .text import Source, counted, listed

# Both are shares of the length of a joint's OFFSET.
_LONGEST_DISPLACEMENT = 0.25  # Position channels that stay below this cannot be the bone itself.
_ROUNDING_NOISE = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class Motion(Versioned):
    """Holds the skeleton and the motion that `read_bvh` returns, in float64. End sites do not count as joints.

    Attributes:
        t: The seconds from the first frame, `(frames,)`.
        quaternions: Each joint's rotation in its parent's frame as xyzw, `(frames, joints, 4)`.
        root: The root's position, `(frames, 3)`.
        names: The joints' names, with parents before their children.
        parents: The index of each joint's parent, and -1 for the root.
        offsets: The vector from each joint's parent to it, in the parent's frame, `(joints, 3)`.
        translations: None, unless a joint below the root has position channels that change or that displace it.
            Then these are the offsets in each frame, `(frames, joints, 3)`, with a copy of `root` for the root.
    """

    t: Tensor
    quaternions: Tensor
    root: Tensor
    names: list[str]
    parents: list[int]
    offsets: Tensor
    translations: Tensor | None = None

    def __repr__(self) -> str:
        return f"Motion(frames={len(self.t)}, joints={len(self.names)})"

    def positions(self) -> Tensor:
        """Returns where the joints are in the world, by forward kinematics.

        The root is at `root`. Each other joint is at its `translations` or, if those are None, at its `offsets` from
        its parent. The quaternions are normalised first. The result is differentiable in all the tensors that it uses.

        Returns:
            The positions, `(frames, joints, 3)`, in the file's unit of length.

        Raises:
            ValueError: If the fields disagree on the number of frames or joints, or a joint precedes its parent.

        >>> half_turn = torch.tensor([[[0.0, 0.0, 1.0, 0.0], [0.0, 0.0, 0.0, 1.0]]])
        >>> offsets = torch.tensor([[0.0, 0.0, 0.0], [2.0, 0.0, 0.0]])
        >>> bt.io.Motion(torch.zeros(1), half_turn, torch.ones(1, 3), ["hip", "knee"], [-1, 0], offsets).positions()
        tensor([[[ 1.,  1.,  1.],
                 [-1.,  1.,  1.]]])
        """
        quaternions, root, bones = self._kinematic_tensors()
        rotations = to_matrix(torch.nn.functional.normalize(quaternions, dim=-1).roll(1, -1))
        orientations: list[Tensor] = []
        positions: list[Tensor] = []
        for joint, (parent, rotation, bone) in enumerate(zip(self.parents, rotations.unbind(1), bones.unbind(-2))):
            if parent >= joint:
                raise ValueError(f"parents[{joint}] is {parent}, but each joint must come after its parent.")
            if parent < 0:
                orientations.append(rotation)
                positions.append(root)
            else:
                orientations.append(product(orientations[parent], rotation))
                positions.append(positions[parent] + apply(orientations[parent], bone))
        return torch.stack(positions, 1)

    def _kinematic_tensors(self) -> list[Tensor]:
        """Returns the quaternions, the root, and the translations or offsets, checked and in one dtype."""
        frames, joints = len(self.quaternions), len(self.parents)
        shapes: dict[str, tuple[int, ...]] = {"quaternions": (frames, joints, 4), "root": (frames, 3)}
        shapes |= {"offsets": (joints, 3)} if self.translations is None else {"translations": (frames, joints, 3)}
        tensors = [as_real(getattr(self, name), name) for name in shapes]
        for (name, shape), tensor in zip(shapes.items(), tensors):
            if tensor.shape != shape:
                raise ValueError(
                    f"{name} has the shape {tuple(tensor.shape)}, but {counted(frames, 'frame')} of "
                    f"{counted(joints, 'joint')} need {shape}."
                )
        dtype = functools.reduce(torch.promote_types, [tensor.dtype for tensor in tensors])
        return [tensor.to(tensors[0].device, dtype) for tensor in tensors]


def _read_frames(source: Source, hierarchy: Hierarchy) -> tuple[np.ndarray, np.ndarray]:
    """Returns the numbers of the frames that are free of faults, and their channels' values."""
    source.lines[: hierarchy.last_line] = [""] * hierarchy.last_line
    table = Table(source, HASH_COMMENT.match)
    table.width = sum(len(joint.channels) for joint in hierarchy.joints)
    values, is_valid = table.numbers(range(table.width))
    for index in np.flatnonzero(is_valid & np.isnan(values).any(1)):
        source.fault(table.lines[index], "a value is missing")
        is_valid[index] = False
    if len(values) and len(values) != hierarchy.announced_frames:
        mismatch = f"the file has {counted(len(values), 'frame')}, but announces {hierarchy.announced_frames:g}"
        if abs(len(values) - hierarchy.announced_frames) > 1 and not source.skips_faults:
            raise source.error(table.lines[-1], f"{mismatch}; errors='skip' reads those that are there")
        source.warn(mismatch)
    source.finish(int(is_valid.sum()), "frames")
    return is_valid.nonzero()[0], values[is_valid]


def _quaternions(joint: Joint, channels: np.ndarray) -> np.ndarray:
    """Returns a joint's rotation in each frame. Its first rotation channel is the outermost."""
    rotation = Rotation.identity(len(channels))
    for name, angles in zip(joint.channels, channels.T):
        if name.endswith("rotation"):
            rotation = rotation * Rotation.from_euler(name[0], angles[:, None] % 720, degrees=True)
    return rotation.as_quat()


def _position_channels(joint: Joint, channels: np.ndarray) -> dict[int, np.ndarray]:
    """Returns the values of a joint's position channels, by the index of their axis."""
    pairs = zip(joint.channels, channels.T)
    return {"xyz".index(name[0]): values for name, values in pairs if name.endswith("position")}


def _with_channels(offset: np.ndarray, own: dict[int, np.ndarray], frames: int) -> np.ndarray:
    """Returns an offset for each frame, `(frames, 3)`, in which position channels replace the coordinates they give."""
    vectors = np.tile(offset, (frames, 1))
    for axis, values in own.items():
        vectors[:, axis] = values
    return vectors


def _placement(
    source: Source, joints: list[Joint], channels: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Returns the root's positions, the offsets and the translations, as `Motion` holds them."""
    offsets = np.array([joint.offset for joint in joints])
    frames = len(channels[0])
    root = _with_channels(offsets[0], _position_channels(joints[0], channels[0]), frames)

    moving: dict[int, np.ndarray] = {}
    has_relative_channels = False
    replaced: list[str] = []
    collapsing: list[str] = []
    for index, joint in enumerate(joints[1:], 1):
        if not (own := _position_channels(joint, channels[index])):
            continue
        offset = offsets[index].copy()
        bone_length = np.linalg.norm(offset[list(own)])
        vectors = _with_channels(np.zeros(3), own, frames)
        lengths = np.linalg.norm(vectors, axis=1)
        is_short = lengths < _LONGEST_DISPLACEMENT * bone_length
        # Some programs give every joint position channels, and write only its displacement from OFFSET into them.
        if is_short.all():
            has_relative_channels = True
            if lengths.max() > _ROUNDING_NOISE * bone_length:
                moving[index] = offset + vectors
            continue
        vectors = _with_channels(offset, own, frames)
        if is_short.any():
            collapsing.append(joint.name)
        elif ((vectors != offset) & (offset != 0)).any():
            replaced.append(joint.name)
        is_constant = (vectors == vectors[0]).all(0)
        offsets[index, is_constant] = vectors[0, is_constant]
        if not is_constant.all():
            moving[index] = vectors

    for names, reason in (
        (collapsing, "they shrink the bone to a fraction of its length in some frames"),
        (replaced if has_relative_channels else [], "those of other joints do"),
    ):
        if names:
            source.warn(
                f"the position channels of {listed(names)} were read in place of OFFSET, but they may be meant to "
                f"add to it, since {reason}"
            )

    if not moving:
        return root, offsets, None
    translations = np.tile(offsets, (frames, 1, 1))
    translations[:, 0] = root
    for index, vectors in moving.items():
        translations[:, index] = vectors
    return root, offsets, translations


def read_bvh(path: PathLike, *, errors: str = "raise", encoding: str | None = None) -> Motion:
    """Reads a skeleton and its motion from a BVH file.

    A joint's position channels take the place of its `OFFSET`, unless it lies below the root and they stay shorter
    than a quarter of the `OFFSET`. Such channels are displacements, which are added to it in `translations`.
    A file with one frame more or less than it announces is read with a warning.

    Args:
        path: The file.
        errors: `"raise"` stops at the first faulty frame. `"skip"` leaves such frames out, and takes any number of
            frames, with a warning.
        encoding: The file's encoding, which is needed only for a legacy code page other than cp1252.

    Returns:
        The joints and their motion.

    Raises:
        ValueError: If the hierarchy or a frame is faulty. The message names the line.
        OSError: If the file cannot be read.
    """
    source = Source(path, errors, encoding)
    hierarchy = read_hierarchy(source)
    joints = hierarchy.joints
    frames, values = _read_frames(source, hierarchy)
    channels = np.split(values, np.cumsum([len(joint.channels) for joint in joints])[:-1], axis=1)

    quaternions = np.empty((len(frames), len(joints), 4))
    for index, joint in enumerate(joints):
        quaternions[:, index] = _quaternions(joint, channels[index])
    root, offsets, translations = _placement(source, joints, channels)
    names = [joint.name for joint in joints]
    source.check_labels(names)
    return Motion(
        t=torch.from_numpy(frames * hierarchy.frame_time),
        quaternions=torch.from_numpy(quaternions),
        root=torch.from_numpy(root),
        names=names,
        parents=[joint.parent for joint in joints],
        offsets=torch.from_numpy(offsets),
        translations=None if translations is None else torch.from_numpy(translations),
    )
