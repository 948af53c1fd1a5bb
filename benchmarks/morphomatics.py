"""Morphomatics as a peer. It runs in a process and an environment of its own, which `make bench` sets up."""

import atexit
import functools
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import bezier_torch as bt

from .harness import Peer

_PYTHON = Path(__file__).parents[1] / ".venv-morphomatics/bin/python"


@functools.cache
def _worker() -> tuple[subprocess.Popen[str], tempfile.TemporaryDirectory[str]]:
    command = [_PYTHON, "-P", Path(__file__).with_name("morphomatics_worker.py")]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    atexit.register(process.communicate)
    return process, tempfile.TemporaryDirectory()


def _ask(request: str) -> None:
    process = _worker()[0]
    print(request, file=process.stdin, flush=True)
    if not process.stdout or not process.stdout.readline():
        raise SystemExit("The Morphomatics process failed.")


def peers(manifold: bt.Manifold, points: Tensor, t: Tensor, cotangents: Tensor | None, curves: int) -> list[Peer]:
    """Jitted and warm, on the first `curves` curves. With cotangents, it computes the gradient."""
    if not _PYTHON.exists():
        print(f"Left out: Morphomatics, for lack of {_PYTHON}.", file=sys.stderr)
        return []
    path, arrays = Path(_worker()[1].name) / "job.npz", {"points": points, "t": t, "cotangents": cotangents}
    np.savez(path, manifold=manifold.name, **{name: x[:curves].cpu() for name, x in arrays.items() if x is not None})
    _ask(str(path))
    result = torch.from_numpy(np.load(path.with_suffix(".npy"))).to(points)
    result = result if cotangents is None else manifold.proju(points[:curves], result)
    return [Peer("Morphomatics", lambda: _ask("run"), 100, curves / len(points), lambda _: result, 2e-2)]
