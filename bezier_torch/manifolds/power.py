"""Several copies of one manifold."""

from collections.abc import Sequence
from typing import Any

import geoopt
import torch
from torch import Tensor

from .._support.tensors import ArrayLike, as_real, check_count, first_true
from .composite import Composite, Jet
from .foreign import as_space
from .space import Part


class Power(Composite):
    """n points of one manifold together, of shape `(n, *P)`.

    Args:
        manifold: Ours or any other of geoopt's.
        n: The number of copies.
        weights: Positive factors `(n,)` on the copies' squared distances.

    >>> skeleton = bt.Power(bt.UnitQuaternions(), 23)
    >>> skeleton.dist(skeleton.random(5, 23, 4), skeleton.random(23, 4)).shape
    torch.Size([5])
    """

    def __init__(self, manifold: geoopt.Manifold, n: int, weights: ArrayLike | None = None) -> None:
        super().__init__()
        space = as_space(manifold)
        self.base, self.n, self.ndim = manifold, check_count(n, "n"), space.ndim + 1
        self._has_gauge = space._has_gauge
        self._parts = (Part(space, 1.0 if weights is None else _checked_weights(weights, self.n)),)

    @property
    def weights(self) -> Tensor | None:
        weights = self._parts[0].weights
        return weights.clone() if isinstance(weights, Tensor) else None

    def _settings(self) -> dict[str, Any]:
        return {"manifold": self.base, "n": self.n, "weights": self.weights}

    def _split(self, x: Tensor, *vectors: Tensor) -> list[Jet]:
        return [(x, *vectors)]

    def _join(self, jets: Sequence[Jet]) -> Jet:
        return jets[0]

    def _part_shapes(self, shape: Sequence[int]) -> list[tuple[int, ...]]:
        return [tuple(shape)]

    def _shape_fault(self, shape: Sequence[int]) -> str | None:
        fault = self._parts[0].space._shape_fault(shape[1:])
        return None if shape[0] == self.n and fault is None else f"({self.n}, *P) for P = {fault or tuple(shape[1:])}"


def _checked_weights(given: ArrayLike, n: int) -> Tensor:
    weights = as_real(given, "weights").detach().to("cpu", torch.float64, copy=True)
    if weights.shape != (n,):
        raise ValueError(f"weights has the shape {tuple(weights.shape)}, but there are {n} copies.")
    if (bad := first_true(~((weights > 0) & weights.isfinite()))) is not None:
        raise ValueError(f"weights[{bad}] is {float(weights[bad])}, but must be positive and finite.")
    return weights
