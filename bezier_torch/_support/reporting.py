"""Warnings and progress bars."""

import inspect
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

_INTERNAL = (str(Path(__file__).parents[1]), str(Path(torch.__file__).parent))


class ConvergenceWarning(UserWarning):
    """An iteration stopped short of its answer."""


class UnderdeterminedWarning(UserWarning):
    """The data leave some control points free."""


def warn(message: str, category: type[Warning]) -> None:
    """Warns at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_INTERNAL):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_no_effect(argument: str, reason: str) -> None:
    warn(f"{argument} has no effect here, because {reason}.", UserWarning)


def some_of(names: Sequence[object], count: int) -> str:
    return ", ".join(map(str, names)) + (", ..." if count > len(names) else "")


def progress_bar(total: int | None, unit: str, progress: bool | None) -> Any:
    """By default the bar shows only on a terminal, and only once the work has taken a while."""
    if progress is None:
        return tqdm(total=total, unit=unit, disable=None, delay=1.5, leave=False)
    return tqdm(total=total, unit=unit, disable=not progress)
