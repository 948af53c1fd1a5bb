"""Draws the principal modes of variation."""

from typing import Any

import matplotlib
import torch

from .._support.reporting import warn_of_no_effect
from ..bezierfolds.integral_bezierfold import IntegralBezierfold
from ..bezierfolds.sasaki_bezierfold import SasakiBezierfold
from ..manifolds.adapters.adapter import geometry_of
from ..manifolds.spaces.differential_coordinates import DifferentialCoordinates
from ..manifolds.spaces.kendall import Kendall
from ..manifolds.spaces.sphere import Sphere
from ..splines.spline import BezierSpline
from ..stats.pga import PGAResult
from . import directions
from ._canvas import to_numpy
from .shapes import draw_meshes, draw_outlines


def modes(
    result: PGAResult, mode: int = 0, *, spread: float = 2.0, count: int = 5, at: float = 1.0, ax: Any = None
) -> Any:
    """Draws the mean moved along one mode, from blue at `-spread` standard deviations to red at `spread`.

    Args:
        result: A PGA of directions, landmarks or meshes, or of splines of them.
        mode: The index of the mode, counting from 0.
        spread: How far to go to either side of the mean, in standard deviations.
        count: How many steps to draw.
        at: The fraction of their time at which splines of shapes are shown.
        ax: Axes of the kind that `map`, `landmarks` or `meshes` takes. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If the result is a batch, has no such mode or lies on another manifold, or `ax` has the wrong number
            of dimensions.
    """
    if result.variances.ndim != 1 or not 0 <= mode < len(result.variances):
        raise ValueError(
            f"There is no single mode {mode}: the variances have the shape {tuple(result.variances.shape)}."
        )
    scores = result.variances.new_zeros(count, mode + 1)
    scores[:, mode] = torch.linspace(-spread, spread, count).to(scores) * result.variances[mode].sqrt()
    space, points, splines = result.manifold, result.inverse_transform(scores), None
    if isinstance(space, SasakiBezierfold | IntegralBezierfold):
        splines = space.decode(points)
        space, points = splines.manifold, splines(at * len(splines.degrees))
    if at != 1 and (splines is None or not isinstance(space, Kendall | DifferentialCoordinates)):
        warn_of_no_effect("at", "the modes are not of splines of shapes")
    if isinstance(space, Kendall):
        return draw_outlines(space.geodesic(1.0, points[count // 2], points), "coolwarm", True, ax)
    if isinstance(space, DifferentialCoordinates):
        return draw_meshes(space, points, "coolwarm", ax)
    if geometry_of(space) is not Sphere.geometry:
        raise ValueError(f"Modes can be drawn for directions, landmarks and meshes, but not on {space}.")
    if splines is None:
        splines = BezierSpline(space, torch.stack([points[:-1], points[1:]], 1), 1)
    colors = matplotlib.colormaps["coolwarm"](to_numpy(torch.linspace(0, 1, len(splines))))
    return directions.map(splines, ax=ax, color=colors, linewidth=2.5)
