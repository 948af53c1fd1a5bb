"""What a training step does around the curve: derivatives, distances, the manifolds' maps and an optimizer."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor

import bezier_torch as bt

from . import plain
from .harness import DEVICE, Line, Peer, compare, costs
from .workloads import polygons, tangents

_DEGREES = (3, 3, 3)


class _Batch(NamedTuple):
    manifold: bt.Manifold
    shape: tuple[int, ...]
    curves: int
    times: int = 192

    def data(self) -> tuple[Tensor, Tensor, Tensor]:
        """Control points, sorted times of which each segment has a third, and noisy targets."""
        points = polygons(self.manifold, self.curves, 8, self.shape, 0.3)
        within = 0.999 * torch.rand(self.curves, 3, self.times // 3, device=DEVICE).sort().values
        t = (within + torch.arange(3, device=DEVICE).unsqueeze(1)).flatten(1)
        x = bt.BezierSpline(self.manifold, points, _DEGREES)(t)
        return points, t, self.manifold.expmap(x, tangents(self.manifold, x, 0.1))


_BATCHES = {
    "S²": _Batch(bt.Sphere(), (3,), 1024),
    "Quaternions": _Batch(bt.UnitQuaternions(), (4,), 1024),
    "SO(3)": _Batch(bt.SO3(), (3, 3), 512),
    "SE(3)": _Batch(bt.SE3(), (4, 4), 512),
    "A skeleton of 24 joints": _Batch(bt.Power(bt.UnitQuaternions(), 24), (24, 4), 64, 96),
    "SPD 3×3": _Batch(bt.SPD(), (3, 3), 128),
    "Kendall 32×3": _Batch(bt.Kendall(), (32, 3), 64, 96),
}


def _with_backward(function: Callable[[Tensor], Tensor], points: Tensor) -> Callable[[], Tensor]:
    leaf = points.clone().requires_grad_()
    seeds = torch.randn_like(function(leaf))
    return lambda: torch.autograd.grad(function(leaf), leaf, seeds)[0]


def _jobs(name: str, batch: _Batch) -> Iterator[Line]:
    manifold, (points, t, y) = batch.manifold, batch.data()
    spline = functools.partial(bt.BezierSpline, manifold, degrees=_DEGREES)
    bare, cubics = functools.partial(bt.de_casteljau, manifold, t=t / 3), points[:, :4].contiguous()
    x, allowance = spline(points)(t), 2 if isinstance(manifold, bt.SPD) else 1
    u, parameter = manifold.logmap(x, y), geoopt.ManifoldParameter(points.clone(), manifold=manifold)
    parameter.grad = torch.randn_like(points)
    forward: dict[str, tuple[Callable[[], Any], float]] = {
        "velocity": (lambda: spline(points).velocity(t), 4),
        "acceleration": (lambda: spline(points).acceleration(t), 10),
        "logmap": (lambda: manifold.logmap(x, y), 3),
        "expmap": (lambda: manifold.expmap(x, u), 3),
    }
    backward: dict[str, tuple[Callable[[], Any], float]] = {
        "three cubics": (_with_backward(lambda own: spline(own)(t), points), 1.5),
        "their mean dist2": (_with_backward(lambda own: manifold.dist2(spline(own)(t), y).mean(), points), 2.5),
        "the same by spline.dist2": (_with_backward(lambda own: spline(own).dist2(t, y).mean(), points), 2.5),
        "velocity": (_with_backward(lambda own: spline(own).velocity(t), points), 6),
        "acceleration": (_with_backward(lambda own: spline(own).acceleration(t), points), 10),
        "a RiemannianAdam step": (geoopt.optim.RiemannianAdam([parameter], 1e-4).step, 1),
    }
    for title, unit, jobs in (
        (f"{name}, in bare cubics", lambda: bare(cubics), forward),
        (f"{name}, in bare cubics with backward", _with_backward(bare, cubics), backward),
    ):
        yield from costs(title, unit, {job: (call, allowance * limit) for job, (call, limit) in jobs.items()})


def jobs() -> Iterator[Line]:
    for name, batch in _BATCHES.items():
        yield from _jobs(name, batch)


def geometries() -> Iterator[Line]:
    def bare(manifold: bt.Manifold, *shape: int) -> Callable[[], Tensor]:
        t = torch.rand(512, 192, device=DEVICE)
        return _with_backward(functools.partial(bt.de_casteljau, manifold, t=t), polygons(manifold, 512, 4, shape, 0.3))

    others = {"SE(3)": (bare(bt.SE3(), 4, 4), 2.0), "SPD 3×3": (bare(bt.SPD(), 3, 3), 8.0)}
    yield from costs("Cubics with backward, in those of SO(3)", bare(bt.SO3(), 3, 3), others)
    others = {"Poses": (bare(bt.Poses(), 7), 1.5)}
    yield from costs("Cubics with backward, in those of quaternions", bare(bt.UnitQuaternions(), 4), others)
    others = {"the hyperbolic plane": (bare(bt.Hyperbolic(), 3), 3.0)}
    yield from costs("Cubics with backward, in those of S²", bare(bt.Sphere(), 3), others)


def losses() -> Iterator[Line]:
    sphere = bt.Sphere()
    points, t, y = _Batch(sphere, (3,), 2048).data()
    leaf, columns, rival = points.requires_grad_(), y.movedim(-1, 0).contiguous().unbind(), plain.compiled(plain.loss)

    def in_steps(spline: bt.BezierSpline) -> Tensor:
        return sphere.dist2(spline(t), y).mean()

    def penalised(spline: bt.BezierSpline) -> Tensor:
        x, acceleration = spline(t), spline.acceleration(t)
        return sphere.dist2(x, y).mean() + 0.01 * sphere.inner(x, acceleration, acceleration).mean()

    def gradient(loss: Callable[[], Tensor]) -> Callable[[], Tensor]:
        return lambda: torch.autograd.grad(loss(), leaf)[0]

    def tangential(vectors: Tensor) -> Tensor:
        return sphere.proju(leaf.detach(), vectors)

    for name, ours, bending, target in (
        ("A loss and its gradient on S²", in_steps, 0.0, 3),
        ("The same by spline.dist2", lambda spline: spline.dist2(t, y).mean(), 0.0, 5),
        ("The first with a bending penalty", penalised, 0.01, 2.5),
    ):
        theirs = gradient(functools.partial(rival, leaf, t, columns, bending))
        peer = Peer("compiled torch", theirs, target, convert=tangential, tolerance=2e-2)
        own = gradient(lambda ours=ours: ours(bt.BezierSpline(sphere, leaf, _DEGREES)))  # type: ignore[misc]
        yield from compare(name, own, [peer], view=tangential)
