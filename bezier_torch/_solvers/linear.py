"""Batched solvers for symmetric positive definite systems."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._support.tensors import choose, scaled


class CyclicTridiagonal:
    """A factored block matrix in which block i couples only with i + 1, and the last with the first.

    Cyclic reduction eliminates every other block at once, so n blocks take linear work in log n batched steps.
    `diagonal` and `upper` are (..., n, b, b). A matrix that is not positive definite gives NaN.
    """

    def __init__(self, diagonal: Tensor, upper: Tensor) -> None:
        self._count = diagonal.shape[-3]
        if self._count == 1:
            self._factor = _cholesky(diagonal + upper + upper.mT)
            return
        pairs = self._count // 2
        before, after = upper[..., : 2 * pairs : 2, :, :], upper[..., 1::2, :, :]
        self._factor = _cholesky(diagonal[..., 1::2, :, :])
        self._left, self._right = self._divide(before.mT), self._divide(after)
        reduced = self._eliminate(diagonal, self._left, self._right)
        coupling = torch.cat(
            [-self._left.mT @ self._right, upper[..., 2 * pairs :, :, :].expand_as(reduced[..., pairs:, :, :])], -3
        )
        self._rest = CyclicTridiagonal(reduced, coupling)

    def _divide(self, blocks: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor, blocks, upper=False)

    def _eliminate(self, blocks: Tensor, for_left: Tensor, for_right: Tensor) -> Tensor:
        padding = (0, 0, 0, 0, 0, self._count % 2)
        from_right = torch.nn.functional.pad(self._left.mT @ for_left, padding)
        from_left = torch.nn.functional.pad(self._right.mT @ for_right, padding).roll(1, -3)
        return blocks[..., ::2, :, :] - from_right - from_left

    def solve(self, right_side: Tensor) -> Tensor:
        """Solves for right-hand sides `(..., n, b, columns)`."""
        if self._count == 1:
            return torch.linalg.solve_triangular(self._factor.mT, self._divide(right_side), upper=True)
        pairs, odd = self._count // 2, self._divide(right_side[..., 1::2, :, :])
        even = self._rest.solve(self._eliminate(right_side, odd, odd))
        odd = odd - self._left @ even[..., :pairs, :, :] - self._right @ even.roll(-1, -3)[..., :pairs, :, :]
        solution = even.new_empty((*even.shape[:-3], self._count, *even.shape[-2:]))
        solution[..., ::2, :, :] = even
        solution[..., 1::2, :, :] = torch.linalg.solve_triangular(self._factor.mT, odd, upper=True)
        return solution


def _cholesky(matrices: Tensor) -> Tensor:
    factor, failures = torch.linalg.cholesky_ex(matrices)
    return torch.where(failures[..., None, None] > 0, torch.nan, factor)


def conjugate_gradient(
    multiply: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    right_side: Tensor,
    tolerance: float,
    iterations: int,
) -> tuple[Tensor, Tensor]:
    """Solves one system for each row. Returns the solutions and their relative residuals.

    A row stops where it meets negative curvature, with a result that is still a direction of descent.
    """

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).flatten(1).sum(1)

    solution, residual = torch.zeros_like(right_side), right_side
    direction = precondition(residual)
    initial = size = dot(residual, direction)
    is_open = size != 0
    for iteration in range(iterations):
        product = multiply(direction)
        curvature = dot(direction, product)
        is_bent = curvature <= 0
        if iteration == 0:
            solution = choose(is_bent, direction, solution)
        is_open = is_open & ~is_bent
        length = torch.where(is_open, size / curvature, 0)
        solution, residual = solution + scaled(length, direction), residual - scaled(length, product)
        preconditioned = precondition(residual)
        previous, size = size, dot(residual, preconditioned)
        is_open = is_open & (size > tolerance**2 * initial)
        if not is_open.any():
            break
        direction = choose(is_open, preconditioned + scaled(size / previous, direction), torch.zeros_like(direction))
    return solution, torch.where(initial == 0, 0, size / initial).abs().sqrt()
