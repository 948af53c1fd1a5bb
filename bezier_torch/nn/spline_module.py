"""What the layers that evaluate splines share."""

from collections.abc import Callable
from typing import Any

import geoopt
import torch
from torch import Tensor

from .._support.gradients import warn_of_lost_gradient
from .._support.pickling import State, Versioned
from ..splines.clock import Clock
from ..splines.layout import Layout, layout_of
from ..splines.parts import SplineParts
from ..splines.spline import BezierSpline, spline_of

_HALF = 1 << 32


def in_halves(origin: Tensor | None) -> Tensor | None:
    """Returns int64 times `(...)` as their high and low 32 bits `(..., 2)` in float64, unless they are so already.

    Code that averages models takes integer buffers through float32, which moves a date by minutes. These halves come
    through any averaging so nearly unchanged that rounding restores them.
    """
    if origin is None or origin.is_floating_point():
        return origin
    return torch.stack([origin // _HALF, origin % _HALF], -1).double()


def _whole(origin: Tensor | None) -> Tensor | None:
    """Undoes `in_halves`. An origin in int64, as `functional_call` may put in the buffer's place, stays as it is."""
    if origin is None or not origin.is_floating_point():
        return origin
    high, low = origin.round().long().unbind(-1)
    return torch.add(low, high, alpha=_HALF)


class SplineModule(Versioned, torch.nn.Module):
    """Keeps a manifold, a layout and knots. The knots are buffers that follow the device but never the dtype."""

    knots: Tensor | None
    origin: Tensor | None  # from which integer knots count, as `in_halves` gives it

    def __init__(self, manifold: geoopt.Manifold, layout: Layout, clock: Clock) -> None:
        super().__init__()
        self.manifold, self._layout, self._is_dated = manifold, layout, clock.is_dated
        warn_of_lost_gradient("knots", "a layer keeps a copy of them as a buffer", clock.knots)
        self.register_buffer("knots", None if clock.knots is None else clock.knots.detach().clone())
        self.register_buffer("origin", in_halves(clock.origin))

    def _spline(self, points: Tensor) -> BezierSpline:
        # A state_dict may bring other knots, so nothing is assumed of their spacing.
        knots = self.knots
        clock = Clock(knots, _whole(self.origin), knots is None or self._layout.segments == 1, self._is_dated)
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
            state_dict[f"{prefix}origin"] = in_halves(origin)  # Torch hands over a copy of the caller's dict.
        super()._load_from_state_dict(state_dict, prefix, *arguments, **options)

    def _to_state(self) -> State:
        return torch.nn.Module.__getstate__(self) | {"_layout": self._layout.to_state()}

    def _from_state(self, state: State) -> None:
        torch.nn.Module.__setstate__(self, state | {"_layout": layout_of(**state["_layout"])})

    def extra_repr(self) -> str:
        return f"degrees={self._layout.degrees}, closed={self._layout.closed}, continuity={self._layout.continuity}"
