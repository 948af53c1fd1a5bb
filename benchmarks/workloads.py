"""Seeded inputs."""

from typing import Any

import torch
from torch import Tensor

import bezier_torch as bt

from .cohorts import DATA
from .harness import DEVICE


def tangents(manifold: bt.Manifold, x: Tensor, length: Any) -> Tensor:
    u = manifold.proju(x, torch.randn_like(x))
    return u * (length / manifold.norm(x, u)).reshape(*x.shape[: -manifold.ndim], *[1] * manifold.ndim)


def polygons(
    manifold: bt.Manifold, curves: int, count: int, shape: tuple[int, ...], leg: float | None = None
) -> Tensor:
    """Random walks in float32. Unless `leg` fixes it, a step has a Rayleigh distribution with the mean 0.31."""
    torch.manual_seed(1)
    points = [manifold.random(curves, *shape).as_subclass(Tensor)]
    for _ in range(count - 1):
        lengths = leg or 0.25 * torch.randn(curves, 2).norm(dim=1)
        points.append(manifold.retr(points[-1], tangents(manifold, points[-1], lengths)))
    return torch.stack(points, 1).to(DEVICE)


def storms() -> tuple[Tensor, Tensor, Tensor]:
    """Each fix's number within its storm, its position and its storm: the paper's, or else the embedded ones."""
    path = DATA / "hurricanes/hurdat2-atlantic-2010-2021.txt"
    tracks = bt.io.read_hurdat2(path) if path.exists() else bt.datasets.hurricanes()
    steps = torch.arange(len(tracks.t)) - torch.searchsorted(tracks.groups, tracks.groups)
    return steps.to(DEVICE), tracks.points.to(DEVICE), tracks.groups.to(DEVICE)


def tracks(count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Times, 32 noisy fixes for each track, and the splines' control points, in float32."""
    points, t = polygons(bt.Sphere(), count, 6, (3,), 0.1), torch.linspace(0, 2, 32, device=DEVICE)
    y = torch.empty(count, 32, 3, device=DEVICE)
    for own, out in zip(points.split(4096), y.split(4096)):  # in pieces, which keeps the peak memory down
        out.copy_(bt.Sphere().projx(bt.BezierSpline(bt.Sphere(), own, (3, 3))(t) + 0.01 * torch.randn_like(out)))
    return t, y, points


def recording(segments: int) -> tuple[Tensor, Tensor]:
    """A hand-held camera's poses, 42 for each segment."""
    torch.manual_seed(1)
    t, poses = torch.arange(42.0 * segments, dtype=torch.float64) / 42, bt.SE3()
    waves = (t[:, None] * torch.rand(16) + 6 * torch.rand(16)).sin() + 0.003 * torch.randn(len(t), 16)
    start = torch.eye(4, dtype=torch.float64)
    return t.to(DEVICE), poses.expmap(start, poses.proju(start, waves.reshape(-1, 4, 4))).to(DEVICE)
