"""Installs the package as a user would, outside the checkout, and runs the README's first example on its kernels.

The ways are `sdist` and `git`. Either is built in isolation against the newest torch; the sdist's wheel is then
installed beside an older one.
"""

import os
import re
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
OLDER_TORCH = "torch==2.13.0"
REPORT = """
import torch
assert bt.build_info().backend == "native" and "site-packages" in bt.__file__
print(f"The example ran on torch {torch.__version__} with {bt.build_info().instruction_set}.")
"""


def run(folder: Path, *command: object) -> None:
    environment = {**os.environ, "BEZIER_TORCH_CUDA": os.environ.get("BEZIER_TORCH_CUDA", "0")}
    subprocess.run(list(map(str, command)), cwd=folder, env=environment, check=True)


def install_and_try(folder: Path, name: str, *requirements: object) -> None:
    python = folder / name / "bin/python"
    run(folder, sys.executable, "-m", "venv", name)
    run(folder, python, "-m", "pip", "install", "--quiet", "--no-compile", *requirements)
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
    run(folder, python, "-c", example + REPORT)


def sdist(folder: Path) -> None:
    run(folder, sys.executable, "-m", "build", "--quiet", "--sdist", "--no-isolation", "--outdir", folder, ROOT)
    run(folder, sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", next(folder.glob("*.tar.gz")))
    (wheel,) = folder.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        for name in archive.namelist():
            if name.endswith(".so") and (
                path := re.search(rb"/(tmp|home|root)/[\w/.-]+|site-packages", archive.read(name))
            ):
                sys.exit(f"{name} holds the build path {path[0]!r}.")
    install_and_try(folder, "older", OLDER_TORCH, wheel)


def git(folder: Path) -> None:
    install_and_try(folder, "newest", f"git+{ROOT.as_uri()}")


if __name__ == "__main__":
    for way in sys.argv[1:] or ["sdist", "git"]:
        with tempfile.TemporaryDirectory() as scratch:
            {"sdist": sdist, "git": git}[way](Path(scratch))
