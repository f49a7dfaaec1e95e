"""Lists, NumPy, pandas, Polars and xarray as float arrays and pandas objects in date order."""

import datetime
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_DATE_COLUMNS = ("date", "time", "datetime", "timestamp")


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number) and not isinstance(value, bool | complex)


def as_numbers(value: Any, name: str) -> np.ndarray:
    """Return a float array with NaN for whatever is masked or missing."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, as_numbers(value.data, name))
    try:
        array = value.to_numpy() if hasattr(value, "to_numpy") else np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths; pad them with NaN.") from None
    if array.dtype.kind in "fiu":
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


def as_index(labels: Any) -> pd.Index:
    """Return labels that netCDF can store; dates become local clock times without a zone."""
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.dtype.kind == "O" and len(index) and not isinstance(index, pd.MultiIndex):
        first = index[0]
        iso = isinstance(first, str) and first[:4].isdigit() and first[4:5] == "-"
        if iso or isinstance(first, datetime.date):
            try:
                index = pd.DatetimeIndex(pd.to_datetime(index, format="ISO8601"))
            except ValueError:
                return index.astype(str)
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        local = index.tz_localize(None)
        # The hour that repeats when clocks go back would be out of order in local time.
        ordered = index.sort_values().tz_localize(None)
        return (
            local
            if ordered.is_unique and ordered.is_monotonic_increasing
            else index.tz_convert(None)
        )
    return index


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
        columns = {key: as_series(value, f"{name}[{key!r}]") for key, value in data.items()}
        data = pd.DataFrame(columns)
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


def as_table(data: Any, name: str) -> pd.DataFrame:
    """Return a frame indexed by date where there are dates, oldest first; values stay unchecked."""
    frame = _as_pandas(data, name)
    if isinstance(frame.index, pd.MultiIndex):
        raise ValueError(f"{name} has a MultiIndex; index it by date alone, as with unstack().")
    if frame.shape[1] > 1 and frame.index.dtype.kind in "iu":
        for position, key in enumerate(frame.columns):
            values = frame.iloc[:, position]
            if values.dtype.kind in "MO" and (
                str(key).lower() in _DATE_COLUMNS
                or isinstance(as_index(values.iloc[:1]), pd.DatetimeIndex)
            ):
                frame = frame.set_index(key)
                break
    index = as_index(frame.index)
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
            f"{name} has duplicate dates, first {label(index[index.duplicated()][0])}. "
            "Keep one row for each, as with data[~data.index.duplicated()]."
        )
    if index.dtype.kind == "O" and len(index) and any(map(str.isdigit, str(index[0]))):
        raise ValueError(
            f"{name} is indexed by text such as '{index[0]}', so its order is unknown. "
            "Convert the index with pd.to_datetime, or drop it with reset_index(drop=True)."
        )
    frame = frame.set_axis(index)
    return frame.sort_index() if isinstance(index, pd.DatetimeIndex) else frame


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
    """Return the zone in which `as_index` leaves the dates of a pandas object, if it has one."""
    index = getattr(data, "index", None)
    if not isinstance(index, pd.DatetimeIndex) or index.tz is None:
        return None
    return str(index.tz) if as_index(index).equals(index.tz_localize(None)) else "UTC"
