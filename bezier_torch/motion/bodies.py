"""Where the points of each manifold of rigid motions keep their rotations and positions."""

from typing import NamedTuple

import geoopt
from torch import Tensor

from .._support.reporting import warn_of_no_effect
from ..manifolds.products.power import Power
from ..manifolds.spaces.poses import Poses
from ..manifolds.spaces.quaternions import UnitQuaternions
from ..manifolds.spaces.rotations import cross, pure_part, to_matrix
from ..manifolds.spaces.se3 import SE3
from ..manifolds.spaces.so3 import SO3


class Body(NamedTuple):
    """Its methods take points, and tangent vectors likewise."""

    has_matrices: bool
    has_position: bool
    scalar_first: bool

    def _quaternions(self, x: Tensor) -> Tensor:
        return x[..., -4:] if self.scalar_first else x[..., -4:].roll(1, -1)

    def rotation(self, x: Tensor) -> Tensor:
        return x[..., :3, :3] if self.has_matrices else to_matrix(self._quaternions(x))

    def position(self, x: Tensor) -> Tensor:
        """0 for a mere rotation."""
        own = x[..., :3, -1] if self.has_matrices else x[..., :3]
        return own if self.has_position else own.new_zeros(own.shape)

    def spin(self, x: Tensor, vector: Tensor, *, in_world: bool) -> Tensor:
        """The axis, times the rate, of the turn that a tangent vector is."""
        if self.has_matrices:
            rotation, rate = self.rotation(x), self.rotation(vector)
            return (cross(rotation.mT, rate.mT) if in_world else cross(rate, rotation)).sum(-2) / 2
        q, rate = self._quaternions(x), self._quaternions(vector)
        own = pure_part(q, rate)
        return 2 * (own + 2 * cross(q[..., 1:], rate[..., 1:]) if in_world else own)


def body_of(manifold: geoopt.Manifold, scalar_first: bool | None) -> Body:
    base = manifold
    while isinstance(base, Power):
        base = base.base
    if not isinstance(base, (SO3, UnitQuaternions, SE3, Poses)):
        raise ValueError(
            f"The spline must lie on SO3, UnitQuaternions, SE3 or Poses, or a Power of one, not {manifold}."
        )
    has_matrices = isinstance(base, (SO3, SE3))
    if has_matrices and scalar_first is not None:
        warn_of_no_effect("scalar_first", "the spline holds no quaternions")
    if not has_matrices and scalar_first not in (True, False):
        raise ValueError("Quaternions need scalar_first: True if they are wxyz, or False for xyzw, as in TUM files.")
    return Body(has_matrices, isinstance(base, (SE3, Poses)), bool(scalar_first))
