"""Builds a design matrix from columns of numbers and labels."""

import datetime
import numbers
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.masks import split_mask
from ..._support.pickling import State
from ..._support.reporting import some_of, warn
from ...splines.clock import as_date

_COLLINEAR = 1e-7  # Columns of unit length are collinear if they have a singular value below this.
_KINDS = {"f": "numbers", "i": "numbers", "u": "numbers", "M": "dates", "m": "durations"}
# The year comes first or last, and a time of day may follow.
_DATE = re.compile(r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/. ])(\d\d?|[A-Za-z]{3})\3\d{4})([T ]\s*\d\d?:\d\d.*)?")


def _is_missing(entry: Any) -> bool:
    try:
        return entry is None or bool(entry != entry) or (isinstance(entry, str) and not entry.strip())
    except TypeError:  # pandas.NA has no truth value.
        return True


def _is_number(entry: Any) -> bool:
    return isinstance(entry, numbers.Number) and not isinstance(entry, bool | np.bool_)


class Column(NamedTuple):
    """Holds one covariate's checked values.

    Attributes:
        values: Numbers `(N,)` or `(N, k)`, or labels `(N,)` as objects. Dates and durations are in seconds.
        kind: `"numbers"`, `"dates"`, `"durations"` or `"labels"`.
        rounding: The machine epsilon of the dtype in which the values were given.
    """

    values: np.ndarray
    kind: str
    rounding: float

    @staticmethod
    def of(given: Any, title: str, is_kept: np.ndarray | None = None) -> "Column":
        """Reads a column that messages call `title`. If a mask `is_kept` is given, only those rows are read."""
        is_categorical = _is_categorical(given)
        if isinstance(given, Tensor):
            given = (given.float() if given.dtype == torch.bfloat16 else given).numpy(force=True)
        plain, mask = split_mask(given)
        array = np.atleast_1d(np.asarray(plain, dtype=object if isinstance(plain, list | tuple) else None))
        if is_kept is not None and len(array) != len(is_kept):
            raise ValueError(f"{title} has {len(array)} entries, but x has {len(is_kept)} samples.")
        rows = np.arange(len(array)) if is_kept is None else is_kept.nonzero()[0]
        array = array[rows]
        if array.dtype.kind in "OUT":
            is_missing = np.array([_is_missing(each) for each in array.flat], bool).reshape(array.shape)
        else:
            is_missing = array != array
        is_missing = is_missing if mask is None else is_missing | np.atleast_1d(mask)[rows]
        if is_missing.any():
            absent = rows[np.unique(is_missing.nonzero()[0])]
            raise ValueError(f"{title} has missing values, in row {some_of(absent[:5].tolist(), len(absent))}.")
        array = array.astype(object) if is_categorical else _with_numpy_dtype(array, title)
        kind = _KINDS.get(array.dtype.kind, "labels")
        if array.dtype.kind in "Mm":
            array = (array - np.zeros((), array.dtype)) / np.timedelta64(1, "s")
        values = array.astype(object if kind == "labels" else float)
        if values.ndim > (1 if values.dtype == object else 2) or 0 in values.shape[1:]:
            raise ValueError(f"{title} has the shape {values.shape}, but must be (N,), or (N, k) if it holds numbers.")
        if values.dtype != object and not np.isfinite(values).all():
            raise ValueError(f"{title} is infinite in row {rows[np.isinf(values).nonzero()[0][0]]}.")
        given_dtype = array.dtype if array.dtype.kind == "f" else float
        return Column(values, kind, rounding=float(np.finfo(given_dtype).eps))

    def levels(self) -> list[Any]:
        """Returns the distinct values, in the order in which they first appear."""
        return list(dict.fromkeys(self.values.tolist()))

    def codes(self, levels: list[Any]) -> np.ndarray:
        """Returns each entry's index among the levels, or -1 if it is none of them."""
        places = {level: place for place, level in enumerate(levels)}
        return np.array([places.get(each, -1) for each in self.values.tolist()], np.int64)


def _is_categorical(given: Any) -> bool:
    return str(getattr(given, "dtype", "")) == "category"


def _warn_of_dates_as_labels(column: Column, title: str) -> None:
    """Warns of dates that came as text. They stay a factor, since days may as well stand for batches."""
    if column.kind != "labels" or not len(column.values):
        return
    if all(isinstance(level, str) and _DATE.fullmatch(level.strip()) for level in column.levels()):
        warn(
            f"{title} holds dates as text, such as {column.values[0]!r}, so each date is a level of a factor. For a "
            "trend in time, convert it, as np.array(dates, 'datetime64') does for ISO dates. If a factor is meant, "
            "pass other labels or a pandas Categorical.",
            UserWarning,
        )


def _with_numpy_dtype(array: np.ndarray, title: str) -> np.ndarray:
    """Converts an array of objects to a NumPy dtype, if they are all numbers, all dates or all durations."""
    if array.dtype == object and array.size:
        if all(isinstance(each, datetime.date | np.datetime64) for each in array.flat):
            array = np.array([as_date(each) for each in array.flat]).reshape(array.shape)
        elif all(isinstance(each, datetime.timedelta | np.timedelta64) for each in array.flat):
            array = array.astype("timedelta64[us]")
        elif all(_is_number(each) or isinstance(each, Tensor) for each in array.flat):
            array = array.astype(float)
        elif any(map(_is_number, array.flat)):
            text = next(each for each in array.flat if not _is_number(each))
            raise ValueError(f"{title} mixes numbers with other entries, such as {text!r}.")
    if array.dtype.kind == "c":
        raise TypeError(f"{title} must hold real numbers, not {array.dtype}.")
    return array


class _Coding(NamedTuple):
    """Turns one covariate into columns of the design matrix, which in the fit have the mean 0 and the length 1.

    A factor gets an indicator column for each level but the first. `levels` is None for any other covariate.
    """

    kind: str
    levels: list[Any] | None
    center: np.ndarray
    scale: np.ndarray

    @staticmethod
    def of(column: Column, title: str) -> "_Coding":
        levels = column.levels() if column.values.dtype == object else None
        raw = _Coding(column.kind, levels, center=np.zeros(()), scale=np.ones(()))
        columns = raw.columns(column, title)
        if columns.shape[1] == 0 or (spans := np.ptp(columns, axis=0)).min() == 0:
            raise ValueError(f"{title} is the same for all samples, so it is collinear with the mean. Leave it out.")
        center = columns.mean(0)
        lengths = spans * np.linalg.norm((columns - center) / spans, axis=0)  # Dividing first avoids an overflow.
        return raw._replace(center=center, scale=lengths)

    def columns(self, column: Column, title: str) -> np.ndarray:
        """Returns the design matrix's columns for these values, or raises if they do not fit the coding."""
        if self.levels is None:
            width = int(np.prod(column.values.shape[1:]))
            if column.kind != self.kind or (self.center.ndim and width != len(self.center)):
                raise ValueError(
                    f"{title} must hold {self.kind}, {len(self.center)} in each row, as it did in the fit."
                )
            return (column.values.reshape(-1, width) - self.center) / self.scale
        codes = column.codes(self.levels)
        if (codes < 0).any():
            known = some_of(list(map(repr, self.levels[:8])), len(self.levels))
            unseen = column.values.tolist()[codes.argmin()]
            raise ValueError(f"{title} has the level {unseen!r}, which the model has not seen. It knows {known}.")
        return ((codes[:, None] == np.arange(1, len(self.levels))) - self.center) / self.scale


def _title(name: Any) -> str:
    return f"The covariate {name!r}"


def _names(covariates: Any) -> list[Any]:
    if not isinstance(covariates, Mapping) and not hasattr(covariates, "columns"):
        raise TypeError(f"covariates must be a dict or a DataFrame of columns, not {type(covariates).__name__}.")
    names = list(covariates if isinstance(covariates, Mapping) else covariates.columns)
    if len(set(names)) < len(names):
        raise ValueError(f"covariates has two columns named {next(each for each in names if names.count(each) > 1)!r}.")
    return names


def _check_not_collinear(columns: dict[Any, Column], codings: dict[Any, _Coding], terms: dict[Any, np.ndarray]) -> None:
    """Raises if the terms' columns are linearly dependent to within their rounding, and names those involved."""
    _, values, vectors = np.linalg.svd(np.hstack(list(terms.values())), full_matrices=False)
    rounding_errors = [
        column.rounding * np.linalg.norm(column.values / codings[name].scale)
        for name, column in columns.items()
        if column.kind != "labels"
    ]
    least = min(max(_COLLINEAR, 2 * sum(rounding_errors)), 1e-3)
    is_involved = np.linalg.norm(vectors[values < least], axis=0) > 100 * least**0.75
    if is_involved.any():
        owners = [name for name, own in terms.items() for _ in range(own.shape[1])]
        involved = dict.fromkeys(name for name, flag in zip(owners, is_involved) if flag)
        listed = ", ".join(map(repr, involved))
        raise ValueError(f"The covariates {listed} are collinear, so their effects cannot be told apart. Drop one.")


class Design(NamedTuple):
    """Holds the coding of each term. The intercept is not among them, and is orthogonal to all their columns."""

    codings: dict[Any, _Coding]

    @staticmethod
    def of(covariates: Any, is_kept: np.ndarray) -> tuple["Design", dict[Any, np.ndarray]]:
        """Returns the design of the kept samples, and each term's columns of the design matrix."""
        columns = {name: Column.of(covariates[name], _title(name), is_kept) for name in _names(covariates)}
        if not columns:
            raise ValueError("covariates has no columns, so there is nothing to test.")
        for name, column in columns.items():
            if not _is_categorical(covariates[name]):
                _warn_of_dates_as_labels(column, _title(name))
        widths = {
            name: len(each.levels()) - 1 if each.values.dtype == object else int(np.prod(each.values.shape[1:]))
            for name, each in columns.items()
        }
        if (parameters := 1 + sum(widths.values())) >= is_kept.sum():
            shares = ", ".join(f"{width} for {name!r}" for name, width in widths.items())
            raise ValueError(
                f"The model has {parameters} parameters (1 for the mean, {shares}) and {is_kept.sum()} samples, but a "
                "test needs more samples than parameters."
            )
        codings = {name: _Coding.of(each, _title(name)) for name, each in columns.items()}
        terms = {name: codings[name].columns(each, _title(name)) for name, each in columns.items()}
        _check_not_collinear(columns, codings, terms)
        return Design(codings), terms

    def to_state(self) -> State:
        """Returns each term's coding as plain values and arrays, for a pickle."""
        return {name: coding._asdict() for name, coding in self.codings.items()}

    @staticmethod
    def from_state(state: State) -> "Design":
        """Rebuilds a design from the values that `to_state` returned."""
        return Design({name: _Coding(**fields) for name, fields in state.items()})

    def matrix(self, covariates: Any) -> np.ndarray:
        """Returns the design matrix for new covariates. A column with one entry holds for all rows."""
        if absent := [name for name in self.codings if name not in _names(covariates)]:
            raise ValueError(f"covariates lacks {', '.join(map(repr, absent))}, which the model has.")
        terms = {
            name: coding.columns(Column.of(covariates[name], _title(name)), _title(name))
            for name, coding in self.codings.items()
        }
        if len(lengths := {len(each) for each in terms.values()} - {1}) > 1:
            listed = ", ".join(f"{name!r} {len(each)}" for name, each in terms.items())
            raise ValueError(f"The covariates differ in length: {listed}.")
        count = lengths.pop() if lengths else 1
        return np.hstack([np.broadcast_to(each, (count, each.shape[1])) for each in terms.values()])
