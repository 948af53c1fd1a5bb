"""Draws splines with matplotlib. Each function draws on `ax`, or on new axes, and returns the axes."""

try:
    import matplotlib as _matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("bezier_torch.plot needs matplotlib, which the extra [plot] installs.") from error

from .._support.pickling import publish as _publish
from .directions import globe, map
from .rigid import frames
from .shapes import landmarks, meshes
from .variation import modes

__all__ = ["frames", "globe", "landmarks", "map", "meshes", "modes"]
_publish(__name__)
