"""Reads poses, landmarks, motion capture, storm tracks and tables, and converts latitudes and longitudes."""

from .._support.pickling import publish as _publish
from .bvh import Motion, read_bvh
from .columns import read_table
from .hurdat2 import read_hurdat2
from .landmarks import Landmarks, read_landmarks
from .poses import Trajectory, read_poses, write_poses
from .tracks import Tracks, from_latlon, to_latlon

__all__ = [
    "Landmarks",
    "Motion",
    "Tracks",
    "Trajectory",
    "from_latlon",
    "read_bvh",
    "read_hurdat2",
    "read_landmarks",
    "read_poses",
    "read_table",
    "to_latlon",
    "write_poses",
]
_publish(__name__)
