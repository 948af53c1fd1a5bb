"""Eigendecompositions of symmetric matrices, without derivatives. A matrix that is not finite gives NaN.

LAPACK's errors are relative to the largest eigenvalue, which drowns channels on a much smaller scale. Jacobi's
rotations keep them, but are slow on large matrices, so there they serve only where scales differ.
"""

import math

import torch
from torch import Tensor

from .extension import is_native
from .operator import by_rows, define, register

_LARGEST_SMALL = 24  # Up to this size the kernel is quicker than LAPACK anyway.
_ALLOWED_LOSS = {torch.float32: 1e8, torch.float64: 1e3}  # the accuracy that LAPACK, in float64, may lose to the scales
_MAX_SWEEPS = 40


def as_rows(matrices: Tensor) -> Tensor:
    """Merges the batch dimensions of matrices into exactly one."""
    return matrices.reshape(math.prod(matrices.shape[:-2]), *matrices.shape[-2:])


def lapack_eigen(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the eigenvalues in ascending order and the eigenvectors as columns, from `torch.linalg.eigh`."""
    is_finite = matrices.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
    values, vectors = torch.linalg.eigh(torch.where(is_finite, matrices.detach(), 0))
    return torch.where(is_finite[..., 0], values, torch.nan), vectors


def _rotate_pairs(columns: Tensor, tan: Tensor) -> Tensor:
    """Rotates each column of the first half with its partner in the second, by the angle that has this tangent."""
    cos = (1 + tan.square()).rsqrt().unsqueeze(1)
    sin = cos * tan.unsqueeze(1)
    first, second = columns.chunk(2, 2)
    return torch.cat([cos * first - sin * second, sin * first + cos * second], 2)


def _reference_jacobi(matrices: Tensor) -> Tensor:
    """Runs Jacobi's method by the rules of csrc/math/eigen.h. The first row of the result holds the eigenvalues.

    All rows pair off at once, and change partners as in a round-robin tournament.
    """
    size, half = matrices.shape[1], (matrices.shape[1] + 1) // 2
    a = torch.nn.functional.pad(matrices, (0, size % 2, 0, size % 2))
    vectors = torch.eye(2 * half, dtype=a.dtype, device=a.device).expand_as(a)
    is_paired = (vectors[:1] + vectors[:1].roll(half, 2)) > 0
    next_order = [0, half, *range(1, half - 1), *range(half + 1, 2 * half), half - 1] if half > 1 else [0, 1]
    for _ in range(_MAX_SWEEPS):
        has_moved = torch.zeros((), dtype=torch.bool, device=a.device)
        for _ in range(2 * half - 1):
            first, second = a.diagonal(0, 1, 2).chunk(2, 1)
            off = a.diagonal(half, 1, 2)
            least = torch.minimum(first.abs(), second.abs())
            cotangent = (second - first) / (2 * off)
            matters = off.abs() > least * torch.finfo(a.dtype).eps / 4
            tan = 1 / (cotangent + cotangent.hypot(torch.ones_like(off)).copysign(cotangent))
            tan = torch.where(matters | ((second - first).abs() > least / 1024), tan, 0)
            diagonal = torch.diag_embed(torch.cat([first - tan * off, second + tan * off], 1))
            rotated = torch.where(is_paired, diagonal, _rotate_pairs(_rotate_pairs(a, tan).mT, tan))
            a = rotated[:, next_order][:, :, next_order]
            vectors = _rotate_pairs(vectors, tan)[:, :, next_order]
            has_moved = has_moved | matters.any()
        if not has_moved:
            break
    values = a.diagonal(0, 1, 2)[:, :size] + (0 * matrices).sum((1, 2)).unsqueeze(1)  # The zeros pass NaN on.
    return torch.cat([values.unsqueeze(1), vectors[:, :size, :size]], 1)


def _scaled_eigen(matrices: Tensor, are_logarithms: bool) -> Tensor:
    """Decomposes matrices with LAPACK, and those whose diagonal spans very different scales with Jacobi's method."""
    diagonal = matrices.diagonal(0, 1, 2)
    scales = diagonal if are_logarithms else diagonal.abs().log()
    is_graded = scales.amax(1) - scales.amin(1) > math.log(_ALLOWED_LOSS.get(matrices.dtype, 1))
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
    """Returns the eigenvalues in no particular order, and the eigenvectors as columns.

    With `are_logarithms` the matrices are logarithms, so differences on the diagonal stand for ratios of scales.
    """
    size, rows = matrices.shape[-1], as_rows(matrices.detach())
    both = _jacobi(rows) if size <= _LARGEST_SMALL and is_native(rows) else _any_size(rows, are_logarithms)
    both = both.reshape(*matrices.shape[:-2], size + 1, size)
    return both[..., 0, :], both[..., 1:, :]
