"""The directions in which random splines around a fit depart from it."""

import torch
from torch import Tensor

from ..._support.tensors import flatten_last, pad, scaled
from ...manifolds.core.geometry import Geometry
from ...manifolds.kernels import maps
from ...splines.layout import Layout
from ..data.samples import SampleSet

_ENOUGH = 64  # No control point needs more residuals than this, if the others have far fewer.


def normal(shape: tuple[int, ...], generator: torch.Generator | None, device: torch.device) -> Tensor:
    """Draws standard normal numbers in float64, from a generator that may be on another device."""
    source = device if generator is None else generator.device
    return torch.randn(shape, generator=generator, device=source, dtype=torch.float64).to(device)


def nearest_points(layout: Layout, times: Tensor) -> Tensor:
    """Returns the independent control point that pulls hardest at each time."""
    abscissae = layout.abscissae(times)
    return torch.searchsorted((abscissae[1:] + abscissae[:-1]) / 2, times)


def _carried(space: Geometry, points: Tensor, start: int, end: int, vectors: Tensor) -> Tensor:
    return maps.transport(space, points[:, start, None], points[:, end, None], vectors)


def noise_axes(
    space: Geometry, layout: Layout, samples: SampleSet, points: Tensor, x: Tensor, residuals: Tensor
) -> Tensor:
    """Returns a few vectors `(curves, count, *P)` at the first control point that scatter as the residuals do.

    The residuals at the curve's points x are transported back along the polygon. The result's scale is arbitrary.
    """
    count, shape = points.shape[1], points.shape[2:]
    keys = samples.index * count + nearest_points(layout, samples.times)
    moved = maps.transport(space, x, points.flatten(0, 1)[keys], residuals)
    places = torch.arange(len(keys), device=keys.device) - torch.searchsorted(keys, keys)
    most = int(samples.ranks.max(torch.cat([places, places.new_zeros(1)]).max())) + 1
    most = most if samples.ranks.are_many else min(most, max(_ENOUGH, 4 * len(keys) // (len(points) * count)))
    is_kept, grouped = places < most, moved.new_zeros((len(points) * count, most, *shape))
    grouped[keys[is_kept], places[is_kept]] = moved[is_kept]
    grouped = samples.ranks.concatenate(grouped.transpose(0, 1)).transpose(0, 1).unflatten(0, (len(points), count))

    axes = grouped[:, 0, :0]
    for place in range(count - 1, -1, -1):
        rows = flatten_last(torch.cat([axes, grouped[:, place]], 1), space.ndim)
        rows = torch.linalg.qr(rows, mode="r").R if rows.shape[1] > rows.shape[2] else rows
        axes = _carried(space, points, place, max(place - 1, 0), rows.reshape(*rows.shape[:2], *shape))
    return axes


def along_polygon(space: Geometry, points: Tensor, axes: Tensor, closed: bool) -> Tensor:
    """Transports the axes from the first control point to all, which gives `(curves, K + 1, count, *P)`."""
    count, ahead = points.shape[1], [axes]
    for place in range(1, count):
        ahead.append(_carried(space, points, place - 1, place, ahead[-1]))
    if not closed:
        return torch.stack(ahead, 1)
    # They come back turned from a full round, so both ways round are blended.
    behind = [axes]
    for place in range(count - 1, 0, -1):
        behind.append(_carried(space, points, (place + 1) % count, place, behind[-1]))
    shares = pad(torch.arange(count, device=axes.device).double() / count, space.ndim + 1)
    ends = torch.stack(ahead, 1), torch.stack([axes, *behind[:0:-1]], 1)
    blend = torch.lerp(*ends, shares)
    wanted, found = (maps.inner(space, points.unsqueeze(2), each, each) for each in (ends[0], blend))
    return scaled((wanted / found).nan_to_num(0, 0).sqrt(), blend)
