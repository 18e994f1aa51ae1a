"""Convert input to float arrays, or raise a ValueError that names the cause and the position.

`name` is what an error calls the argument. `first` is the position of an array's first row in its
whole series, so that an error in a stream gives the position in the stream.
"""

import math
import operator
from datetime import date, timedelta
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skf._jit import Floats

LARGEST = 1e100  # Sums of squares must not overflow.
_TOO_LARGE = f"values must be finite and within ±{LARGEST}, or NaN if missing"
_EPOCH = np.datetime64("1970-01-01")
_DAY = np.timedelta64(1, "D")


def positive(name: str, value: float) -> None:
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}")


def positive_fields(instance: object, *names: str) -> None:
    """Check fields of a frozen dataclass, and make them Python floats, which JSON saves exactly."""
    for name in names:
        positive(name, getattr(instance, name))
        object.__setattr__(instance, name, float(getattr(instance, name)))


def pruning(candidates: int | None, window: float) -> None:
    if candidates is not None and operator.index(candidates) < 2:
        raise ValueError(f"candidates must be at least 2, not {candidates}")
    if not window >= 0:
        raise ValueError(f"window must not be negative, not {window}")


def refuse(
    bad: NDArray[np.bool_], name: str, array: NDArray[Any], why: str, first: int = 0
) -> None:
    """Raise a ValueError for the first entry of `array` at which `bad` is true, if any."""
    if np.count_nonzero(bad):
        row, *column = np.argwhere(bad)[0]
        position = ", ".join(map(str, (first + row, *column)))
        raise ValueError(f"{name}[{position}] is {array[row, *column]}: {why}")


def numbers(name: str, data: Any) -> Floats:
    """Return a writable, contiguous float64 copy, so that numba compiles for one array type."""
    if type(data) is np.ndarray and data.dtype == np.float64:
        return data.copy()
    try:
        if np.iscomplexobj(data):
            raise TypeError("they are complex")
        if isinstance(data, np.ma.MaskedArray):
            data = np.ma.filled(data.astype(np.float64), np.nan)
        elif hasattr(data, "iloc"):  # NumPy cannot convert pandas' NA to a float.
            data = data.to_numpy(dtype=np.float64, na_value=np.nan)
        return np.array(data, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None


def values(y: ArrayLike, first: int = 0, name: str = "y") -> Floats:
    """Return the observations as an (n, d) array, in which NaN means missing."""
    _refuse_dates(name, y)
    array = numbers(name, y)
    if array.ndim not in (1, 2) or array.shape[1:] == (0,):
        raise ValueError(f"{name} must have shape (n,) or (n, d), not {array.shape}")
    refuse(np.abs(array) > LARGEST, name, array, _TOO_LARGE, first)
    return array[:, None] if array.ndim == 1 else array


def _refuse_dates(name: str, data: Any) -> None:
    """Refuse dates as values, which NumPy, pandas and polars would silently make numbers."""
    if hasattr(data, "columns") and hasattr(data, "dtypes"):
        columns = zip(data.columns, data.dtypes, strict=True)
        dtypes = {f"{name}[{column!r}]": dtype for column, dtype in columns}
    elif hasattr(data, "dtype"):
        dtypes = {name: data.dtype}
    elif isinstance(data, list) and data:
        dtypes = {name: getattr(data[0], "dtype", None)}
    else:
        dtypes = {}
    for label, dtype in dtypes.items():
        if _is_date_dtype(dtype):
            raise ValueError(f"{label} holds dates, not values: pass them as t, or as the index")


def _is_date_dtype(dtype: Any) -> bool:
    return getattr(dtype, "kind", "") != "f" and str(dtype).lower().startswith(("date", "period"))


def dated_index(y: Any) -> Any:
    """Return the index of a pandas object if it holds dates or durations, and otherwise None."""
    index = y.index if hasattr(y, "iloc") else None
    if hasattr(index, "to_timestamp"):  # It is a PeriodIndex.
        return index.to_timestamp()  # type: ignore[union-attr]
    kind = getattr(index, "inferred_type", "")
    return index if kind.startswith(("date", "timedelta")) else None


def same_length(name: str, array: NDArray[Any], n: int) -> None:
    if array.ndim != 1:
        raise ValueError(f"{name} must have one dimension, not shape {array.shape}")
    if len(array) != n:
        raise ValueError(
            f"{name} has length {len(array)} and y has length {n}: "
            f"position {min(len(array), n)} is in only one of them"
        )


def instants(t: ArrayLike, n: int, first: int = 0, name: str = "t") -> Floats:
    """Return n finite times, which may be in any order. Dates and durations become days."""
    # pandas gives times that have a zone as objects, unless asked for datetime64 (in UTC).
    zoned = getattr(getattr(t, "dtype", None), "tz", None) is not None
    array = np.asarray(t, dtype="datetime64[ns]" if zoned else None)
    if array.dtype == object and array.size and hasattr(array.flat[0], "toordinal"):
        array = np.array([_as_naive_utc(moment) for moment in array], dtype="datetime64[us]")
    if array.dtype.kind == "M":
        array = array - _EPOCH
    days = numbers(name, array / _DAY if array.dtype.kind == "m" else array)
    same_length(name, days, n)
    refuse(~np.isfinite(days), name, days, "times must be finite", first)
    return days


def _as_naive_utc(moment: Any) -> Any:
    zone = getattr(moment, "tzinfo", None)
    return moment.replace(tzinfo=None) - moment.utcoffset() if zone else moment


def times(t: ArrayLike | None, n: int, first: int = 0, name: str = "t") -> Floats:
    """Return the n times of one series, which must not decrease. They default to the positions."""
    if t is None:
        return np.arange(first, first + n, dtype=np.float64)
    days = instants(t, n, first, name)
    refuse(days[1:] < days[:-1], name, days[1:], "times must not go backwards", first + 1)
    return days


def times_of(y: Any, t: ArrayLike | None, n: int, name: str = "t") -> Floats:
    """Return the times from `t`, or else from y's index of dates, or else the positions."""
    if t is None and (index := dated_index(y)) is not None:
        return times(index, n, name="y.index")
    return times(t, n, name=name)


def period(requested: Any, t: Floats, dated: bool) -> float:
    """Return a season's length in units of t.

    Among evenly spaced dates, a whole number is taken as a count of observations.
    """
    is_duration = isinstance(requested, timedelta | np.timedelta64)
    if is_duration and not dated:
        raise ValueError("period is a duration, but t holds no dates: give it in units of t")
    length = float(np.timedelta64(requested) / _DAY if is_duration else requested)
    positive("period", length)
    if dated and not is_duration and length.is_integer() and 2 <= length < len(t):
        spans = t[int(length) :] - t[: -int(length)]
        is_typical = np.isclose(spans, np.median(spans), rtol=0.02)
        if is_typical.mean() > 0.5:
            length = float(spans[is_typical].mean())
    gaps = np.diff(t)
    if gaps.any() and not 1.9 * np.median(gaps[gaps > 0]) <= length <= gaps.sum() / 1.9:
        raise ValueError(
            f"a period of {length:g}{' days' * dated} must hold at least two observations, "
            "and the series at least two periods"
        )
    return length


def is_dated(t: Any) -> bool:
    """Return whether `t` holds dates or durations rather than numbers."""
    first = np.asarray(t).flat[0] if t is not None and np.size(t) else None
    return isinstance(first, np.datetime64 | np.timedelta64 | date | timedelta)


def hazards(hazard: ArrayLike, n: int, first: int = 0) -> Floats:
    """Return n hazards, from one number or from n of them."""
    if isinstance(hazard, float) and 0 <= hazard < 1:
        return np.full(n, hazard)
    array = numbers("hazard", hazard)
    why = "a hazard must be at least 0 and less than 1"
    if array.ndim == 0:
        if not 0 <= float(array) < 1:
            raise ValueError(f"hazard is {array}: {why}")
        return np.full(n, array)
    same_length("hazard", array, n)
    refuse(~((array >= 0) & (array < 1)), "hazard", array, why, first)
    return array


def observation(y: ArrayLike, d: int, index: int) -> Floats:
    """Return one observation of a stream, with shape (1, d)."""
    if d == 1 and isinstance(y, float) and not abs(y) > LARGEST:
        return np.array(y, ndmin=2)
    array = numbers("y", y)
    if array.ndim > 1 or array.size != d:
        raise ValueError(f"y[{index}] must hold {d} values, not shape {array.shape}")
    return values(array.reshape(1, *array.shape), index)


def observation_time(t: Any, index: int, previous: float) -> float:
    """Return the time of one observation of a stream, which defaults to its index."""
    t = index if t is None else t
    is_number = isinstance(t, (float, int)) and math.isfinite(t)
    time = float(t if is_number else instants([t], 1, index)[0])
    if time < previous:
        raise ValueError(f"t[{index}] is {time}: times must not go backwards")
    return time
