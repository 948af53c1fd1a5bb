"""Reading files."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

import bezier_torch as bt

from .harness import Line, costs
from .scale import peak_bytes


def files() -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as folder:
        whole, tenth = Path(folder, "whole.txt"), Path(folder, "tenth.txt")
        poses = bt.Poses().random(100_000, 7, dtype=torch.float64, device="cpu")
        np.savetxt(tenth, np.column_stack([1.4e9 + np.arange(len(poses)) / 200, poses]), "%.6f")
        whole.write_text(tenth.read_text() * 10)
        workload, jobs = (
            "Reading a million poses",
            {"time, in `numpy.loadtxt`'s": (lambda: bt.io.read_poses(whole), 3.0)},
        )
        yield from costs(workload, lambda: np.loadtxt(whole), jobs)
        large, small = (peak_bytes(lambda path=path: bt.io.read_poses(path)) for path in (whole, tenth))
        yield Line(workload, f"{large / 1e6:.0f} MB", "memory, in that for a tenth", [large / small], 12, True)
