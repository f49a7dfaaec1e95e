"""Lists, NumPy, pandas, Polars and xarray as float arrays and pandas objects in date order."""

import datetime
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._warnings import warn
from .zones import in_named_zone, zone_name

_DATE_COLUMNS = ("date", "time", "datetime", "timestamp")
_YEARS = range(1700, 2200)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number | np.bool_) and not isinstance(value, complex)


def as_numbers(value: Any, name: str) -> np.ndarray:
    """Return a float array with NaN for whatever is masked or missing."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, as_numbers(value.data, name))
    try:
        array = value.to_numpy() if hasattr(value, "to_numpy") else np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths; pad them with NaN.") from None
    if array.dtype.kind in "fiub":
        return array.astype(float)
    missing = np.asarray(pd.isna(array))
    for item in array[~missing]:
        if not _is_number(item):
            kind = "text" if isinstance(item, str | bytes) else "values that are not numbers"
            raise ValueError(
                f"{name} holds {kind}, such as '{item}'. Pass numbers: convert with "
                "pd.to_numeric, or read the file with read_returns."
            )
    return np.where(missing, np.nan, array).astype(float)


def label(value: Any) -> str:
    """Write a date or other index value as a person would."""
    return str(value).removesuffix(" 00:00:00")


def name_steps(dates: pd.Index) -> str:
    """Say where some steps lie, as "at ..." or, of many, as "on 12 steps, lately ..."."""
    listed = ", ".join(label(date) for date in dates[-3:])
    return f"on {len(dates)} steps, lately {listed}" if len(dates) > 3 else f"at {listed}"


def _parsed(labels: Any) -> pd.Index:
    """Return labels as an index, with dates of any type as dates in their own zone."""
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index if index.tz is None else in_named_zone(index)
    if isinstance(index.dtype, pd.ArrowDtype | pd.CategoricalDtype):
        return _parsed(pd.Index(index.tolist(), name=index.name))
    if index.dtype.kind == "O" and len(index) and not isinstance(index, pd.MultiIndex):
        first = index[0]
        iso = isinstance(first, str) and first[:4].isdigit() and first[4:5] == "-"
        if iso or isinstance(first, datetime.date):
            try:
                return _parsed(pd.DatetimeIndex(pd.to_datetime(index, format="ISO8601")))
            except ValueError:
                return index.astype(str)
    return index


def as_index(labels: Any) -> pd.Index:
    """Return labels that netCDF can store; dates become local clock times without a zone."""
    index = _parsed(labels)
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        local = index.tz_localize(None)
        # The hour that repeats when clocks go back would be out of order in local time.
        ordered = index.sort_values().tz_localize(None)
        if ordered.is_unique and ordered.is_monotonic_increasing:
            return local
        return index.tz_convert(None)
    return index


def _joined(columns: Mapping[Any, Any], name: str) -> pd.DataFrame:
    """Join series on their dates, which keep the first one's zone."""
    names = {key: f"{name}[{key!r}]" for key in columns}
    if not columns:
        return pd.DataFrame()
    first = next(iter(columns))
    zone = time_zone(columns[first])
    clock = local_zone(columns[first]) or zone
    if any(meets_repeated_hour(column, zone) for column in columns.values()):
        zone = "UTC"
    index = as_series(columns[first], names[first]).index
    moved = {key: on_clock(x, names[key], zone, index) for key, x in columns.items()}
    frame = pd.DataFrame({key: as_series(x, names[key]) for key, x in moved.items()})
    if zone is None:
        return frame
    return frame.set_axis(to_utc(frame.index, zone)).tz_localize("UTC").tz_convert(clock)


def _as_pandas(data: Any, name: str) -> pd.DataFrame:
    if isinstance(data, xr.DataArray) and data.ndim in (1, 2):
        data = data.transpose("time", ...) if "time" in data.dims else data
        data = data.to_pandas()
    elif isinstance(data, xr.Dataset):
        data = data.reset_coords(drop=True).to_dataframe()
    elif type(data).__module__.startswith("polars"):
        frame = data.to_frame() if hasattr(data, "to_frame") else data
        data = pd.DataFrame(frame.to_dict(as_series=False))
    elif isinstance(data, Mapping):
        data = _joined(data, name)
    if isinstance(data, pd.Series):
        return data.to_frame(data.name)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise ValueError(f"{name} is a file name or text; read a file with read_returns(path).")
    values = as_numbers(data, name)
    if values.ndim not in (1, 2):
        raise ValueError(f"{name} has {values.ndim} dimensions; pass a row per date.")
    return pd.DataFrame(values, columns=[None] if values.ndim == 1 else None)


def warn_of_repeats(what: str, dates: pd.Index) -> None:
    """Say that some rows were left out, because each repeats another exactly."""
    rows = "A row is" if len(dates) == 1 else f"{len(dates)} rows are"
    warn(f"{rows} repeated exactly in {what}, first at {label(dates[0])}. Each is counted once.")


def _repeats(frame: pd.DataFrame) -> np.ndarray:
    """Mark the dated rows that repeat an earlier one, date and values alike."""
    if not isinstance(frame.index, pd.DatetimeIndex) or frame.index.is_unique:
        return np.zeros(len(frame), bool)
    columns = [frame.index, *(column.to_numpy() for _, column in frame.items())]
    return np.asarray(pd.MultiIndex.from_arrays(columns).duplicated())


def _indexed(data: Any, name: str, quiet: bool = True) -> pd.DataFrame:
    """Return a frame with any column of dates as its index, still in its own zone."""
    frame = _as_pandas(data, name)
    if isinstance(frame.index, pd.MultiIndex):
        raise ValueError(f"{name} has a MultiIndex; index it by date alone, as with unstack().")
    if frame.shape[1] > 1 and frame.index.dtype.kind in "iu":
        for position, key in enumerate(frame.columns):
            values = frame.iloc[:, position]
            if values.dtype.kind in "MOU" and (
                names_time(key) or isinstance(as_index(values.iloc[:1]), pd.DatetimeIndex)
            ):
                frame = frame.set_index(key)
                break
    frame = frame.set_axis(_parsed(frame.index))
    repeats = _repeats(frame)
    if not repeats.any():
        return frame
    if not quiet:
        warn_of_repeats(name, frame.index[repeats])
    return frame[~repeats]


def _runs_back_in_time(index: pd.Index, name: str) -> bool:
    """Tell falling years or Unix times from row numbers that a user reversed on purpose."""
    if index.dtype.kind not in "iuf" or len(index) < 2 or index.is_monotonic_increasing:
        return False
    low = index.min()
    high = index.max()
    if low >= 1e7 or low < -1e7 or str(index.name).lower() in (*_DATE_COLUMNS, "year"):
        return True
    if low >= 150_001 and high <= 210_012 and pd.Series(index % 100).between(1, 12).all():
        return True  # Months, as in 202103.
    if low < 1500 or high > 2100:
        return False
    steps = np.diff(index.to_numpy().astype(float))
    if isinstance(index, pd.RangeIndex) or np.mean(steps == np.median(steps)) < 0.9:
        warn(
            f"{name} is labelled {index[0]}, {index[1]}, ... and is taken in that order. If these "
            "are years, pass it through sort_index(); if row numbers, reset_index(drop=True)."
        )
        return False
    return True


def is_dated(labels: pd.Index) -> bool:
    """Tell whether labels are dates, of whatever type."""
    return isinstance(_parsed(labels), pd.DatetimeIndex)


def names_time(name: object) -> bool:
    """Tell whether a column or a dimension is named as a time."""
    return str(name).lower() in _DATE_COLUMNS


def is_out_of_order(labels: pd.Index) -> bool:
    """Tell whether labels are times that do not run forwards."""
    index = _parsed(labels)
    if isinstance(index, pd.DatetimeIndex):
        return not index.is_monotonic_increasing
    # As a dimension's name, "time" says nothing of whether its numbers are times or row numbers.
    name = None if names_time(index.name) else index.name
    return _runs_back_in_time(index.rename(name), "observed")


def as_table(data: Any, name: str) -> pd.DataFrame:
    """Return a frame indexed by date where there are dates, oldest first; values stay unchecked."""
    frame = _indexed(data, name, quiet=False)
    index = as_index(frame.index)
    if str(index.name).lower() == "year" and index.dtype.kind in "iu" and index.isin(_YEARS).all():
        index = pd.to_datetime(index.astype(str), format="%Y")
    if (
        index.dtype.kind in "iu"
        and len(index)
        and 18_000_000 < index.min() <= index.max() < 22_000_000
    ):
        dates = pd.to_datetime(index.astype(str), format="%Y%m%d", errors="coerce")
        index = index if dates.hasnans else dates
    if index.hasnans:
        raise ValueError(f"{name} has a row without a date; drop it or fill the date in.")
    if not index.is_unique:
        raise ValueError(
            f"{name} has duplicate dates, first {label(index[index.duplicated()][0])}. If the rows "
            "belong to several assets, pivot them into columns; if they repeat, keep one of each."
        )
    if index.dtype.kind == "O" and len(index) and any(map(str.isdigit, str(index[0]))):
        raise ValueError(
            f"{name} is indexed by text such as '{index[0]}', so its order is unknown. "
            "Convert the index with pd.to_datetime, or drop it with reset_index(drop=True)."
        )
    frame = frame.set_axis(index)
    timed = isinstance(index, pd.DatetimeIndex) or _runs_back_in_time(index, name)
    return frame.sort_index() if timed else frame


def as_frame(data: Any, name: str) -> pd.DataFrame:
    """Do as `as_table`, with values that are finite floats or NaN."""
    frame = as_table(data, name)
    values = as_numbers(frame, name)
    if np.isinf(values).any():
        date = frame.index[np.isinf(values).any(axis=1)][0]
        raise ValueError(
            f"{name} is infinite at {label(date)}, perhaps from a price of zero. "
            "Mend the value, or write NaN for a gap."
        )
    return pd.DataFrame(values, frame.index, frame.columns)


def as_series(data: Any, name: str = "returns") -> pd.Series:
    """Do as `as_frame` for a single series."""
    frame = as_frame(data, name)
    if frame.size == 0:
        raise ValueError(f"{name} is empty; pass a series with one value per date.")
    if frame.shape[1] != 1:
        raise ValueError(f"{name} has {frame.shape[1]} columns; pick one, or use fit_many.")
    return frame.iloc[:, 0]


def time_zone(data: Any) -> str | None:
    """Return the zone in which `as_index` leaves the dates of a container, if it has one."""
    if not hasattr(data, "columns") and not isinstance(data, pd.Series | xr.DataArray | Mapping):
        return None
    index = _indexed(data, "returns").index
    if not isinstance(index, pd.DatetimeIndex) or index.tz is None:
        return None
    if not as_index(index).equals(index.tz_localize(None)):
        return "UTC"
    return zone_name(index.tz)


def local_zone(data: Any) -> str | None:
    """Return the dates' own zone, if `as_index` has to leave them in UTC instead."""
    if time_zone(data) != "UTC":
        return None
    zone = zone_name(_indexed(data, "returns").index.tz)
    return None if zone == "UTC" else zone


def _at_midnight(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex) and bool(index.is_normalized)


def on_clock(data: Any, name: str, zone: str | None, like: pd.Index) -> Any:
    """Put zoned data on the clock of the dates `like`, so that equal labels are equal instants.

    Where both sides hold midnights alone they are calendar days, and each keeps its own.
    """
    if zone is None or time_zone(data) is None:
        return data
    frame = _indexed(data, name)
    if _at_midnight(like) and _at_midnight(frame.index):
        return frame.tz_localize(None)
    local = frame.tz_convert(zone).tz_localize(None)
    # The hour that repeats when clocks go back has no one label on that clock.
    return local[~local.index.duplicated(keep=False) | frame.index.duplicated(keep=False)]


def with_zone(result: Any, source: Any) -> Any:
    """Give times of day the zone of the data they came from, so that they stay instants."""
    zone = time_zone(source)
    if zone is None or result.index.is_normalized:
        return result
    result = result.tz_localize(zone, ambiguous=np.ones(len(result), bool))
    return result.tz_convert(local_zone(source) or zone)


def to_utc(index: pd.Index, zone: str | None) -> pd.DatetimeIndex:
    """Turn local clock times into UTC; a time that the clock shows twice is taken as the first."""
    first_time = np.ones(len(index), bool)
    local = index.tz_localize(zone, ambiguous=first_time, nonexistent="shift_forward")
    return local.tz_convert(None)


def meets_repeated_hour(data: Any, zone: str | None) -> bool:
    """Tell whether zoned data hold an instant that the clock of `zone` would put an hour early."""
    if data is None or zone in (None, "UTC") or time_zone(data) is None:
        return False
    instants = _indexed(data, "returns").index
    local = instants.tz_convert(zone).tz_localize(None)
    return not (_at_midnight(instants) or to_utc(local, zone).equals(instants.tz_convert(None)))
