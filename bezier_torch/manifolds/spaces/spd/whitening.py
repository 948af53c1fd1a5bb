"""The isometries of the affine-invariant metric."""

import torch
from torch import Tensor

from ...._ops.matrix_functions import symmetric
from ...._support.numerics import product
from ..rotations import identity


def congruent(factor: Tensor, matrix: Tensor) -> Tensor:
    """Returns the symmetric part of F M Fᵀ, for the factor F and the matrix M."""
    return symmetric(product(factor, matrix, factor.mT))


class Whitening:
    """The isometry M → L⁻¹ M L⁻ᵀ that takes x = L Lᵀ to the identity. It gives NaN unless x is positive definite."""

    def __init__(self, x: Tensor) -> None:
        factor, failures = torch.linalg.cholesky_ex(symmetric(x.double()))  # See `product` for why in float64.
        factor = torch.where(failures[..., None, None] > 0, torch.nan, factor)
        inverse = torch.linalg.solve_triangular(factor, identity(x.shape[-1], factor), upper=False)
        self.factor, self.inverse = factor.to(x.dtype), inverse.to(x.dtype)

    def whitened(self, matrix: Tensor) -> Tensor:
        """Applies the isometry to a point or a tangent vector."""
        return congruent(self.inverse, matrix)

    def coloured(self, matrix: Tensor) -> Tensor:
        """Applies the inverse of the isometry to a point or a tangent vector."""
        return congruent(self.factor, matrix)
