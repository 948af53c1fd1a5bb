"""Reads requests line by line: the path of a job to compile, whose result it saves beside it, or "run"."""

import sys
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from morphomatics.geom.bezier_spline import decasteljau
from morphomatics.manifold import SO3, Kendall, Sphere


def compile_job(path: Path) -> Callable[[], jax.Array]:
    job = np.load(path)
    arrays = [jax.numpy.asarray(job[name]) for name in ("points", "t", "cotangents") if name in job]
    manifold = (
        SO3()
        if job["manifold"] == "SO3"
        else {"Sphere": Sphere, "Kendall": Kendall}[str(job["manifold"])](arrays[0].shape[2:])
    )
    curves = jax.vmap(jax.vmap(lambda points, t: decasteljau(manifold, points, t)[0], (None, 0)))

    def gradient(points: jax.Array, t: jax.Array, cotangents: jax.Array) -> jax.Array:
        return jax.vjp(lambda moved: curves(moved, t), points)[1](cotangents)[0]

    function = jax.jit(gradient if "cotangents" in job else curves)
    np.save(path.with_suffix(".npy"), function(*arrays))
    return lambda: function(*arrays).block_until_ready()


for request in map(str.strip, sys.stdin):
    if request != "run":
        run = compile_job(Path(request))
    run()
    print("done", flush=True)
