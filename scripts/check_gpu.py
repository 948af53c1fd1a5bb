"""Runs the self-test, the tests, a captured training step and the benchmarks on a GPU, and writes one report."""

import argparse
import os
import platform
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import torch

ROOT = Path(__file__).resolve().parents[1]
GROUPS = ["bandwidth", "losses", "jobs", "geometries", "layouts", "latency"]
_SELF_TEST = """
import sys, torch, bezier_torch as bt
from bezier_torch._self_test import run_self_test
print(bt.build_info())
if sys.argv[1] == "cuda" and not bt.build_info().cuda:
    sys.exit("The CUDA kernels are not loaded. Install nvcc, and run `make clean check-gpu`.")
bt.Sphere().projx(torch.ones(3, device=sys.argv[1]))
if sys.argv[1] == "cuda" and bt.build_info().cuda_error:
    sys.exit(bt.build_info().cuda_error)
run_self_test(torch.device(sys.argv[1]))
"""
_KEPT_LINES, PATIENCE = 80, 2 * 3600  # at each end of a log; seconds for one step


class Outcome(NamedTuple):
    title: str
    has_passed: bool
    minutes: float
    text: str


def run(title: str, device: str, log: Path, arguments: list[str], prints_table: bool) -> Outcome:
    """In a process of its own, since a fault of the GPU spoils all that follows it."""
    print(f"{title}, logged in {log} ...", flush=True)
    start, environment = time.monotonic(), {**os.environ, "BEZIER_TORCH_DEVICE": device}
    command = [sys.executable, "-u", *arguments]
    with log.open("w", encoding="utf-8") as file:
        try:
            code = subprocess.run(
                command, cwd=ROOT, env=environment, stdout=file, stderr=file, timeout=PATIENCE
            ).returncode
        except subprocess.TimeoutExpired:
            code = file.write(f"\nStopped after {PATIENCE} s.\n")
    lines = log.read_text(encoding="utf-8", errors="replace").splitlines()
    shown = lines if len(lines) <= 2 * _KEPT_LINES else [*lines[:_KEPT_LINES], "...", *lines[-_KEPT_LINES:]]
    shown = [line for line in lines if line.startswith("|")] if prints_table and code == 0 else ["```", *shown, "```"]
    return Outcome(title, code == 0, (time.monotonic() - start) / 60, "\n".join(shown))


def machine(device: str) -> str:
    software = f"Python {platform.python_version()}, torch {torch.__version__}"
    if device != "cuda":
        return f"**No GPU: this ran on the CPU.** {software}."
    gpu = torch.cuda.get_device_properties(0)
    hardware = f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 1e9:.0f} GB"
    return f"{hardware}. {software}, CUDA {torch.version.cuda}."


def report(device: str, outcomes: list[Outcome]) -> str:
    rows = [
        f"| {each.title} | {'passed' if each.has_passed else '**failed**'} | {each.minutes:.1f} |" for each in outcomes
    ]
    summary = "\n".join(["| step | result | minutes |", "|---|---|--:|", *rows])
    sections = [f"## {each.title}\n\n{each.text}" for each in outcomes]
    return "\n\n".join(["# bezier-torch on a GPU", machine(device), summary, *sections]) + "\n"


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=["cuda", "cpu"], default="cuda", help="`cpu` rehearses it")
    parser.add_argument("--tests", nargs="+", default=["tests"])
    parser.add_argument("--groups", nargs="+", default=GROUPS, help="of benchmarks")
    parser.add_argument("--output", type=Path, default=Path("out"))
    options = parser.parse_args(arguments)
    device, folder = options.device, options.output.resolve()
    if device == "cuda" and not torch.cuda.is_available():
        sys.exit(f"torch {torch.__version__} finds no GPU. To rehearse on the CPU: make check-gpu DEVICE=cpu")

    steps = [
        ("The kernels' self-test", ["-c", _SELF_TEST, device], False),
        ("Tests", ["-m", "pytest", "-q", "--tb=short", "--maxfail=30", "-n", "2", *options.tests], False),
        ("A captured training step", ["scripts/captured_steps.py", device], True),
        ("Benchmarks", ["-m", "benchmarks", "--output", str(folder), *options.groups], True),
    ]
    folder.mkdir(parents=True, exist_ok=True)
    outcomes: list[Outcome] = []
    for number, (title, command, prints_table) in enumerate(steps, 1):
        outcomes.append(run(title, device, folder / f"gpu-{number}.log", command, prints_table))
        (folder / "gpu.md").write_text(report(device, outcomes), encoding="utf-8")
        if not outcomes[0].has_passed:  # The rest would only try the reference path.
            break
    print(f"The report is in {folder / 'gpu.md'}.")
    if failed := [each.title for each in outcomes if not each.has_passed]:
        sys.exit(f"Failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main(sys.argv[1:])
