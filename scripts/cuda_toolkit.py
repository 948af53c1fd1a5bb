"""Tells setup.py about nvcc, the GPUs and torch's own CUDA, without the slow import of torch."""

import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

_OLDEST = 75  # a T4


def find_nvcc() -> str | None:
    home = os.environ.get("CUDA_HOME", "/usr/local/cuda")
    return shutil.which(os.environ.get("CUDACXX", "nvcc")) or shutil.which(f"{home}/bin/nvcc")


def _answer(*command: str) -> str:
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True, timeout=60).stdout
    except (OSError, subprocess.SubprocessError):
        return ""


def _gpus() -> set[int]:
    listed = _answer("nvidia-smi", "--query-gpu=compute_cap", "--format=csv,noheader")
    return {int(major + minor) for major, minor in re.findall(r"^(\d+)\.(\d)\s*$", listed, re.MULTILINE)}


def _known(nvcc: str) -> list[int]:
    return sorted(map(int, re.findall(r"compute_(\d+)", _answer(nvcc, "--list-gpu-arch")))) or [_OLDEST]


def _given(text: str) -> list[str]:
    names = []
    for entry in re.split(r"[\s;,]+", text):
        match = re.fullmatch(r"(\d+)\.(\d[af]?)(\+PTX)?", entry)
        if not match:
            sys.exit(f"TORCH_CUDA_ARCH_LIST holds {entry!r}. Give numbers, as in '8.0 9.0+PTX'.")
        names.append(match[1] + match[2] + ("" if match[3] else "-real"))
    return names


def architectures(nvcc: str) -> str:
    """Returns the architectures to build for, as CMake spells them.

    "80-real;90" asks for machine code for both, and for the PTX of the last, which newer GPUs can run.
    """
    if given := os.environ.get("TORCH_CUDA_ARCH_LIST", "").strip():
        return ";".join(_given(given))
    known = _known(nvcc)
    # A GPU that is newer than nvcc runs the PTX of an older one.
    served = sorted({max(each for each in known if each <= gpu) for gpu in _gpus() if gpu >= known[0]})
    *older, newest = served or [max(_OLDEST, known[0])]
    return ";".join([*(f"{each}-real" for each in older), str(newest)])


def compatibility_warnings(nvcc: str, torch_folder: Path) -> list[str]:
    """Returns a warning for each reason why the kernels may build and yet not run."""
    found, oldest = [], _known(nvcc)[0]
    own = "".join(re.findall(r"release (\d+\.\d+)", _answer(nvcc, "--version"))[:1])
    theirs = runpy.run_path(str(torch_folder / "version.py")).get("cuda")
    if theirs is None:
        found.append(f"nvcc is CUDA {own}, but this torch has no CUDA. The CUDA kernels need a CUDA build of torch.")
    elif own.split(".")[0] != theirs.split(".")[0]:
        found.append(
            f"nvcc is CUDA {own}, but torch was built with CUDA {theirs}. A driver or GPU may serve only one of "
            f"them. Set CUDA_HOME to a toolkit of CUDA {theirs.split('.')[0]}."
        )
    for gpu in sorted(each for each in _gpus() if each < oldest):
        found.append(f"nvcc {own} cannot build for the GPU of compute capability {gpu / 10}. Use an older toolkit.")
    return found
