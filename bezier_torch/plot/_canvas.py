"""Provides the axes, the sampling of splines and the conversions that all pictures need."""

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import Tensor

from .._support.arguments import ArrayLike, as_real
from ..splines.spline import BezierSpline

# A projection maps unit vectors (..., 3) to positions (..., 2) in the picture, and hidden ones to NaN.
Projection = Callable[[np.ndarray], np.ndarray]


def to_numpy(values: ArrayLike) -> np.ndarray:
    return as_real(values, "The data").detach().cpu().double().numpy()


def checked_axes(ax: Any, dimensions: int) -> Any:
    """Returns the given axes if they have that many dimensions, or new ones if none are given."""
    if ax is None:
        return plt.figure(layout="constrained").add_subplot(projection="3d" if dimensions == 3 else None)
    if (ax.name == "3d") != (dimensions == 3):
        raise ValueError(f"This picture needs axes {'with' if dimensions == 3 else 'without'} projection='3d'.")
    return ax


def _even_times(spline: BezierSpline, count: int) -> Tensor:
    knots = spline.knots
    fractions = torch.linspace(0, 1, count, dtype=knots.dtype, device=knots.device)
    return torch.lerp(knots[..., :1], knots[..., -1:], fractions)


def even_points(spline: BezierSpline, count: int) -> Tensor:
    """Returns `count` points of each spline, `(..., count, *P)`, evenly in time from the first knot to the last."""
    return spline.detach()(_even_times(spline, count))


def dense_times(spline: BezierSpline) -> Tensor:
    """Returns evenly spaced times that are close enough for a line through their points to look smooth."""
    return _even_times(spline, 40 * len(spline.degrees) + 1)


def dense_points(spline: BezierSpline) -> Tensor:
    return spline.detach()(dense_times(spline))


def check_single(spline: BezierSpline) -> None:
    if spline.batch_shape:
        raise ValueError(
            f"This picture shows one spline, but the batch shape is {tuple(spline.batch_shape)}. Index it."
        )


def fit_limits(ax: Any, points: np.ndarray) -> None:
    """Widens the limits to hold the points, with equal units on all axes."""
    columns = points.reshape(-1, points.shape[-1]).T
    if ax.name == "3d":
        ax.auto_scale_xyz(*columns, had_data=ax.has_data())
    else:
        ax.update_datalim(columns.T)
        ax.autoscale_view()
    ax.set_aspect("equal")
