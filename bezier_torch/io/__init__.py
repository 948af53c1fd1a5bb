"""Storm tracks from HURDAT2 files, and latitudes and longitudes."""

from .hurdat2 import read_hurdat2
from .tracks import Tracks, from_latlon, to_latlon

__all__ = ["Tracks", "from_latlon", "read_hurdat2", "to_latlon"]
