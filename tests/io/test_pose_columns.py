"""Tables of poses whose columns the caller gives, or that come without names."""

import numpy as np
import pandas as pd
import pytest
from sample_files import KITTI, ROS, TUM, read
from zoo import close

import bezier_torch as bt

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
POSES = [[1, 2.5, 3, 0, 0, 0.6, 0.8], [4, 5, -6, 0, 0, 0, 1]]
ROS2 = "100,500000000,map,1,2.5,3,0,0,0.6,0.8\n101,0,map,4,5,-6,0,0,0,1\n"
ROS2_COLUMNS = {"t": (0, 1), "position": [3, 4, 5], "quaternion": [6, 7, 8, 9]}
W_FIRST = "100.5,1,2.5,3,0.8,0,0,0.6\n101,4,5,-6,1,0,0,0\n"


def poses(tmp_path, text, **options):
    return read(tmp_path, bt.io.read_poses, text, **options)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (ROS2, ROS2_COLUMNS),
        (ROS2.replace("map", ""), ROS2_COLUMNS),
        (ROS2.replace(",", " "), {"t": np.arange(2), "position": range(3, 6), "quaternion": np.arange(6, 10)}),
        (ROS2.replace("\n", ",a,b,c,d,e,f,g,h,i,j\n"), ROS2_COLUMNS),
        ("secs,nsecs,frame_id,x,y,z,x,y,z,w\n" + ROS2, {"position": [3, 4, 5], "quaternion": [6, 7, 8, "w"]}),
        ("Flight 3\nwhen,e,n,u,a,b,c,d\n" + W_FIRST, {"t": "when", "position": [*"enu"], "quaternion": [*"bcda"]}),
        ("# when e n u a b c d\n" + W_FIRST, {"position": [*"ENU"], "quaternion": [*"bcda"]}),
        ("t,east,north,up,qw,qx,qy,qz\n" + W_FIRST, {"position": ["east", "north", "up"]}),
        ("t,x,y,z,qx,qy,qz,qw\n" + W_FIRST, {"quaternion": [5, 6, 7, 4]}),
        ("a,b,c,d,e,f,g,h\n" + W_FIRST, {"t": 0, "position": [1, 2, 3], "quaternion": [5, 6, 7, 4]}),
        (W_FIRST, {"position": [1, 2, 3], "quaternion": [5, 6, 7, 4]}),
        (W_FIRST, {"quaternion": [5, 6, 7, 4]}),
    ],
    ids=range(12),
)
def test_columns_by_number_and_by_name(tmp_path, text, columns):
    track = poses(tmp_path, text, columns=columns)
    close(track.t, [100.5, 101], 0)
    close(track.poses, POSES, 1e-15)


@pytest.mark.parametrize("scalar_first", [None, False])
@pytest.mark.parametrize("text", [ROS2, ROS2.replace("map", "map,base"), ROS2.replace("map", "map,base,a")])
def test_ros2_without_columns_gets_only_advice_that_works(tmp_path, text, scalar_first):
    with pytest.raises(ValueError, match="line 1: .*columns=") as error:
        poses(tmp_path, text, scalar_first=scalar_first)
    assert "scalar_first" not in str(error.value).split("line 1")[1]


def test_rows_are_counted_if_no_time_is_given(tmp_path):
    columns = {"position": [3, 4, 5], "quaternion": [6, 7, 8, 9]}
    with pytest.warns(UserWarning, match="columns= has no 't'"):
        close(poses(tmp_path, ROS2, columns=columns).t, [0, 1], 0)
    close(poses(tmp_path, ROS2, columns={**columns, "t": None}).t, [0, 1], 0)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TUM, {"columns": {"time": 0}}, "the key 'time'"),
        (TUM, {"columns": {"position": [1, 2]}}, "the 3 columns"),
        (TUM, {"columns": {"t": -1}}, "count from 0"),
        (TUM, {"columns": {"t": 8}}, "line 2: .*column 8, .* from 0 to 7"),
        (TUM, {"columns": {"t": "when"}}, "'when', but the header has only 'timestamp', 'tx'"),
        (TUM, {"columns": {"t": "tx"}}, "column 1 would be read twice"),
        (TUM, {"time_unit": "min"}, "time_unit must be"),
        (ROS2, {"columns": {**ROS2_COLUMNS, "t": "sec"}}, "no header; give numbers"),
        (ROS2, {"columns": ROS2_COLUMNS, "scalar_first": True}, "contradicts scalar_first"),
        (ROS2, {"columns": {**ROS2_COLUMNS, "position": [7, 8, 9], "quaternion": [3, 4, 5, 6]}}, "unit length"),
        (ROS.replace("Time", "header.seq"), {"columns": {"t": "header.seq"}}, r"columns \[0, 1\] are all named"),
        (KITTI, {"columns": {"position": [3, 7, 11]}}, "both 'position' and 'quaternion'"),
        ("1,2,3,0,0,0,1", {}, "7 columns.*columns="),
        ("1,2,0,0,0,1,5,5", {}, "unit length.*columns="),
    ],
    ids=range(14),
)
def test_options_that_do_not_fit_are_named(tmp_path, text, options, message):
    with pytest.raises(ValueError, match=message):
        poses(tmp_path, text, **options)


@pytest.mark.parametrize(
    "options", [{"columns": [0, 1]}, {"columns": {"t": 0.0}}, {"columns": {"t": True}}, {"body": 1}]
)
def test_options_of_the_wrong_type(tmp_path, options):
    with pytest.raises(TypeError, match=next(iter(options))):
        poses(tmp_path, TUM, **options)


@pytest.mark.parametrize("separator", ",;\t")
def test_nanoseconds_without_a_header_may_have_w_first(tmp_path, separator):
    text = "1403636579758555392,1,2.5,3,0.8,0,0,0.6\n".replace(",", separator)
    with pytest.warns(UserWarning, match="read as xyzw.*scalar_first=True"):
        close(poses(tmp_path, text).poses[0, 3:], [0.8, 0, 0, 0.6], 1e-15)
    close(poses(tmp_path, text, scalar_first=True).poses, POSES[:1], 1e-15)
    close(poses(tmp_path, text, scalar_first=False).poses[0, 3:], [0.8, 0, 0, 0.6], 1e-15)
    close(poses(tmp_path, text.replace(separator, " ")).poses[0, 3:], [0.8, 0, 0, 0.6], 1e-15)


@pytest.mark.parametrize("separator", ",; ")
@pytest.mark.parametrize(
    ("frame", "has_index", "t"),
    [
        (pd.DataFrame(POSES), True, [0, 1]),
        (pd.DataFrame(POSES, pd.Index([0.5, 2], name="t")), True, [0.5, 2]),
        (pd.DataFrame(np.column_stack([[0.5, 2], POSES])), True, [0.5, 2]),
        (pd.DataFrame(np.column_stack([[0.5, 2], POSES])), False, [0.5, 2]),
        (pd.DataFrame(np.loadtxt(KITTI.splitlines())), True, [0, 1]),
        (pd.DataFrame(np.loadtxt(KITTI.splitlines())), False, [0, 1]),
    ],
    ids=range(6),
)
def test_the_numbered_header_of_pandas_is_no_pose(tmp_path, frame, has_index, t, separator):
    track = poses(tmp_path, frame.to_csv(index=has_index, sep=separator))
    close(track.t, t, 0)
    close(track.poses, POSES, 1e-12)


@pytest.mark.parametrize(
    "names", [["qw", "qx", "qy", "qz"], ["w", "i", "j", "k"], ["rot.w", "rot.x", "rot.y", "rot.z"]]
)
def test_a_quaternion_that_is_listed_in_another_order_is_refused(tmp_path, names):
    text = f"t,x,y,z,{','.join(names)}\n{W_FIRST}"
    position = {"position": [1, 2, 3]}
    close(poses(tmp_path, text, columns=position | {"quaternion": [*names[1:], names[0]]}).poses, POSES, 1e-15)
    for wrong in (names, names[::-1] if names[1] != "i" else [names[1], names[0], *names[2:]]):
        with pytest.raises(ValueError, match="must list the quaternion as x, y, z, w"):
            poses(tmp_path, text, columns=position | {"quaternion": wrong})


def test_a_lone_body_needs_no_name(tmp_path):
    header = ",".join(f"wand_{name}" for name in ("x", "y", "z", "qw", "qx", "qy", "qz"))
    close(poses(tmp_path, f"t,{header}\n{W_FIRST}").poses, POSES, 1e-15)


@pytest.mark.parametrize("scalar_first", [None, False, True])
def test_ros2_rows_without_a_frame_get_advice_that_works(tmp_path, scalar_first):
    text = ROS2.replace("map", "")
    with pytest.raises(ValueError, match="column 2 is empty.*ROS 2 needs columns="):
        poses(tmp_path, text, scalar_first=scalar_first)
    close(poses(tmp_path, text, columns=ROS2_COLUMNS).poses, POSES, 1e-15)


def test_a_file_without_one_whole_pose_warns(tmp_path):
    with pytest.warns(UserWarning, match="all poses are NaN.*columns="):
        poses(tmp_path, ROS2.replace("map", ""), columns=ROS2_COLUMNS | {"position": [2, 3, 4]})
