"""Rotations as matrices."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._support.numerics import product
from ..core.geometry import Factor, Jet, bounded
from ..core.manifold import Manifold
from ..kernels import maps
from ..products.product_geometry import ProductGeometry
from .quaternions import UnitQuaternions
from .rotations import axial_vector, identity, nearest_quaternion, pure_part, times_pure, times_skew, to_matrix


class RotationGeometry(ProductGeometry):
    """Computes on rotation matrices by way of their quaternions, which are its one factor."""

    ndim, kernel = 2, "rotation_matrices"
    factors = (Factor(UnitQuaternions.geometry, 1.0),)

    def split(self, x: Tensor, *vectors: Tensor) -> list[Jet]:
        q = nearest_quaternion(x)
        inverse = to_matrix(q).mT if vectors else x
        jet = (q, *(times_pure(q, axial_vector(product(inverse, vector)) / 4) for vector in vectors))
        return [tuple(each.unsqueeze(-2) for each in jet)]

    def join(self, jets: Sequence[Jet]) -> Jet:
        q, *vectors = (each.squeeze(-2) for each in jets[0])
        x = to_matrix(q)
        return x, *(times_skew(x, 2 * pure_part(q, vector)) for vector in vectors)

    def factor_shapes(self, shape: Sequence[int]) -> list[tuple[int, ...]]:
        return [(1, 4)]

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return times_skew(x, axial_vector(product(x.mT, u)) / 2)

    def gradient(self, x: Tensor, u: Tensor) -> Tensor:
        return 2 * self.tangent(x, u)

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return (u * v).sum((-2, -1)) / 2 + x.new_zeros(x.shape[:-2])

    def bounded_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return self.tangent(x, bounded(u))

    def log_volume(self, radii: Tensor, shape: Sequence[int]) -> Tensor | None:
        return self.factors[0].space.log_volume(radii, (4,))


class SO3(Manifold):
    """Rotation matrices of shape `(3, 3)`. `dist` is the rotation angle, so <U, V> = tr(UᵀV) / 2.

    >>> half_turn = torch.diag(torch.tensor([-1.0, -1.0, 1.0]))
    >>> bt.SO3().dist(torch.eye(3), half_turn)
    tensor(3.1416)
    """

    geometry = RotationGeometry()

    def _shape_fault(self, shape: Sequence[int]) -> str | None:
        return None if tuple(shape) == (3, 3) else "(3, 3)"

    def _defect(self, x: Tensor) -> Tensor:
        return (x - maps.project(self.geometry, x)).abs_().flatten(-2).amax(-1)

    def _explain(self, x: Tensor) -> str:
        if (determinant := float(torch.linalg.det(x))) < 0:
            return f"has determinant {determinant:.3g}, so it is a reflection and not a rotation. Flip one axis."
        error = float((product(x.mT, x) - identity(3, x)).abs().max())
        return f"is not a rotation: RᵀR differs from the identity by {error:.3g}. Project with SO3().projx."
