"""Regression and statistics on real data."""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
import trimesh
from scipy.optimize import least_squares
from torch import Tensor

import bezier_torch as bt

from . import workloads
from .harness import DEVICE, Line, Peer, compare


def _angle(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    return 2 * np.arcsin(np.minimum(np.linalg.norm(p - q, axis=-1, keepdims=True) / 2, 1)) + 1e-100


def _slerp(p: np.ndarray, q: np.ndarray, t: Any) -> np.ndarray:
    theta = _angle(p, q)
    return (np.sin((1 - t) * theta) * p + np.sin(t * theta) * q) / np.sin(theta)


def _scipy_sse(y: np.ndarray) -> float:
    """Two C¹ cubics through evenly spaced fixes, with two unknowns for each control point."""
    t = np.linspace(0, 2, len(y))
    segment = np.minimum(t.astype(int), 1)
    start = y[np.rint(np.array([0, 1, 2, 3, 5, 6]) / 6 * (len(y) - 1)).astype(int)]
    frames = np.linalg.svd(start[:, None])[2][:, 1:]

    def residuals(unknowns: np.ndarray) -> np.ndarray:
        free = start + (unknowns.reshape(6, 1, 2) @ frames)[:, 0]
        free /= np.linalg.norm(free, axis=1, keepdims=True)
        level = np.insert(free, 4, _slerp(free[2], free[3], 2), 0)[3 * segment + np.arange(4)[:, None]]
        while len(level) > 1:
            level = _slerp(level[:-1], level[1:], (t - segment)[:, None])
        theta = _angle(level[0], y)
        return ((level[0] - np.cos(theta) * y) * theta / np.sin(theta)).ravel()

    return 2 * least_squares(residuals, np.zeros(12)).cost


def _on_reference(call: Callable[[], Any], target: float) -> Peer:
    def run() -> Any:
        with bt.backend("reference"):
            return call()

    return Peer("our reference back end", run, target, tolerance=1e-6)


def storms() -> Iterator[Line]:
    t, y, groups = workloads.storms()
    each = [track.cpu().numpy() for track in y.split(groups.bincount().tolist())]
    loop = Peer("a loop of SciPy's least_squares", lambda: [_scipy_sse(track) for track in each], 500, tolerance=1e-6)

    def fit() -> Tensor:
        return bt.fit(bt.Sphere(), t, y, (3, 3), groups=groups).sse

    yield from compare(f"Fitting {len(each)} storms, float64", fit, [loop])

    space = bt.SasakiBezierfold(bt.Sphere(), 2)
    points = space.encode(bt.fit(bt.Sphere(), t, y, (3, 3), groups=groups).spline)

    def modes() -> Tensor:
        return bt.pga(space, points).variances

    yield from compare("Their Sasaki mean and PGA", modes, [_on_reference(modes, 20)])


def heart() -> Iterator[Line]:
    meshes = [trimesh.load_mesh(path, process=False) for path in sorted(workloads.DATA.glob("heart/lv_*.obj"))]
    if not meshes:
        print(f"Left out: the heartbeat, whose meshes are not in {workloads.DATA}.", file=sys.stderr)
        return
    space = bt.DifferentialCoordinates(meshes[0].vertices, meshes[0].faces)
    y = space.encode(torch.tensor(np.stack([mesh.vertices for mesh in meshes]), device=DEVICE))

    def fit() -> Tensor:
        return bt.fit(space, torch.arange(len(y)), y, (3, 3), closed=True, domain=(0, len(y)), progress=False).sse[None]

    yield from compare(f"A closed fit of {len(y)} meshes of {len(space.faces):,} faces", fit, [_on_reference(fit, 10)])
