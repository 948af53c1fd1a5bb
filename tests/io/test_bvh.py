"""BVH files."""

import numpy as np
import pytest
import shared_data
from sample_files import BVH, read
from scipy.spatial.transform import Rotation
from zoo import close

import bezier_torch as bt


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


def test_a_joint_that_slides_is_named(tmp_path):
    with pytest.warns(UserWarning, match="Left Leg"):
        read(tmp_path, bt.io.read_bvh, BVH.replace("Yrotation", "Yposition"))


def test_a_real_walk():
    motion = bt.io.read_bvh(path := shared_data.path("gait/walk.bvh"))
    values = np.loadtxt(path.read_text().splitlines()[-1064:])
    expected = Rotation.from_euler("XYZ", values[:, 3:].reshape(-1, 3), degrees=True)
    assert motion.quaternions.shape == (1064, 23, 4)
    close((Rotation.from_quat(motion.quaternions.flatten(0, 1)).inv() * expected).magnitude(), 0, 1e-13)
    close(motion.root, values[:, :3], 0)
