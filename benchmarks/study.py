"""Whole studies. As a module to run, it times one on whichever build it imports, and prints the outcome as JSON."""

import functools
import json
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import geoopt
import torch

import bezier_torch as bt

from . import cohorts
from .harness import high_water


class Outcome(NamedTuple):
    seconds: float
    peak_bytes: int  # of the whole process
    converged: int
    value: float  # the sum of squares or, for a model, the variance of three modes


def _fit(**arguments: Any) -> tuple[int, float]:
    result = bt.fit(**arguments, progress=False)
    return int(result.converged.sum()), float(result.sse.sum())


def _model(**arguments: Any) -> tuple[int, float]:
    result = bt.fit_hierarchical(**{"domain": "each"} | arguments, progress=False)
    return int(result.subjects.converged.sum()), float(result.pga(3).variances.sum())


def _loop(manifold: bt.Manifold, y: torch.Tensor, groups: torch.Tensor, degrees: Any, **_: Any) -> tuple[int, float]:
    """200 steps of an optimizer on the longest track, so small that only the cost of a call counts."""
    track = y[groups == groups.mode().values]
    t, starts = (torch.linspace(0, end, count, dtype=y.dtype) for end, count in ((2, len(track)), (len(track) - 1, 6)))
    points = geoopt.ManifoldParameter(track[starts.long()], manifold=manifold)
    spline, optimizer = bt.BezierSpline(manifold, points, degrees), geoopt.optim.RiemannianAdam([points], lr=0.003)
    for _step in range(200):
        points.grad = None
        (sse := manifold.dist2(spline(t), track).sum()).backward()
        optimizer.step()
    return 0, sse.item()


class Study(NamedTuple):
    data: Callable[..., cohorts.Arguments]
    job: Callable[..., tuple[int, float]]
    target: float  # how many times as fast as the first release

    @property
    def is_model(self) -> bool:
        return getattr(self.job, "func", None) is _model


def _with(job: Callable[..., tuple[int, float]], **options: Any) -> Callable[..., tuple[int, float]]:
    return lambda **arguments: job(**arguments | options)


_SASAKI, _INTEGRAL = (functools.partial(_model, metric=metric) for metric in ("sasaki", "integral"))
STUDIES = {
    "A torch loop on one storm": Study(cohorts.storms, _loop, 2),
    "220 storms": Study(cohorts.storms, _fit, 1),
    "220 storms, Huber's loss": Study(cohorts.storms, _with(_fit, loss="huber", loss_scale=0.005), 4),
    "220 storms, degree 8": Study(cohorts.storms, _with(_fit, degrees=8), 5),
    "220 storms, degree 12": Study(cohorts.storms, _with(_fit, degrees=12, smoothing=1e-6), 20),
    "220 storms, C²": Study(cohorts.storms, _with(_fit, degrees=(5, 5), continuity=2, smoothing=1e-4), 10),
    "A camera, 500 segments": Study(cohorts.camera, _fit, 2),
    "A camera, 500 segments, C²": Study(cohorts.camera, _with(_fit, degrees=(5,) * 500, continuity=2), 4),
    "2,000 molecules": Study(cohorts.molecules, _fit, 8),
    "20 hearts as shapes": Study(cohorts.heart_shapes, _fit, 10),
    "20 hearts as meshes": Study(cohorts.heart_meshes, _fit, 3),
    "Sasaki model of the storms": Study(cohorts.storms, _SASAKI, 1),
    "Sasaki model of 18 rats": Study(cohorts.rats, _SASAKI, 3),
    "Sasaki model of 160 strides": Study(cohorts.hips, _SASAKI, 1),
    "Sasaki model of the hearts as shapes": Study(cohorts.heart_shapes, _SASAKI, 8),
    "Sasaki model of the hearts as meshes": Study(cohorts.heart_meshes, _SASAKI, 5),
    "Integral model of the storms": Study(cohorts.storms, _INTEGRAL, 5),
    "Integral model of 18 rats": Study(cohorts.rats, _INTEGRAL, 3),
    "Integral model of 160 strides": Study(cohorts.hips, _INTEGRAL, 3),
    "Integral model of the hearts as shapes": Study(cohorts.heart_shapes, _INTEGRAL, 10),
    "Integral model of the hearts as meshes": Study(cohorts.heart_meshes, _INTEGRAL, 10),
}


def main(name: str, threads: str, *subjects: str) -> None:
    """The time is the best of as many runs as start within two seconds."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(int(threads))
    study, times = STUDIES[name], list[float]()
    arguments = study.data(*map(int, subjects))
    while sum(times) < 2:
        start = time.perf_counter()
        result = study.job(**arguments)
        times.append(time.perf_counter() - start)
    print(json.dumps(Outcome(min(times), high_water(), *result)))


if __name__ == "__main__":
    main(*sys.argv[1:])
