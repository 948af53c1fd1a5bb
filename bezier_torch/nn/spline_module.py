"""Defines the base class of the layers that evaluate splines."""

from collections.abc import Callable
from typing import Any

import geoopt
import torch
from torch import Tensor

from .._support.gradients import warn_of_lost_gradient
from .._support.pickling import State, Versioned
from .._support.tracing import is_traced
from ..splines.clock import Clock
from ..splines.layout import Layout, layout_of
from ..splines.parts import SplineParts
from ..splines.spline import BezierSpline, spline_of

_DIGIT_BITS = 4
_CPU_SHIFTS = torch.arange(0, 64, _DIGIT_BITS, device="cpu")


def _digit_shifts(like: Tensor) -> Tensor:
    """Returns the bit position of each digit, on the device of a tensor."""
    if like.is_cpu and not is_traced():
        return _CPU_SHIFTS
    return torch.arange(0, 64, _DIGIT_BITS, device=like.device)


def to_digits(origin: Tensor | None) -> Tensor | None:
    """Returns int64 times `(...)` as their 16 hexadecimal digits `(..., 16)` in float64, with the lowest first.

    Code that averages models takes integer buffers through float32, and code that shrinks a checkpoint casts all its
    floats. Either would move a date by minutes or more. Such small digits are exact even in bfloat16, and averaging
    changes them so little that rounding restores them. A floating-point tensor holds digits already, and is returned.
    """
    if origin is None or origin.is_floating_point():
        return origin
    return ((origin.unsqueeze(-1) >> _digit_shifts(origin)) & (2**_DIGIT_BITS - 1)).double()


def _from_digits(origin: Tensor | None) -> Tensor | None:
    """Returns the int64 times that `to_digits` took apart. `functional_call` may pass int64 times, which are kept."""
    if origin is None or not origin.is_floating_point():
        return origin
    return (origin.round().long() << _digit_shifts(origin)).sum(-1)


class SplineModule(Versioned, torch.nn.Module):
    """Holds a layer's manifold, layout and knots. The knots are buffers that follow the device but never the dtype."""

    knots: Tensor | None
    origin: Tensor | None  # Integer knots count from this time, which is stored as `to_digits` returns it.

    def __init__(self, manifold: geoopt.Manifold, layout: Layout, clock: Clock) -> None:
        super().__init__()
        self.manifold = manifold
        self._layout = layout
        self._is_dated = clock.is_dated
        warn_of_lost_gradient("knots", "a layer keeps a copy of them as a buffer", clock.knots)
        self.register_buffer("knots", None if clock.knots is None else clock.knots.detach().clone())
        self.register_buffer("origin", to_digits(clock.origin))

    def _spline(self, points: Tensor) -> BezierSpline:
        """Returns the splines that have these control points and the layer's knots."""
        knots = self.knots
        is_even = knots is None or self._layout.segments == 1  # A state_dict may bring knots with any spacing.
        clock = Clock(knots, _from_digits(self.origin), is_even=is_even, is_dated=self._is_dated)
        return spline_of(SplineParts(self.manifold, points, self._layout, clock))

    def _apply(self, fn: Callable[[Tensor], Tensor], *arguments: Any, **options: Any) -> Any:
        exact = {"knots": self.knots, "origin": self.origin}
        super()._apply(fn, *arguments, **options)
        for name, before in exact.items():
            if before is not None and (after := getattr(self, name)).dtype != before.dtype:
                setattr(self, name, before.to(after.device))
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any, **options: Any) -> None:
        if isinstance(origin := state_dict.get(f"{prefix}origin"), Tensor):
            if self.origin is not None and origin.ndim < self.origin.ndim:  # It holds whole times, in any dtype.
                origin = origin.round().long()
            state_dict[f"{prefix}origin"] = to_digits(origin)  # Torch hands over a copy of the caller's dict.
        super()._load_from_state_dict(state_dict, prefix, *arguments, **options)

    def _to_state(self) -> State:
        state = torch.nn.Module.__getstate__(self)
        if type(self).__setstate__ is not Versioned.__setstate__:
            return state  # A subclass with a `__setstate__` of its own may take the attributes as they are.
        return state | {"_layout": self._layout.to_state()}

    def _from_state(self, state: State) -> None:
        layout = state["_layout"]
        arguments = layout if isinstance(layout, dict) else layout.to_state()
        torch.nn.Module.__setstate__(self, state | {"_layout": layout_of(**arguments)})

    def extra_repr(self) -> str:
        return f"degrees={self._layout.degrees}, closed={self._layout.closed}, continuity={self._layout.continuity}"
