"""Small files of each format, the ways in which people save them, and what the readers make of them."""

import dataclasses
import re

import bezier_torch as bt

TUM = """# made by a tracker
# timestamp tx ty tz qx qy qz qw
1311868163.8697 1 2.5 3 0 0 0.6 0.8
1311868164.5 4 5 -6 0 0 0 1
"""
EUROC = """#timestamp [ns], p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], q_RS_z [], \
v_RS_R_x [m s^-1], v_RS_R_y [m s^-1], v_RS_R_z [m s^-1], b_w_RS_S_x [rad s^-1], b_w_RS_S_y [rad s^-1], b_w_RS_S_z []
1311868163869700000,1,2.5,3,0.8,0,0,0.6,0.1,0.2,0.3,0,0,0
1311868164500000000,4,5,-6,1,0,0,0,0.1,0.2,0.3,0,0,0
"""
KITTI = "2.8e-01 -9.6e-01 0 1 9.6e-01 2.8e-01 0 2.5 0 0 1 3\n1 0 0 4 0 1 0 5 0 0 1 -6\n"
TABLE = "rat,age,x1,y1,x2,y2\n007,7,0.5,1,2,3\n007,14.5,4,-5.25,6,7\nNA,7,8,9,10,11\n"
TPS = """LM=2
1.5 2
3 4
CURVES=1
POINTS=2
9 9
8 8
IMAGE=a b.jpg
ID=007
SCALE=0.5
LM=2
5 6.25
-1 8
ID=x=1
SCALE=2
"""
BVH = """HIERARCHY
ROOT Hips
{
  OFFSET 0 4 0
  CHANNELS 3 Xposition Zrotation Xrotation
  JOINT Left Leg
  {
    OFFSET 0 1.5 0
    CHANNELS 1 Yrotation
    End Site
    {
      OFFSET 0 2 0
    }
  }
}
MOTION
Frames: 2
Frame Time: 0.5
7.5 90 90 0
8 0 0 180
"""
MOTIVE = """Format Version,1.23,Take Name,bench,Export Frame Rate,2.000000,Rotation Type,Quaternion,Length Units,Meters

,Type,Marker,Marker,Marker,Rigid Body,Rigid Body,Rigid Body,Rigid Body,Rigid Body,Rigid Body,Rigid Body,Rigid Body
,Name,tip,tip,tip,wand,wand,wand,wand,wand,wand,wand,wand
,ID,"9A","9A","9A",1,1,1,1,1,1,1,1
,,Position,Position,Position,Rotation,Rotation,Rotation,Rotation,Position,Position,Position,Mean Marker Error
Frame,Time (Seconds),X,Y,Z,X,Y,Z,W,X,Y,Z,
7,3.500000,,,,0,0,0.6,0.8,1,2.5,3,0.0002
8,4.000000,9,9,9,0,0,0,1,4,5,-6,0.0003
"""
ROS = """Time,header.seq,header.stamp.secs,header.stamp.nsecs,header.frame_id,pose.position.x,pose.position.y,\
pose.position.z,pose.orientation.x,pose.orientation.y,pose.orientation.z,pose.orientation.w
5.25,0,5,100000000,map,1,2.5,3,0,0,0.6,0.8
6.25,1,6,100000000,map,4,5,-6,0,0,0,1
"""
DATED = "time,x,y,z,qx,qy,qz,qw\n2020-01-01T00:00:01,1,2.5,3,0,0,0.6,0.8\n2020-01-01 00:00:02.5,4,5,-6,0,0,0,1\n"
FILES = {
    "TUM": (bt.io.read_poses, TUM),
    "EuRoC": (bt.io.read_poses, EUROC),
    "KITTI": (bt.io.read_poses, KITTI),
    "Motive": (bt.io.read_poses, MOTIVE),
    "ROS": (bt.io.read_poses, ROS),
    "dated": (bt.io.read_poses, DATED),
    "landmarks": (bt.io.read_landmarks, TABLE),
    "table": (bt.io.read_table, TABLE),
    "TPS": (bt.io.read_landmarks, TPS),
    "BVH": (bt.io.read_bvh, BVH),
}


def separated(text, separator):
    return re.sub(", ?", separator, text) if "," in text else re.sub(r"(?<=\d) (?=[-\d])", separator, text)


SAVED = {
    **{name: lambda text, name=name: text.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32-le")},
    "CR": lambda text: text.replace("\n", "\r"),
    "CRLF and blank lines": lambda text: text.replace("\n", "\r\n\r\n"),
    "no last line end": str.rstrip,
    "title": lambda text: f"Messung für Mai 2024\n\n{text}".encode("cp1252"),
    "tabs": lambda text: separated(text, "\t"),
    "tabs and decimal commas": lambda text: re.sub(r"(?<=\d)\.", ",", separated(text, "\t")),
    "semicolons and decimal commas": lambda text: re.sub(r"(?<=\d)\.", ",", separated(text, ";")),
    "padding": lambda text: text.replace("\n", ",,\n") + ",,,\n" if "," in text else text.replace("\n", " \t\n  "),
    "minus signs": lambda text: re.sub(r"(?<=[ ,])-", "\u2212", text),
}


def read(tmp_path, reader, content, **options):
    path = tmp_path / "file.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return reader(path, **options)


def plain(result):
    """As lists and dicts."""
    if dataclasses.is_dataclass(result):
        return {field.name: plain(getattr(result, field.name)) for field in dataclasses.fields(result)}
    if isinstance(result, dict):
        return {name: plain(each) for name, each in result.items()}
    return result if result is None or isinstance(result, list) else result.tolist()
