"""Defines a layer that fits splines to its input."""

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

    For each trajectory, the layer returns the control points of the spline c that minimises the objective of `fit`:

        Σᵢ weights[i] · loss(dist(c(t[i]), y[i])) + smoothing · ∫ |c″(s)|² ds

    It has no parameters of its own.

    Args:
        manifold: The manifold on which the trajectories lie.
        degrees: One degree for a single segment, or one for each segment.
        options: Further keyword arguments of `fit`, such as `smoothing` or `domain`, which hold for every call.

    Raises:
        ValueError: If `degrees` does not describe a spline with the given `closed` and `continuity`.
        TypeError: If `manifold` is no manifold, or an option is unknown to `fit` or is `weights` or `groups`, which
            belong to the call.

    >>> layer = bt.nn.SplineFit(bt.Euclidean(), degrees=3)
    >>> layer(torch.rand(8, 40), torch.randn(8, 40, 2)).shape
    torch.Size([8, 4, 2])
    """

    def __init__(self, manifold: geoopt.Manifold, degrees: Degrees, **options: Any) -> None:
        super().__init__()
        # These two lines only check the arguments, so that a fault shows here and not in the first call.
        geometry_of(manifold)
        inspect.signature(fit).bind(manifold, None, None, degrees, groups=None, weights=None, **options)
        self.manifold = manifold
        self._options = {"progress": False, **options}
        self.degrees = layout_of(degrees, options.get("closed", False), options.get("continuity", 1)).degrees

    @torch.compiler.disable
    def forward(
        self, t: Any, y: ArrayLike, weights: ArrayLike | None = None, groups: Any = None, **options: Any
    ) -> Tensor:
        """Fits a spline to each trajectory, and returns its control points.

        Args:
            t: Times `(..., N)`, or `(T,)` with `groups`.
            y: Points `(..., N, *P)`, or `(T, *P)` with `groups`.
            weights: Each sample's weight, shaped like `t`. Padding gets the weight 0.
            groups: For ragged data, each sample's label `(T,)`. Curves come in the order of the sorted labels.
            options: Keyword arguments of `fit` for this call, such as `start`. They override those of the layer.

        Returns:
            The independent control points, `(..., K + 1, *P)`.

        Raises:
            ValueError: If shapes disagree, a sample is not finite or is off the manifold, or an option is out of range.
            TypeError: If an array holds no real numbers, or an option is unknown to `fit`.
            NotImplementedError: If an argument carries a forward-mode derivative.
        """
        given = {**self._options, **options, "groups": groups, "weights": weights}
        return fit(self.manifold, t, y, self.degrees, **given).spline.control_points

    def _to_state(self) -> State:
        return torch.nn.Module.__getstate__(self)

    def _from_state(self, state: State) -> None:
        torch.nn.Module.__setstate__(self, state)

    def extra_repr(self) -> str:
        return f"degrees={self.degrees}"
