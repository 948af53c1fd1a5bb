"""Eigendecompositions of symmetric matrices, without derivatives. One that is not finite gives NaN, not an error.

LAPACK's errors are relative to the largest eigenvalue, which drowns channels on a much smaller scale. Jacobi's
rotations keep them, but are slow on large matrices, so there they serve only where scales differ.
"""

import math

import torch
from torch import Tensor

from .extension import is_native
from .operator import by_rows, define, register

_LARGEST_SMALL = 24  # Up to this size the kernel is quicker than LAPACK anyway.
_LOSS = {torch.float32: 1e8, torch.float64: 1e3}  # the accuracy that LAPACK, in float64, may lose to the scales
_MAX_SWEEPS = 40


def as_rows(matrices: Tensor) -> Tensor:
    return matrices.reshape(math.prod(matrices.shape[:-2]), *matrices.shape[-2:])


def lapack_eigen(matrices: Tensor) -> tuple[Tensor, Tensor]:
    is_finite = matrices.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
    values, vectors = torch.linalg.eigh(torch.where(is_finite, matrices.detach(), 0))
    return torch.where(is_finite[..., 0], values, torch.nan), vectors


def _turned(columns: Tensor, tan: Tensor) -> Tensor:
    """Turns each column of the first half with its partner in the second."""
    cos = (1 + tan.square()).rsqrt().unsqueeze(1)
    sin, (first, second) = cos * tan.unsqueeze(1), columns.chunk(2, 2)
    return torch.cat([cos * first - sin * second, sin * first + cos * second], 2)


def _reference_jacobi(matrices: Tensor) -> Tensor:
    """The rules of csrc/math/eigen.h. All rows pair off at once, and change partners as in a tournament."""
    size, half = matrices.shape[1], (matrices.shape[1] + 1) // 2
    a = torch.nn.functional.pad(matrices, (0, size % 2, 0, size % 2))
    vectors = torch.eye(2 * half, dtype=a.dtype, device=a.device).expand_as(a)
    is_paired = (vectors[:1] + vectors[:1].roll(half, 2)) > 0
    seats = [0, half, *range(1, half - 1), *range(half + 1, 2 * half), half - 1] if half > 1 else [0, 1]
    for _ in range(_MAX_SWEEPS):
        has_moved = torch.zeros((), dtype=torch.bool, device=a.device)
        for _ in range(2 * half - 1):
            (first, second), off = a.diagonal(0, 1, 2).chunk(2, 1), a.diagonal(half, 1, 2)
            least, cotangent = torch.minimum(first.abs(), second.abs()), (second - first) / (2 * off)
            matters = off.abs() > least * torch.finfo(a.dtype).eps / 4
            tan = 1 / (cotangent + cotangent.hypot(torch.ones_like(off)).copysign(cotangent))
            tan = torch.where(matters | ((second - first).abs() > least / 1024), tan, 0)
            diagonal = torch.diag_embed(torch.cat([first - tan * off, second + tan * off], 1))
            a = torch.where(is_paired, diagonal, _turned(_turned(a, tan).mT, tan))[:, seats][:, :, seats]
            vectors, has_moved = _turned(vectors, tan)[:, :, seats], has_moved | matters.any()
        if not has_moved:
            break
    values = a.diagonal(0, 1, 2)[:, :size] + (0 * matrices).sum((1, 2)).unsqueeze(1)
    return torch.cat([values.unsqueeze(1), vectors[:, :size, :size]], 1)


def _scaled_eigen(matrices: Tensor, are_logarithms: bool) -> Tensor:
    diagonal = matrices.diagonal(0, 1, 2)
    scales = diagonal if are_logarithms else diagonal.abs().log()
    is_graded = scales.amax(1) - scales.amin(1) > math.log(_LOSS.get(matrices.dtype, 1))
    values, vectors = lapack_eigen(matrices.double())
    both = torch.cat([values.unsqueeze(1), vectors], 1)
    if is_graded.any():
        both[is_graded] = (_jacobi if is_native(matrices) else _reference_jacobi)(matrices[is_graded].double())
    return both.to(matrices.dtype)


def _like_result(matrices: Tensor, *_: object) -> Tensor:
    return matrices.new_empty((matrices.shape[0], matrices.shape[1] + 1, matrices.shape[1]))


define("scaled_eigen(Tensor matrices, bool are_logarithms) -> Tensor", _scaled_eigen)
_any_size = register("scaled_eigen", _like_result, by_rows("scaled_eigen"))
_jacobi = register("symmetric_eigen", _like_result, by_rows("symmetric_eigen"))


def symmetric_eigen(matrices: Tensor, *, are_logarithms: bool = False) -> tuple[Tensor, Tensor]:
    """Eigenvalues in no particular order, and eigenvectors as columns."""
    size, rows = matrices.shape[-1], as_rows(matrices.detach())
    both = _jacobi(rows) if size <= _LARGEST_SMALL and is_native(rows) else _any_size(rows, are_logarithms)
    both = both.reshape(*matrices.shape[:-2], size + 1, size)
    return both[..., 0, :], both[..., 1:, :]
