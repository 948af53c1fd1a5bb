"""What `fit` returns."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._support.tensors import gauss_legendre, split_shape
from ..manifolds.adapter import geometry_of
from ..manifolds.leaves import leaves
from ..splines.spline import BezierSpline


@dataclass(frozen=True, eq=False, repr=False)
class SplineFitResult:
    """Fitted splines. Apart from `spline`, `labels` and `index`, each attribute has one entry for each curve.

    Attributes:
        spline: The splines, which take the times of the data.
        sse: The weighted sum of squared distances to the data.
        r2: The share of the variance about the Fréchet mean that the spline explains.
        converged: Whether the solver reached an optimum with a smooth control polygon.
        iterations: How many steps it took.
        underdetermined: Whether the data leave control points free, which are then chosen for smoothness.
        labels: For ragged data, the sorted distinct groups: one for each curve. Otherwise None.
        index: For ragged data, each sample's curve. Otherwise None.
    """

    spline: BezierSpline
    sse: Tensor
    r2: Tensor
    converged: Tensor
    iterations: Tensor
    underdetermined: Tensor
    labels: Any
    index: Tensor | None
    _weight: Tensor = field()

    def __repr__(self) -> str:
        return (
            f"SplineFitResult({self.spline!r}, mean r2={float(self.r2.detach().mean()):.4f}, "
            f"converged={int(self.converged.sum())}/{self.converged.numel()}, "
            f"underdetermined={int(self.underdetermined.sum())})"
        )

    def sigma(self) -> Tensor:
        """The maximum-likelihood σ of noise with the density exp(-dist² / 2σ²), counting weights as frequencies.

        It allows for curvature on spheres, rotations and planar shapes, and is infinite where the residuals are
        as wide as uniform noise. Elsewhere it is the flat estimate, sqrt(sse / (n · dimension)).
        """
        space = geometry_of(self.spline.manifold)
        shape = split_shape(self.spline.control_points, space.ndim)[1]
        mean_square = self.sse.detach().double() / self._weight
        flat = (mean_square / space.dimension(shape)).sqrt()
        if space.log_volume(flat.new_ones(()), shape) is None:
            return flat.to(self.sse.dtype)
        nodes, weights = torch.tensor(gauss_legendre(128), device=flat.device)
        leaf, weight = leaves(space, shape)[0]
        radius, spread = leaf.injectivity_radius * math.sqrt(weight), math.sqrt(space.dimension(shape)) + 9

        def expected_square(sigma: Tensor) -> Tensor:
            radii = (spread * sigma).clamp_max(radius).unsqueeze(1) * nodes
            density = space.log_volume(radii, shape) - (radii / sigma.unsqueeze(1)).square() / 2 + weights.log()
            return (density.softmax(1) * radii.square()).sum(1)

        found = []
        for target, guess in zip(mean_square.flatten().split(1 << 14), flat.flatten().split(1 << 14)):
            low, high = torch.full_like(guess, -0.1), torch.full_like(guess, 12.0)  # logarithms of sigma / guess
            for _ in range(48):
                middle = (low + high) / 2
                is_low = expected_square(guess * middle.exp()) < target
                low, high = middle.where(is_low, low), high.where(is_low, middle)
            found.append(torch.where(high == 12, torch.inf, guess * low.exp()))
        return torch.cat(found).reshape(flat.shape).to(self.sse.dtype)
