"""The geometry of `geoopt.Scaled`, whose distances and tangent vectors are a multiple of its base's."""

from collections.abc import Sequence

import geoopt
from torch import Tensor

from ..core.geometry import Factor, Geometry, Jet
from ..products.product_geometry import ProductGeometry


class ScaledGeometry(ProductGeometry):
    """Treats a scaled manifold as a product with one weighted factor."""

    def __init__(self, base: Geometry, manifold: geoopt.Scaled) -> None:
        self._base, self._manifold, self.ndim, self.has_gauge = base, manifold, base.ndim, base.has_gauge

    @property
    def _scale(self) -> Tensor:
        return self._manifold.scale.reshape(())  # It may be a parameter, so it is read anew each time.

    @property
    def factors(self) -> tuple[Factor, ...]:  # type: ignore[override]
        return (Factor(self._base, self._scale.double().square().reshape(1)),)

    def split(self, x: Tensor, *vectors: Tensor) -> list[Jet]:
        jet = (x, *(vector / self._scale.to(vector) for vector in vectors))
        return [tuple(each.unsqueeze(-self.ndim - 1) for each in jet)]

    def join(self, jets: Sequence[Jet]) -> Jet:
        x, *vectors = (each.squeeze(-self.ndim - 1) for each in jets[0])
        return x, *(vector * self._scale.to(vector) for vector in vectors)

    def factor_shapes(self, shape: Sequence[int]) -> list[tuple[int, ...]]:
        return [(1, *shape)]

    def gradient(self, x: Tensor, u: Tensor) -> Tensor:
        return self._base.gradient(x, u) / self._scale.to(u)

    def log_volume(self, radii: Tensor, shape: Sequence[int]) -> Tensor | None:
        return self._base.log_volume(radii / self._scale.to(radii), shape)
