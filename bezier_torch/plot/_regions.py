"""Draws confidence regions along tracks on the 2-sphere."""

import itertools
from typing import Any

import numpy as np
from matplotlib.colors import to_rgba_array
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from scipy.spatial import ConvexHull

from ..regression.result import SplineFitResult
from ._canvas import Projection, dense_times, to_numpy

_CORNERS = 32


def confidence_circles(fit: SplineFitResult, level: float, prediction: bool) -> np.ndarray:
    """Returns the circles that bound a fit's confidence regions, as polygons `(..., times, corners, 3)`.

    A circle is NaN if its region covers half of the sphere or more.
    """
    times = dense_times(fit.spline)
    x = to_numpy(fit.spline(times))
    radii = to_numpy(fit.radius(times, level, prediction=prediction))[..., None, None]
    first = np.cross(x, np.eye(3)[np.abs(x).argmin(-1)])
    first /= np.linalg.norm(first, axis=-1, keepdims=True)
    angles = np.linspace(0, 2 * np.pi, _CORNERS, endpoint=False)[:, None]
    radii = np.where(radii < np.pi / 2, radii, np.nan)
    outwards = np.cos(angles) * first[..., None, :] + np.sin(angles) * np.cross(x, first)[..., None, :]
    return np.cos(radii) * x[..., None, :] + np.sin(radii) * outwards


def _band(projected: np.ndarray) -> Path:
    """Returns the band along one track, as the convex hulls of each pair of neighbouring circles.

    The hulls all wind one way, so as one path their overlaps are painted only once.
    """
    outlines = []
    for corners in np.concatenate([projected[:-1], projected[1:]], 1):
        corners = corners[np.isfinite(corners).all(1)]
        if len(corners) > 2 and 0 < np.ptp(corners[:, 0]) < 180:
            hull = corners[ConvexHull(corners, qhull_options="QJ").vertices]
            outlines.append(Path(np.concatenate([hull, hull[:1]]), closed=True))
    return Path.make_compound_path(*outlines)


def draw_region(ax: Any, project: Projection, circles: np.ndarray, style: dict[str, Any]) -> np.ndarray:
    """Fills the band along each track in that track's colour, and returns the positions of all that it drew."""
    projected = project(np.nan_to_num(circles, nan=1.0)) + 0 * circles[..., :2]  # The sum restores the NaN.
    colors = to_rgba_array(style.get("colors", style.get("color", "C0")))
    drawn = [np.zeros((0, 2))]
    for track, color in zip(projected.reshape(-1, *projected.shape[-3:]), itertools.cycle(colors)):
        if len(path := _band(track)):
            ax.add_artist(PathPatch(path, facecolor=color, alpha=0.25, linewidth=0, zorder=1.5))
            drawn.append(np.asarray(path.vertices))
    return np.concatenate(drawn)
