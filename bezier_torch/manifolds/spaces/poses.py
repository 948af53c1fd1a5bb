"""Poses as seven numbers."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..core.checks import check_weight
from ..core.geometry import Factor
from ..core.manifold import Manifold
from ..products.composite import Composite
from ..products.joined import JoinedGeometry
from .euclidean import Euclidean
from .quaternions import UnitQuaternions


class Poses(Composite):
    """Poses of shape `(7,)`, which hold a position and then a unit quaternion in either order, wxyz or xyzw.

    That is the layout of TUM files and of PyPose. The geometry is that of `SE3`. `origin` is the identity in wxyz, so
    give a `SplineHead` of xyzw data `scalar_first=False`.

    Args:
        rotation_weight: The factor in dist² = rotation_weight · angle² + |translation|².

    Raises:
        ValueError: If the weight is not positive and finite.

    >>> bt.Poses().dist(torch.tensor([0.0, 0, 0, 0, 0, 0, 1]), torch.tensor([3.0, 4, 0, 0, 0, 0, -1]))
    tensor(5.)
    """

    ndim = 1

    def __init__(self, rotation_weight: float = 1.0) -> None:
        super().__init__()
        rotations = Factor(UnitQuaternions.geometry, check_weight(rotation_weight, "rotation_weight"))
        self.geometry = JoinedGeometry([Factor(Euclidean.geometry, 1.0), rotations], [(3,), (4,)])

    @property
    def rotation_weight(self) -> float:
        """The factor on the squared angle in the squared distance."""
        return float(self.geometry.factors[1].weights)

    def _settings(self) -> dict[str, Any]:
        return {"rotation_weight": self.rotation_weight}

    def _members(self) -> Sequence[Manifold]:
        return Euclidean(), UnitQuaternions()

    def _shape_fault(self, shape: Sequence[int]) -> str | None:
        return None if shape[0] == 7 else "(7,)"

    def _explain(self, x: Tensor) -> str:
        return f"has a quaternion of norm {float(x[3:].norm()):.4g}, not 1. The position must come first."
