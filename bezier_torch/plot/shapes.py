"""Splines of landmarks and of meshes."""

from typing import Any

import matplotlib
import numpy as np
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from torch import Tensor

from .._support.arguments import ArrayLike, as_real
from ..manifolds.spaces.differential_coordinates import DifferentialCoordinates
from ..manifolds.spaces.kendall import Kendall
from ..splines.spline import BezierSpline
from ._canvas import array, axes, check_single, fit_limits, sampled, traced


def draw_outlines(shapes: Tensor, colormap: str, outline: bool, ax: Any) -> Any:
    """(count, landmarks, 2 or 3), coloured in order."""
    ax, points = axes(ax, shapes.shape[-1]), array(shapes)
    for shape, color in zip(points, matplotlib.colormaps[colormap](np.linspace(0, 1, len(points)))):
        ax.plot(*np.concatenate([shape, shape[:1]]).T, "o-" if outline else "o", color=color, markersize=3, linewidth=1)
    fit_limits(ax, points)
    return ax


def draw_meshes(space: DifferentialCoordinates, shapes: Tensor, colormap: str, ax: Any) -> Any:
    """(count, faces, 2, 3, 3), side by side."""
    ax, vertices = axes(ax, 3), array(space.decode(shapes))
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
    """Draws the path of each landmark, and the shape at a few times, from dark to light.

    Args:
        spline: One spline on `Kendall`.
        data: Landmarks `(N, k, 2 or 3)`, drawn as dots once they are aligned with the spline.
        count: How many shapes to draw, evenly in time.
        outline: Whether to join the landmarks in their order.
        ax: Axes with as many dimensions as the landmarks.
    """
    check_single(spline)
    if not isinstance(space := spline.manifold, Kendall):
        raise ValueError(f"Landmarks need a spline on Kendall(), not on {space}.")
    ax = draw_outlines(sampled(spline, count), "viridis", outline, ax)
    for path in array(traced(spline)).transpose(1, 2, 0):
        ax.plot(*path, color="0.2", linewidth=1.2)
    if data is not None:
        shapes = as_real(data, "data").to(spline.device, spline.dtype)
        dots = array(space.geodesic(1.0, spline(spline.project(shapes)), shapes))
        ax.plot(*dots.reshape(-1, dots.shape[-1]).T, ".", color="0.6", markersize=2, zorder=1)
    return ax


def meshes(spline: BezierSpline, *, count: int = 5, ax: Any = None) -> Any:
    """Draws `count` meshes of one spline on `DifferentialCoordinates` side by side, on axes with `projection="3d"`."""
    check_single(spline)
    if not isinstance(spline.manifold, DifferentialCoordinates):
        raise ValueError(f"Meshes need a spline on DifferentialCoordinates, not on {spline.manifold}.")
    return draw_meshes(spline.manifold, sampled(spline, count + spline.closed)[:count], "viridis", ax)
