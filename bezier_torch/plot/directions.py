"""Draws splines on the 2-sphere, on a globe or on a map."""

import weakref
from typing import Any

import numpy as np
import torch
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Circle

from .._support.arguments import ArrayLike
from ..datasets import earth
from ..io.tracks import from_latlon, to_latlon
from ..manifolds.spaces.sphere import Sphere
from ..regression.result import SplineFitResult
from ..splines.spline import BezierSpline
from ._canvas import Projection, checked_axes, dense_points, fit_limits, to_numpy
from ._regions import confidence_circles, draw_region

# Axes remember their centre, so that later calls draw in the same view.
_centers: weakref.WeakKeyDictionary[Any, tuple[float, float]] = weakref.WeakKeyDictionary()


def _spline_and_fit(given: BezierSpline | SplineFitResult) -> tuple[BezierSpline, SplineFitResult | None]:
    return (given.spline, given) if isinstance(given, SplineFitResult) else (given, None)


def _center_of(spline: BezierSpline, center: tuple[float, float] | None) -> tuple[float, float]:
    """Returns the latitude and longitude of the picture's centre, which by default is the splines' mean direction."""
    if spline.control_points.shape[-1] != 3 or spline.manifold.ndim != 1:
        raise ValueError(f"This picture needs unit vectors in three dimensions, not {spline}.")
    latitude, longitude = center or to_latlon(dense_points(spline).reshape(-1, 3).nanmean(0))
    return float(latitude), float(longitude)


def _draw_lines(ax: Any, project: Projection, paths: ArrayLike, **style: Any) -> np.ndarray:
    """Draws paths of unit vectors `(..., N, 3)`, and returns their positions in the picture."""
    points = project(to_numpy(paths))
    points = points.reshape(-1, *points.shape[-2:])
    points[:, 1:][np.abs(np.diff(points[..., 0])) > 180] = np.nan  # A path breaks where it leaves the map.
    ax.add_collection(LineCollection(list(points), **style), autolim=False)
    return points


def _draw_coasts(ax: Any, project: Projection) -> None:
    """Draws the coastlines without widening the limits of the axes."""
    points = project(earth.coastlines())
    points[1:][np.abs(np.diff(points[:, 0])) > 180] = np.nan
    ax.add_artist(Line2D(*points.T, color="#3c4a3e", linewidth=0.5, zorder=3.5))


def _draw_splines(
    ax: Any, project: Projection, spline: BezierSpline, data: ArrayLike | None, polygon: bool, style: dict[str, Any]
) -> np.ndarray:
    """Draws the splines with their data and control polygons, and returns the positions of all that it drew."""
    drawn = [_draw_lines(ax, project, dense_points(spline), **{"color": "C0", "zorder": 3, **style})]
    if data is not None:
        drawn.append(project(to_numpy(data).reshape(-1, 3)))
        ax.scatter(*drawn[-1].T, s=6 if len(drawn[-1]) < 1000 else 1.5, color="0.3", linewidths=0, zorder=2)
    for corners in spline.detach().segments() if polygon else ():
        times = torch.linspace(0, 1, 20, device=corners.device)
        legs = Sphere().geodesic(times, corners[..., :-1, None, :], corners[..., 1:, None, :])
        drawn.append(_draw_lines(ax, project, legs, color="C1", linewidth=0.8, linestyle="--", zorder=4))
        ax.scatter(*project(to_numpy(corners).reshape(-1, 3)).T, s=16, color="C1", marker="s", zorder=4)
    points = np.concatenate([each.reshape(-1, 2) for each in drawn])
    return points[np.isfinite(points).all(1)]


def globe(
    spline: BezierSpline | SplineFitResult,
    data: ArrayLike | None = None,
    *,
    polygon: bool = False,
    coastlines: bool = False,
    level: float = 0.95,
    prediction: bool = False,
    center: tuple[float, float] | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Draws a batch of splines on a globe, seen from far away. The far side is hidden.

    Args:
        spline: Splines on the sphere in three dimensions. A result of `fit` is drawn with its confidence regions,
            except where those cover half of the sphere or more.
        data: Points `(..., 3)` to draw as dots.
        polygon: Whether to draw the control polygons.
        coastlines: Whether to draw the Earth's coastlines, which are from Natural Earth.
        level: The confidence level of a fit's regions.
        prediction: Whether those regions should hold a new sample, rather than the true curve.
        center: The latitude and longitude in the middle of the picture, in degrees. By default it is the middle of the
            first splines that were drawn on `ax`.
        ax: Two-dimensional axes to draw on. By default a new figure is made.
        style: Options of matplotlib's `LineCollection`, such as `color` or `linewidth`.

    Returns:
        The axes.

    Raises:
        ValueError: If the spline's points are not vectors in three dimensions, `ax` is three-dimensional, or a fit gets
            a `level` that is not between 0 and 1.
    """
    ax = checked_axes(ax, 2)
    spline, fit = _spline_and_fit(spline)
    is_new = ax not in _centers
    latitude, longitude = _centers[ax] = _center_of(spline, center or _centers.get(ax))
    view = to_numpy(from_latlon([0, latitude + 90, latitude], [longitude + 90, longitude, longitude]))

    def project(points: np.ndarray) -> np.ndarray:
        seen = points @ view.T
        return np.where(seen[..., 2:] >= 0, seen[..., :2], np.nan)

    if is_new:
        coarse, fine = np.arange(-180, 180, 15)[:, None], np.linspace(-180, 180, 181)
        ax.add_patch(Circle((0, 0), 1, facecolor="#f3f7fb", edgecolor="0.6", zorder=0))
        for grid in (from_latlon(coarse[7:18], fine), from_latlon(fine / 2, coarse)):
            _draw_lines(ax, project, grid, color="0.82", linewidth=0.5, zorder=1)
        ax.set(xlim=(-1.02, 1.02), ylim=(-1.02, 1.02), aspect="equal")
        ax.set_axis_off()
    _draw_splines(ax, project, spline, data, polygon, style)
    if coastlines:
        _draw_coasts(ax, project)
    if fit is not None:
        draw_region(ax, project, confidence_circles(fit, level, prediction), style)
    return ax


def map(
    spline: BezierSpline | SplineFitResult,
    data: ArrayLike | None = None,
    *,
    polygon: bool = False,
    coastlines: bool = False,
    level: float = 0.95,
    prediction: bool = False,
    center: tuple[float, float] | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Draws a batch of splines over longitude and latitude.

    The map is cut opposite `center`, so a track that crosses the date line stays whole.

    Args:
        spline: Splines on the sphere in three dimensions. A result of `fit` is drawn with its confidence regions,
            except where those cover half of the sphere or more.
        data: Points `(..., 3)` to draw as dots.
        polygon: Whether to draw the control polygons.
        coastlines: Whether to draw the Earth's coastlines, which are from Natural Earth.
        level: The confidence level of a fit's regions.
        prediction: Whether those regions should hold a new sample, rather than the true curve.
        center: The latitude and longitude in the middle of the picture, in degrees. By default it is the middle of the
            first splines that were drawn on `ax`.
        ax: Two-dimensional axes to draw on. By default a new figure is made.
        style: Options of matplotlib's `LineCollection`, such as `color` or `linewidth`.

    Returns:
        The axes.

    Raises:
        ValueError: If the spline's points are not vectors in three dimensions, `ax` is three-dimensional, or a fit gets
            a `level` that is not between 0 and 1.
    """
    ax = checked_axes(ax, 2)
    spline, fit = _spline_and_fit(spline)
    _, middle = _centers[ax] = _center_of(spline, center or _centers.get(ax))

    def project(points: np.ndarray) -> np.ndarray:
        latitude, longitude = (to_numpy(each) for each in to_latlon(points))
        return np.stack([(longitude - middle + 180) % 360 + middle - 180, latitude], -1)

    fit_limits(ax, _draw_splines(ax, project, spline, data, polygon, style))
    if coastlines:
        _draw_coasts(ax, project)
    if fit is not None:
        fit_limits(ax, draw_region(ax, project, confidence_circles(fit, level, prediction), style))
    ax.xaxis.set_major_formatter(lambda degrees, _: _degree_label((degrees + 180) % 360 - 180, "EW"))
    ax.yaxis.set_major_formatter(lambda degrees, _: _degree_label(degrees, "NS"))
    ax.grid(True, color="0.9", zorder=0)
    return ax


def _degree_label(degrees: float, sides: str) -> str:
    """Formats an angle such as 30°W. Of the two letters in `sides`, the first is the positive one."""
    return f"{abs(degrees):g}°{sides[int(degrees < 0)] if degrees % 180 else ''}"
