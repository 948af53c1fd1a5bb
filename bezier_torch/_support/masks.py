"""Reads NumPy's masked arrays, without ever looking at the values under a mask."""

from typing import Any

import numpy as np
from torch import Tensor


def _holds_mask(value: Any) -> bool:
    return any(map(_holds_mask, value)) if isinstance(value, list | tuple) else isinstance(value, np.ma.MaskedArray)


def _stacked(value: Any) -> np.ma.MaskedArray:
    """Converts nested lists to one masked array. NumPy's own conversion would drop the masks within them."""
    if not isinstance(value, list | tuple) or not _holds_mask(value):
        return value if isinstance(value, np.ma.MaskedArray) else np.ma.asarray(value)
    entries = [_stacked(each) for each in value]
    known = next((each for each in entries if each is not np.ma.masked), entries[0])
    return np.ma.stack([np.ma.array(known, mask=True) if each is np.ma.masked else each for each in entries])


def split_mask(value: Any, point_dimensions: int = 0) -> tuple[Any, np.ndarray | None]:
    """Returns the value without its mask, and an array that marks the masked samples, or None if there are none.

    The last `point_dimensions` axes make up one sample, which counts as masked if any of its coordinates is.
    """
    if isinstance(value, list | tuple) and _holds_mask(value):
        value = _stacked(value)
    if not isinstance(value, np.ma.MaskedArray):
        return value, None
    if not np.ma.is_masked(value) or value.ndim < point_dimensions:
        return value.data, None
    axes = tuple(range(value.ndim - point_dimensions, value.ndim))
    return value.data, np.asarray(np.ma.getmaskarray(value).any(axes))


def patched(value: Any, is_missing: np.ndarray | None) -> Any:
    """Returns the samples with each missing one replaced by the first that is present."""
    if is_missing is None or is_missing.all():
        return value
    array = np.array(value.cpu() if isinstance(value, Tensor) else value)
    array[is_missing] = array[np.unravel_index(is_missing.argmin(), is_missing.shape)]
    return array


def present(value: Any, point_dimensions: int) -> Any:
    """Returns a one-dimensional sequence of samples without its masked ones. Any other value is returned as it is."""
    plain, mask = split_mask(value, point_dimensions)
    return plain[~mask] if mask is not None and mask.ndim == 1 else value
