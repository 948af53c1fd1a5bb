"""How time and memory grow. Each ratio here has an upper limit, apart from that of the threads."""

import ctypes
import functools
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch

import bezier_torch as bt

from . import workloads
from .harness import DEVICE, Line, duration, high_water, interleaved, ratios


def peak_bytes(call: Callable[[], Any]) -> int:
    """How far the resident memory rises during a call, once the allocator has returned all that it can."""
    if DEVICE.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        call()
        return torch.cuda.max_memory_allocated() - before

    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = high_water()
    call()
    return high_water() - before


def _memory(workload: str, used: int, against: str, base: int, limit: float) -> Line:
    return Line(workload, f"{used / 1e6:.0f} MB", against, [used / base], limit, True)


def many_tracks() -> Iterator[Line]:
    t, y, points = workloads.tracks(1_000_000)
    fit = functools.partial(bt.fit, bt.Sphere(), t, degrees=(3, 3), progress=False)
    if not fit(y[:100_000]).converged.all():
        raise SystemExit("A fit did not converge.")

    def evaluate() -> None:
        for own, seeds in zip(points.split(20_000), y.split(20_000)):  # in pieces, which is faster than at once
            leaf = own.detach().requires_grad_()
            torch.autograd.grad(bt.BezierSpline(bt.Sphere(), leaf, (3, 3))(t), leaf, seeds)

    workload = "Fitting a million tracks of 32 fixes"
    yield _memory(workload, peak_bytes(lambda: fit(y)), "memory beyond the input, in inputs", y.nbytes, 3)
    whole, tenth, passes = interleaved([lambda: fit(y), lambda: fit(y[:100_000]), evaluate])
    ours = duration(statistics.median(whole))
    yield Line(workload, ours, "time, in forward and backward evaluations", ratios(whole, passes), 60, True)
    yield Line(workload, ours, "time, in fits of a tenth of them", ratios(whole, tenth), 12, True)


def long_recording() -> Iterator[Line]:
    fits = [
        functools.partial(
            bt.fit, bt.SE3(), *workloads.recording(segments), (3,) * segments, smoothing=0.01, progress=False
        )
        for segments in (5000, 500)
    ]
    (long, short), workload = interleaved(fits), "Fitting 210,000 poses with 5,000 segments"
    yield Line(
        workload, duration(statistics.median(long)), "time, in fits of a tenth of both", ratios(long, short), 15, True
    )
    yield _memory(workload, peak_bytes(fits[0]), "memory, in fits of a tenth of both", peak_bytes(fits[1]), 15)


def _both_passes(degree: int) -> tuple[Callable[[], Any], list[torch.Tensor]]:
    leaf = workloads.polygons(bt.Sphere(), 4096, degree + 1, (3,), 0.1).requires_grad_()
    t, seeds = torch.rand(4096, 256, device=DEVICE), torch.randn(4096, 256, 3, device=DEVICE)
    return lambda: torch.autograd.grad(bt.de_casteljau(bt.Sphere(), leaf, t), leaf, seeds), [leaf, t, seeds]


def memory() -> Iterator[Line]:
    for degree in (3, 64):
        call, (leaf, t, seeds) = _both_passes(degree)
        call()
        given = leaf.nbytes + t.nbytes + seeds.nbytes
        against = "memory, in inputs, outputs and gradients"
        workload = f"S², degree {degree}, with backward"
        yield _memory(workload, given + peak_bytes(call), against, given + leaf.nbytes + seeds.nbytes, 1.5)


def threads() -> Iterator[Line]:
    def on(count: int, call: Callable[[], Any]) -> None:
        before = torch.get_num_threads()
        torch.set_num_threads(count)
        call()
        torch.set_num_threads(before)

    both, (leaf, t, _) = _both_passes(3)
    forward = functools.partial(bt.de_casteljau, bt.Sphere(), leaf.detach(), t)
    for name, call in (("S², two threads", forward), ("S², two threads, with backward", both)):
        two, one = interleaved([functools.partial(on, count, call) for count in (2, 1)])
        yield Line(name, duration(statistics.median(two)), "one thread", ratios(one, two), 1.7)
