"""A layer that fits splines."""

import inspect
from typing import Any

import geoopt
import torch
from torch import Tensor

from .._support.arguments import ArrayLike
from .._support.pickling import State, Versioned
from ..manifolds.adapters.adapter import geometry_of
from ..regression.fit import fit
from ..splines.layout import Degrees, layout_of


class SplineFit(Versioned, torch.nn.Module):
    """Turns trajectories of any length into control points of a fixed size. Gradients flow back to the data.

    Args:
        manifold: Where the trajectories lie.
        degrees: One degree for a single segment, or one for each.
        options: Further arguments of `fit`, such as `smoothing` or `domain`.

    >>> layer = bt.nn.SplineFit(bt.Euclidean(), degrees=3)
    >>> layer(torch.rand(8, 40), torch.randn(8, 40, 2)).shape
    torch.Size([8, 4, 2])
    """

    def __init__(self, manifold: geoopt.Manifold, degrees: Degrees, **options: Any) -> None:
        super().__init__()
        geometry_of(manifold)
        inspect.signature(fit).bind(manifold, None, None, degrees, groups=None, weights=None, **options)
        self.manifold, self._options = manifold, {"progress": False, **options}
        self.degrees = layout_of(degrees, options.get("closed", False), options.get("continuity", 1)).degrees

    @torch.compiler.disable
    def forward(
        self, t: Any, y: ArrayLike, weights: ArrayLike | None = None, groups: Any = None, **options: Any
    ) -> Tensor:
        """The control points `(..., K + 1, *P)` of `fit(manifold, t, y, degrees)`, with options such as `start`."""
        given = {**self._options, **options, "groups": groups, "weights": weights}
        return fit(self.manifold, t, y, self.degrees, **given).spline.control_points

    def _to_state(self) -> State:
        return torch.nn.Module.__getstate__(self)

    def _from_state(self, state: State) -> None:
        torch.nn.Module.__setstate__(self, state)

    def extra_repr(self) -> str:
        return f"degrees={self.degrees}"
