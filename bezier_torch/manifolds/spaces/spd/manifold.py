"""Symmetric positive definite matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...._ops.eigen import symmetric_eigen
from ...._ops.matrix_functions import symmetric
from ...._support.tracing import is_traced, is_transformed
from ...core.geometry import Geometry
from ...core.manifold import Manifold
from ...kernels import maps
from .affine import AFFINE
from .log_euclidean import LogEuclideanGeometry


class SPD(Manifold):
    """Symmetric positive definite matrices of shape `(n, n)`.

    Args:
        metric: With `"log_euclidean"` the distance is |log X - log Y|, which is flat and so quick. With `"affine"` it
            is |log(X^(-1/2) Y X^(-1/2))|, which is curved, and unchanged by any mixing of the channels X → AXAᵀ.

    Raises:
        ValueError: If the metric is neither of those.

    >>> bt.SPD().geodesic(0.5, torch.eye(2), 4 * torch.eye(2))
    tensor([[2., 0.],
            [0., 2.]])
    """

    geometry: Geometry = LogEuclideanGeometry()

    def __init__(self, metric: str = "log_euclidean") -> None:
        super().__init__()
        if metric not in ("log_euclidean", "affine"):
            raise ValueError(f"metric must be 'log_euclidean' or 'affine', not {metric!r}.")
        self.metric = metric
        if metric == "affine":
            self.geometry = AFFINE

    def _settings(self) -> dict[str, Any]:
        return {"metric": self.metric} if self.metric == "affine" else {}

    def _shape_fault(self, shape: Sequence[int]) -> str | None:
        return None if shape[0] == shape[1] and shape[0] > 0 else "(n, n)"

    def _defect(self, x: Tensor) -> Tensor:
        is_plain = x.is_cpu and x.dtype == torch.float64 and not (is_traced() or is_transformed())
        if is_plain and np.array_equal(x.detach().numpy(), maps.project(self.geometry, x.detach()).numpy()):
            return x.new_zeros(x.shape[:-2])
        return torch.where(symmetric_eigen(symmetric(x))[0].amin(-1) > 0, _asymmetry(x), torch.inf)

    def _explain(self, x: Tensor) -> str:
        if (least := float(symmetric_eigen(symmetric(x))[0].min())) <= 0:
            return f"has the eigenvalue {least:.3g}, but SPD needs positive ones. Add a multiple of the identity."
        return f"is not symmetric: it differs from its transpose by {float(_asymmetry(x)):.3g} of its size."


def _asymmetry(x: Tensor) -> Tensor:
    """Returns the largest difference between a matrix and its transpose, relative to each entry's own scale."""
    scales = x.diagonal(0, -2, -1).abs().sqrt()
    return ((x - x.mT) / scales.unsqueeze(-1) / scales.unsqueeze(-2)).abs().amax((-2, -1))
