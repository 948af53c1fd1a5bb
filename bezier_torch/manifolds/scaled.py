"""`geoopt.Scaled`, whose distances and tangent vectors are a multiple of its base's."""

from collections.abc import Sequence

from torch import Tensor

from .composite import CompositeSpace, Jet
from .space import Part, Space


class ScaledSpace(CompositeSpace):
    def __init__(self, base: Space, scale: Tensor) -> None:
        self._base, self._scale, self.ndim, self._has_gauge = base, scale.reshape(()), base.ndim, base._has_gauge
        self._parts = (Part(base, scale.double().square().reshape(1)),)

    def __repr__(self) -> str:
        return f"Scaled({self._base})"

    def _split(self, x: Tensor, *vectors: Tensor) -> list[Jet]:
        jet = (x, *(vector / self._scale.to(vector) for vector in vectors))
        return [tuple(each.unsqueeze(-self.ndim - 1) for each in jet)]

    def _join(self, jets: Sequence[Jet]) -> Jet:
        x, *vectors = (each.squeeze(-self.ndim - 1) for each in jets[0])
        return x, *(vector * self._scale.to(vector) for vector in vectors)

    def _part_shapes(self, shape: Sequence[int]) -> list[tuple[int, ...]]:
        return [(1, *shape)]

    def _egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self._base._egrad2rgrad(x, u) / self._scale.to(u)

    def _log_volume(self, radii: Tensor, shape: Sequence[int]) -> Tensor | None:
        return self._base._log_volume(radii / self._scale.to(radii), shape)

    def _shape_fault(self, shape: Sequence[int]) -> str | None:
        return self._base._shape_fault(shape)

    def _explain(self, x: Tensor) -> str:
        return self._base._explain(x)
