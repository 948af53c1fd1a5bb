"""Runs the kernels' trial, the tests, a captured training step and the benchmarks on a GPU, and writes one report."""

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
_TRIAL = """
import sys, torch, bezier_torch as bt
from bezier_torch._trial import run_trial
print(bt.build_info())
if sys.argv[1] == "cuda" and not bt.build_info().cuda:
    sys.exit("The CUDA kernels are not loaded. Install nvcc, and run `make clean check-gpu`.")
bt.Sphere().projx(torch.ones(3, device=sys.argv[1]))
if sys.argv[1] == "cuda" and bt.build_info().cuda_error:
    sys.exit(bt.build_info().cuda_error)
run_trial(torch.device(sys.argv[1]))
"""
_KEPT_LINES = 150


class Outcome(NamedTuple):
    title: str
    has_passed: bool
    minutes: float
    text: str


def run(title: str, device: str, *arguments: str, prints_table: bool = False) -> Outcome:
    """In a process of its own, since a fault of the GPU spoils all that follows it."""
    print(f"{title} ...", flush=True)
    start, environment = time.monotonic(), {**os.environ, "BEZIER_TORCH_DEVICE": device}
    result = subprocess.run([sys.executable, *arguments], cwd=ROOT, env=environment, capture_output=True, text=True)
    has_passed = result.returncode == 0
    log = (result.stdout + result.stderr).splitlines()[-_KEPT_LINES:]
    text = result.stdout.strip() if has_passed and prints_table else "\n".join(["```", *log, "```"])
    return Outcome(title, has_passed, (time.monotonic() - start) / 60, text)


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

    outcomes = [run("The kernels' trial", device, "-c", _TRIAL, device)]
    if outcomes[0].has_passed:  # Otherwise the rest would only try the reference path.
        outcomes.append(run("Tests", device, "-m", "pytest", "-q", "--tb=short", "-n", "2", *options.tests))
        outcomes.append(run("A captured training step", device, "scripts/captured_steps.py", device, prints_table=True))
        benchmarks = "-m", "benchmarks", "--output", str(folder), *options.groups
        outcomes.append(run("Benchmarks", device, *benchmarks, prints_table=True))
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "gpu.md").write_text(report(device, outcomes), encoding="utf-8")
    print(f"The report is in {folder / 'gpu.md'}.")
    if failed := [each.title for each in outcomes if not each.has_passed]:
        sys.exit(f"Failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main(sys.argv[1:])
