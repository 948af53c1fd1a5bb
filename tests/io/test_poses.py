"""Files of poses."""

import numpy as np
import pytest
import shared_data
import torch
from sample_files import EUROC, KITTI, TUM, read
from zoo import SEVENS, close

import bezier_torch as bt

TIMES, POSES = [1311868163.8697, 1311868164.5], [[1, 2.5, 3, 0, 0, 0.6, 0.8], [4, 5, -6, 0, 0, 0, 1]]
W_FIRST = "1311868163.8697,1,2.5,3,0.8,0,0,0.6\n1311868164.5,4,5,-6,1,0,0,0\n"
IN_NANOSECONDS = W_FIRST.replace("3.8697", "3869700000").replace("4.5,", "4500000000,")
ROWS = TUM.split("\n", 2)[2]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (TUM, {}),
        (ROWS, {}),
        (EUROC, {}),
        ("# [timestamp tx ty tz qw qx qy qz]\n" + W_FIRST, {}),
        ("2024\nt,x,y,z,qw,qx,qy,qz\n# offsets: x y z in m from base\n" + W_FIRST, {}),
        ('"t" "x" "y" "z" "qx" "qy" "qz" "qw"\n' + "".join(f'"a" {row}\n' for row in ROWS.splitlines()), {}),
        (EUROC.split("\n", 1)[1], {"scalar_first": True}),
        (W_FIRST, {"scalar_first": True}),
        ("#timestamp [ns],tx,ty,tz,qw,qx,qy,qz\n" + IN_NANOSECONDS, {}),
        ("t,x,y,z,qw,qx,qy,qz\n" + IN_NANOSECONDS, {}),
        ("# columns: time x y z qw qx qy qz (by the tracker)\n" + W_FIRST, {}),
        ("time,PosX,PosY,PosZ,RotW,RotX,RotY,RotZ\n" + W_FIRST, {"scalar_first": True}),
        ("time,x,y,z,q0,q1,q2,q3\n" + W_FIRST, {"scalar_first": True}),
        ("%time,frame_id,pose.position.x,pose.position.y,pose.position.z,pose.orientation.x,pose.orientation.y,"
         "pose.orientation.z,pose.orientation.w\n1311868163869700000,map,1,2.5,3,0,0,0.6,0.8\n"
         "1311868164500000000,map,4,5,-6,0,0,0,1\n", {}),
        ("qx,qy,qz,qw,sec,nsec,x,y,z\n0,0,0.6,0.8,1311868163,869700000,1,2.5,3\n0,0,0,1,1311868164,5e8,4,5,-6\n", {}),
    ],
    ids=range(15),
)  # fmt: skip
def test_all_layouts_give_the_same_poses(tmp_path, text, options):
    track = read(tmp_path, bt.io.read_poses, text, **options)
    close(track.t, TIMES, 3e-7)
    close(track.poses, POSES, 1e-15)
    close(track.matrices[0], [[0.28, -0.96, 0, 1], [0.96, 0.28, 0, 2.5], [0, 0, 1, 3], [0, 0, 0, 1]], 1e-15)


@pytest.mark.parametrize(("header", "unit"), [("time_ms", 1e-3), ("t [ns]", 1e-9), ("Time (us)", 1e-6), ("t", 1)])
def test_a_header_decides_the_unit(tmp_path, header, unit):
    close(read(tmp_path, bt.io.read_poses, f"{header},x,y,z,qw,qx,qy,qz\n20,0,0,0,1,0,0,0").t, 20 * unit, 1e-15)


@pytest.mark.parametrize(
    ("names", "values", "t"),
    [
        ("%time,field.header.seq", "12500000000,7", 12.5),
        ("header.stamp.nanosec,header.stamp.sec", "500000000,12", 12.5),
        ("sec,usec", "12,500000", 12.5),
        ("time_s,time_ms", "12.5,12500", 12.5),
        ("timestep,time", "7,12.5", 12.5),
        ("frame_id,elapsed", "0,12.5", 12.5),
        ("frameTimeMs", "12500", 12.5),
        ("time_h", "0.5", 1800),
        ("", "12.5", 12.5),
    ],
)
def test_the_time_is_found_among_other_columns(tmp_path, names, values, t):
    text = f"{names},x,y,z,qw,qx,qy,qz\n{values},0,0,0,1,0,0,0"
    close(read(tmp_path, bt.io.read_poses, text).t, t, 1e-12)


def test_a_row_of_units_may_repeat_the_headers(tmp_path):
    text = "#t [ms], x [m], y [m], z [m], qw, qx, qy, qz\nms,m,m,m,-,-,-,-\n500,1,2,3,1,0,0,0\n"
    track = read(tmp_path, bt.io.read_poses, text)
    close(track.t, [0.5], 0)
    close(track.poses, [[1, 2, 3, 0, 0, 0, 1]], 0)


@pytest.mark.parametrize("text", ["", "# nothing yet\n", "t,x,y,z,qx,qy,qz,qw\n"])
def test_a_file_without_poses_says_so(tmp_path, text):
    with pytest.raises(ValueError, match="there are no poses"):
        read(tmp_path, bt.io.read_poses, text)


def test_a_last_column_is_no_time(tmp_path):
    assert read(tmp_path, bt.io.read_poses, "x,y,z,qw,qx,qy,qz,confidence\n0,0,0,1,0,0,0,0.9").t == 0


def test_kitti_counts_frames_past_a_faulty_one(tmp_path):
    with pytest.warns(UserWarning, match="skipped 1 fault, on line 2"):
        track = read(tmp_path, bt.io.read_poses, KITTI.replace("\n", "\n1 0 0\n", 1), errors="skip")
    assert track.t.tolist() == [0, 2]
    close(track.poses, POSES, 1e-12)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("# t position(xyz) quaternion(wxyz)\n" + ROWS, {}, "line 1: .*w comes first"),
        (TUM + "# t x y z qw qx qy qz\n" + ROWS, {}, "line 5: this header differs"),
        ("0.1 lost\n" + ROWS, {}, "line 1: the row has 2 values"),
        (W_FIRST + "########,1,2,3,0,0,0,1\n", {}, "line 3: '########'"),
        ("t,x,y,z,qw,qx,qy,qz\n1" + ",None" * 7 + "\n" + W_FIRST, {}, "line 2: 'None'"),
        (TUM[:-5], {}, "line 4: the row has 6 values"),
        (ROWS.replace("0 0 0.6 0.8", "?"), {}, "line 1"),
        (TUM.replace("1311868164.5", "1.31187E+09"), {}, "line 4: the time .* rounded"),
        (TUM.replace("0.6", "6"), {}, "line 3: .* unit length"),
        (TUM.replace("2.5", "2,5"), {}, "line 3: the comma"),
        (TUM.replace("2.5", "inf"), {}, "line 3: 'inf'"),
        (TUM.replace("1311868164.5", "#REF!"), {}, "line 4: '#REF!'"),
        (TUM, {"scalar_first": True}, "line 2: the header contradicts"),
        (EUROC.split("\n", 1)[1], {}, "14 columns and no header.*scalar_first"),
        ("time,x,y,z,q0,q1,q2,q3\n" + W_FIRST, {}, "which column is w"),
        ("a,b,c,d,e,f,g,h\n" + W_FIRST, {}, "line 1: the header names no pose"),
        ("t,x,y,z,roll,pitch,yaw,speed\n" + W_FIRST, {}, "lacks a quaternion"),
        ("t,vx,vy,vz,qw,qx,qy,qz\n" + W_FIRST, {}, "lacks a position"),
        (KITTI.replace("0 0 1 -6", "0 0 -1 -6"), {}, r"line 2: .*\[R \| t\]"),
    ],
    ids=range(19),
)
def test_faults_are_named_by_line(tmp_path, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, bt.io.read_poses, text, **options)


def test_real_files():
    t, _, matrices = shared_data.poses("fr2_desk_groundtruth")
    track = bt.io.read_poses(shared_data.path("poses/fr2_desk_groundtruth.txt"))
    close(track.t, t, 0)
    close(track.matrices, matrices, 1e-14)
    rows = np.loadtxt(path := shared_data.path("poses/imu.csv"), delimiter=",", skiprows=1)
    track, is_known = bt.io.read_poses(path), np.isfinite(rows[:, 1])
    close(track.weights, is_known, 0)
    close(track.poses[is_known], rows[is_known][:, [1, 2, 3, 5, 6, 7, 4]], 2e-6)


def test_what_is_written_reads_back(tmp_path):
    t, poses, path = 1.7e9 + torch.rand(5000, device="cpu"), SEVENS.point(5000).cpu(), tmp_path / "poses.txt"
    poses[7] = torch.nan
    bt.io.write_poses(path, t, poses)
    track = bt.io.read_poses(path)
    np.testing.assert_array_equal(np.loadtxt(path), np.column_stack([t, poses]))
    assert track.weights.argmin() == 7
    bt.io.write_poses(path, np.datetime64("2020-01-01") + np.arange(5000) * np.timedelta64(1, "ms"), track.matrices)
    assert path.read_text().splitlines()[2].startswith("1577836800.001000000 ")
    close(bt.io.read_poses(path).matrices.nan_to_num(0), track.matrices.nan_to_num(0), 1e-14)
    with pytest.raises(ValueError, match=r"poses\[0\] has a quaternion of norm"):
        bt.io.write_poses(path, t, 2 * poses)
    assert len(bt.io.read_poses(path)) == 5000
