"""Whole studies on the CPU, each in a process of its own: against the first release, and with more subjects."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import torch

from . import cohorts
from .harness import Line, duration
from .study import STUDIES, Outcome

_ROOT = Path(__file__).parents[1]
_RELEASE = _ROOT / "build/first-release"  # which `make bench` builds
_GIGABYTE = 1e9


def _run(build: Path, name: str, *subjects: int) -> Outcome:
    command = [sys.executable, "-P", "-m", "benchmarks.study", name, *map(str, (torch.get_num_threads(), *subjects))]
    # The release's own benchmarks are left out of its folder, so these are found in the checkout.
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, (build, _ROOT)))}
    return Outcome(*json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout))


def _has(*folders: Path) -> bool:
    missing = [folder for folder in folders if not folder.exists()]
    if missing:
        print(f"Left out: the studies, for lack of {missing[0]}.", file=sys.stderr)
    return not missing


def studies() -> Iterator[Line]:
    peak = 0
    for name, study in STUDIES.items() if _has(cohorts.DATA, _RELEASE) else ():
        pairs = [(_run(_RELEASE, name), _run(_ROOT, name))]
        pairs += [(_run(_RELEASE, name), _run(_ROOT, name)) for _ in range(2 if pairs[0][0].seconds < 1 else 0)]
        theirs, ours = pairs[0]
        is_worse = abs(ours.value / theirs.value - 1) > 1e-3 if study.is_model else ours.value > 1.000001 * theirs.value
        if is_worse or ours.converged < theirs.converged:
            raise SystemExit(f"The result of '{name}' is worse than the first release's: {ours}, not {theirs}.")
        ratios, peak = [old.seconds / new.seconds for old, new in pairs], max(peak, ours.peak_bytes)
        yield Line(name, duration(min(new.seconds for _, new in pairs)), "the first release", ratios, study.target)
    if peak:
        yield Line("The largest of the studies", f"{peak / 1e6:.0f} MB", "memory, in GB", [peak / _GIGABYTE], 1.5, True)


def cohort_sizes() -> Iterator[Line]:
    for name, study in STUDIES.items() if _has(cohorts.DATA) else ():
        if study.data in (cohorts.heart_shapes, cohorts.heart_meshes):
            few, many = _run(_ROOT, name, 20), _run(_ROOT, name, 200)
            workload, ours = name.replace("20 ", "200 ").replace("the hearts", "200 hearts"), duration(many.seconds)
            yield Line(workload, ours, "time, in that of 20", [many.seconds / few.seconds], 12, True)
            added = (many.peak_bytes - few.peak_bytes) / (9 * study.data()["y"].nbytes)
            yield Line(workload, f"{many.peak_bytes / 1e6:.0f} MB", "further memory, in the further data", [added])
