"""The CSV files of OptiTrack's Motive, and other tables with several rigid bodies."""

import numpy as np
import pytest
import shared_data
from sample_files import MOTIVE, TUM, read
from zoo import close

import bezier_torch as bt

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
POSES = [[1, 2.5, 3, 0, 0, 0.6, 0.8], [4, 5, -6, 0, 0, 0, 1]]


def poses(tmp_path, text, **options):
    return read(tmp_path, bt.io.read_poses, text, **options)


def take(rotation_type, bodies, rows):
    """Returns a take with that type for each body's name."""
    axes = "XYZW" if rotation_type == "Quaternion" else "XYZ"
    parts = [("Rotation", axis) for axis in axes] + [("Position", axis) for axis in "XYZ"]
    columns = [(kind, name, "1", "", *part) for name, kind in bodies for part in parts]
    labels = [",Type", ",Name", ",ID", ",Parent", ",", "Frame,Time (Seconds)"]
    header = [",".join([label, *cells]) for label, cells in zip(labels, zip(*columns))]
    return "\n".join([f"Format Version,1.25,Rotation Type,{rotation_type}", "", *header, *rows])


@pytest.mark.parametrize(
    "text",
    [
        MOTIVE,
        MOTIVE.replace(",Type,", ",,").replace(",Name,", ",,").replace(",ID,", ",,").replace(" (Seconds)", ""),
        MOTIVE.replace("\n,,Position", "\n,Parent" + "," * 11 + "\n,,Position"),
        MOTIVE.replace("Rigid Body", "Bone"),
        MOTIVE.split("\n", 2)[2],
    ],
    ids=["1.23", "rows without labels", "a row of parents", "a bone", "no settings"],
)
@pytest.mark.parametrize("body", [None, "wand"])
def test_one_body_needs_no_name(tmp_path, text, body):
    track = poses(tmp_path, text, body=body)
    close(track.t, [3.5, 4], 0)
    close(track.poses, POSES, 1e-15)


def test_a_take_with_two_bodies_and_a_gap():
    path = shared_data.path("samples/motive.csv")
    wand = bt.io.read_poses(path, body="wand")
    close(wand.t, [0, 0.01, 0.02, 0.03], 0)
    close(wand.weights, [1, 1, 0, 1], 0)
    close(wand.poses[3], [0.13, 0.2, 0.3, 0, 0, np.sin(0.15), np.cos(0.15)], 1e-6)
    close(bt.io.read_poses(path, body="base plate").poses, [[1, 2, 3, 0.6, 0, 0, 0.8]] * 4, 1e-15)


def test_several_bodies_are_listed(tmp_path):
    rows = ["0,0.0,,,,,,,,0,0,0.6,0.8,1,2.5,3", "1,0.5,1,0,0,0,7,8,9,0,0,0,1,4,5,-6"]
    text = take("Quaternion", [("wand", "Rigid Body"), ("Ann:Hip", "Bone")], rows)
    close(poses(tmp_path, text, body="Ann:Hip").poses, POSES, 1e-15)
    close(poses(tmp_path, text, body="wand").weights, [0, 1], 0)
    with pytest.raises(ValueError, match="line 8: there are 2 bodies, 'wand', 'Ann:Hip'; pick one with body="):
        poses(tmp_path, text)
    with pytest.raises(ValueError, match="no body 'hand'; body= can be 'wand', 'Ann:Hip'"):
        poses(tmp_path, text, body="hand")

    twins = text.replace("Ann:Hip", "wand")
    with pytest.raises(ValueError, match="several bodies are named 'wand'.*columns="):
        poses(tmp_path, twins)
    track = poses(tmp_path, twins, columns={"position": [13, 14, 15], "quaternion": [9, 10, 11, 12]})
    close(track.poses, POSES, 1e-15)


def test_euler_angles_turn_about_x_outermost(tmp_path):
    track = poses(tmp_path, take("XYZ", [("wand", "Rigid Body")], ["0,0,90,90,0,1,2,3", "1,0.5,,,,,,"]))
    close(track.matrices[0], [[0, 0, 1, 1], [1, 0, 0, 2], [0, 1, 0, 3], [0, 0, 0, 1]], 1e-15)
    close(track.weights, [1, 0], 0)


def test_columns_override_the_header_of_a_take(tmp_path):
    track = poses(tmp_path, MOTIVE, columns={"t": "Frame", "position": [f"tip Position {axis}" for axis in "XYZ"]})
    close(track.t, [7, 8], 0)
    close(track.poses[1], [9, 9, 9, 0, 0, 0, 1], 0)


def test_a_take_without_its_header(tmp_path):
    rows = "0,0.0,,,,,,,\n1,0.5,,,,,,,\n2,1.0,0,0,0.6,0.8,1,2.5,3\n3,1.5,,,,,,,\n"
    track = poses(tmp_path, rows, columns={"t": 1, "position": [6, 7, 8], "quaternion": [2, 3, 4, 5]})
    close(track.t, [0, 0.5, 1, 1.5], 0)
    close(track.weights, [0, 0, 1, 0], 0)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (take("ZYX", [("wand", "Bone")], ["0,0,90,90,0,1,2,3"]), {}, "order ZYX; export .* Quaternion"),
        (MOTIVE.replace("Rotation,", "Position,"), {}, "only markers"),
        (MOTIVE, {"body": "tip"}, "body= can be 'wand'"),
        (MOTIVE, {"scalar_first": True}, "contradicts"),
        (MOTIVE[:-12], {}, "line 9: the row has 10 values"),
        (MOTIVE[: MOTIVE.index("7,3.5")], {}, "there are no poses"),
        (TUM, {"body": "wand"}, "names no rigid bodies"),
        ("0 0 0 0 0 0 0 1", {"body": "wand"}, "names no rigid bodies"),
    ],
    ids=range(8),
)
def test_what_cannot_be_read_is_named(tmp_path, text, options, message):
    with pytest.raises(ValueError, match=message):
        poses(tmp_path, text, **options)


@pytest.mark.parametrize(
    "names",
    [
        "{0}_time,{0}_x,{0}_y,{0}_z,{0}_qx,{0}_qy,{0}_qz,{0}_qw",
        ",".join(
            ["/{0}/header/stamp"]
            + [f"/{{0}}/pose/position/{axis}" for axis in "xyz"]
            + [f"/{{0}}/pose/orientation/{axis}" for axis in "xyzw"]
        ),
    ],
    ids=["prefixes", "topics"],
)
def test_bodies_in_a_header_of_one_row(tmp_path, names):
    text = f"{names.format('arm')},{names.format('arm_2')}\n1,1,2.5,3,0,0,0.6,0.8,2,4,5,-6,0,0,0,1\n"
    for index, body in enumerate(["arm", "arm_2"]):
        track = poses(tmp_path, text, body=body)
        close(track.t, [index + 1], 0)
        close(track.poses, [POSES[index]], 1e-15)
    with pytest.raises(ValueError, match="2 bodies, '/?arm', '/?arm_2'; pick one with body="):
        poses(tmp_path, text)
