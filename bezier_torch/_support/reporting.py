"""Warnings and progress bars."""

import contextlib
import inspect
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

_INTERNAL = (str(Path(__file__).parents[1]), str(Path(torch.__file__).parent))


class ConvergenceWarning(UserWarning):
    """Warns that an iteration stopped before it had reached its answer."""


class UnderdeterminedWarning(UserWarning):
    """Warns that the data leave some control points undetermined."""


def warn(message: str, category: type[Warning]) -> None:
    """Issues a warning that points at the user's own line, and not at one in this package or in torch."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_INTERNAL):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_no_effect(argument: str, reason: str) -> None:
    warn(f"{argument} has no effect here, because {reason}.", UserWarning)


def some_of(names: Sequence[object], count: int) -> str:
    """Lists names for a message, and ends with an ellipsis if they are fewer than `count`."""
    return ", ".join(map(str, names)) + (", ..." if count > len(names) else "")


class _HiddenBar:
    """Stands in for a progress bar that would not be shown, since tqdm takes long to set one up."""

    def update(self, count: int = 1) -> None:
        pass


def progress_bar(total: int | None, unit: str, progress: bool | None) -> Any:
    """Returns a progress bar. If `progress` is None, it shows only on a terminal, and only after a short delay."""
    if progress:
        return tqdm(total=total, unit=unit)
    if progress is None and hasattr(sys.stderr, "isatty") and sys.stderr.isatty():
        return tqdm(total=total, unit=unit, delay=1.5, leave=False)
    return contextlib.nullcontext(_HiddenBar())
