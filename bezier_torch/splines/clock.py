"""Converts the user's times to a spline's own times, in which segment i covers [i, i + 1]."""

import datetime
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.arguments import WORKING_DTYPES, as_tensor, first_true, holds_gradient, name_entry
from .._support.masks import split_mask
from .._support.tensors import broadcast_batches, merge_batch, scaled
from .._support.tracing import is_capturing, is_traced

_SECOND = 1e9
NOT_A_TIME = torch.iinfo(torch.int64).min
NOT_A_TIME_ADVICE = "is NaT, or outside the years 1678 to 2261 that nanoseconds can count"


def read_times(value: Any, name: str, device: torch.device, *, has_holes: bool = False) -> tuple[Tensor, bool]:
    """Returns times as a tensor of float32, float64 or int64, and whether they were dates, which become nanoseconds.

    Masked numbers become NaN. A date that is missing raises or, with `has_holes`, becomes `NOT_A_TIME`.
    """
    if type(value) is Tensor and value.dtype in WORKING_DTYPES and value.device == device:
        return value, False
    is_dated = False
    if isinstance(value, float | int):
        times = torch.full((), value, dtype=torch.float64 if isinstance(value, float) else torch.int64, device=device)
    elif isinstance(value, Tensor) or holds_gradient(value):
        times = as_tensor(value, name)
        if times.device != device and times.ndim > 0 and not times.is_cpu:
            raise ValueError(f"{name} is on {times.device}, but the points are on {device}.")
    elif (array := _as_array(value)).dtype.kind in "Mm":
        times, is_dated = as_tensor(_nanoseconds(array), name), True
        if not has_holes and (bad := first_true(times == NOT_A_TIME)) is not None:
            raise ValueError(f"{name_entry(name, bad, times.shape)} {NOT_A_TIME_ADVICE}.")
    else:
        times = as_tensor(array, name)
    if times.dtype not in WORKING_DTYPES:
        times = times.float() if times.is_floating_point() else times.long()
    return (times if times.device == device else times.to(device)), is_dated


def as_date(moment: Any) -> np.datetime64:
    """Converts a date of Python's or pandas' to `datetime64`, in UTC if it has a time zone."""
    if hasattr(moment, "to_datetime64"):
        return moment.to_datetime64()
    is_aware = getattr(moment, "tzinfo", None) is not None
    return np.datetime64(moment.astimezone(datetime.timezone.utc).replace(tzinfo=None) if is_aware else moment)


def _as_array(value: Any) -> np.ndarray:
    """Converts times to an array, in which dates of any kind are `datetime64` in UTC, and None is a missing time."""
    plain, mask = split_mask(value)
    array = np.asarray(plain)
    if array.dtype == object:
        entries = np.ma.array(array, mask=False if mask is None else mask).flatten().tolist()  # None where masked
        if all(each is None or isinstance(each, datetime.date) for each in entries):
            return np.array([as_date(each) for each in entries]).reshape(array.shape)
        return np.array([np.nan if each is None else each for each in entries]).reshape(array.shape)
    if mask is not None and array.dtype.kind in "Mm":
        return np.where(mask, np.array("NaT", array.dtype), array)
    return array if mask is None else np.ma.array(array, mask=mask)


def _nanoseconds(array: np.ndarray) -> np.ndarray:
    """Converts dates or durations to int64 nanoseconds. Those that would overflow become `NOT_A_TIME`."""
    seconds = array.astype(f"{array.dtype.kind}8[s]").view(np.int64)
    countable = np.where((seconds > -9.2e9) & (seconds < 9.2e9), array, np.array("NaT", array.dtype))
    return countable.astype(f"{array.dtype.kind}8[ns]").view(np.int64)


class Clock(NamedTuple):
    """A spline's *clock*, which holds its knots and maps the user's times to the spline's own.

    The fields' names are part of the formats of pickles and spline files.
    """

    knots: Tensor | None = None  # (..., L + 1) in float64, counted from the origin; None stands for 0..L
    origin: Tensor | None = None  # (...) in int64, where the knots came as integers too long for a float
    is_even: bool = True  # whether all segments last equally long
    is_dated: bool = False  # whether the origin is in nanoseconds, and knots and plain numbers are in seconds

    @staticmethod
    def of_knots(given: Any, segments: int, device: torch.device) -> "Clock":
        """Returns the clock for the user's knots, and raises unless they are finite and increase strictly."""
        knots, is_dated = read_times(given, "knots", device)
        if knots.ndim == 0 or knots.shape[-1] != segments + 1:
            raise ValueError(f"knots has the shape {tuple(knots.shape)}, but {segments} segments need {segments + 1}.")
        is_bad = ~((knots[..., 1:] > knots[..., :-1]) & knots[..., 1:].isfinite() & knots[..., :-1].isfinite())
        if knots.is_floating_point():
            elapsed, origin = knots.double(), None
        else:
            elapsed, origin = (knots - knots[..., :1]).double(), knots[..., 0]
        if is_traced() or knots.is_meta or is_capturing():  # Values cannot be looked at, so NaN shows the fault.
            elapsed = elapsed.masked_fill(is_bad.any(-1, keepdim=True), torch.nan)
        elif (bad := first_true(is_bad)) is not None:
            raise ValueError(
                f"knots must be finite and increase strictly, but {name_entry('knots', bad, is_bad.shape)} is "
                f"{knots[..., :-1].flatten()[bad].item()} and the next is {knots[..., 1:].flatten()[bad].item()}."
            )
        return Clock(elapsed / _SECOND if is_dated else elapsed, origin, segments == 1, is_dated)

    @staticmethod
    def spanning(start: Tensor, end: Tensor, segments: int, is_dated: bool) -> "Clock":
        """Returns a clock with even knots from start to end or, where those coincide, with knots one unit apart."""
        origin = None if start.is_floating_point() else start
        first = start.double() if origin is None else torch.zeros_like(start, dtype=torch.float64)
        last = end.double() if origin is None else (end - start).double() / (_SECOND if is_dated else 1)
        last = torch.where(start == end, first + segments, last)
        fractions = torch.arange(segments + 1, dtype=torch.float64, device=start.device) / segments
        return Clock(torch.lerp(first.unsqueeze(-1), last.unsqueeze(-1), fractions), origin, True, is_dated)

    @staticmethod
    def of_domain(domain: Any, segments: int, device: torch.device) -> "Clock":
        """Returns a clock with even knots over the user's pair (start, end), and raises unless that is an interval."""
        if isinstance(domain, str) or not hasattr(domain, "__len__") or len(domain) != 2:
            raise ValueError(f"domain must be a pair (start, end), not {domain!r}.")
        (start, is_dated), (end, _) = (read_times(bound, "domain", device) for bound in domain)
        if start.is_floating_point() or end.is_floating_point():
            start, end = start.double(), end.double()
        start, end = torch.broadcast_tensors(start, end)
        if not ((start < end) & start.isfinite() & end.isfinite()).all():
            raise ValueError(f"domain must be finite and start before it ends, but is {domain!r}.")
        return Clock.spanning(start, end, segments, is_dated)

    def batch(self) -> tuple[int, ...]:  # Torch 2.10 cannot trace a property of a NamedTuple.
        return () if self.knots is None else tuple(self.knots.shape[:-1])

    def map(self, function: Any) -> "Clock":
        """Returns the clock with `function(tensor, trailing dimensions)` applied to its knots and its origin."""
        knots = None if self.knots is None else function(self.knots, 1)
        return Clock(knots, None if self.origin is None else function(self.origin, 0), self.is_even, self.is_dated)

    def merged(self, batch: tuple[int, ...]) -> "Clock":
        """Returns the clock broadcast to a batch and then flattened, as `locate` and `user_times` need."""
        broadcast_batches("knots and curves", self.batch(), batch)
        return self.map(lambda tensor, trailing: merge_batch(tensor, batch, trailing))

    def of(self, batch: tuple[int, ...], curves: slice | Tensor) -> "Clock":
        """Returns the clock of some curves, which are counted in the flattened batch."""
        return self.merged(batch).map(lambda tensor, _: tensor[curves])

    def absolute(self, elapsed: Tensor) -> Tensor:
        """Converts times `(..., N)` that are counted from the origin to the user's times."""
        if self.origin is None:
            return elapsed
        return elapsed + self.origin.unsqueeze(-1).double() / (_SECOND if self.is_dated else 1)

    def lengths(self) -> Tensor | None:
        """Returns the segments' durations `(..., L)`, or None if they are all equal."""
        return None if self.is_even or self.knots is None else self.knots.diff(dim=-1)

    def check_kind(self, is_dated: bool) -> None:
        """Raises a TypeError if times are dates but the knots are not."""
        if is_dated and not self.is_dated:
            raise TypeError("The times are datetime64, but the knots or the domain are plain numbers.")

    def _elapsed(self, times: Tensor, is_dated: bool, index: Tensor | None) -> Tensor:
        self.check_kind(is_dated)
        if self.origin is None:
            return times.double()
        origin = _pick(self.origin, index)
        if times.is_floating_point() or (self.is_dated and not is_dated):
            return times.double() - origin.double() / (_SECOND if self.is_dated else 1)
        elapsed = (times - origin).double()
        return elapsed / _SECOND if is_dated else elapsed

    def locate(
        self, times: Tensor, is_dated: bool, index: Tensor | None, segments: int, closed: bool
    ) -> tuple[Tensor, Tensor | float]:
        """Returns the spline's own times for the user's, and the duration of the segment in which each lies.

        The times are `(curves, N)`, or `(T,)` with an index. On a closed spline they are wrapped into one period.
        """
        length: Tensor | float = 1.0
        if self.knots is None:
            own = times if times.is_floating_point() else self._elapsed(times, is_dated, index)
            return (own.remainder(segments) if closed else own), length
        elapsed, start = self._elapsed(times, is_dated, index), _pick(self.knots[:, 0], index)
        period = _pick(self.knots[:, -1] - self.knots[:, 0], index)
        since = (elapsed - start).remainder(period) if closed else elapsed - start
        knots = self.knots - self.knots[:, :1]
        if self.is_even:
            own = since / period * segments
            if segments > 1:  # A knot starts its segment, however it was rounded.
                nearest = own.detach().nan_to_num(0).round().clamp(0, segments)
                rows = nearest.long() + _pick(torch.arange(knots.shape[0], device=knots.device) * (segments + 1), index)
                own = own + (nearest - own.detach()).where(knots.flatten()[rows] == since, 0)
            return own, period / segments

        segment = _search(knots, since, index)
        rows = segment + _pick(torch.arange(knots.shape[0], device=knots.device) * segments, index)
        start, length = (each.flatten()[rows] for each in (knots[:, :-1], knots.diff()))
        own = segment + (since - start) / length
        # Rounding must not carry a time into the next segment, whose length differs.
        has_overshot = (own >= segment + 1) & (segment < segments - 1)
        return own - has_overshot * (own.detach() * 2**-52), length

    def user_times(self, own: Tensor) -> Tensor:
        """Converts the spline's own times `(curves, N)` to the user's."""
        if self.knots is None:
            return own
        segment = own.nan_to_num(0).clamp(0, self.knots.shape[1] - 2).long()
        return self.absolute(
            torch.lerp(self.knots.gather(1, segment), self.knots.gather(1, segment + 1), own - segment)
        )


def in_user_time(jet: tuple[Tensor, ...], own_times: Tensor, lengths: Tensor | float) -> tuple[Tensor, ...]:
    """Rescales a curve's derivatives from its own time to the user's, given the two results of `Clock.locate`."""
    rescaled = [jet[0]]
    for order in range(1, len(jet)):
        factors = torch.ones_like(own_times) / lengths**order
        rescaled.append(scaled(factors.to(jet[order].dtype), jet[order]))
    return tuple(rescaled)


def _search(knots: Tensor, times: Tensor, index: Tensor | None) -> Tensor:
    """Returns the segment in which each time lies, by binary search among its own curve's knots."""
    if index is None and not is_traced():
        return torch.searchsorted(knots[:, 1:-1].detach().contiguous(), times.detach().contiguous(), right=True)
    segments, step = knots.shape[1] - 1, 1
    segment = torch.zeros_like(times, dtype=torch.int64)
    first = _pick(torch.arange(knots.shape[0], device=knots.device) * (segments + 1), index)
    while 2 * step < segments:
        step *= 2
    while step > 0:
        candidate = (segment + step).clamp_max(segments - 1)
        segment = torch.where(knots.flatten()[first + candidate] <= times, candidate, segment)
        step //= 2
    return segment


def _pick(per_curve: Tensor, index: Tensor | None) -> Tensor:
    """Arranges one value for each curve so that the values broadcast with the times."""
    return per_curve.unsqueeze(1) if index is None else per_curve.index_select(0, index)
