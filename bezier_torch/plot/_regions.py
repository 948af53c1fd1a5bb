"""Confidence regions along tracks on the 2-sphere."""

import itertools
from typing import Any

import numpy as np
from matplotlib.colors import to_rgba_array
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from scipy.spatial import ConvexHull

from ..regression.result import SplineFitResult
from ._canvas import Projection, array, traced_times

_CORNERS = 32


def rims(fit: SplineFitResult, level: float, prediction: bool) -> np.ndarray:
    """(..., times, corners, 3): of the balls, and NaN where one covers half of the sphere or more."""
    times = traced_times(fit.spline)
    x, radii = array(fit.spline(times)), array(fit.radius(times, level, prediction=prediction))[..., None, None]
    first = np.cross(x, np.eye(3)[np.abs(x).argmin(-1)])
    first /= np.linalg.norm(first, axis=-1, keepdims=True)
    angles, radii = (
        np.linspace(0, 2 * np.pi, _CORNERS, endpoint=False)[:, None],
        np.where(radii < np.pi / 2, radii, np.nan),
    )
    outwards = np.cos(angles) * first[..., None, :] + np.sin(angles) * np.cross(x, first)[..., None, :]
    return np.cos(radii) * x[..., None, :] + np.sin(radii) * outwards


def _band(seen: np.ndarray) -> Path:
    """The hulls of one track's neighbouring rims. They all turn one way, so as one path they are painted once."""
    outlines = []
    for corners in np.concatenate([seen[:-1], seen[1:]], 1):
        corners = corners[np.isfinite(corners).all(1)]
        if len(corners) > 2 and 0 < np.ptp(corners[:, 0]) < 180:
            hull = corners[ConvexHull(corners, qhull_options="QJ").vertices]
            outlines.append(Path(np.concatenate([hull, hull[:1]]), closed=True))
    return Path.make_compound_path(*outlines)


def draw_region(ax: Any, project: Projection, rings: np.ndarray, style: dict[str, Any]) -> np.ndarray:
    """In the tracks' colours. Returns the positions of all that it drew."""
    seen = project(np.nan_to_num(rings, nan=1.0)) + 0 * rings[..., :2]
    colors, drawn = to_rgba_array(style.get("colors", style.get("color", "C0"))), [np.zeros((0, 2))]
    for track, color in zip(seen.reshape(-1, *seen.shape[-3:]), itertools.cycle(colors)):
        if len(path := _band(track)):
            ax.add_artist(PathPatch(path, facecolor=color, alpha=0.25, linewidth=0, zorder=1.5))
            drawn.append(np.asarray(path.vertices))
    return np.concatenate(drawn)
