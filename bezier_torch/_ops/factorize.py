"""Factorisations of small matrices, without derivatives. A matrix that is not finite gives NaN, not an error."""

import math

import torch
from torch import Tensor

from .extension import is_native
from .operator import by_rows, register

_eigen = register(
    "symmetric_eigen", lambda m: m.new_empty((m.shape[0], m.shape[1] + 1, m.shape[1])), by_rows("symmetric_eigen")
)


def as_rows(matrices: Tensor) -> Tensor:
    return matrices.reshape(math.prod(matrices.shape[:-2]), *matrices.shape[-2:])


def _lapack_eigen(matrices: Tensor) -> tuple[Tensor, Tensor]:
    is_finite = matrices.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
    values, vectors = torch.linalg.eigh(torch.where(is_finite, matrices.detach(), 0))
    return torch.where(is_finite[..., 0], values, torch.nan), vectors


def symmetric_eigen(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues in no particular order, and eigenvectors as columns."""
    size = matrices.shape[-1]
    if size not in (2, 3) or not is_native(matrices):
        return _lapack_eigen(matrices)
    both = _eigen(as_rows(matrices.detach())).reshape(*matrices.shape[:-2], size + 1, size)
    return both[..., 0, :], both[..., 1:, :]


def top_quaternion(matrices: Tensor) -> Tensor:
    """The quaternion (w, x, y, z) of the nearest rotation, with its largest entry positive (Horn 1987)."""
    xx, xy, xz, yx, yy, yz, zx, zy, zz = matrices.flatten(-2).unbind(-1)
    horn = [
        *(xx + yy + zz, zy - yz, xz - zx, yx - xy),
        *(zy - yz, xx - yy - zz, xy + yx, xz + zx),
        *(xz - zx, xy + yx, yy - xx - zz, yz + zy),
        *(yx - xy, xz + zx, yz + zy, zz - xx - yy),
    ]
    values, vectors = _lapack_eigen(torch.unflatten(torch.stack(horn, -1), -1, (4, 4)))
    top = vectors[..., 3] + 0 * values[..., 3:]
    return top * top.gather(-1, top.abs().argmax(-1, keepdim=True)).sign()
