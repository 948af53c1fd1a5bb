"""Builds and checks the kernels in other ways than `make build`: `cuda`, `sanitizers`, `arm` or `compiler`."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import kernel_report
import pybind11
import torch

ROOT = Path(__file__).resolve().parents[1]
TORCH = [
    f"-DBEZIER_TORCH_ROOT={Path(torch.__file__).parent}",
    f"-DBEZIER_PYBIND11_INCLUDE={pybind11.get_include()}",
    f"-DPython_EXECUTABLE={sys.executable}",
]
CUDA_PROOF = """
import os, torch, bezier_torch as bt
assert bt.__file__.startswith(os.getcwd()), bt.__file__
assert bt.build_info().cuda, bt.build_info().cuda_error
operators = [name for name in torch._C._dispatch_get_all_op_names() if name.startswith("bezier_torch::")]
has = torch._C._dispatch_has_kernel_for_dispatch_key
native = [name for name in operators if has(name, "CPU")]
assert native and all(has(name, "CUDA") for name in native), [name for name in native if not has(name, "CUDA")]
print(f"On torch {torch.__version__} the CUDA library loads, with all {len(native)} operators.")
"""


def output(*command: object) -> str:
    result = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if result.returncode:
        sys.exit(result.stdout)
    return result.stdout


def build(name: str, targets: str, *options: str) -> tuple[Path, str]:
    folder = ROOT / "build" / name
    output("cmake", "-S", ROOT, "-B", folder, "-G", "Ninja", *options)
    return folder, output("cmake", "--build", folder, "--target", *targets.split(), "-j", os.cpu_count())


def installed(folder: Path, *libraries: Path) -> Path:
    """Copies the package with these libraries into the build folder, and returns the folder to import it from."""
    package = folder / "site/bezier_torch"
    shutil.rmtree(package, ignore_errors=True)
    shutil.copytree(ROOT / "bezier_torch", package, ignore=shutil.ignore_patterns("*.so"))
    for library in libraries:
        shutil.copy(library, package)
    return package.parent


def cuda(*pythons: str) -> None:
    """Compiles for three architectures and reports on the float32 kernels. Then each of the interpreters,
    which have CUDA builds of torch, must load the library.
    """
    if not pythons:
        sys.exit("Name an interpreter that has a CUDA build of torch.")
    # ptxas reports only on what Ninja rebuilds. ccache repeats the report of a unit that it has compiled before.
    shutil.rmtree(ROOT / "build/cuda", ignore_errors=True)
    # The kernels hold nothing specific to one architecture, so one PTX serves all, which saves most of the time.
    targets = " ".join(f"-gencode=arch=compute_75,code=sm_{each}" for each in kernel_report.RESIDENT_THREADS)
    options = ["-DBEZIER_CUDA_ARCHITECTURES=75-virtual", f"-DCMAKE_CUDA_FLAGS=-Xptxas=-v {targets}"]
    folder, log = build("cuda", "_cuda", *TORCH, *options)
    kernels = kernel_report.float32_kernels(log)
    (folder / "kernels.md").write_text(kernel_report.table(kernels))
    print(kernel_report.table([each for each in kernels if each.architecture == "80"]))
    print(f"{folder.relative_to(ROOT)}/kernels.md has all three architectures.")
    if faults := kernel_report.faults(kernels):
        sys.exit("\n".join(faults))
    site = installed(
        folder, folder / "lib_cuda.so", *ROOT.glob("bezier_torch/_C.*.so"), *ROOT.glob("build/oldest/_C.*.so")
    )
    for python in pythons:
        subprocess.run([ROOT / python, "-c", CUDA_PROOF], cwd=site, check=True)


def sanitizers() -> None:
    """Runs the kernels' tests under ASan and UBSan, with the CUDA kernels on an emulated grid among them."""
    options = ["-DBEZIER_SANITIZE=ON", "-DBEZIER_EMULATE_CUDA=ON", "-DBEZIER_INSTRUCTION_SETS=native"]
    build("sanitizers", "_C", *TORCH, *options)
    runtimes = " ".join(output("g++", f"-print-file-name={name}.so").strip() for name in ("libasan", "libstdc++"))
    environment = {"LD_PRELOAD": runtimes, "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0:quarantine_size_mb=16"}
    tests("sanitizers", "ops/test_twins.py", "ops/test_misuse.py", "emulated", environment=environment)


def compiler(name: str, command: str) -> None:
    """Builds for this interpreter and its torch in build/<name>, and runs the kernels' own test."""
    if not shutil.which(command):
        sys.exit(f"This check needs {command}, from the Debian package {command.replace('clang++', 'clang')}.")
    folder, _ = build(
        name, "_C host_test", *TORCH, f"-DCMAKE_CXX_COMPILER={command}", "-DBEZIER_INSTRUCTION_SETS=native"
    )
    print(output(folder / "host_test"), end="")


def tests(name: str, *paths: str, environment: dict[str, str] | None = None) -> None:
    """Runs these tests on the kernels in build/<name>."""
    folder = ROOT / "build" / name
    site = installed(folder, *folder.glob("_C.*.so"))
    proof = f"import bezier_torch as bt; assert bt.__file__.startswith({str(site)!r}); print(bt.build_info())"
    proof += "; assert bt.build_info().backend == 'native'"
    pytest = ["-m", "pytest", "-q", "-n", "2", "--capture=sys", "--dist", "worksteal", "--hypothesis-profile=brief"]
    for arguments in (["-c", proof], [*pytest, *(ROOT / "tests" / path for path in paths)]):
        variables = {**os.environ, "PYTHONPATH": str(site), **(environment or {})}
        subprocess.run([sys.executable, *arguments], env=variables, cwd=site, check=True)


def arm() -> None:
    """Cross-compiles the NEON kernels and runs their own test under QEMU."""
    if not (shutil.which("aarch64-linux-gnu-g++") and shutil.which("qemu-aarch64")):
        sys.exit("This check needs the Debian packages g++-aarch64-linux-gnu and qemu-user.")
    system = ["-DCMAKE_SYSTEM_NAME=Linux", "-DCMAKE_SYSTEM_PROCESSOR=aarch64", "-DCMAKE_EXE_LINKER_FLAGS=-static"]
    folder, _ = build("arm", "host_test", *system, "-DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++")
    print(output("qemu-aarch64", folder / "host_test"), end="")


if __name__ == "__main__":
    {"cuda": cuda, "sanitizers": sanitizers, "arm": arm, "compiler": compiler, "tests": tests}[sys.argv[1]](
        *sys.argv[2:]
    )
