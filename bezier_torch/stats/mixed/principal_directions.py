"""Splits a tangent space into a few principal axes along which subjects differ, and an isotropic remainder."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.numerics import pseudo_random
from ..._support.ranks import Ranks
from ..._support.tensors import pad
from ...manifolds.core.geometry import Geometry
from ...manifolds.kernels import maps
from ...manifolds.products.joined import JoinedGeometry

_POWER_ITERATIONS = 4


def _balanced_tangents(space: JoinedGeometry, base: Tensor, rows: Tensor) -> Tensor:
    """Turns rows of arbitrary numbers into tangent vectors that are about equally long in each factor of a product."""
    jets = []
    for (leaf, weights), (point, numbers) in zip(space.factors, space.split(base, rows)):
        vectors = maps.tangent(leaf, point, numbers)
        sizes = weights * maps.inner(leaf, point, vectors, vectors).mean(0)
        jets.append((vectors * pad(sizes.rsqrt(), leaf.ndim),))
    return space.join(jets)[0]


class PrincipalDirections(NamedTuple):
    """Divides a tangent space into J + 1 groups of directions, in each of which the random effects have one variance.

    Each principal axis is a group, and all that is orthogonal to the axes is the last group. A vector in *split form*
    is a row of its J scores on the axes, followed by its P coordinates in the last group unless that group is empty.

    Attributes:
        space: The geometry of points as rows.
        base: The point whose tangent space this is.
        axes: Orthonormal vectors `(J, P)`. An axis is zero if the subjects do not vary in that many directions.
        covectors: The axes with the metric applied, so that a dot product with one is an inner product.
        dimensions: The dimension of each group, `(J + 1,)`.
    """

    space: Geometry
    base: Tensor
    axes: Tensor
    covectors: Tensor
    dimensions: Tensor

    @staticmethod
    def of_vectors(
        space: JoinedGeometry, base: Tensor, rows: Tensor, count: int, dimension: int, ranks: Ranks
    ) -> "PrincipalDirections":
        """Finds `count` principal axes of all ranks' rows by subspace iteration, which is exact in few dimensions."""

        def orthonormal(vectors: Tensor) -> Tensor:
            values, mixes = torch.linalg.eigh(vectors @ space.lower(base, vectors).T)
            values, mixes = values.flip(-1), mixes.flip(-1)
            return (mixes * torch.where(values > 1e-13 * values[0] + 1e-280, values.rsqrt(), 0)).T @ vectors

        subspace_size = min(2 * count + 8, len(base))
        axes = _balanced_tangents(space, base, pseudo_random((subspace_size, len(base)), base))
        for _ in range(_POWER_ITERATIONS):
            axes = orthonormal(ranks.sum((rows @ space.lower(base, axes).T).T @ rows))
        axes = orthonormal(maps.tangent(space, base, axes))

        scores = rows @ space.lower(base, axes).T
        eigenvectors = torch.linalg.eigh(ranks.sum(scores.T @ scores)).eigenvectors
        axes = eigenvectors.flip(1)[:, :count].T @ axes
        is_nonzero = (maps.inner(space, base, axes, axes) > 0.5).double()
        axes = axes * is_nonzero.unsqueeze(1)
        dimensions = torch.cat([is_nonzero, dimension - is_nonzero.sum(0, keepdim=True)])
        return PrincipalDirections(space, base, axes, covectors=space.lower(base, axes), dimensions=dimensions)

    def transported_to(self, base: Tensor) -> "PrincipalDirections":
        """Returns these directions after parallel transport to another point."""
        axes = maps.transport(self.space, self.base, base, self.axes)
        return self._replace(base=base, axes=axes, covectors=self.space.lower(base, axes))

    def split(self, vectors: Tensor) -> Tensor:
        """Converts vectors `(..., P)` to the split form."""
        scores = vectors @ self.covectors.T
        return torch.cat([scores, vectors - scores @ self.axes], -1) if self.dimensions[-1] > 0 else scores

    def _scores_and_rest(self, split: Tensor) -> tuple[Tensor, Tensor]:
        return split[..., : len(self.axes)], split[..., len(self.axes) :]

    def join(self, split: Tensor) -> Tensor:
        """Converts vectors in split form back to `(..., P)`."""
        scores, rest = self._scores_and_rest(split)
        return scores @ self.axes + rest if rest.shape[-1] else scores @ self.axes

    def compress(self, split: Tensor) -> Tensor:
        """Replaces the last group's part of R vectors in split form by R columns that keep their inner products."""
        scores, rest = self._scores_and_rest(split)
        if rest.shape[-1] == 0:
            return scores
        values, vectors = torch.linalg.eigh(rest @ self.space.lower(self.base, rest).mT)
        return torch.cat([scores, vectors * values.clamp_min(0).sqrt().unsqueeze(-2)], -1)

    def scale(self, factors: Tensor, split: Tensor) -> Tensor:
        """Multiplies vectors in split form by one factor for each group, `(..., J + 1)`."""
        scores, rest = self._scores_and_rest(split)
        return torch.cat([scores * factors[..., :-1], rest * factors[..., -1:]], -1)

    def matmul(self, matrices: Tensor, split: Tensor) -> Tensor:
        """Multiplies R vectors in split form from the left by one matrix for each group, `(..., J + 1, R, R)`."""
        scores, rest = self._scores_and_rest(split)
        on_axes = (matrices[..., :-1, :, :] @ scores.mT.unsqueeze(-1)).squeeze(-1).mT
        return torch.cat([on_axes, matrices[..., -1, :, :] @ rest], -1)

    def group_sums(self, split: Tensor) -> Tensor:
        """Returns the sum over each group's columns, `(..., J + 1)`."""
        scores, rest = self._scores_and_rest(split)
        return torch.cat([scores, rest.sum(-1, keepdim=True)], -1)
