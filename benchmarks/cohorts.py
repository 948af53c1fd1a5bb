"""The data of the studies, each as the arguments of a fit. It uses only what the first release had."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
import trimesh
from torch import Tensor

import bezier_torch as bt

DATA = Path(os.environ.get("BEZIER_TORCH_DATA", Path(__file__).parents[2] / "shared/data"))
Arguments = dict[str, Any]


def _table(name: str) -> Tensor:
    return torch.from_numpy(np.loadtxt(DATA / name, delimiter=",", skiprows=1))


def storms() -> Arguments:
    tracks = bt.datasets.hurricanes()
    return {"manifold": bt.Sphere(), "t": tracks.t, "y": tracks.points, "groups": tracks.groups, "degrees": (3, 3)}


def camera() -> Arguments:
    poses = torch.from_numpy(np.loadtxt(DATA / "poses/fr2_desk_groundtruth.txt"))
    samples = {"t": poses[:, 0], "y": poses[:, 4:]}
    return {"manifold": bt.UnitQuaternions(), **samples, "degrees": (3,) * 500, "smoothing": 0.01}


def rats() -> Arguments:
    rat, days, skulls = _table("landmarks/rats.csv").split([1, 1, 16], 1)
    age = days[:, 0].log()
    samples = {"t": age, "y": bt.Kendall().projx(skulls.reshape(-1, 8, 2)), "groups": rat[:, 0].long()}
    return {"manifold": bt.Kendall(), **samples, "degrees": 3, "domain": (age.min().item(), age.max().item())}


def hips() -> Arguments:
    strides = _table("gait/hips.csv").unflatten(0, (-1, 50))
    samples = {"t": strides[:, :, 5], "y": strides[:, :, 6:]}
    return {"manifold": bt.UnitQuaternions(), **samples, "degrees": (3,) * 8, "domain": (0, 100), "closed": True}


def molecules() -> Arguments:
    """One molecule's motion, 2,000 times with other noise."""
    motion = _table("landmarks/dna.csv")[:, 1:].unflatten(1, (-1, 3))
    torch.manual_seed(0)
    y = bt.Kendall().projx(torch.normal(motion.expand(2000, -1, -1, -1), 0.05))
    return {"manifold": bt.Kendall(), "t": torch.arange(len(motion)), "y": y, "degrees": (3, 3)}


def _hearts(subjects: int) -> tuple[Tensor, np.ndarray, Arguments]:
    """Twelve frames of a real beat, which each subject has under a quadratic warp of its own, and with noise."""
    frames = torch.arange(12) * 25 // 12
    meshes = [trimesh.load_mesh(DATA / f"heart/lv_endocardial_{frame:02}.obj", process=False) for frame in frames]
    beat = torch.from_numpy(np.stack([mesh.vertices for mesh in meshes]))
    beat -= beat.mean((0, 1))
    torch.manual_seed(0)
    terms, warps = torch.cat([0.08 * beat, 1e-3 * beat.square()], 2), torch.randn(subjects, 1, 6, 3).double()
    vertices = torch.normal(beat + terms @ warps, 0.02)
    return vertices, meshes[0].faces, {"t": frames / 25.0, "degrees": (3, 3), "domain": (0, 1), "closed": True}


def heart_shapes(subjects: int = 20) -> Arguments:
    vertices, _, cycle = _hearts(subjects)
    return {"manifold": bt.Kendall(), "y": bt.Kendall().projx(vertices), **cycle}


def heart_meshes(subjects: int = 20) -> Arguments:
    vertices, faces, cycle = _hearts(subjects)
    manifold = bt.DifferentialCoordinates(vertices[0, 0], faces)
    y = vertices.new_empty(subjects, len(cycle["t"]), len(faces), 2, 3, 3)
    for own, encoded in zip(vertices, y):  # one at a time, which keeps the peak memory down
        encoded.copy_(manifold.encode(own))
    return {"manifold": manifold, "y": y, **cycle}
