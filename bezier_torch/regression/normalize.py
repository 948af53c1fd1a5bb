"""Removing a trend from data."""

from typing import Any

import torch
from torch import Tensor

from .._support.masks import patched, split_mask
from .._support.tensors import ArrayLike, as_real, broadcast_batches, pad, split_shape
from ..manifolds.foreign import as_space
from ..splines.clock import read_times
from ..splines.spline import BezierSpline


@torch.compiler.disable
def normalize(spline: BezierSpline, t: Any, y: ArrayLike, t0: Any, *, index: ArrayLike | None = None) -> Tensor:
    """Moves samples to the time t0, each keeping its deviation from the trend.

    Each residual is carried in parallel along the spline itself, from t to t0. Masked samples give NaN.

    Args:
        spline: The trend, usually from `fit`.
        t: The samples' times `(..., N)`, or `(T,)` with an index.
        y: The samples `(..., N, *P)`, or `(T, *P)`.
        t0: One time, or times that broadcast with `t`.
        index: For ragged data, each sample's curve.

    >>> line = bt.BezierSpline(bt.Euclidean(), torch.tensor([[0.0], [10.0]]), 1)
    >>> bt.normalize(line, [0.2, 0.9], torch.tensor([[3.0], [8.0]]), 0.5)
    tensor([[6.],
            [4.]])
    """
    space = as_space(spline.manifold)
    (t, time_mask), (y, point_mask) = split_mask(t), split_mask(y, space.ndim)
    t, y = patched(t, time_mask), as_real(patched(y, point_mask), "y")
    points, trend = space._accept(spline._checked(y, "y"), "y"), spline.to(torch.float64)
    for name, times in (("t", t), ("t0", t0)):
        if not read_times(times, name, spline.device)[0].isfinite().all():
            raise ValueError(f"{name} holds NaN or infinity.")
    x = trend(t, index=index)
    broadcast_batches("spline(t) and y", split_shape(x, space.ndim)[0], split_shape(points, space.ndim)[0])
    target, residuals = trend._transport(space._logmap(x, points), t, t0, index)
    moved = space._expmap(target, residuals).to(y.dtype)
    for mask in (time_mask, point_mask):
        if mask is not None:
            moved = moved.masked_fill(pad(torch.tensor(mask, device=moved.device), space.ndim), torch.nan)
    return moved
