"""NumPy's masked arrays. What lies under a mask is never looked at."""

from typing import Any

import numpy as np


def split_mask(value: Any, point_dimensions: int = 0) -> tuple[Any, np.ndarray | None]:
    """The value without its mask, and which samples are masked, if any is. One masked coordinate masks its point."""
    if isinstance(value, list | tuple) and any(isinstance(each, np.ma.MaskedArray) for each in value):
        value = np.ma.stack(value)
    if not isinstance(value, np.ma.MaskedArray):
        return value, None
    if not np.ma.is_masked(value) or value.ndim < point_dimensions:
        return value.data, None
    axes = tuple(range(value.ndim - point_dimensions, value.ndim))
    return value.data, np.asarray(np.ma.getmaskarray(value).any(axes))


def patched(value: Any, is_missing: np.ndarray | None) -> Any:
    """With the first sample that is there in the place of each missing one."""
    if is_missing is None or is_missing.all():
        return value
    array = np.array(value)
    array[is_missing] = array[np.unravel_index(is_missing.argmin(), is_missing.shape)]
    return array


def present(value: Any, point_dimensions: int) -> Any:
    """One list of samples, without the masked ones."""
    plain, mask = split_mask(value, point_dimensions)
    return plain[~mask] if mask is not None and mask.ndim == 1 else value
