"""Rotations as quaternions."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.geometry import Jet
from . import unit_vectors
from .sphere import RoundGeometry, RoundManifold


def _nearer_sign(x: Tensor, y: Tensor) -> Tensor:
    """Returns 1 where y is at least as near to x as -y is, and -1 elsewhere."""
    return 1 - 2 * (unit_vectors.dot(x, y) < 0).to(y.dtype)


class QuaternionGeometry(RoundGeometry):
    kernel = "quaternions"
    has_gauge = True
    metric_scale = 4.0

    def align(self, x: Tensor, y: Tensor, *vectors: Tensor) -> Jet:
        sign = _nearer_sign(x, y)
        return tuple(sign * each for each in (y, *vectors))

    def align_sequence(self, points: Tensor) -> Tensor:
        return torch.cat([points[:, :1], points[:, 1:] * _nearer_sign(points[:, :-1], points[:, 1:]).cumprod(1)], 1)

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return unit_vectors.logmap(x, _nearer_sign(x, y) * y, may_oppose=False)

    def geodesic(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return unit_vectors.geodesic(t, x, _nearer_sign(x, y) * y, may_oppose=False)

    def dist2(self, x: Tensor, y: Tensor) -> Tensor:
        return self.metric_scale * unit_vectors.dist2(x, _nearer_sign(x, y) * y)

    def log_volume(self, radii: Tensor, shape: Sequence[int]) -> Tensor:
        return 2 * (radii / 2).sin().log()


class UnitQuaternions(RoundManifold):
    """Rotations as unit quaternions of shape `(4,)`, in either order, wxyz or xyzw.

    q and -q are one point, and `dist` is the rotation angle. Results lie on the side of the first argument.

    >>> q = torch.tensor([0.6, 0.0, 0.0, 0.8])
    >>> bt.UnitQuaternions().dist(q, -q)
    tensor(0.)
    """

    geometry = QuaternionGeometry()

    def _shape_fault(self, shape: Sequence[int]) -> str | None:
        return None if shape[0] == 4 else "(4,)"
