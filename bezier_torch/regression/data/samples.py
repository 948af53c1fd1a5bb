"""Weighted times on a batch of splines, and sums over each curve's share of them."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from ..._support.ranks import Ranks
from ..._support.tensors import add_rows, pad
from .axes import PerCurve

_Cached = TypeVar("_Cached")


@dataclass(frozen=True)
class SampleSet:
    """The times at which a term has residuals: those of the data, or the nodes of a quadrature rule.

    The samples of all curves lie end to end, sorted by curve and then by time.

    Attributes:
        index: Each sample's curve, `(T,)`.
        times: Each sample's time, `(T,)`, on the scale on which segment i covers [i, i + 1].
        weights: Each sample's weight, `(T,)`.
        curves: The number of curves, some of which may have no samples on this rank.
        segments: The number of segments of each curve.
        ranks: The processes that hold the other samples of the same curves.
    """

    index: Tensor
    times: Tensor
    weights: Tensor
    curves: int
    segments: int
    ranks: Ranks

    def __len__(self) -> int:
        return self.index.shape[0]

    @functools.cached_property
    def segment_keys(self) -> Tensor:
        """Each sample's segment, counted through all curves."""
        return self.index * self.segments + self.times.clamp(0, self.segments - 1).long()

    @functools.cached_property
    def bounds(self) -> Tensor:
        """The first sample of each curve, followed by the number of samples."""
        return torch.searchsorted(self.index, torch.arange(self.curves + 1, device=self.index.device))

    @functools.cached_property
    def counts(self) -> PerCurve:
        """The number of each curve's samples on this rank."""
        return self.bounds.diff()

    @property
    def places(self) -> Tensor:
        """Each sample's place among those of its curve."""
        return torch.arange(len(self), device=self.index.device) - self.bounds[self.index]

    @functools.cached_property
    def total_weights(self) -> PerCurve:
        """The sum of each curve's weights on all ranks, without a gradient."""
        return self.sum(self.weights.detach())

    @functools.cached_property
    def padded_count(self) -> int | None:
        """The most samples of one curve, or None if other ranks hold some or if padding to that would be wasteful."""
        most = int(self.counts.max())
        return None if self.ranks.are_many or most * self.curves > 8 * len(self) else most

    def cached(self, key: Hashable, make: Callable[[], _Cached]) -> _Cached:
        """Keeps a table that follows from the times, and whose making would stall a GPU in each round."""
        tables = vars(self).setdefault("_tables", {})
        if key not in tables:
            tables[key] = make()
        return tables[key]

    def local_sum(self, values: Tensor) -> Tensor:
        """Sums values `(T, ...)` over each curve's samples on this rank."""
        return add_rows(values.new_zeros((self.curves, *values.shape[1:])), self.index, values)

    def sum(self, values: Tensor) -> Tensor:
        """Sums values `(T, ...)` over each curve's samples on all ranks."""
        return self.ranks.sum(self.local_sum(values))

    def largest(self, values: Tensor) -> Tensor:
        """Returns the largest of each curve's values on all ranks. They must not be negative."""
        index = pad(self.index, values.ndim - 1).expand_as(values)
        empty = values.new_zeros((self.curves, *values.shape[1:]))
        return self.ranks.max(empty.scatter_reduce(0, index, values, "amax"))

    def earliest(self, values: Tensor) -> Tensor:
        """Returns the value of each curve's earliest sample on any rank."""
        rows = self.bounds[:-1]
        if len(self) == 0:
            times, picked = self.times.new_zeros(self.curves), values.new_zeros((self.curves, *values.shape[1:]))
        elif not self.ranks.are_many:
            return values[rows]
        else:
            times, picked = (each[rows.clamp_max(len(self) - 1)] for each in (self.times, values))
        return self.ranks.at_least_score(times.masked_fill(self.counts == 0, torch.inf), picked)[1]

    def padded(self, values: Tensor, count: int) -> Tensor:
        """Rearranges values `(T, ...)` as `(curves, count, ...)`, with zeros where a curve has fewer samples."""
        if len(values) == self.curves * count:
            return values.unflatten(0, (self.curves, count))
        return values.new_zeros((self.curves, count, *values.shape[1:])).index_put_((self.index, self.places), values)

    def at_one_time(self) -> "SampleSet":
        """Returns the same samples at the time 0 on a single segment. What follows from their curves is kept."""
        other = SampleSet(self.index, torch.zeros_like(self.times), self.weights, self.curves, 1, self.ranks)
        vars(other).update(bounds=self.bounds, counts=self.counts, total_weights=self.total_weights)
        return other

    def with_weights(self, weights: Tensor) -> "SampleSet":
        return replace(self, weights=weights)

    def of_curves(self, curves: Tensor) -> tuple["SampleSet", Tensor]:
        """Returns the samples of the listed curves, which may repeat, and the row that each of them has here."""
        counts = self.counts[curves]
        index = torch.repeat_interleave(counts)
        shifts = self.bounds[curves] + counts - counts.cumsum(0)
        rows = torch.arange(len(index), device=index.device) + shifts[index]
        return SampleSet(index, self.times[rows], self.weights[rows], len(curves), self.segments, self.ranks), rows
