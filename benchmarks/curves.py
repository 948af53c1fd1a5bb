"""Evaluating cubics, forward and with the gradient in the control points."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import geoopt
import numpy as np
import roma
import torch
from scipy.spatial.transform import Rotation, RotationSpline, Slerp
from torch import Tensor

import bezier_torch as bt

from . import limits, morphomatics, plain
from .harness import DEVICE, Line, Peer, compare
from .workloads import polygons

Evaluate = Callable[[Tensor, Tensor], Any]


class Rival(NamedTuple):
    name: str
    evaluate: Evaluate
    targets: tuple[float | None, float | None] = (None, None)
    curves: int | None = None  # it gets only so many
    gradient_tolerance: float = 2e-2


def both_passes(
    workload: str,
    manifold: bt.Manifold,
    points: Tensor,
    t: Tensor,
    rivals: Sequence[Rival],
    others: Callable[[bool, Tensor], list[Peer]] = lambda *_: [],
    ours: Evaluate | None = None,
) -> Iterator[Line]:
    ours = ours or functools.partial(bt.de_casteljau, manifold)
    values = ours(points, t)
    cotangents = torch.randn_like(values)

    def forward(rival: Rival) -> Peer:
        def convert(result: Any) -> Tensor:
            joined = result if isinstance(result, Tensor) else torch.stack(list(result), -1)
            return joined.reshape(-1, *values.shape[1:])

        call = functools.partial(rival.evaluate, points[: rival.curves], t[: rival.curves])
        return Peer(rival.name, call, rival.targets[0], len(points[: rival.curves]) / len(points), convert)

    def backward(rival: Rival) -> Peer:
        leaf, times, seeds = (
            points[: rival.curves].clone().requires_grad_(),
            t[: rival.curves],
            cotangents[: rival.curves],
        )
        if not isinstance(rival.evaluate(leaf, times), Tensor):
            seeds = [each.contiguous() for each in seeds.flatten(-manifold.ndim).unbind(-1)]
        return Peer(
            rival.name,
            lambda: torch.autograd.grad(rival.evaluate(leaf, times), leaf, seeds)[0],
            rival.targets[1],
            len(leaf) / len(points),
            lambda gradient: manifold.proju(leaf, gradient),  # Off the manifold, all extend the curve differently.
            tolerance=rival.gradient_tolerance,
        )

    yield from compare(workload, lambda: ours(points, t), [*map(forward, rivals), *others(False, values)])
    own = backward(Rival("", ours))
    peers = [*map(backward, rivals), *others(True, cotangents)]
    yield from compare(f"{workload}, with backward", own.call, peers, view=lambda gradient: own.convert(gradient))


def _stacked(geodesic: plain.Geodesic) -> Evaluate:
    return lambda points, t: plain.blend(geodesic, points.unsqueeze(1).expand(-1, t.shape[1], -1, -1).unbind(2), t)


def _geoopt(p: Tensor, q: Tensor, t: Tensor, sphere: Any = geoopt.Sphere()) -> Tensor:  # noqa: B008
    return sphere.expmap(p, t[..., None] * sphere.logmap(p, q))


def _roma(p: Tensor, q: Tensor, t: Tensor) -> Tensor:
    return roma.quat_product(
        p,
        roma.rotvec_to_unitquat(t[..., None] * roma.unitquat_to_rotvec(roma.quat_product(roma.quat_conjugation(p), q))),
    )


def _sphere_workload(leg: float | None = None) -> tuple[Tensor, Tensor]:
    return polygons(bt.Sphere(), 4096, 4, (3,), leg), torch.rand(4096, 256, device=DEVICE)


def sphere() -> Iterator[Line]:
    points, t = _sphere_workload()
    rivals = [
        Rival("compiled torch", plain.compiled(plain.sphere), (6, 10)),
        Rival("eager torch", plain.sphere),
        Rival("geoopt", _stacked(_geoopt), curves=256, gradient_tolerance=0.1),  # Its clamps bias short legs.
    ]

    def others(is_backward: bool, values: Tensor) -> list[Peer]:
        peers = morphomatics.peers(bt.Sphere(), points, t, values if is_backward else None, 256)
        return peers if is_backward else [*peers, limits.writing(values), limits.arithmetic(points, t)]

    return both_passes("S², 4,096 curves × 256 times", bt.Sphere(), points, t, rivals, others)


def sphere_variants() -> Iterator[Line]:
    points, t = _sphere_workload()
    rival = Rival("compiled torch", plain.compiled(plain.sphere), (4, 6))
    yield from both_passes("S², float64", bt.Sphere(), bt.Sphere().projx(points.double()), t.double(), [rival])
    yield from both_passes(
        "S², legs of 1.5 rad", bt.Sphere(), *_sphere_workload(1.5), [rival._replace(targets=(2.5, 4))]
    )
    if "avx2" in bt.build_info().instruction_sets and DEVICE.type == "cpu":
        narrow = rival._replace(evaluate=plain.compiled(lambda x, t: plain.sphere(x, t), **{"cpp.simdlen": 256}))
        with bt.backend("native", instruction_set="avx2"):
            yield from both_passes("S², AVX2 on both sides", bt.Sphere(), points, t, [narrow])


def rotations() -> Iterator[Line]:
    points, t = polygons(bt.UnitQuaternions(), 4096, 4, (4,)), torch.rand(4096, 256, device=DEVICE)
    rivals = [
        Rival("compiled torch", plain.compiled(plain.quaternions), (5, 8)),
        Rival("RoMa", _stacked(_roma), curves=256),
    ]
    yield from both_passes("SO(3) as quaternions", bt.UnitQuaternions(), points, t, rivals)

    points, rival = roma.unitquat_to_rotmat(points), Rival("compiled torch", plain.compiled(plain.matrices), (5, 8))

    def others(is_backward: bool, values: Tensor) -> list[Peer]:
        peers = morphomatics.peers(bt.SO3(), points, t, values if is_backward else None, 128)
        return peers if is_backward else [*peers, limits.writing(values)]

    yield from both_passes("SO(3) as matrices", bt.SO3(), points, t, [rival], others)
    # Above 32 MB the C library maps fresh pages for each result, which the peer's nine smaller arrays escape.
    yield from both_passes("SO(3) as matrices, 2,048 curves", bt.SO3(), points[:2048], t[:2048], [rival])


def interpolation() -> Iterator[Line]:
    keys = polygons(bt.UnitQuaternions(), 1, 100, (4,), 0.1)[0].double()
    knots, t = np.arange(100.0), np.random.default_rng(0).uniform(0, 99, 100_000)
    turns, times = Rotation.from_quat(keys.cpu().numpy()), torch.from_numpy(t).to(DEVICE)
    lines = bt.BezierSpline(bt.UnitQuaternions(), keys, (1,) * 99, continuity=0)
    cubics = bt.interpolate(bt.UnitQuaternions(), knots, keys)
    # SciPy's spline is cubic in rotation vectors and has other ends, so the two curves are close but not equal.
    for name, ours, theirs, tolerance in (
        ("Slerp", lines, Slerp, 1e-6),
        ("RotationSpline", cubics, RotationSpline, 1e-2),
    ):
        peer = Peer(
            f"SciPy's {name}", functools.partial(theirs(knots, turns), t), None, 1, Rotation.as_matrix, tolerance
        )
        workload = f"100 key rotations, degree {ours.degrees[0]}, 100,000 times, float64"
        yield from compare(workload, functools.partial(ours, times), [peer], view=roma.unitquat_to_rotmat)


def shapes() -> Iterator[Line]:
    for shape in ((32, 3), (64, 2)):
        points, t = polygons(bt.Kendall(), 128, 4, shape, 0.3), torch.rand(128, 256, device=DEVICE)

        def others(is_backward: bool, values: Tensor, points: Tensor = points, t: Tensor = t) -> list[Peer]:
            return morphomatics.peers(bt.Kendall(), points, t, values if is_backward else None, 8)

        rival = Rival("torch with batched SVDs", plain.shapes, (100, 100), 16)
        yield from both_passes(f"Kendall {shape[0]}×{shape[1]}", bt.Kendall(), points, t, [rival], others)


def layouts() -> Iterator[Line]:
    manifold, million = bt.Sphere(), 1 << 20

    def rivals(function: Evaluate) -> list[Rival]:
        return [Rival("compiled torch", plain.compiled(function), (3, 3))]

    for name, curves in (("a million curves × 1 time", million), ("1 curve × a million times", 1)):
        points, t = polygons(manifold, curves, 4, (3,)), torch.rand(curves, million // curves, device=DEVICE)
        yield from both_passes(f"S², {name}", manifold, points, t, rivals(plain.sphere))

    index = torch.arange(16000).repeat_interleave(torch.randint(4, 131, (16000,))).to(DEVICE)
    yield from both_passes(
        "S², ragged lengths 4 to 130",
        *(manifold, polygons(manifold, 16000, 4, (3,)), torch.rand(len(index), device=DEVICE)),
        rivals(lambda points, t: plain.ragged(points, t, index)),
        ours=lambda points, t: bt.de_casteljau(manifold, points, t, index=index),
    )
    degrees = (3,) * 1000
    yield from both_passes(
        "S², 1,000 segments at unsorted times",
        *(manifold, polygons(manifold, 1, 3001, (3,))[0], 1000 * torch.rand(million, device=DEVICE)),
        rivals(plain.spline),
        ours=lambda points, t: bt.BezierSpline(manifold, points, degrees, continuity=0)(t),
    )


def latency() -> Iterator[Line]:
    points, t = polygons(bt.Sphere(), 1, 4, (3,))[0], torch.rand(16, device=DEVICE)
    rival = Rival("eager torch", plain.stacked_sphere, (4, 2.5))
    yield from both_passes("S², 1 curve × 16 times", bt.Sphere(), points, t, [rival])
