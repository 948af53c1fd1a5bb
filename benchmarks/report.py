"""The table and the plot."""

import platform
import re
from collections.abc import Sequence
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import bezier_torch as bt

from .harness import DEVICE, Line

HEADER = "| workload | ours | against | ratio | spread | target |\n|---|--:|---|--:|--:|---|"


def hardware() -> str:
    info, cpus = bt.build_info(), Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", cpus.read_text() if cpus.exists() else "") or [platform.machine()]
    processor = torch.cuda.get_device_name() if DEVICE.type == "cuda" else names[0]
    software = f"{info.instruction_set}, {info.compiler}, torch {torch.__version__}"
    return f"{processor}, {torch.get_num_threads()} threads, {software}."


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}" if value >= 1 else f"{value:.2f}"


def row(line: Line, is_first: bool) -> str:
    spread = f"{_number(min(line.ratios))}–{_number(max(line.ratios))}" if len(line.ratios) > 1 else ""
    target = "" if line.target is None else f"{'≤' if line.is_limit else '≥'} {line.target:g}"
    cells = (line.workload * is_first, line.ours, line.against, _number(line.ratio), spread, target)
    return f"| {' | '.join(cells)}{'' if line.is_met else ' **missed**'} |"


def plot(lines: Sequence[Line], path: Path) -> None:
    """Each workload against its fastest peer with a target."""
    fastest: dict[str, Line] = {}
    for line in lines:
        if line.target and not line.is_limit:
            fastest[line.workload] = min(line, fastest.get(line.workload, line), key=lambda each: each.ratio)
    shown, places = list(fastest.values()), range(len(fastest))
    figure, ax = plt.subplots(figsize=(10, 1 + 0.26 * len(shown)), layout="constrained")
    ax.barh(places, [line.ratio for line in shown], color=["C0" if line.is_met else "C1" for line in shown])
    for place, line in enumerate(shown):
        ax.text(1.08 * max(line.ratio, line.target or 0), place, _number(line.ratio), va="center", fontsize=8)
    ax.plot([line.target for line in shown], places, "k|", markersize=11, label="target")
    ax.set_yticks(places, [f"{line.workload} ({line.against.split(',')[0]})" for line in shown], fontsize=8)
    ax.set(xscale="log", xlim=(0.5, None), ylim=(len(shown), -1), xlabel="times as fast as the peer")
    ax.legend()
    figure.savefig(path, dpi=110)
