"""Checks the user's samples, dense or ragged, and hands them out in chunks of whole curves."""

import functools
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import geoopt
import numpy as np
import torch
from torch import Tensor

from ..._support.arguments import ArrayLike, as_real, as_tensor, first_true, name_entry
from ..._support.gradients import needs_gradient
from ..._support.masks import patched, split_mask
from ..._support.pickling import State
from ..._support.ranks import Ranks
from ..._support.reporting import some_of
from ..._support.tensors import broadcast_batches, split_shape
from ...manifolds.adapters.adapter import checks_of
from ...manifolds.spaces.euclidean import Euclidean
from ...splines.clock import NOT_A_TIME, NOT_A_TIME_ADVICE, read_times

_PROBES = 256


class Chunk(NamedTuple):
    """The samples of some consecutive curves, end to end. Those with the weight 0 are left out."""

    curves: slice
    index: Tensor  # type: ignore[assignment]  # each sample's curve, from 0 within the chunk
    t: Tensor
    y: Tensor  # near the manifold, in float64
    weights: Tensor
    name_of_time: Callable[[int], str]  # how the user would index a sample's time, for messages
    kept: Tensor | None  # the samples' places among all of these curves, or None if none is left out
    weight_unit: Tensor | float = 1.0  # what each curve's weights have been divided by

    @property
    def size(self) -> int:
        return self.curves.stop - self.curves.start


def _label(groups: Any, device: torch.device) -> tuple[Any, Tensor]:
    """Returns the sorted distinct labels, and each sample's place among them."""
    if not isinstance(groups, Tensor) and (array := np.asarray(groups)).dtype.kind not in "fiub":
        try:
            names, places = np.unique(array, return_inverse=True)
        except TypeError:
            raise TypeError("groups mixes labels that cannot be sorted. Is one of them missing?") from None
        return names, torch.from_numpy(places).to(device)
    labels = as_tensor(groups, "groups").to(device)
    if labels.is_floating_point() and (bad := first_true(labels.isnan())) is not None:
        raise ValueError(f"groups[{bad}] is NaN.")
    is_sorted = bool((labels[1:] >= labels[:-1]).all())
    return labels.unique_consecutive(return_inverse=True) if is_sorted else labels.unique(return_inverse=True)


def _is_unlabelled(groups: Any, weights: Tensor) -> np.ndarray | None:
    """Marks the samples that have the weight 0, and NaN or None for a label. Returns None if there are none."""
    labels = np.asarray(groups.detach().cpu() if isinstance(groups, Tensor) else groups)
    if labels.dtype.kind not in "fO":
        return None
    is_missing = (labels != labels) | np.equal(labels, np.array(None))
    return is_missing & (weights == 0).cpu().numpy() if is_missing.any() else None


def _evenly_picked(array: Tensor) -> Tensor:
    """Returns about `_PROBES` entries of an array, at even steps through all of it."""
    step = array.numel() // _PROBES | 1
    if array.is_contiguous():
        return array.view(-1)[::step]
    return array.take(torch.arange(0, array.numel(), step, device=array.device))


class Observations:
    """The user's samples, with their shapes checked. Their values are checked chunk by chunk, as they are read.

    Attributes:
        space: The manifold's geometry.
        t: The times, as `read_times` returns them.
        y: The points, as they were given.
        weights: The weights, or None.
        labels: For ragged data, the sorted distinct groups. Otherwise None.
        index: For ragged data, each sample's curve. Otherwise None.
        shape: The shape to which the samples broadcast, without that of a point.
        batch: The shape of the batch of curves.
        curves: The number of curves.
    """

    def __init__(
        self,
        manifold: geoopt.Manifold,
        t: Any,
        y: ArrayLike,
        weights: ArrayLike | None,
        groups: Any = None,
        name: str = "y",
    ) -> None:
        """Samples without times have `t=None`. `name` is what messages call the points."""
        self._checks = checks_of(manifold)
        space = self._checks.geometry
        y, y_mask = split_mask(y, space.ndim)
        (t, t_mask), (weights, weight_mask), (groups, group_mask) = map(split_mask, (t, weights, groups))
        self.space, self.name, self.y = space, name, as_real(y, name)
        self._checks.shape(self.y, name, "N")
        self.device = self.y.device
        self.t, self.is_dated = read_times(0.0 if t is None else patched(t, t_mask), "t", self.device, has_holes=True)
        self.weights = None if weights is None else as_real(weights, "weights").to(self.device)
        masks = (y_mask, t_mask, weight_mask, group_mask)
        self._masks = [as_tensor(mask, "A mask").to(self.device) for mask in masks if mask is not None]
        self.labels: Any = None
        self.index: Tensor | None = None
        if groups is not None:
            if len(shape := tuple(np.shape(groups))) != 1:
                raise ValueError(f"groups must have a shape (T,), not {shape}.")
            if group_mask is None and self.weights is not None and self.weights.shape == shape:
                group_mask = _is_unlabelled(groups, self.weights)
            self.labels, self.index = _label(patched(groups, group_mask), self.device)

        self.arrange(has_times=t is not None)

    def arrange(self, *, has_times: bool) -> None:
        """Checks that the arrays' shapes agree, and finds the batch of curves and where each one's samples are."""
        name, (leading, self.point_shape) = self.name, split_shape(self.y, self.space.ndim)
        others = {"t": self.t if has_times else None, "weights": self.weights, "groups": self.index}
        for other, tensor in others.items():
            if tensor is not None and tensor.shape[-1:] != leading[-1:]:
                raise ValueError(
                    f"{other} has the shape {tuple(tensor.shape)}, but {name}, of shape {tuple(self.y.shape)}, has "
                    f"{leading[-1]} samples."
                )
        shapes = [leading, *(tensor.shape for tensor in others.values() if tensor is not None)]
        self.shape = broadcast_batches(f"{name}, t and weights", *shapes)
        self.batch = self.shape[:-1]
        self._order = None
        if self.index is not None:
            if self.batch:
                raise ValueError(f"With groups, t and weights must be (T,) and y (T, *point), not {self.shape}.")
            self.batch = (len(self.labels),)
            self._ends = self.index.bincount(minlength=len(self.labels)).cumsum(0).cpu()
            if (self.index[1:] < self.index[:-1]).any():
                self._order = self.index.argsort(stable=True)
        self.curves = math.prod(self.batch)

    def to_state(self) -> State:
        """Returns the checked arrays, for a pickle. Views are copied, since they would take their whole base along."""
        state: State = {"manifold": self._checks.manifold, "is_dated": self.is_dated, "masks": self._masks}
        for name in ("t", "y", "weights", "labels", "index"):
            value = getattr(self, name)
            is_view = isinstance(value, Tensor) and value.untyped_storage().nbytes() > value.nbytes
            state[name] = value.clone() if is_view else value
        return state

    @staticmethod
    def from_state(state: State) -> "Observations":
        """Undoes `to_state`."""
        data, checks = object.__new__(Observations), checks_of(state["manifold"])
        vars(data).update({name: state[name] for name in ("t", "is_dated", "y", "weights", "labels", "index")})
        vars(data).update(_checks=checks, _masks=state["masks"], space=checks.geometry, name="y", device=data.y.device)
        data.arrange(has_times=True)
        return data

    def _with(self, **changes: Any) -> "Observations":
        other = object.__new__(Observations)
        vars(other).update(vars(self), **changes)
        return other

    def detached(self) -> "Observations":
        weights = None if self.weights is None else self.weights.detach()
        return self._with(t=self.t.detach(), y=self.y.detach(), weights=weights)

    def without_points(self) -> "Observations":
        """Returns the same times and weights with zeros on a line as their points, which cost nothing to read."""
        zeros = torch.zeros((), dtype=torch.float64, device=self.device).expand(*self.shape, 1)
        return self._with(_checks=checks_of(Euclidean()), space=Euclidean.geometry, y=zeros, point_shape=(1,))

    def probes(self) -> Tensor:
        """Returns some of the numbers, which later show whether the caller has changed the arrays in place."""
        arrays = [each.detach() for each in (self.t, *self.differentiable)]
        return torch.cat([_evenly_picked(each).double() for each in arrays]).nan_to_num(0)

    @property
    def is_weighted(self) -> bool:
        return self.weights is not None or bool(self._masks)

    @property
    def differentiable(self) -> list[Tensor]:
        return [self.y] if self.weights is None else [self.y, self.weights]

    def most_samples(self) -> Tensor:
        """Returns the number of samples in the longest curve, masked ones included."""
        if self.index is None:
            return torch.tensor(self.shape[-1], device=self.device)
        return self.index.bincount().max()

    def curve_name(self, curve: int) -> str:
        if self.labels is not None:
            return f"group {self.labels[curve : curve + 1].tolist()[0]!r}"
        return name_entry("curve", curve, self.batch) if self.batch else "the curve"

    def listed(self, flags: Tensor) -> str:
        """Names the curves of a mask, for a message."""
        curves = flags.nonzero().squeeze(1)
        names = some_of([self.curve_name(curve) for curve in curves[:5].tolist()], len(curves))
        return f"{len(curves)} of {len(flags)} curves ({names})" if self.batch else names

    def _spans(self, numbers: int, most_curves: int) -> Iterator[slice]:
        """Cuts the batch into runs of curves that have about so many coordinates each."""
        samples, first = max(numbers // math.prod(self.point_shape), 1), 0
        while first < self.curves:
            if self.index is None:
                last = first + samples // max(self.shape[-1], 1)
            else:
                last = int(torch.searchsorted(self._ends, self._start(first) + samples, right=True))
            last = min(max(min(last, first + most_curves), first + 1), self.curves)
            yield slice(first, last)
            first = last

    def _start(self, curve: int) -> int:
        if self.index is None:
            return curve * self.shape[-1]
        return int(self._ends[curve - 1]) if curve else 0

    def chunk(self, curves: slice) -> Chunk:
        """Reads and checks the samples of some curves."""
        span, count = slice(self._start(curves.start), self._start(curves.stop)), curves.stop - curves.start
        rows = span if self._order is None else self._order[span]

        def take(tensor: Tensor, trailing: int = 0) -> Tensor:
            if self.index is not None:
                return tensor.expand(self.shape + split_shape(tensor, trailing)[1])[rows]
            whole = tensor.expand(self.shape + split_shape(tensor, trailing)[1])
            if len(self.batch) <= 1:
                return (whole[curves] if self.batch else whole.unsqueeze(0)).flatten(0, 1)
            places = np.unravel_index(np.arange(curves.start, curves.stop), self.batch)
            return whole[tuple(torch.from_numpy(np.ascontiguousarray(each)) for each in places)].flatten(0, 1)

        t, y, kept = take(self.t), take(self.y, self.space.ndim), None
        if self.index is None:
            index = torch.arange(count, device=self.device).unsqueeze(1).repeat(1, self.shape[-1]).flatten()
        else:
            index = self.index[rows] - curves.start

        def sample_name(name: str, tensor: Tensor, trailing: int, place: int) -> str:
            place = span.start + (place if kept is None else int(kept[place]))
            position = np.unravel_index(place if self._order is None else int(self._order[place]), self.shape)
            own = split_shape(tensor, trailing)[0]
            return f"{name}[{', '.join(str(min(i, size - 1)) for i, size in zip(position[-len(own) :], own))}]"

        weights = torch.ones_like(index, dtype=torch.float64) if self.weights is None else take(self.weights).double()
        for mask in self._masks:
            weights = weights.masked_fill(take(mask), 0)
        if self.weights is not None and (bad := first_true(~((weights >= 0) & weights.isfinite()))) is not None:
            culprit = sample_name("weights", self.weights, 0, bad)
            raise ValueError(f"{culprit} is {weights[bad].item()}, but weights must be finite and not negative.")
        if self.is_weighted and not (weights > 0).all():
            kept = weights.nonzero().squeeze(1)
            index, t, y, weights = index[kept], t[kept], y[kept], weights[kept]
        if self.is_dated and (bad := first_true(t == NOT_A_TIME)) is not None:
            raise ValueError(f"{sample_name('t', self.t, 0, bad)} {NOT_A_TIME_ADVICE}. Give it the weight 0.")
        if t.is_floating_point() and not t.sum().isfinite() and (bad := first_true(~t.isfinite())) is not None:
            raise ValueError(
                f"{sample_name('t', self.t, 0, bad)} is {t[bad].item()}. Remove it or give it the weight 0."
            )
        # A backward pass needs copies: the caller may reuse its tensors, and those of inference mode cannot be saved.
        is_tracked = needs_gradient(self.t, *self.differentiable)
        y = y.to(torch.float64, copy=y.is_inference() or is_tracked)
        if is_tracked:
            t, weights = t.clone(), weights.clone()
        self._checks.values(y, lambda place: sample_name(self.name, self.y, self.space.ndim, place))
        return Chunk(curves, index, t, y, weights, functools.partial(sample_name, "t", self.t, 0), kept)

    def chunks(self, numbers: int, ranks: Ranks, most_curves: int = sys.maxsize) -> Iterator[Chunk]:
        """Yields chunks of about so many coordinates. Each curve's largest weight is made 1, so no sum overflows."""
        for curves in [slice(0, self.curves)] if ranks.are_many else self._spans(numbers, most_curves):
            with ranks.failing_together():
                chunk = self.chunk(curves)
            self._check_not_empty(chunk, ranks.sum(chunk.index.bincount(minlength=chunk.size)))
            if self.weights is not None or ranks.are_many:
                empty = chunk.weights.new_zeros(chunk.size)
                units = ranks.max(empty.scatter_reduce(0, chunk.index, chunk.weights.detach(), "amax"))
                chunk = chunk._replace(weights=chunk.weights / units[chunk.index], weight_unit=units)
            yield chunk

    def _check_not_empty(self, chunk: Chunk, counts: Tensor) -> None:
        if (bad := first_true(counts == 0)) is not None:
            where = f" for {self.curve_name(chunk.curves.start + bad)}" if self.batch else ""
            raise ValueError(f"{self.name} has no samples with a positive weight{where}, so there is nothing to fit.")
