"""Removes a trend from data."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.arguments import ArrayLike, as_real
from .._support.masks import patched, split_mask
from .._support.tensors import broadcast_batches, pad, split_shape
from ..manifolds.adapters.adapter import checks_of, geometry_of
from ..splines.along import transport
from ..splines.clock import read_times
from ..splines.spline import BezierSpline


def _patched(value: Any, is_hidden: np.ndarray, ndim: int) -> Any:
    """Replaces each masked sample with one that is present, so that none is read. Tensors keep their gradients."""
    value = value if isinstance(value, Tensor) else np.asarray(value)
    own = tuple(value.shape[: value.ndim - ndim])
    places = np.broadcast_to(np.arange(math.prod(own)).reshape(own), broadcast_batches("t and y", own, is_hidden.shape))
    return value.reshape(-1, *value.shape[len(own) :])[patched(places, np.broadcast_to(is_hidden, places.shape))]


@torch.compiler.disable
def normalize(spline: BezierSpline, t: Any, y: ArrayLike, t0: Any, *, index: ArrayLike | None = None) -> Tensor:
    """Moves samples to the time t0, each keeping its deviation from the trend.

    Each residual is carried in parallel along the spline itself, from t to t0. Masked samples give NaN.

    Args:
        spline: The trend, usually from `fit`.
        t: The samples' times `(..., N)`, or `(T,)` with an index.
        y: The samples `(..., N, *P)`, or `(T, *P)`.
        t0: One time, or times that broadcast with `t`.
        index: For ragged data, each sample's curve `(T,)`.

    Returns:
        The moved samples, shaped like the broadcast of `spline(t)` and `y`.

    Raises:
        ValueError: If a time is not finite, a sample is off the manifold, or shapes disagree.

    >>> line = bt.BezierSpline(bt.Euclidean(), torch.tensor([[0.0], [10.0]]), 1)
    >>> bt.normalize(line, [0.2, 0.9], torch.tensor([[3.0], [8.0]]), 0.5)
    tensor([[6.],
            [4.]])
    """
    space = geometry_of(spline.manifold)
    (t, time_mask), (y, point_mask) = split_mask(t), split_mask(y, space.ndim)
    masks = [each for each in (time_mask, point_mask) if each is not None]
    is_hidden = np.logical_or(masks[0], masks[-1]) if masks else None
    if is_hidden is not None:
        t, y = _patched(t, is_hidden, 0), _patched(y, is_hidden, space.ndim)
    y = as_real(y, "y")
    points, trend = checks_of(spline.manifold).accept(spline.parts.like_points(y, "y"), "y"), spline.to(torch.float64)
    for name, times in (("t", t), ("t0", t0)):
        if not read_times(times, name, spline.device)[0].isfinite().all():
            raise ValueError(f"{name} holds NaN or infinity.")
    x = trend(t, index=index)
    broadcast_batches("spline(t) and y", split_shape(x, space.ndim)[0], split_shape(points, space.ndim)[0])
    target, residuals = transport(trend.parts, space.log(x, points), t, t0, index)
    moved = space.exp(target, residuals).to(y.dtype)
    if is_hidden is None:
        return moved
    return moved.masked_fill(pad(torch.tensor(is_hidden, device=moved.device), space.ndim), torch.nan)
