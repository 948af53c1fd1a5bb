"""Checks that peers agree with us, then times them in turn."""

import math
import os
import re
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

DEVICE = torch.device(os.environ.get("BEZIER_TORCH_DEVICE") or ("cuda" if torch.cuda.is_available() else "cpu"))
_BURST, _ROUNDS, _SLOW_ROUNDS = 0.05, 9, 3


@dataclass
class Peer:
    """Another way to do the same job, or a limit on it."""

    name: str
    call: Callable[[], Any]
    target: float | None = None  # how many times as fast we should be
    share: float = 1.0  # of the workload, for peers that are given only its first curves
    convert: Callable[[Any], Tensor] | None = lambda result: result  # to our form; None for what only takes time
    tolerance: float = 1e-3  # on the root-mean-square difference, relative


class Line(NamedTuple):
    """One line of the table."""

    workload: str
    ours: str
    against: str
    ratios: list[float]
    target: float | None = None
    is_limit: bool = False  # the target is then the most that the ratio may be

    @property
    def ratio(self) -> float:
        return statistics.median(self.ratios)

    @property
    def is_met(self) -> bool:
        return self.target is None or (self.ratio <= self.target if self.is_limit else self.ratio >= self.target)


def seconds(call: Callable[[], Any], repeats: int = 1) -> float:
    best = math.inf
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        if DEVICE.type == "cuda":
            torch.cuda.synchronize()
        best = min(best, time.perf_counter() - start)
    return best


def interleaved(calls: Sequence[Callable[[], Any]]) -> list[list[float]]:
    """For each warm call, its best time in each round. Slow ones sit out the later rounds."""
    first = [seconds(call) for call in calls]
    times = [[once] if once > 1 else [] for once in first]
    for _ in range(_ROUNDS):
        for call, once, own in zip(calls, first, times):
            if once < 0.3 or len(own) < _SLOW_ROUNDS:
                own.append(seconds(call, 1 if once > 0.3 else max(3, min(int(_BURST / once), 500))))
    return times


def high_water() -> int:
    """The peak of this process's resident memory, in bytes. `getrusage` would count its parent's too."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def duration(value: float) -> str:
    scale, unit = next((scale, unit) for scale, unit in ((1, "s"), (1e3, "ms"), (1e6, "µs")) if value * scale >= 1)
    return f"{value * scale:.3g} {unit}"


def compare(
    workload: str, ours: Callable[[], Any], peers: Sequence[Peer], *, view: Callable[[Any], Tensor] = lambda x: x
) -> list[Line]:
    """`view` picks what the peers' results are checked against."""
    expected = view(ours()).detach()
    for peer in peers:
        result = peer.call()
        if peer.convert is not None:
            theirs = torch.as_tensor(peer.convert(result)).detach().to(expected)
            error = float((theirs - expected[: len(theirs)]).norm() / theirs.norm())
            if not error <= peer.tolerance:
                raise SystemExit(f"{peer.name} disagrees with us on '{workload}' by {error:.2g}.")
    own, *others = interleaved([ours, *(peer.call for peer in peers)])
    return [
        Line(workload, duration(statistics.median(own)), peer.name, ratios(times, own, peer.share), peer.target)
        for peer, times in zip(peers, others)
    ]


def costs(workload: str, unit: Callable[[], Any], jobs: dict[str, tuple[Callable[[], Any], float]]) -> list[Line]:
    """The time of each job in that of the unit, beside its limit."""
    calls = [unit, *(call for call, _ in jobs.values())]
    for call in calls:
        call()
    base, *times = interleaved(calls)
    return [
        Line(workload, duration(statistics.median(own)), name, ratios(own, base), limit, True)
        for (name, (_, limit)), own in zip(jobs.items(), times)
    ]


def ratios(theirs: Sequence[float], ours: Sequence[float], share: float = 1.0) -> list[float]:
    return [other / share / own for other, own in zip(theirs, ours)]
