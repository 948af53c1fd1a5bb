"""The geometries that have kernels, and their plain-torch twins."""

from typing import Any

import torch
from torch import Tensor

# The same numbers as in csrc/calls.h.
FLAT, SPHERE, QUATERNIONS, ROTATION_MATRICES, KENDALL_2, KENDALL_3 = range(6)
MAX_DEGREE = 64

_COLUMNS = {ROTATION_MATRICES: 3, KENDALL_2: 2, KENDALL_3: 3}

# Each manifold with a kernel enters itself here. Higher derivatives come from its reference methods.
twins: dict[int, Any] = {}


def as_points(coordinates: Tensor, geometry: int) -> Tensor:
    """Gives flattened points their shape back."""
    return torch.unflatten(coordinates, -1, (-1, _COLUMNS[geometry])) if geometry in _COLUMNS else coordinates
