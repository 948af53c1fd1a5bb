"""Loads the embedded storm tracks."""

import csv
import gzip
import importlib.resources

from ..io.tracks import Tracks, tracks_of


def hurricanes() -> Tracks:
    """Loads the tracks of the 220 North Atlantic storms of 2010 to 2021, which have 6,487 fixes.

    They are from NOAA's International Best Track Archive for Climate Stewardship (IBTrACS; Knapp, Kruk, Levinson,
    Diamond and Neumann 2010), which is in the public domain.

    Returns:
        The fixes of all storms, one storm after another. The names are empty, since the source has none.

    >>> bt.datasets.hurricanes()
    Tracks(storms=220, fixes=6487)
    """
    content = importlib.resources.files(__package__).joinpath("_data/hurricanes.csv.gz").read_bytes()
    _, *rows = csv.reader(gzip.decompress(content).decode().splitlines())
    storms: dict[str, int] = {}
    fixes = [
        (storms.setdefault(storm, len(storms)), int(minutes) / 60, float(lat), float(lon), float(wind or "nan"))
        for storm, minutes, lat, lon, wind in rows
    ]
    return tracks_of(fixes, list(storms), [""] * len(storms))
