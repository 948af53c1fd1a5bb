"""The base class of manifolds whose points are made of other manifolds' points."""

from collections.abc import Sequence

import geoopt
import torch
from torch import Tensor

from ..adapters.adapter import checks_of
from ..core.checks import Checks
from ..core.manifold import Manifold
from .product_geometry import ProductGeometry


class Composite(Manifold):
    """A manifold whose points are acceptable if all their parts are acceptable to the factors' manifolds."""

    geometry: ProductGeometry

    def _members(self) -> Sequence[geoopt.Manifold]:
        """Returns the manifold of each of the geometry's factors."""
        raise NotImplementedError

    def _pieces(self, x: Tensor) -> list[tuple[Checks, Tensor]]:
        return [(checks_of(member), jet[0]) for member, jet in zip(self._members(), self.geometry.split(x))]

    def _defect(self, x: Tensor) -> Tensor:
        return torch.stack([checks.defect(copies).amax(-1) for checks, copies in self._pieces(x)]).amax(0)

    def _explain(self, x: Tensor) -> str:
        checks, copies = max(self._pieces(x), key=lambda piece: float(piece[0].defect(piece[1]).max()))
        worst = int(checks.defect(copies).argmax())
        piece = f"factor {worst}" if len(copies) > 1 else "part"
        return f"has a {piece} that {checks.explain(copies[worst])}"
