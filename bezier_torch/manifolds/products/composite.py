"""Manifolds whose points are made of other manifolds' points, and are acceptable where those are."""

from collections.abc import Sequence

import geoopt
import torch
from torch import Tensor

from ..adapters.adapter import checks_of
from ..core.checks import Checks
from ..core.manifold import Manifold
from .product_geometry import ProductGeometry


class Composite(Manifold):
    geometry: ProductGeometry

    def _members(self) -> Sequence[geoopt.Manifold]:
        """The manifold of each of the geometry's factors."""
        raise NotImplementedError

    def _pieces(self, x: Tensor) -> list[tuple[Checks, Tensor]]:
        return [(checks_of(member), jet[0]) for member, jet in zip(self._members(), self.geometry.split(x))]

    def _defect(self, x: Tensor) -> Tensor:
        return torch.stack([checks.defect(copies).amax(-1) for checks, copies in self._pieces(x)]).amax(0)

    def _explain(self, x: Tensor) -> str:
        checks, copies = max(self._pieces(x), key=lambda piece: float(piece[0].defect(piece[1]).max()))
        worst = int(checks.defect(copies).argmax())
        return f"has a {f'factor {worst}' if len(copies) > 1 else 'part'} that {checks.explain(copies[worst])}"
