"""BVH files."""

import dataclasses
import pickle

import numpy as np
import pytest
import shared_data
import torch
from sample_files import BVH, read
from scipy.spatial.transform import Rotation
from zoo import close

import bezier_torch as bt


def sliding_leg(offset, first, second):
    """Returns the sample with that offset for the leg, and a Yposition channel with those two values."""
    text = BVH.replace("Yrotation", "Yposition").replace("OFFSET 0 1.5 0", f"OFFSET {offset}")
    return text.replace("90 90 0", f"90 90 {first}").replace("0 0 180", f"0 0 {second}")


def test_the_first_channel_is_the_outermost_turn(tmp_path):
    motion = read(tmp_path, bt.io.read_bvh, BVH)
    assert (motion.names, motion.parents, motion.t.tolist()) == (["Hips", "Left Leg"], [-1, 0], [0, 0.5])
    assert (motion.offsets.tolist(), motion.root.tolist()) == ([[0, 4, 0], [0, 1.5, 0]], [[7.5, 4, 0], [8, 4, 0]])
    close(motion.quaternions, [[[0.5] * 4, [0, 0, 0, 1]], [[0, 0, 0, 1], [0, 1, 0, 0]]], 1e-15)


@pytest.mark.parametrize("announced", [1, 3])
def test_a_count_that_is_off_by_one(tmp_path, announced):
    with pytest.warns(UserWarning, match=f"has 2 frames, but announces {announced}"):
        assert len(read(tmp_path, bt.io.read_bvh, BVH.replace("Frames: 2", f"Frames: {announced}")).t) == 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Frames: 2", "Frames: 9", "line 20: the file has 2 frames, but announces 9"),
        (" 180", "", "line 20: the row has 3 values"),
        (" 180", " nan", "line 20: a value is missing"),
        ("CHANNELS 1", "CHANNELS 2", "line 9: CHANNELS"),
        ("}\nMOTION", "MOTION", "closing brace"),
        ("Time: 0.5", "Time: 0", "positive 'Frame Time:'"),
    ],
)
def test_faults_are_named_by_line(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, bt.io.read_bvh, BVH.replace(old, new))


@pytest.mark.filterwarnings("error")
def test_a_constant_position_channel_becomes_the_offset(tmp_path):
    motion = read(tmp_path, bt.io.read_bvh, sliding_leg("0 0 0", 5, 5))
    assert motion.offsets.tolist() == [[0, 4, 0], [0, 5, 0]]
    assert motion.translations is None
    close(motion.positions(), [[[7.5, 4, 0], [7.5, 4, 5]], [[8, 4, 0], [8, 9, 0]]], 1e-14)


@pytest.mark.filterwarnings("error")
def test_a_position_channel_that_changes_gives_translations(tmp_path):
    motion = read(tmp_path, bt.io.read_bvh, sliding_leg("1 1.5 0", 2, 3))
    assert motion.offsets.tolist() == [[0, 4, 0], [1, 1.5, 0]]
    assert motion.translations.tolist() == [[[7.5, 4, 0], [1, 2, 0]], [[8, 4, 0], [1, 3, 0]]]
    close(motion.positions()[:, 1], [[7.5, 5, 2], [9, 7, 0]], 1e-14)
    moved = dataclasses.replace(motion, root=motion.root + 1)
    close(moved.positions(), motion.positions() + 1, 1e-14)


@pytest.mark.filterwarnings("error")
def test_position_channels_that_are_all_zero_leave_the_bone_its_length(tmp_path):
    motion = read(tmp_path, bt.io.read_bvh, sliding_leg("0 1.5 0", 0, 0))
    assert (motion.offsets[1].tolist(), motion.translations) == ([0, 1.5, 0], None)


def test_channels_that_may_add_to_the_offset_are_named(tmp_path):
    text = sliding_leg("0 1.5 0", "0 1", "0 1.2").replace("End Site", "JOINT Foot")
    with pytest.warns(UserWarning, match="'Foot' were read in place of OFFSET"):
        read(tmp_path, bt.io.read_bvh, text.replace("OFFSET 0 2 0", "OFFSET 0 2 0\nCHANNELS 1 Yposition"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("values", [(0.000001, 0.000001), (0, 0.000001), (0, 0.1), (-0.1, -0.1)])
def test_channels_far_shorter_than_the_bone_are_displacements(tmp_path, values):
    motion = read(tmp_path, bt.io.read_bvh, sliding_leg("0 5 0", *values))
    assert motion.offsets[1].tolist() == [0, 5, 0]
    assert (motion.translations is None) == (values[1] == 0.000001)
    close(motion.positions().diff(dim=1).norm(dim=-1)[:, 0], [5 + round(value, 3) for value in values], 1e-14)


def test_channels_that_collapse_the_bone_in_some_frames_are_named(tmp_path):
    with pytest.warns(UserWarning, match="'Left Leg' were read in place of OFFSET.*some frames"):
        assert read(tmp_path, bt.io.read_bvh, sliding_leg("0 5 0", 0, 5)).translations[:, 1, 1].tolist() == [0, 5]


def random_motion(is_sliding):
    """Returns three frames of a skeleton with two branches, whose quaternions are not normalised."""
    t, quaternions, root, offsets, translations = (
        torch.randn(shape, device="cpu") for shape in (3, (3, 5, 4), (3, 3), (5, 3), (3, 5, 3))
    )
    motion = bt.io.Motion(t, quaternions, root, list("abcde"), [-1, 0, 1, 0, 2], offsets)
    return dataclasses.replace(motion, translations=translations) if is_sliding else motion


def chained_positions(motion):
    """Returns the joints' positions from products of homogeneous matrices."""
    frames, joints = motion.quaternions.shape[:2]
    world = np.tile(np.eye(4), (frames, joints, 1, 1))
    world[..., :3, :3] = Rotation.from_quat(motion.quaternions.flatten(0, 1)).as_matrix().reshape(frames, joints, 3, 3)
    world[..., :3, 3] = (motion.offsets if motion.translations is None else motion.translations).numpy()
    world[:, 0, :3, 3] = motion.root.numpy()
    for joint in range(1, joints):
        world[:, joint] = world[:, motion.parents[joint]] @ world[:, joint]
    return world[..., :3, 3]


@pytest.mark.parametrize("bones", ["offsets", "translations"])
def test_positions_and_their_gradients(bones):
    motion = random_motion(bones == "translations")
    close(motion.positions(), chained_positions(motion), 1e-13)
    fields = ("quaternions", "root", bones)

    def positions(*tensors):
        return dataclasses.replace(motion, **dict(zip(fields, tensors))).positions()

    with torch.device("cpu"):
        assert torch.autograd.gradcheck(positions, [getattr(motion, name).requires_grad_() for name in fields])


def test_positions_of_fields_that_disagree():
    motion = random_motion(True)
    assert dataclasses.replace(motion, root=motion.root.float()).positions().dtype == torch.float64
    with pytest.raises(ValueError, match=r"translations has the shape \(3, 5, 3\), but 2 frames of 5 joints"):
        dataclasses.replace(motion, quaternions=motion.quaternions[:2], root=motion.root[:2]).positions()
    with pytest.raises(ValueError, match=r"parents\[1\] is 2"):
        dataclasses.replace(motion, parents=[-1, 2, 0, 0, 0]).positions()


def test_a_pickle_without_translations_has_positions():
    motion = random_motion(False)
    del vars(motion)["translations"]
    loaded = pickle.loads(pickle.dumps(motion))
    assert loaded.translations is None
    close(loaded.positions(), chained_positions(loaded), 1e-13)


def test_a_real_walk():
    motion = bt.io.read_bvh(path := shared_data.path("gait/walk.bvh"))
    values = np.loadtxt(path.read_text().splitlines()[-1064:])
    expected = Rotation.from_euler("XYZ", values[:, 3:].reshape(-1, 3), degrees=True)
    assert motion.quaternions.shape == (1064, 23, 4)
    close((Rotation.from_quat(motion.quaternions.flatten(0, 1)).inv() * expected).magnitude(), 0, 1e-13)
    close(motion.root, values[:, :3], 0)
    close(motion.positions(), chained_positions(motion), 1e-12)
