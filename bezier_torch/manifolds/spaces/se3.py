"""Poses as homogeneous matrices."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.checks import TOLERANCE, check_weight
from ..core.geometry import Factor, Jet
from ..core.manifold import Manifold
from ..products.composite import Composite
from ..products.product_geometry import ProductGeometry
from .euclidean import Euclidean
from .rotations import homogeneous, identity, rotation_and_translation
from .so3 import SO3


class PoseMatrixGeometry(ProductGeometry):
    ndim, packing = 2, "homogeneous"

    def __init__(self, rotation_weight: float) -> None:
        self.factors = (Factor(SO3.geometry, rotation_weight), Factor(Euclidean.geometry, 1.0))

    def split(self, x: Tensor, *vectors: Tensor) -> list[Jet]:
        return list(zip(*[rotation_and_translation(each.unsqueeze(-3)) for each in (x, *vectors)]))

    def join(self, jets: Sequence[Jet]) -> Jet:
        return tuple(homogeneous(pair[0], pair[1], order == 0).squeeze(-3) for order, pair in enumerate(zip(*jets)))

    def factor_shapes(self, shape: Sequence[int]) -> list[tuple[int, ...]]:
        return [(1, 3, 3), (1, 3)]


class SE3(Composite):
    """Poses as homogeneous matrices of shape `(4, 4)`. Geodesics turn steadily and move in a straight line.

    Args:
        rotation_weight: The factor in dist² = rotation_weight · angle² + |translation|².

    Raises:
        ValueError: If the weight is not positive and finite.

    >>> moved = torch.eye(4)
    >>> moved[:3, 3] = torch.tensor([3.0, 4.0, 0.0])
    >>> bt.SE3().dist(torch.eye(4), moved)
    tensor(5.)
    """

    ndim = 2

    def __init__(self, *, rotation_weight: float = 1.0) -> None:
        super().__init__()
        self.geometry = PoseMatrixGeometry(check_weight(rotation_weight, "rotation_weight"))

    @property
    def rotation_weight(self) -> float:
        """The factor on the squared angle in the squared distance."""
        return float(self.geometry.factors[0].weights)

    def _settings(self) -> dict[str, Any]:
        return {"rotation_weight": self.rotation_weight}

    def _members(self) -> Sequence[Manifold]:
        return SO3(), Euclidean()

    def _shape_fault(self, shape: Sequence[int]) -> str | None:
        return None if tuple(shape) == (4, 4) else "(4, 4)"

    def _defect(self, x: Tensor) -> Tensor:
        return torch.maximum(super()._defect(x), _last_row_error(x))

    def _explain(self, x: Tensor) -> str:
        if _last_row_error(x) > TOLERANCE:
            return f"has the last row {x[3].tolist()}, but a pose needs [0, 0, 0, 1]. Is it transposed?"
        return super()._explain(x)


def _last_row_error(x: Tensor) -> Tensor:
    return (x[..., 3, :] - identity(4, x)[3]).abs().amax(-1)
