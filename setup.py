"""Builds the kernels with CMake and Ninja. docs/installation.md lists the environment variables."""

import contextlib
import importlib.util
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pybind11
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).resolve().parent
toolkit = SimpleNamespace(**runpy.run_path(str(ROOT / "scripts/cuda_toolkit.py")))
ADVICE = (
    "bezier-torch could not build its kernels. They need GCC 11 or Clang 14 or later, and the Python headers "
    "(on Debian or Ubuntu: apt install g++ python3-dev). "
    "To install the slower plain-torch path alone, set BEZIER_TORCH_NATIVE=0."
)


def say(message: str) -> None:
    """Prints a message, also straight to the terminal, since pip hides the output of a build that succeeds."""
    line = f"bezier-torch: {message}\n"
    sys.stderr.write(line)
    if not sys.stderr.isatty():
        with contextlib.suppress(OSError):
            Path("/dev/tty").write_text(line)


def torch_folder() -> Path:
    torch = importlib.util.find_spec("torch")
    if torch is None or torch.origin is None:
        sys.exit("Building bezier-torch needs torch>=2.10. Install it, or let pip isolate the build.")
    return Path(torch.origin).parent


def check_compiler() -> None:
    """Stops with one clear message if the compiler is too old, where it would otherwise give pages of errors."""
    command = [*shlex.split(os.environ.get("CXX") or "c++"), "-dM", "-E", "-x", "c++", os.devnull]
    macros = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    for name, macro, least in (("Clang", "__clang_major__", 14), ("GCC", "__GNUC__", 11)):
        if version := re.search(rf"#define {macro} (\d+)", macros):
            if int(version[1]) < least:
                sys.exit(f"bezier-torch needs {name} {least} or later, not {version[1]}: name a newer compiler in CXX.")
            return


def instruction_sets() -> str:
    names = os.environ.get("BEZIER_TORCH_INSTRUCTION_SETS", "").replace(",", " ").split() or ["avx2", "avx512"]
    if not (set(names) <= {"baseline", "avx2", "avx512"} or names == ["native"]):
        sys.exit(f"BEZIER_TORCH_INSTRUCTION_SETS holds {names}. Give 'native', or any of baseline, avx2 and avx512.")
    return ";".join(names)


class CMakeBuild(build_ext):
    def build_extension(self, extension: Extension) -> None:
        destination, sets = Path(self.get_ext_fullpath(extension.name)), instruction_sets()
        try:
            check_compiler()
            self.cmake("cpu", "_C", destination.name, destination.parent, f"-DBEZIER_INSTRUCTION_SETS={sets}")
        except (OSError, subprocess.CalledProcessError):
            sys.exit(ADVICE)

        wanted, nvcc = os.environ.get("BEZIER_TORCH_CUDA", ""), toolkit.find_nvcc()
        if wanted == "1" and not nvcc:
            sys.exit("BEZIER_TORCH_CUDA=1 asks for the CUDA kernels, but nvcc was not found. Set CUDA_HOME.")
        if wanted == "0" or not nvcc:
            return
        for warning in toolkit.compatibility_warnings(nvcc, torch_folder()):
            say(warning)
        options = [f"-DCMAKE_CUDA_COMPILER={nvcc}", f"-DBEZIER_CUDA_ARCHITECTURES={toolkit.architectures(nvcc)}"]
        try:
            self.cmake("cuda", "_cuda", "lib_cuda.so", destination.parent, *options)
        except subprocess.CalledProcessError:
            if wanted == "1":
                raise
            say("The CUDA kernels failed to build. Installing the CPU kernels alone.")

    def cmake(self, name: str, target: str, product: str, destination: Path, *options: str) -> None:
        folder = Path(os.environ.get("BEZIER_TORCH_BUILD_DIR", self.build_temp)).resolve() / name
        # An isolated build has new paths each time, which a cache from the last one would contradict.
        configure = ["cmake", "-S", ROOT, "-B", folder, "-G", "Ninja", *options]
        configure += [] if "BEZIER_TORCH_BUILD_DIR" in os.environ else ["--fresh"]
        configure += [
            f"-DBEZIER_TORCH_ROOT={torch_folder()}",
            f"-DBEZIER_PYBIND11_INCLUDE={pybind11.get_include()}",
            f"-DPython_EXECUTABLE={sys.executable}",
        ]
        environment = {**os.environ, "PATH": os.pathsep.join([os.environ["PATH"], str(Path(sys.executable).parent)])}
        jobs = os.environ.get("MAX_JOBS", str(os.cpu_count() or 2))
        subprocess.run(configure, check=True, env=environment)
        subprocess.run(["cmake", "--build", folder, "--target", target, "-j", jobs], check=True, env=environment)
        # Running processes keep the old file, which an overwrite would corrupt.
        for package in {destination, *([ROOT / "bezier_torch"] if self.editable_mode else [])}:
            package.mkdir(parents=True, exist_ok=True)
            (package / product).unlink(missing_ok=True)
            shutil.copy2(folder / product, package / product)


native = os.environ.get("BEZIER_TORCH_NATIVE") != "0"
setup(ext_modules=[Extension("bezier_torch._C", [])] if native else [], cmdclass={"build_ext": CMakeBuild})
