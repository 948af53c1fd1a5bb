"""Draws splines of landmarks and of meshes."""

from typing import Any

import matplotlib
import numpy as np
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from torch import Tensor

from .._support.arguments import ArrayLike, as_real
from ..manifolds.spaces.differential_coordinates import DifferentialCoordinates
from ..manifolds.spaces.kendall import Kendall
from ..splines.spline import BezierSpline
from ._canvas import check_single, checked_axes, dense_points, even_points, fit_limits, to_numpy


def draw_outlines(shapes: Tensor, colormap: str, outline: bool, ax: Any) -> Any:
    """Draws shapes `(count, landmarks, 2 or 3)` over one another, in the successive colours of a colormap."""
    ax, points = checked_axes(ax, shapes.shape[-1]), to_numpy(shapes)
    for shape, color in zip(points, matplotlib.colormaps[colormap](np.linspace(0, 1, len(points)))):
        ax.plot(*np.concatenate([shape, shape[:1]]).T, "o-" if outline else "o", color=color, markersize=3, linewidth=1)
    fit_limits(ax, points)
    return ax


def draw_meshes(space: DifferentialCoordinates, shapes: Tensor, colormap: str, ax: Any) -> Any:
    """Draws meshes side by side, from their differential coordinates `(count, faces, 2, 3, 3)`."""
    ax, vertices = checked_axes(ax, 3), to_numpy(space.decode(shapes))
    vertices[..., 0] += 1.1 * np.ptp(vertices[..., 0]) * np.arange(len(vertices))[:, None]
    for mesh, color in zip(vertices, matplotlib.colormaps[colormap](np.linspace(0.1, 0.9, len(vertices)))):
        triangles = mesh[space.faces.numpy()]
        ax.add_collection3d(Poly3DCollection(triangles, facecolors=color, linewidths=0, shade=True, clip_on=False))
    fit_limits(ax, vertices)
    ax.view_init(elev=15, azim=-90)
    ax.set_box_aspect(ax.get_box_aspect(), zoom=1.5)
    ax.set_proj_type("ortho")
    ax.set_axis_off()
    return ax


def landmarks(
    spline: BezierSpline, data: ArrayLike | None = None, *, count: int = 5, outline: bool = True, ax: Any = None
) -> Any:
    """Draws the path of each landmark, and the whole shape at a few times, from dark to light.

    Args:
        spline: One spline on `Kendall`.
        data: Landmarks `(N, k, 2 or 3)`, which are aligned with the spline and drawn as dots.
        count: How many shapes to draw, evenly in time.
        outline: Whether to join the landmarks in their order.
        ax: Axes with as many dimensions as the landmarks. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If the spline is a batch or lies on another manifold, or `data` or `ax` does not fit its landmarks.
    """
    check_single(spline)
    if not isinstance(space := spline.manifold, Kendall):
        raise ValueError(f"Landmarks need a spline on Kendall(), not on {space}.")
    ax = draw_outlines(even_points(spline, count), "viridis", outline, ax)
    for path in to_numpy(dense_points(spline)).transpose(1, 2, 0):
        ax.plot(*path, color="0.2", linewidth=1.2)
    if data is not None:
        shapes = as_real(data, "data").to(spline.device, spline.dtype)
        dots = to_numpy(space.geodesic(1.0, spline(spline.project(shapes)), shapes))
        ax.plot(*dots.reshape(-1, dots.shape[-1]).T, ".", color="0.6", markersize=2, zorder=1)
    return ax


def meshes(spline: BezierSpline, *, count: int = 5, ax: Any = None) -> Any:
    """Draws the meshes of a spline at a few times, side by side.

    Args:
        spline: One spline on `DifferentialCoordinates`.
        count: How many meshes to draw, evenly in time.
        ax: Axes with `projection="3d"` to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If the spline is a batch or lies on another manifold, or `ax` is two-dimensional.
    """
    check_single(spline)
    if not isinstance(spline.manifold, DifferentialCoordinates):
        raise ValueError(f"Meshes need a spline on DifferentialCoordinates, not on {spline.manifold}.")
    shapes = even_points(spline, count + spline.closed)[:count]  # A closed spline ends where it starts.
    return draw_meshes(spline.manifold, shapes, "viridis", ax)
