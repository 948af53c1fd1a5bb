"""Loads the kernels and decides when they are used."""

import contextlib
import importlib
import threading
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._support.pickling import Versioned
from .self_test import self_test

_CUDA_LIBRARY = Path(__file__).parents[1] / "lib_cuda.so"


def _load_cpu() -> tuple[Any, str | None]:
    try:
        return importlib.import_module("bezier_torch._C"), None
    except (ImportError, OSError) as error:
        warnings.warn(
            f"bezier_torch could not load its kernels ({error}), so it runs on the much slower reference path. "
            "Install it again on a machine with a C++ compiler to build them.",
            RuntimeWarning,
            stacklevel=2,
        )
        return None, str(error)


def _load_cuda() -> str | None:
    """Returns why the CUDA kernels are not in use, if they are not."""
    if module is None or torch.version.cuda is None:
        return "this build of torch has no CUDA" if module else "the CPU kernels did not load"
    try:
        torch.ops.load_library(str(_CUDA_LIBRARY))
    except OSError as error:
        return str(error.__cause__ or error) if _CUDA_LIBRARY.exists() else "nvcc was absent or failed at the install"
    return None


module, _cpu_error = _load_cpu()
_cuda_error = _load_cuda()
_TRUSTED, _SELF_TESTED = ("cpu", "meta"), ("cuda",)


class _Choice(threading.local):
    def __init__(self) -> None:
        self.is_native = module is not None


_choice = _Choice()


@torch.compiler.assume_constant_result
def _passes(device: str) -> bool:
    return self_test.passes(device, _cuda_error if device.startswith("cuda") else None)


def has_kernels(tensor: Tensor) -> bool:
    """Whether the tensor's device has kernels that work."""
    kind = "cpu" if tensor.is_cpu else tensor.device.type  # A device's type is slow to look up.
    return kind in _TRUSTED or (kind in _SELF_TESTED and _passes(str(tensor.device)))


def is_native(tensor: Tensor) -> bool:
    """Whether the kernels serve this tensor."""
    return _choice.is_native and has_kernels(tensor)


@contextlib.contextmanager
def backend(name: str, *, instruction_set: str | None = None) -> Iterator[None]:
    """Runs a block on the `"native"` kernels, as by default, or on the plain-torch `"reference"` path.

    The back end is chosen for the calling thread. `instruction_set`, one of `build_info().instruction_sets`,
    applies to the whole process.

    >>> with bt.backend("reference"):
    ...     bt.build_info().backend
    'reference'
    """
    if name not in ("native", "reference"):
        raise ValueError(f"The back end must be 'native' or 'reference', not {name!r}.")
    if module is None and (name == "native" or instruction_set):
        raise RuntimeError(f"The native kernels did not load: {_cpu_error}")
    if name == "reference" and instruction_set is not None:
        warnings.warn("instruction_set has no effect here, because the reference path runs no kernels.", stacklevel=3)
    with contextlib.ExitStack() as restore:
        if instruction_set is not None:
            restore.callback(module.choose_instruction_set, module.instruction_set())
            module.choose_instruction_set(instruction_set)
        restore.callback(setattr, _choice, "is_native", _choice.is_native)
        _choice.is_native = name == "native"
        yield


@dataclass(frozen=True)
class BuildInfo(Versioned):
    """What `build_info` returns.

    Attributes:
        backend: "native" or "reference", for the calling thread.
        instruction_set: The one in use, or None without kernels.
        instruction_sets: All that this machine can run, the fastest first.
        compiler: What built the kernels.
        cuda: Whether the CUDA kernels are loaded.
        cpu_error: Why the CPU kernels are not loaded, or None.
        cuda_error: The same for CUDA, or why they have failed their trial on a GPU.
    """

    backend: str
    instruction_set: str | None
    instruction_sets: tuple[str, ...]
    compiler: str | None
    cuda: bool
    cpu_error: str | None
    cuda_error: str | None


def build_info() -> BuildInfo:
    """Says which kernels are loaded and in use."""
    return BuildInfo(
        backend="native" if _choice.is_native else "reference",
        instruction_set=module and module.instruction_set(),
        instruction_sets=tuple(module.instruction_sets()) if module else (),
        compiler=module and module.compiler,
        cuda=_cuda_error is None,
        cpu_error=_cpu_error,
        cuda_error=_cuda_error or next(filter(None, self_test.faults.values()), None),
    )
