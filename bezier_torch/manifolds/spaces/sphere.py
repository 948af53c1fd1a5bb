"""The unit sphere in any dimension."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.geometry import Geometry, Jet
from ..core.manifold import Manifold
from . import unit_vectors


class RoundGeometry(Geometry):
    """Holds the formulas that the sphere shares with the unit quaternions, on which q and -q are one point."""

    ndim = 1
    has_plain_metric = True
    injectivity_radius = math.pi

    def project(self, x: Tensor) -> Tensor:
        return unit_vectors.normalize(x)

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return unit_vectors.tangent_part(x, u)

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return self.lower(x, u * v).sum(-1) + x.new_zeros(x.shape[:-1])

    def approximate_log(self, x: Tensor, y: Tensor) -> Tensor:
        return self.tangent(x, self.align(x, y)[0] - x)

    def advance(self, x: Tensor, u: Tensor, *vectors: Tensor) -> Jet:
        return unit_vectors.advance(x, u, *vectors)

    def curvature(self, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor:
        return unit_vectors.curvature(u, v, w) + torch.zeros_like(x)

    def dimension(self, shape: Sequence[int]) -> int:
        return shape[0] - 1

    def origin(self, shape: Sequence[int], like: Tensor) -> Tensor:
        return (torch.arange(shape[0], device=like.device) == 0).to(like.dtype)


class SphereGeometry(RoundGeometry):
    kernel, has_spans = "sphere", True

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return unit_vectors.logmap(x, y)

    def geodesic(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return unit_vectors.geodesic(t, x, y)

    def dist2(self, x: Tensor, y: Tensor) -> Tensor:
        return unit_vectors.dist2(x, y)

    def log_volume(self, radii: Tensor, shape: Sequence[int]) -> Tensor:
        return (shape[0] - 2) * radii.sin().log()


class RoundManifold(Manifold):
    """The base class of manifolds whose points must be unit vectors."""

    def _defect(self, x: Tensor) -> Tensor:
        return (torch.linalg.vector_norm(x, dim=-1) - 1).abs()

    def _explain(self, x: Tensor) -> str:
        return f"has norm {float(x.norm()):.6g}, but {self.name} needs unit vectors. Normalise with {self}.projx."


class Sphere(RoundManifold):
    """Unit vectors of shape `(d,)`, for any d >= 2.

    The geodesic between antipodes x and -x runs through the first coordinate axis on which x is smallest in
    magnitude, made orthogonal to x.

    >>> bt.Sphere().geodesic(0.5, torch.tensor([1.0, 0, 0]), torch.tensor([0.0, 1, 0]))
    tensor([0.7071, 0.7071, 0.0000])
    """

    geometry = SphereGeometry()

    def _shape_fault(self, shape: Sequence[int]) -> str | None:
        return None if shape[0] >= 2 else "(d,) with d >= 2"
