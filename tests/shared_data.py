"""Public data sets in a folder `shared/data` beside the checkout. Tests that need them skip where it is absent."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.transform import Rotation

import bezier_torch as bt

ROOT = Path(__file__).parents[1]


def path(name):
    found = ROOT.parent / "shared/data" / name
    if not found.exists():
        (pytest.fail if os.environ.get("BEZIER_TORCH_NEED_DATA") else pytest.skip)(f"the data set {name} is absent")
    return found


def storms():
    """The tracks, and each fix's number within its storm."""
    tracks = bt.io.read_hurdat2(path("hurricanes/hurdat2-atlantic-2010-2021.txt"))
    return tracks, torch.arange(len(tracks.t)) - torch.searchsorted(tracks.groups, tracks.groups)


def landmarks(name):
    table = pd.read_csv(path(f"landmarks/{name}.csv"))
    return table, table.filter(regex=r"^[xyz]\d").to_numpy(float).reshape(len(table), -1, 3 if "z1" in table else 2)


def poses(name):
    """Times, quaternions and homogeneous matrices."""
    rows = np.loadtxt(path(f"poses/{name}.txt"))
    matrices = np.tile(np.eye(4), (len(rows), 1, 1))
    matrices[:, :3, :3], matrices[:, :3, 3] = Rotation.from_quat(rows[:, 4:]).as_matrix(), rows[:, 1:4]
    return rows[:, 0], rows[:, 4:], matrices


def heart(side):
    """The vertices of all 25 frames, and the faces."""

    def rows(frame, kind):
        lines = path(f"heart/{side}_endocardial_{frame:02}.obj").read_text().splitlines()
        return [line.split()[1:] for line in lines if line.startswith(kind)]

    return torch.tensor(np.array([rows(frame, "v ") for frame in range(25)], float)), np.array(rows(0, "f "), int) - 1
