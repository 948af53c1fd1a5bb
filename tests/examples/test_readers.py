"""The examples' readers, on small files as people save them."""

import numpy as np
import pytest
import readers
from zoo import close

TABLE = "rat,age,x1,y1,x2,y2\n007,7,0.5,1,2,3\n007,14,4,-5.25,6,7\nNA,7,8,9,10,11\n"
POSES = "# t tx ty tz qx qy qz qw\n1311868163.8697 1 2.5 3 0 0 0.6 0.8\n1311868164.5 4 5 6 0 0 0 1\n"
MOTION = """HIERARCHY
ROOT Hips
{
  OFFSET 0 0 0
  CHANNELS 3 Xposition Zrotation Xrotation
  End Site
  {
    OFFSET 0 1.5 0
  }
}
MOTION
Frames: 2
Frame Time: 0.5
7 90 90
8 0 0
"""
MESH = "v 0 0 0\nv 1.5 0 0\nv 0 1 0\nvt 0 0\nf 1/1 2/1 3/1\n"
SAVED = {
    "clean": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "big-endian": lambda text: text.encode("utf-16-be"),
    "CRLF and blank lines": lambda text: text.replace("\n", "\r\n\r\n").encode(),
    "title": lambda text: f"Messung für 2024\n{text}".encode("cp1252"),
    "lower case": lambda text: text.lower().replace("na,", "NA,").encode(),
    "semicolons": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "padding": lambda text: (
        text.replace("\n", ",,\n") + ",,,\n" if "," in text else text.replace(" ", " \t")
    ).encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_files_read_alike(way, tmp_path):
    def saved(text):
        (tmp_path / "file.obj").write_bytes(SAVED[way](text))
        return tmp_path / "file.obj"

    table, landmarks = readers.read_landmarks(saved(TABLE), has_age=True)
    assert table.to_dict("list") == {"rat": ["007", "007", "NA"], "age": [7, 14, 7]}
    close(landmarks[:2], [[[0.5, 1], [2, 3]], [[4, -5.25], [6, 7]]], 0)
    t, poses = readers.read_poses(saved(POSES))
    close(t, [1311868163.8697, 1311868164.5], 0)
    close(poses[0, :2], [[0.28, -0.96, 0, 1], [0.96, 0.28, 0, 2.5]], 1e-15)
    motion = readers.read_bvh(saved(MOTION))
    close(motion.quaternions[:, 0], [[0.5] * 4, [0, 0, 0, 1]], 1e-15)
    assert (motion.parents, motion.frame_time, motion.offsets[1, 1]) == ([-1, 0], 0.5, 1.5)
    close(readers.read_mesh(saved(MESH)).triangles, [np.diag([1.5, 1, 0])[[2, 0, 1]]], 0)


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (readers.read_landmarks, TABLE.replace("-5.25", "n/a"), "line 3: 'n/a'"),
        (readers.read_landmarks, TABLE.replace("0.5", ""), "line 2: x1 is empty"),
        (readers.read_landmarks, TABLE.replace("y2", "y3"), "line 1: the column y2"),
        (readers.read_landmarks, TABLE.replace(",11", ',"1,100"'), "line 4: the comma"),
        (readers.read_landmarks, TABLE.replace("NA", "#REF!"), "line 4: '#REF!'"),
        (readers.read_landmarks, TABLE.replace("NA", "Total"), "line 4: 'Total'"),
        (readers.read_poses, POSES[:-5], "line 3: there are 6 values"),
        (readers.read_poses, POSES.replace("1311868164.5", "1.31187E+09"), "line 3: the time"),
        (readers.read_poses, POSES.replace("0.6", "6"), "line 2: .* unit quaternion"),
        (readers.read_bvh, MOTION[:-6], "line 14: the file has 1 frames"),
        (readers.read_mesh, MESH.replace("1.5 0", "1.5"), "line 2: there are 2 values"),
    ],
)
def test_faults_are_reported_by_line(read, text, message, tmp_path):
    (tmp_path / "file.obj").write_text(text)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "file.obj")
