"""The curvature tensor of a geometry that has only its exponential and logarithm.

The midpoint of exp(p - q) and exp(p + q) has the logarithm p + R(p, q)q / 3, up to terms of fourth order.
"""

import torch
from torch import Tensor

from ..._support.smooth import root
from ..._support.tensors import pad, scaled
from ..core.geometry import Geometry

# Both signs cancel the terms of fourth order, and both lengths those of fifth.
_STEPS, _WEIGHTS = (0.02, -0.02, 0.04, -0.04), (2 / 3, 2 / 3, -1 / 6, -1 / 6)


def _tidal_force(space: Geometry, x: Tensor, p: Tensor, q: Tensor) -> Tensor:
    """Returns R(p, q)q for vectors of about unit length, by finite differences."""
    steps = pad(x.new_tensor(_STEPS), p.ndim)
    start, end = space.exp(x, steps * torch.stack([p - q, p + q]).unsqueeze(1)).unbind()
    middle = space.log(x, space.exp(start, space.log(start, end) / 2))
    return scaled(x.new_tensor(_WEIGHTS), 3 * (middle - steps * p) / steps**3).sum(0)


def differenced_curvature(space: Geometry, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor:
    """Returns R(u, v)w, which follows from four values of R(p, q)q by polarisation."""
    point, *vectors = (each.double() for each in torch.broadcast_tensors(x, u, v, w))
    together = torch.stack(vectors)
    # Short vectors are stretched, but not so far that the derivatives in them would drown in rounding errors.
    lengths = pad(root(space.inner(point, together, together)).detach().clamp_min(0.1), space.ndim)
    u, v, w = (together / lengths).unbind()
    forces = _tidal_force(space, point, torch.stack([u, u, v, v]), torch.stack([v + w, v - w, u + w, u - w]))
    polarised = (forces[0] - forces[1] - forces[2] + forces[3]) / 6
    return space.tangent(point, polarised * lengths.prod(0)).to(x.dtype)
