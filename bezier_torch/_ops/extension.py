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
    """Says whether the tensor's device has kernels that work. The first question about a GPU runs the self-test."""
    kind = "cpu" if tensor.is_cpu else tensor.device.type  # A device's type is slow to look up.
    return kind in _TRUSTED or (kind in _SELF_TESTED and _passes(str(tensor.device)))


def is_native(tensor: Tensor) -> bool:
    """Says whether this thread has chosen the kernels, and they work on the tensor's device."""
    return _choice.is_native and has_kernels(tensor)


@contextlib.contextmanager
def backend(name: str, *, instruction_set: str | None = None) -> Iterator[None]:
    """Chooses between the native kernels and plain torch for the duration of a `with` block.

    Args:
        name: `"native"` for the kernels, which is the default, or `"reference"` for plain torch. The choice holds for
            the calling thread.
        instruction_set: One of `build_info().instruction_sets`, or None to keep the current one. The choice holds for
            the whole process.

    Returns:
        A context manager that restores the earlier choices when the block ends.

    Raises:
        ValueError: If there is no such back end, or this machine cannot run the instruction set.
        RuntimeError: If the kernels or an instruction set are asked for, but the kernels did not load.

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
    """Describes which kernels are loaded and in use. `build_info` returns it.

    Attributes:
        backend: The calling thread's back end, `"native"` or `"reference"`.
        instruction_set: The instruction set in use, or None without kernels.
        instruction_sets: All instruction sets that this machine can run, the fastest first.
        compiler: The compiler that built the kernels, or None without kernels.
        cuda: Whether the CUDA kernels are loaded.
        cpu_error: Why the CPU kernels are not loaded, or None if they are.
        cuda_error: Why the CUDA kernels are not loaded or have failed their self-test on a GPU, or else None.
    """

    backend: str
    instruction_set: str | None
    instruction_sets: tuple[str, ...]
    compiler: str | None
    cuda: bool
    cpu_error: str | None
    cuda_error: str | None


def build_info() -> BuildInfo:
    """Reports which kernels are loaded and in use.

    Returns:
        A record with the fields `backend`, `instruction_set`, `instruction_sets`, `compiler` and `cuda`, and with
        `cpu_error` and `cuda_error`, which say why kernels are missing or are None.
    """
    return BuildInfo(
        backend="native" if _choice.is_native else "reference",
        instruction_set=module and module.instruction_set(),
        instruction_sets=tuple(module.instruction_sets()) if module else (),
        compiler=module and module.compiler,
        cuda=_cuda_error is None,
        cpu_error=_cpu_error,
        cuda_error=_cuda_error or next(filter(None, self_test.faults.values()), None),
    )
