"""Runs the benchmarks and writes out/benchmarks.md and out/benchmarks.png."""

import argparse
import warnings
from pathlib import Path

import torch

import bezier_torch as bt

from . import bandwidth, curves, files, fits, inference, report, sasaki, scale, steps, studies
from .harness import Line

GROUPS = {
    group.__name__: group
    for group in (
        *(steps.losses, steps.jobs, steps.geometries),
        *(curves.sphere, curves.sphere_variants, curves.rotations, curves.interpolation, curves.shapes),
        *(curves.layouts, curves.latency, bandwidth.bandwidth, sasaki.sasaki, fits.storms, fits.heart),
        *(studies.studies, studies.cohort_sizes),
        *(scale.many_tracks, scale.long_recording, scale.memory, scale.threads),
        *(files.files, inference.inference),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"by default all of: {', '.join(GROUPS)}")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--output", type=Path, default=Path("out"))
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(GROUPS):
        parser.error(f"there is no group {unknown.pop()!r}; choose from {', '.join(GROUPS)}")
    torch.set_num_threads(arguments.threads)
    warnings.simplefilter("ignore", bt.UnderdeterminedWarning)  # Three storms are too short for two cubics.

    lines: list[Line] = []
    text = [report.hardware(), "", report.HEADER]
    print(*text, sep="\n")
    for name in arguments.groups or GROUPS:
        for line in GROUPS[name]():
            text.append(report.row(line, not lines or lines[-1].workload != line.workload))
            lines.append(line)
            print(text[-1], flush=True)
    arguments.output.mkdir(parents=True, exist_ok=True)
    (arguments.output / "benchmarks.md").write_text("\n".join(text) + "\n", encoding="utf-8")
    report.plot(lines, arguments.output / "benchmarks.png")


main()
