"""How much of the device's measured bandwidth the kernels use."""

import functools
from collections.abc import Iterator

import torch

import bezier_torch as bt

from .harness import DEVICE, Line, Peer, compare, seconds
from .workloads import polygons

_NUMBERS = 1 << 26  # far more than any cache holds


def bandwidth() -> Iterator[Line]:
    source = torch.ones(_NUMBERS, device=DEVICE)
    copy = functools.partial(torch.empty_like(source).copy_, source)
    moved = 2 * source.nbytes
    peer = Peer(f"limit: its bytes at the {moved / seconds(copy, 5) / 1e9:,.0f} GB/s of a copy", copy, convert=None)
    t = torch.rand(16384, 256, device=DEVICE)
    for name, manifold, shape in (("S²", bt.Sphere(), (3,)), ("SO(3)", bt.SO3(), (3, 3))):
        points = polygons(manifold, len(t), 4, shape)
        spline = bt.BezierSpline(manifold, points, 3)
        y = spline(t.flip(1))
        for job, call, size in (
            ("cubics", functools.partial(spline, t), t.nbytes + y.nbytes),
            ("spline.dist2", functools.partial(spline.dist2, t, y), 2 * t.nbytes + y.nbytes),
            ("logmap", functools.partial(manifold.logmap, y, y.flip(0)), 3 * y.nbytes),
        ):
            peer.share = moved / size
            yield from compare(f"{name}, {job} at 4 million points", call, [peer])
