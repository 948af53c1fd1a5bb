"""Works out where a table keeps its times, positions and rotations, from its header and the caller's options."""

from .header import COMMENT, find_layout
from .layout import PoseLayout
from .options import ColumnChoice, PoseOptions
from .times import converters_of, read_seconds

__all__ = ["COMMENT", "ColumnChoice", "PoseLayout", "PoseOptions", "converters_of", "find_layout", "read_seconds"]
