"""Reads rotations and positions from the points of any manifold of rigid motions."""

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


class RigidBodyFormat(NamedTuple):
    """Says how a manifold's arrays hold a rigid body's rotation and position.

    Attributes:
        has_matrices: Whether rotations are matrices rather than quaternions.
        has_position: Whether there is a position beside the rotation.
        scalar_first: Whether quaternions are wxyz rather than xyzw.
    """

    has_matrices: bool
    has_position: bool
    scalar_first: bool

    def _quaternions(self, x: Tensor) -> Tensor:
        """Returns the quaternion part of points or tangent vectors as wxyz."""
        return x[..., -4:] if self.scalar_first else x[..., -4:].roll(1, -1)

    def rotation(self, x: Tensor) -> Tensor:
        """Returns the rotation matrices `(..., 3, 3)` of points, or the same block of tangent matrices."""
        return x[..., :3, :3] if self.has_matrices else to_matrix(self._quaternions(x))

    def position(self, x: Tensor) -> Tensor:
        """Returns the position part `(..., 3)` of points or tangent vectors, which is 0 for pure rotations."""
        own = x[..., :3, -1] if self.has_matrices else x[..., :3]
        return own if self.has_position else own.new_zeros(own.shape)

    def angular_rate(self, x: Tensor, vector: Tensor, *, in_world: bool) -> Tensor:
        """Returns the rotation axis times the rate of a tangent vector at x, in the body's or the world's frame."""
        if self.has_matrices:
            rotation, rate = self.rotation(x), self.rotation(vector)
            return (cross(rotation.mT, rate.mT) if in_world else cross(rate, rotation)).sum(-2) / 2
        q, rate = self._quaternions(x), self._quaternions(vector)
        half_rate = pure_part(q, rate)
        if in_world:
            half_rate = half_rate + 2 * cross(q[..., 1:], rate[..., 1:])
        return 2 * half_rate


def format_of(manifold: geoopt.Manifold, scalar_first: bool | None) -> RigidBodyFormat:
    """Returns the format of a manifold's points, or raises if they are no rigid motions or their order is unknown."""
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
    return RigidBodyFormat(has_matrices, has_position=isinstance(base, (SE3, Poses)), scalar_first=bool(scalar_first))
