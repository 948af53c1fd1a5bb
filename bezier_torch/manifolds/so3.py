"""Rotations as matrices."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._ops.geometry import ROTATION_MATRICES, twins
from .._support.tensors import product
from .composite import Composite, Jet
from .quaternions import UnitQuaternions
from .rotations import identity, nearest_quaternion, pure_part, spin_of, times_pure, to_matrix, turn
from .space import Part


class SO3(Composite):
    """Rotation matrices of shape `(3, 3)`. `dist` is the rotation angle, so <U, V> = tr(UᵀV) / 2.

    >>> half_turn = torch.diag(torch.tensor([-1.0, -1.0, 1.0]))
    >>> bt.SO3().dist(torch.eye(3), half_turn)
    tensor(3.1416)
    """

    ndim = 2
    _parts = (Part(UnitQuaternions(), 1.0),)

    def _split(self, x: Tensor, *vectors: Tensor) -> list[Jet]:
        q = nearest_quaternion(x)
        inverse = to_matrix(q).mT if vectors else x
        jet = (q, *(times_pure(q, spin_of(product(inverse, vector)) / 4) for vector in vectors))
        return [tuple(each.unsqueeze(-2) for each in jet)]

    def _join(self, jets: Sequence[Jet]) -> Jet:
        q, *vectors = (each.squeeze(-2) for each in jets[0])
        x = to_matrix(q)
        return x, *(turn(x, 2 * pure_part(q, vector)) for vector in vectors)

    def _part_shapes(self, shape: Sequence[int]) -> list[tuple[int, ...]]:
        return [(1, 4)]

    def _proju(self, x: Tensor, u: Tensor) -> Tensor:
        return turn(x, spin_of(product(x.mT, u)) / 2)

    def _egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return 2 * self._proju(x, u)

    def _inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return (u * v).sum((-2, -1)) / 2 + x.new_zeros(x.shape[:-2])

    def _tame(self, x: Tensor, u: Tensor) -> Tensor:
        return u

    def _log_volume(self, radii: Tensor, shape: Sequence[int]) -> Tensor | None:
        return self._parts[0].space._log_volume(radii, (4,))

    def _shape_fault(self, shape: Sequence[int]) -> str | None:
        return None if tuple(shape) == (3, 3) else "(3, 3)"

    def _defect(self, x: Tensor) -> Tensor:
        return (x - to_matrix(nearest_quaternion(x))).abs().amax((-2, -1))

    def _explain(self, x: Tensor) -> str:
        if (determinant := float(torch.linalg.det(x))) < 0:
            return f"has determinant {determinant:.3g}, so it is a reflection and not a rotation. Flip one axis."
        error = float((product(x.mT, x) - identity(3, x)).abs().max())
        return f"is not a rotation: RᵀR differs from the identity by {error:.3g}. Project with SO3().projx."

    def _geometry(self, points: Tensor) -> int:
        return ROTATION_MATRICES


twins[ROTATION_MATRICES] = SO3()
