"""Several copies of one manifold."""

from collections.abc import Sequence
from typing import Any

import geoopt
from torch import Tensor

from ..._support.arguments import ArrayLike, check_count
from ..adapters.adapter import checks_of, geometry_of
from ..core.checks import checked_weights
from ..core.geometry import Factor, Geometry, Jet
from .composite import Composite
from .product_geometry import ProductGeometry


class PowerGeometry(ProductGeometry):
    """A product of copies of one geometry, which lie on the axis before the dimensions of its points."""

    packing = "joined"

    def __init__(self, base: Geometry, weights: Tensor | float) -> None:
        self.factors, self.ndim, self.has_gauge = (Factor(base, weights),), base.ndim + 1, base.has_gauge

    def split(self, x: Tensor, *vectors: Tensor) -> list[Jet]:
        return [(x, *vectors)]

    def join(self, jets: Sequence[Jet]) -> Jet:
        return jets[0]

    def factor_shapes(self, shape: Sequence[int]) -> list[tuple[int, ...]]:
        return [tuple(shape)]


class Power(Composite):
    """The product of n copies of one manifold, whose points have the shape `(n, *P)`.

    Args:
        manifold: One of this package's manifolds, or any geoopt manifold with `expmap` and `logmap`.
        n: The number of copies.
        weights: Positive factors `(n,)` on the copies' squared distances, or None for all 1.

    Raises:
        TypeError: If `manifold` is no such manifold, or n is not an integer.
        ValueError: If n is less than 1, or the weights are not n positive, finite numbers.

    >>> skeleton = bt.Power(bt.UnitQuaternions(), 23)
    >>> skeleton.dist(skeleton.random(5, 23, 4), skeleton.random(23, 4)).shape
    torch.Size([5])
    """

    def __init__(self, manifold: geoopt.Manifold, n: int, weights: ArrayLike | None = None) -> None:
        super().__init__()
        space = geometry_of(manifold)
        self.base, self.n, self.ndim = manifold, check_count(n, "n"), space.ndim + 1
        self.geometry = PowerGeometry(space, 1.0 if weights is None else checked_weights(weights, self.n, "copies"))

    @property
    def weights(self) -> Tensor | None:
        """A copy of the factors `(n,)` on the copies' squared distances, or None if none were given."""
        weights = self.geometry.factors[0].weights
        return weights.clone() if isinstance(weights, Tensor) else None

    def _settings(self) -> dict[str, Any]:
        return {"manifold": self.base, "n": self.n, "weights": self.weights}

    def _members(self) -> Sequence[geoopt.Manifold]:
        return (self.base,)

    def _shape_fault(self, shape: Sequence[int]) -> str | None:
        return checks_of(self.base).stack_fault(self.n, shape)
