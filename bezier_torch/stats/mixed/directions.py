"""A tangent space as a few axes along which subjects differ, and the rest, in which all directions are alike."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.numerics import pseudo_random
from ..._support.ranks import Ranks
from ..._support.tensors import pad
from ...manifolds.core.geometry import Geometry
from ...manifolds.kernels import maps
from ...manifolds.products.joined import JoinedGeometry

_POWERS = 4


def _balanced(space: JoinedGeometry, base: Tensor, rows: Tensor) -> Tensor:
    """Makes tangent vectors of any numbers, which are about as long on each leaf, whatever its unit."""
    jets = []
    for (leaf, weights), (point, numbers) in zip(space.factors, space.split(base, rows)):
        vectors = maps.tangent(leaf, point, numbers)
        sizes = weights * maps.inner(leaf, point, vectors, vectors).mean(0)
        jets.append((vectors * pad(sizes.rsqrt(), leaf.ndim),))
    return space.join(jets)[0]


class Directions(NamedTuple):
    """Vectors are rows. Split, a vector is its scores on the axes, and then what is left of it, if anything can be.

    Each axis is a group of directions, and the rest is the last group.
    """

    space: Geometry
    base: Tensor
    axes: Tensor  # (J, P): orthonormal, or zero where nothing varies
    lowered: Tensor
    counts: Tensor  # (J + 1,): each group's dimension

    @staticmethod
    def leading(
        space: JoinedGeometry, base: Tensor, rows: Tensor, count: int, dimension: int, ranks: Ranks
    ) -> "Directions":
        """The principal axes of all ranks' rows, by subspace iteration. They are exact in few dimensions."""

        def orthonormal(vectors: Tensor) -> Tensor:
            values, mixes = (each.flip(-1) for each in torch.linalg.eigh(vectors @ space.lower(base, vectors).T))
            return (mixes * torch.where(values > 1e-13 * values[0] + 1e-280, values.rsqrt(), 0)).T @ vectors

        axes = _balanced(space, base, pseudo_random((min(2 * count + 8, len(base)), len(base)), base))
        for _ in range(_POWERS):
            axes = orthonormal(ranks.sum((rows @ space.lower(base, axes).T).T @ rows))
        axes = orthonormal(maps.tangent(space, base, axes))
        scores = rows @ space.lower(base, axes).T
        axes = torch.linalg.eigh(ranks.sum(scores.T @ scores))[1].flip(1)[:, :count].T @ axes
        is_real = (maps.inner(space, base, axes, axes) > 0.5).double()
        axes, rest = axes * is_real.unsqueeze(1), dimension - is_real.sum(0, keepdim=True)
        return Directions(space, base, axes, space.lower(base, axes), torch.cat([is_real, rest]))

    def carried(self, base: Tensor) -> "Directions":
        axes = maps.transport(self.space, self.base, base, self.axes)
        return self._replace(base=base, axes=axes, lowered=self.space.lower(base, axes))

    def split(self, vectors: Tensor) -> Tensor:
        scores = vectors @ self.lowered.T
        return torch.cat([scores, vectors - scores @ self.axes], -1) if self.counts[-1] > 0 else scores

    def _parts(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        return columns[..., : len(self.axes)], columns[..., len(self.axes) :]

    def join(self, columns: Tensor) -> Tensor:
        scores, rest = self._parts(columns)
        return scores @ self.axes + rest if rest.shape[-1] else scores @ self.axes

    def condensed(self, columns: Tensor) -> Tensor:
        """With few plain numbers for the rest of (..., rows, columns), which keep the rows' inner products."""
        scores, rest = self._parts(columns)
        if rest.shape[-1] == 0:
            return scores
        values, vectors = torch.linalg.eigh(rest @ self.space.lower(self.base, rest).mT)
        return torch.cat([scores, vectors * values.clamp_min(0).sqrt().unsqueeze(-2)], -1)

    def times(self, factors: Tensor, columns: Tensor) -> Tensor:
        """With a factor (..., J + 1) for each group."""
        scores, rest = self._parts(columns)
        return torch.cat([scores * factors[..., :-1], rest * factors[..., -1:]], -1)

    def apply(self, product: Callable[[Tensor, Tensor], Tensor], matrices: Tensor, columns: Tensor) -> Tensor:
        """product(matrix, columns) with a matrix (..., J + 1, rows, rows) for each group."""
        scores, rest = self._parts(columns)
        on_axes = product(matrices[..., :-1, :, :], scores.mT.unsqueeze(-1)).squeeze(-1).mT
        return torch.cat([on_axes, product(matrices[..., -1, :, :], rest)], -1)

    def totals(self, values: Tensor) -> Tensor:
        """Over each group's columns."""
        scores, rest = self._parts(values)
        return torch.cat([scores, rest.sum(-1, keepdim=True)], -1)
