"""Loads the embedded coastlines, which are from Natural Earth."""

import functools
import importlib.resources

import numpy as np

from ..io.tracks import from_latlon


@functools.cache
def coastlines() -> np.ndarray:
    """Returns the coastlines as unit vectors `(points, 3)`, with a row of NaN between one line and the next."""
    with importlib.resources.files(__package__).joinpath("_data/coastlines.npz").open("rb") as file:
        stored = np.load(file)
        degrees = stored["steps"].cumsum(0) / stored["per_degree"]  # Integer differences compress well.
        degrees = np.insert(degrees, stored["counts"].cumsum(), np.nan, axis=0)
    return from_latlon(degrees[:, 1], degrees[:, 0]).numpy()
