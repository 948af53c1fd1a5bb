"""Single Bézier curves, and the broadcasting of curves against times."""

import math
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor

from .._ops.curve import Samples
from .._ops.geometry import MAX_DEGREE
from .._support.tensors import ArrayLike, as_real, as_tensor, broadcast_batches, in_full_precision, merge_batch
from ..manifolds.foreign import as_space
from .clock import read_times


class Query(NamedTuple):
    """Times arranged for a flat batch of curves."""

    batch: tuple[int, ...]  # to which the curves broadcast before they are flattened
    times: Tensor  # (curves, N), or (T,) with an index
    index: Tensor | None  # type: ignore[assignment]
    shape: tuple[int, ...]  # of the result, before the point's own dimensions

    @staticmethod
    def of(curves: tuple[int, ...], times: Tensor, index: ArrayLike | None) -> "Query":
        shape = tuple(times.shape)
        if index is not None:
            rows = as_tensor(index, "index")
            if rows.is_floating_point() or rows.dtype == torch.bool:
                raise TypeError(f"index must hold integers, not {rows.dtype}.")
            if len(shape) != 1 or tuple(rows.shape) != shape:
                raise ValueError(f"t and index must both have a shape (T,), not {shape} and {tuple(rows.shape)}.")
            return Query(curves, times, rows.to(times.device, torch.int64), shape)
        if not curves:  # One curve takes all times as one run.
            return Query(curves, times.reshape(1, times.numel()), None, shape)
        batch = broadcast_batches("the curves and t", curves, shape[:-1])
        return Query(batch, merge_batch(times if shape else times.unsqueeze(0), batch, 1), None, batch + shape[-1:])

    def shaped(self, values: Tensor) -> Tensor:
        if self.index is not None or (len(self.shape) == 2 and len(self.batch) == 1):
            return values
        return values.reshape(self.shape + tuple(values.shape[2:]))

    def flattened(self, values: Tensor, trailing: int) -> Tensor:
        """Undoes `shaped`, broadcasting first."""
        rest = tuple(values.shape[values.ndim - trailing :])
        return values.expand(self.shape + rest).reshape(tuple(self.times.shape) + rest)

    def curves(self) -> int:
        return math.prod(self.batch)


def de_casteljau(manifold: geoopt.Manifold, points: ArrayLike, t: Any, *, index: ArrayLike | None = None) -> Tensor:
    """Evaluates Bézier curves, which run from their first control point at t = 0 to their last at t = 1.

    Args:
        manifold: One of ours, or any geoopt manifold with `expmap` and `logmap`.
        points: Control points `(..., k + 1, *P)`, for a degree k up to 64. They are projected onto the manifold.
        t: Times `(..., N)` in any order. A single number drops the axis N from the result.
        index: For ragged batches: `t` is then `(T,)`, and `index` `(T,)` gives each time's curve.

    Returns:
        `(..., N, *P)`, or `(T, *P)` with an index.

    >>> bt.de_casteljau(bt.Sphere(), torch.eye(3), 0.5)
    tensor([0.4082, 0.8165, 0.4082])
    """
    space, controls = as_space(manifold), as_real(points, "points")
    space._check(controls, "points", "k + 1")
    axis = controls.ndim - space.ndim - 1
    degree = int(controls.shape[axis]) - 1
    if not 0 <= degree <= MAX_DEGREE:
        raise ValueError(f"A curve needs 1 to {MAX_DEGREE + 1} control points (degree {MAX_DEGREE}), not {degree + 1}.")
    times, is_dated = read_times(t, "t", controls.device)
    if is_dated:
        raise TypeError("de_casteljau takes times from 0 to 1. For datetime64, give a BezierSpline such knots.")
    query = Query.of(tuple(controls.shape[:axis]), times if times.is_floating_point() else times.double(), index)
    at = Samples(query.times, query.index, None, degree)
    controls = merge_batch(controls, query.batch, space.ndim + 1)
    return query.shaped(in_full_precision(lambda flat: space._curve(flat, at), controls))
