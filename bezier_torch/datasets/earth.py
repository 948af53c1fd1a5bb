"""The embedded coastlines, from Natural Earth."""

import functools
import importlib.resources

import numpy as np

from ..io.tracks import from_latlon


@functools.cache
def coastlines() -> np.ndarray:
    """Unit vectors (points, 3), with a row of NaN between lines."""
    with importlib.resources.files(__package__).joinpath("_data/coastlines.npz").open("rb") as file:
        stored = np.load(file)
        degrees = np.insert(stored["steps"].cumsum(0) / stored["per_degree"], stored["counts"].cumsum(), np.nan, 0)
    return from_latlon(degrees[:, 1], degrees[:, 0]).numpy()
