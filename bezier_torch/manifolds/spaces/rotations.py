"""Formulas for rotation matrices, their quaternions (w, x, y, z), and skew matrices.

A skew matrix is held as its axial vector, which is three numbers in space and one in the plane.
"""

import torch
from torch import Tensor

from ..._ops.eigen import as_rows, lapack_eigen
from ..._ops.operator import Arguments, Operator, by_rows, takes_operators
from ..._support.numerics import product
from ..._support.tracing import is_tracked
from .unit_vectors import dot, normalize


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def cross(a: Tensor, b: Tensor) -> Tensor:
    """Returns the cross product of vectors whose batch dimensions broadcast."""
    # `broadcast_tensors` would fail under `is_grads_batched`.
    ndim = max(a.ndim, b.ndim)
    return torch.linalg.cross(*[each.reshape((1,) * (ndim - each.ndim) + tuple(each.shape)) for each in (a, b)])


def to_matrix(quaternions: Tensor) -> Tensor:
    """Returns the rotation matrices of unit quaternions."""
    w, x, y, z = quaternions.unbind(-1)
    halves = [
        *(0.5 - y * y - z * z, x * y - w * z, x * z + w * y),
        *(x * y + w * z, 0.5 - x * x - z * z, y * z - w * x),
        *(x * z - w * y, y * z + w * x, 0.5 - x * x - y * y),
    ]
    return 2 * torch.unflatten(torch.stack(halves, -1), -1, (3, 3))


def times_pure(q: Tensor, axial: Tensor) -> Tensor:
    """Returns the quaternion product q (0, axial), which is a tangent vector at q."""
    return torch.cat([-dot(q[..., 1:], axial), q[..., :1] * axial + cross(q[..., 1:], axial)], -1)


def pure_part(q: Tensor, r: Tensor) -> Tensor:
    """Returns the vector part of the quaternion product conj(q) r, which undoes `times_pure`."""
    return q[..., :1] * r[..., 1:] - r[..., :1] * q[..., 1:] - cross(q[..., 1:], r[..., 1:])


def axial_vector(a: Tensor) -> Tensor:
    """Returns the axial vector of the skew matrix a - aᵀ."""
    if a.shape[-1] == 2:
        return (a[..., 1, 0] - a[..., 0, 1]).unsqueeze(-1)
    return torch.stack([a[..., 2, 1] - a[..., 1, 2], a[..., 0, 2] - a[..., 2, 0], a[..., 1, 0] - a[..., 0, 1]], -1)


def times_skew(rows: Tensor, axial: Tensor) -> Tensor:
    """Multiplies a matrix from the right by the skew matrix that has this axial vector."""
    if rows.shape[-1] == 2:
        return torch.stack([rows[..., 1], -rows[..., 0]], -1) * axial.unsqueeze(-2)
    return cross(rows, axial.unsqueeze(-2))


def trace(a: Tensor) -> Tensor:
    """Returns the traces of matrices, with the shape `(..., 1, 1)`."""
    return a.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]


def inertia(a: Tensor) -> Tensor:
    """Returns the inertia tensor of a's symmetric part b, which is X → b X + X b on the axial vectors of skew X."""
    if a.shape[-1] == 2:
        return trace(a)
    # The trace less an entry would cancel on a long, thin shape.
    diagonal, eye = a.diagonal(dim1=-2, dim2=-1).unsqueeze(-2), identity(3, a)
    return (diagonal.roll(1, -1) + diagonal.roll(2, -1)) * eye + (a + a.mT) * ((eye - 1) / 2)


def _adjugate_and_determinant(a: Tensor) -> tuple[Tensor, Tensor]:
    adjugate = torch.linalg.cross(a.roll(-1, -2), a.roll(1, -2))
    return adjugate, dot(a[..., :1, :], adjugate[..., :1, :])


def symmetric_inverse(a: Tensor) -> Tensor:
    """Inverts inertia tensors. Those of collinear shapes are singular, and get a shift at rounding level."""
    tiny = 1e-30 if a.dtype == torch.float32 else 1e-200
    if a.shape[-1] == 1:
        return 1 / (a + tiny)
    size = trace(a.detach())
    shift = size * (2 * torch.finfo(a.dtype).eps)
    shift = torch.where(_adjugate_and_determinant(a.detach())[1] > 4 * shift * size.square(), 0, shift)
    adjugate, determinant = _adjugate_and_determinant(a + shift * identity(3, a))
    return adjugate / (determinant + (trace(adjugate) * shift / 4 + tiny - determinant).detach().clamp_min(0))


def apply(matrix: Tensor, axial: Tensor) -> Tensor:
    """Multiplies matrices by vectors, with batch dimensions that broadcast."""
    return (matrix * axial.unsqueeze(-2)).sum(-1)


def _top_quaternion(matrices: Tensor) -> Tensor:
    """Returns the quaternion of the nearest rotation, with its largest entry positive, by Horn's method (1987)."""
    xx, xy, xz, yx, yy, yz, zx, zy, zz = matrices.flatten(-2).unbind(-1)
    horn = [
        *(xx + yy + zz, zy - yz, xz - zx, yx - xy),
        *(zy - yz, xx - yy - zz, xy + yx, xz + zx),
        *(xz - zx, xy + yx, yy - xx - zz, yz + zy),
        *(yx - xy, xz + zx, yz + zy, zz - xx - yy),
    ]
    values, vectors = lapack_eigen(torch.unflatten(torch.stack(horn, -1), -1, (4, 4)))
    top = vectors[..., 3] + 0 * values[..., 3:]
    return top * top.gather(-1, top.abs().argmax(-1, keepdim=True)).sign()


def _reference_quaternion(matrices: Tensor) -> Tensor:
    """Returns the quaternion of the rotation R nearest to each matrix m, with derivatives.

    Those come from Newton steps of length zero on the condition that Rᵀ m is symmetric. The derivatives of an SVD would
    be NaN on rotations and on symmetric shapes.
    """
    q = _top_quaternion(matrices)
    for _ in range(2 if is_tracked(matrices) else 0):
        seen = product(to_matrix(q).mT, matrices)
        imbalance = axial_vector(seen)
        step = apply(symmetric_inverse(inertia(seen)), imbalance - imbalance.detach())
        q = normalize(q + times_pure(q, step / 2))
    return q


class _Nearest(Operator):
    """Differentiates the nearest rotation R to a matrix m implicitly, by the condition that Rᵀ m stays symmetric."""

    def pull_back(self, arguments: Arguments, cotangents: Arguments, needs: Arguments) -> list[Tensor]:
        (matrices,), (cotangent,) = arguments, cotangents
        q = self(matrices)
        rotation = to_matrix(q)
        inverse_inertia = symmetric_inverse(inertia(product(rotation.mT, matrices)))
        return [times_skew(rotation, apply(inverse_inertia, pure_part(q, cotangent)) / 2)]

    def push_forward(self, arguments: Arguments, tangents: Arguments) -> Tensor:
        (matrices,), (tangent,) = arguments, tangents
        q = self(matrices)
        inverse = to_matrix(q).mT
        inverse_inertia = symmetric_inverse(inertia(product(inverse, matrices)))
        return times_pure(q, apply(inverse_inertia, axial_vector(product(inverse, tangent))) / 2)


_nearest = _Nearest(
    "nearest_quaternion", _reference_quaternion, lambda m: m.new_empty((m.shape[0], 4)), by_rows("nearest_quaternion")
)


@torch.compiler.allow_in_graph
def _traced_nearest(rows: Tensor) -> Tensor:
    return _nearest(rows)


def nearest_quaternion(matrices: Tensor) -> Tensor:
    """Returns, for each 3×3 matrix m, the quaternion of the rotation R that maximises tr(Rᵀ m)."""
    if not takes_operators(matrices):
        return _reference_quaternion(matrices)
    return _traced_nearest(as_rows(matrices)).reshape(*matrices.shape[:-2], 4)


def nearest_rotation(matrices: Tensor) -> Tensor:
    """Returns, for each 2×2 or 3×3 matrix m, the rotation matrix R that maximises tr(Rᵀ m)."""
    if matrices.shape[-1] == 3:
        return to_matrix(nearest_quaternion(matrices))
    # Where every rotation is as near as any other, the offset picks the identity.
    cos = trace(matrices)[..., 0] + (1e-15 if matrices.dtype == torch.float32 else 1e-100)
    cos, sin = normalize(torch.cat([cos, axial_vector(matrices)], -1)).unbind(-1)
    return torch.unflatten(torch.stack([cos, -sin, sin, cos], -1), -1, (2, 2))


def rotation_and_translation(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Returns views of the rotation and the translation in homogeneous 4×4 matrices."""
    return matrices[..., :3, :3], matrices[..., :3, 3]


def homogeneous(rotation: Tensor, translation: Tensor, is_point: bool) -> Tensor:
    """Returns 4×4 matrices whose last row is (0, 0, 0, 1) for poses, and zero for their tangent vectors."""
    top = torch.cat([rotation, translation.unsqueeze(-1)], -1)
    return torch.cat([top, (identity(4, top)[3:] * is_point).expand(*top.shape[:-2], 1, 4)], -2)
