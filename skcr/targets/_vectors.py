"""Read one value per row (durations, weights, groups) from whatever holds them."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from skcr._arrays import stable_order
from skcr._common import Array, check_lengths, refuse_rows
from skcr.data._frames import to_pandas

# Times this close, relatively, are one time.
TIE = 1e-10

_DAY = np.timedelta64(1, "D")
_DATES = "Subtract the date of origin to get durations."

# So few are sorted whole, even for one quantile.
_FEW_VALUES = 2000


def titled(values: Any, name: str) -> str:
    """An argument's name in messages, with that of the frame's column that it came from."""
    column = getattr(values, "name", None)
    return f"{name} (column {column!r})" if isinstance(column, str) and column not in name else name


def as_vector(values: Any, name: str) -> Array:
    """A one-dimensional array, by position. It may share memory with `values`."""
    if isinstance(values, list | tuple):
        # NumPy would turn [1, "a", nan] into text, and hide the missing value.
        array = np.asarray(values, dtype=object)
        if array.ndim == 1:
            array = pd.Series(array).infer_objects().to_numpy()
    else:
        array = np.asarray(to_pandas(values))
    if isinstance(values, np.ma.MaskedArray):
        refuse_rows(np.ravel(values.mask), name, "is masked", "Fill or drop those rows.")
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name} must have one value per row; got shape {array.shape}.")
    return array


def as_numbers(values: Any, name: str, *, durations: bool = False) -> Array:
    """Floats, with NaN where a value is missing. A timedelta is read as days."""
    array, name = as_vector(values, name), titled(values, name)
    if array.dtype.kind in "OUS":
        array = _parse_objects(array.astype(object), name)
    if array.dtype.kind == "M":
        refuse_rows(~np.isnat(array), name, "is a date", _DATES, array.astype(str))
        return np.full(len(array), np.nan)
    if array.dtype.kind == "m" and durations:
        if np.datetime_data(array.dtype)[0] in "YM":
            array = array.astype("m8[s]")
        return array / _DAY
    if array.dtype.kind == "b" and durations:
        raise ValueError(f"{name} is boolean, not a duration. Are `time` and `event` swapped?")
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers; got the type {array.dtype}.")
    return array.astype(np.float64)


def _parse_objects(array: Array, name: str) -> Array:
    missing = pd.isna(array)
    kind = pd.api.types.infer_dtype(array[~missing])
    if kind.startswith("date"):
        refuse_rows(~missing, name, "is a date", _DATES, array.astype(str))
    if kind.startswith("timedelta"):
        return pd.to_timedelta(array).to_numpy()
    parsed = np.asarray(pd.to_numeric(np.where(missing, np.nan, array), errors="coerce"))
    remedy = (
        "Convert it to numbers; if the file has a decimal comma, read it with decimal=',' "
        "(pandas) or decimal_comma=True (polars), and if it groups digits, with thousands=."
    )
    refuse_rows(pd.isna(parsed) & ~missing, name, "is text and not a number", remedy, array)
    if kind in ("string", "bytes", "mixed", "mixed-integer"):
        # "1.234" may be a thousand and more: only the user knows the locale.
        is_text = np.frompyfunc(lambda value: isinstance(value, str | bytes), 1, 1)
        refuse_rows(is_text(array).astype(bool), name, "is text", remedy, array)
    return parsed


def check_durations(time: Array, name: str, *, finite: bool = True) -> Array:
    """Raise for missing, infinite or negative times."""
    if len(time) and time.min() >= 0 and (time.max() < np.inf or not finite):
        return time
    refuse_rows(np.isnan(time), name, "is missing (NaN)", "Fill in or drop those rows.")
    refuse_rows(time < 0, name, "is negative", "Measure every time from one origin.", time)
    if finite:
        remedy = "Give the time of last contact, and mark the row as censored."
        refuse_rows(np.isinf(time), name, "is infinite", remedy, time)
    return time


def as_durations(values: Any, name: str, *, finite: bool = True) -> Array:
    """Non-negative floats."""
    time = as_numbers(values, name, durations=True)
    return check_durations(time, titled(values, name), finite=finite)


def as_times(values: Any, name: str = "times") -> Array:
    """Times to predict or evaluate at: one or several, in any order, `inf` allowed."""
    if isinstance(values, datetime.timedelta) or np.ndim(values) == 0:
        values = np.atleast_1d(values) if isinstance(values, np.ndarray) else [values]
    times = as_durations(values, name, finite=False)
    if not len(times):
        raise ValueError(f"{name} is empty. Give at least one time.")
    return times


def as_time(value: Any, name: str) -> float:
    """A single time."""
    times = as_times(value, name)
    if len(times) > 1:
        raise ValueError(f"{name} must be a single time; got {len(times)}.")
    return float(times[0])


def as_row_times(values: Any, name: str, n_rows: int) -> Array:
    """A time for each of `n_rows` rows, from one time or from one per row."""
    times = as_times(values, name)
    if len(times) not in (1, n_rows):
        raise ValueError(
            f"{name} has {len(times)} values but X has {n_rows} rows. "
            "Give one number, or one per row."
        )
    return np.broadcast_to(times, n_rows)


def as_weights(sample_weight: Any, y: Any) -> Array:
    """Non-negative weights for the rows of `y`; ones for None."""
    if sample_weight is None:
        return np.ones(len(y))
    if np.isscalar(sample_weight):
        sample_weight = np.full(len(y), sample_weight)
    weight = as_numbers(sample_weight, "sample_weight")
    check_lengths(y=y, sample_weight=weight)
    remedy = "Use a finite weight of at least 0; 0 drops the row."
    refuse_rows(~np.isfinite(weight), "sample_weight", "is missing or infinite", remedy, weight)
    refuse_rows(weight < 0, "sample_weight", "is negative", remedy, weight)
    if not weight.any():
        raise ValueError("sample_weight is zero in every row. Give some rows a positive weight.")
    return weight


def later(first: Array, second: Array) -> Array:
    """Whether `first` is after `second` by more than rounding."""
    return first > second * (1 + TIE)


def steps_by(jumps: Array, times: Array) -> Array:
    """How many of the sorted `jumps` have happened by each time."""
    return np.searchsorted(jumps, times * (1 + TIE), side="right")


def weighted_quantile(values: Array, weight: Array, levels: Any) -> Array:
    """Quantiles that treat a weight as repeats, and do not depend on the scale of the weights.

    This is the inverse of the distribution function, averaged where that is flat.
    """
    levels = np.add.outer([-1e-11, 1e-11], levels)
    if weight.min() != weight.max():
        values = values.take(order := stable_order(values))
        ends = np.searchsorted(np.cumsum(weight[order]) / weight.sum(), levels)
    else:
        ends = np.maximum(np.ceil(levels * len(values)).astype(np.intp) - 1, 0)
        if ends.size == 2 and len(values) > _FEW_VALUES and ends.max() - ends.min() <= 1:
            values = np.partition(values, last := min(ends.max(), len(values) - 1))
            values[max(last - 1, 0)] = values[: max(last, 1)].max()
        else:
            values = np.sort(values)
    below, above = values.take(ends, mode="clip")
    return (below + above) / 2


def thin(times: Array, most: int = 100) -> Array:
    """At most `most` of the sorted `times`, evenly spaced in rank."""
    return times[np.linspace(0, len(times) - 1, min(most, len(times))).round().astype(np.intp)]
