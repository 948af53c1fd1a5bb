"""Holds tracks on the globe, and converts between unit vectors and latitudes and longitudes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._support.arguments import ArrayLike, as_real
from .._support.pickling import Versioned


@dataclass(frozen=True, eq=False, repr=False)
class Tracks(Versioned):
    """Holds the fixes of several storms, one storm after another.

    Attributes:
        t: Hours since 1970 UTC, `(T,)` in float64.
        points: Unit vectors, `(T, 3)` in float64.
        groups: Each fix's storm, `(T,)`, counted from 0 in the order of the file.
        wind: The maximum sustained wind in knots, `(T,)`. NaN where it is missing.
        ids: Each storm's identifier.
        names: Each storm's name, or "" where the source has none.
    """

    t: Tensor
    points: Tensor
    groups: Tensor
    wind: Tensor
    ids: list[str]
    names: list[str]

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"Tracks(storms={len(self)}, fixes={len(self.t)})"


def tracks_of(fixes: list[tuple[int, float, float, float, float]], ids: list[str], names: list[str]) -> Tracks:
    """Builds tracks from rows of the storm's index, the time, the latitude, the longitude and the wind."""
    groups, t, latitude, longitude, wind = torch.tensor(fixes, dtype=torch.float64).T.contiguous()
    return Tracks(t=t, points=from_latlon(latitude, longitude), groups=groups.long(), wind=wind, ids=ids, names=names)


def from_latlon(lat: ArrayLike, lon: ArrayLike) -> Tensor:
    """Converts latitudes and longitudes to points on the unit sphere.

    Args:
        lat: Degrees north, `(...)`.
        lon: Degrees east, in a shape that broadcasts with that of `lat`.

    Returns:
        Unit vectors `(..., 3)`, whose z points north, and x to the prime meridian.

    Raises:
        TypeError: If an argument does not hold real numbers.

    >>> bt.io.from_latlon(0.0, 0.0)
    tensor([1., 0., 0.], dtype=torch.float64)
    """
    latitude, longitude = torch.broadcast_tensors(as_real(lat, "lat").deg2rad(), as_real(lon, "lon").deg2rad())
    return torch.stack([latitude.cos() * longitude.cos(), latitude.cos() * longitude.sin(), latitude.sin()], -1)


def to_latlon(points: ArrayLike) -> tuple[Tensor, Tensor]:
    """Converts points on a sphere to latitudes and longitudes.

    Args:
        points: Vectors `(..., 3)` of any length, whose z points north, and x to the prime meridian.

    Returns:
        The degrees north, and the degrees east from -180 to 180, each `(...)`.

    Raises:
        ValueError: If the last dimension of `points` is not 3.
        TypeError: If `points` does not hold real numbers.

    >>> bt.io.to_latlon(torch.tensor([0.0, 1.0, 1.0]))
    (tensor(45.), tensor(90.))
    """
    vectors = as_real(points, "points")
    if vectors.shape[-1:] != (3,):
        raise ValueError(f"points has the shape {tuple(vectors.shape)}, but needs (..., 3).")
    x, y, z = vectors.unbind(-1)
    return torch.atan2(z, torch.hypot(x, y)).rad2deg(), torch.atan2(y, x).rad2deg()
