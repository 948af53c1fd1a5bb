"""Random splines around a fit."""

import torch
from torch import Tensor

from ..._support.tensors import flatten_last, pad, scaled
from ...manifolds.core.geometry import Geometry
from ...manifolds.kernels import maps
from ...splines.layout import Layout
from ..terms.problem import Problem

_ENOUGH = 64  # residuals at one control point, where others have far fewer


def normal(shape: tuple[int, ...], generator: torch.Generator | None, device: torch.device) -> Tensor:
    source = device if generator is None else generator.device
    return torch.randn(shape, generator=generator, device=source, dtype=torch.float64).to(device)


def nearest_points(layout: Layout, times: Tensor) -> Tensor:
    """The independent control point that pulls hardest at each of the spline's own times."""
    abscissae = layout.abscissae(times)
    return torch.searchsorted((abscissae[1:] + abscissae[:-1]) / 2, times)


def _carried(space: Geometry, points: Tensor, start: int, end: int, vectors: Tensor) -> Tensor:
    return maps.transport(space, points[:, start, None], points[:, end, None], vectors)


def noise_axes(space: Geometry, problem: Problem, points: Tensor, x: Tensor, residuals: Tensor) -> Tensor:
    """Vectors (curves, count, *P) at the first control point, with the scatter of the residuals, up to a factor."""
    count, shape = points.shape[1], points.shape[2:]
    keys = problem.index * count + nearest_points(problem.layout, problem.times)
    moved = maps.transport(space, x, points.flatten(0, 1)[keys], residuals)
    places = torch.arange(len(keys), device=keys.device) - torch.searchsorted(keys, keys)
    most = int(problem.ranks.max(torch.cat([places, places.new_zeros(1)]).max())) + 1
    most = most if problem.ranks.are_many else min(most, max(_ENOUGH, 4 * len(keys) // (len(points) * count)))
    is_kept, grouped = places < most, moved.new_zeros((len(points) * count, most, *shape))
    grouped[keys[is_kept], places[is_kept]] = moved[is_kept]
    grouped = problem.ranks.concatenate(grouped.transpose(0, 1)).transpose(0, 1).unflatten(0, (len(points), count))

    axes = grouped[:, 0, :0]
    for place in range(count - 1, -1, -1):
        rows = flatten_last(torch.cat([axes, grouped[:, place]], 1), space.ndim)
        rows = torch.linalg.qr(rows, mode="r").R if rows.shape[1] > rows.shape[2] else rows
        axes = _carried(space, points, place, max(place - 1, 0), rows.reshape(*rows.shape[:2], *shape))
    return axes


def along_polygon(space: Geometry, points: Tensor, axes: Tensor, closed: bool) -> Tensor:
    """The axes at every control point, (curves, K + 1, count, *P)."""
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
