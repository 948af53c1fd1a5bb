"""The Jacobian of a batch of splines in their control points, and the sums of its products that Gauss-Newton needs.

The matrix only steers the iteration, so finite differences serve. The gradient, which decides the answer, is exact.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...._support.tensors import flatten_last, scaled
from ....manifolds.kernels import maps
from ....manifolds.products.perturbation import perturbation_of
from ...data.axes import Polygons
from ...data.samples import SampleSet
from ...terms.spline_space import SplineSpace

_BUDGET = 1 << 22  # numbers in one slab of the Jacobian


class Jacobian:
    """Says how splines change when their control points move along given directions."""

    def __init__(self, splines: SplineSpace, points: Polygons, moves: Tensor, spacing: float) -> None:
        """Each column of `moves` `(curves, copies, K + 1, columns, *P)` moves all control points at once."""
        self._perturbation, self._spacing = perturbation_of(splines.geometry), spacing
        self._splines = replace(splines, geometry=self._perturbation.geometry)
        self._stacks = self._perturbation.stack(points, moves, spacing)

    def at(self, times: Tensor, index: Tensor, order: int) -> tuple[Tensor, Tensor]:
        """Returns the splines' points `(T, copies, 1, *P)`, and the changes `(T, copies, columns, *P)` of their
        derivative of this order.
        """
        if order == 0:
            x = values = self._splines.at(self._stacks, times, index)
        else:
            x, values = self._splines.derivative_at(self._stacks, times, index, order)
        return x[:, :, :1], self._perturbation.changes(values, self._spacing)


class _Tiles:
    """Pads runs of rows with equal keys to tiles of one height, so that one batched product sums each run."""

    def __init__(self, keys: Tensor) -> None:
        distinct, run, counts = keys.unique_consecutive(return_inverse=True, return_counts=True)
        self._height = max(min(len(keys) // len(distinct), 128), 1)
        tiles = (counts + self._height - 1) // self._height
        shifts = (tiles.cumsum(0) - tiles) * self._height - counts.cumsum(0) + counts
        self._places = torch.arange(len(keys), device=keys.device) + shifts[run]
        self._keys = distinct.repeat_interleave(tiles)

    def _tiled(self, rows: Tensor) -> Tensor:
        padded = rows.new_zeros((len(self._keys) * self._height, *rows.shape[1:])).index_copy_(0, self._places, rows)
        return padded.unflatten(0, (-1, self._height)).movedim(1, 3).flatten(3)

    def add_products(self, totals: Tensor, left: Tensor, right: Tensor) -> None:
        """Adds each row's left @ rightᵀ to `totals[key]`. Both are `(rows, copies, columns, coordinates)`."""
        totals.index_add_(0, self._keys, self._tiled(left) @ self._tiled(right).mT)


class SegmentEquations:
    """The `NormalEquations` to which the terms add, with one matrix for each segment or for each whole curve."""

    def __init__(self, splines: SplineSpace, points: Polygons, moves: Tensor, spacing: float, is_dense: bool) -> None:
        self._space, self._jacobian = splines.geometry, Jacobian(splines, points, moves, spacing)
        curves, copies, _, columns = moves.shape[:4]
        self._groups = 1 if is_dense else splines.layout.segments
        self._totals = points.new_zeros((curves * self._groups, copies, columns, columns))
        self._slab = max(_BUDGET // (copies * columns * math.prod(points.shape[3:])), 1)

    @property
    def matrices(self) -> Tensor:
        """The sums so far, `(curves, copies, segments or 1, columns, columns)`."""
        return self._totals.unflatten(0, (-1, self._groups)).transpose(1, 2)

    def _tiles(self, samples: SampleSet, rows: slice) -> _Tiles:
        keys = samples.index if self._groups == 1 else samples.segment_keys
        return samples.cached(("tiles", self._groups, rows.start, rows.stop), lambda: _Tiles(keys[rows]))

    def add(self, samples: SampleSet, weights: Tensor, order: int) -> None:
        space = self._space
        totals = torch.zeros_like(self._totals) if samples.ranks.are_many else self._totals
        for start in range(0, len(samples), self._slab):
            rows = slice(start, start + self._slab)
            x, changes = self._jacobian.at(samples.times[rows], samples.index[rows], order)
            changes = maps.tangent(space, x, changes)
            left = flatten_last(scaled(weights[rows], changes), space.ndim)
            right = flatten_last(space.lower(x, changes), space.ndim)
            self._tiles(samples, rows).add_products(totals, left, right)
        if samples.ranks.are_many:
            self._totals += samples.ranks.sum(totals)
