"""A series' calendar: where it starts and ends, its steps in a year, and its next dates."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


def span_of(y: Any) -> slice:
    """Return the steps from a series' first value to its last, or all if it has none."""
    seen = np.flatnonzero(pd.notna(y))
    return slice(int(seen[0]), int(seen[-1]) + 1) if len(seen) else slice(0, len(y))


def has_started(rows: np.ndarray) -> np.ndarray:
    """Tell over (series, time) whether a series has had its first value."""
    firsts = np.array([span_of(row).start for row in rows])
    return np.arange(rows.shape[1]) >= firsts[:, None]


def periods_in_a_year(y: xr.DataArray, given: Any = None) -> tuple[float, str]:
    """Return the number of steps in a year of returns over (..., time), and where it comes from."""
    if given is not None:
        if (
            isinstance(given, bool)
            or not isinstance(given, numbers.Real)
            or not 0 < float(given) < np.inf
        ):
            raise ValueError(f"The periods per year must be positive, such as 252, not {given!r}.")
        return float(given), "as given"
    seen = y.notnull().any(y.dims[:-1]).to_numpy()
    index = y.get_index(y.dims[-1])[seen]
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 2:
        return 252.0, "a guess, since there are no dates"
    days = (index[1:] - index[:-1]) / pd.Timedelta(days=1)
    per_day = 365.0 if np.mean(index.day_of_week >= 5) > 0.25 else 252.0
    if np.median(days) < 0.9:
        return per_day * float(index.normalize().value_counts().median()), "from the dates"
    if np.median(days) < 1.5:
        return per_day, "from the dates"
    return float(f"{365.25 / np.mean(days[days < 1.5 * np.median(days)]):.2g}"), "from the dates"


def regular_dates(index: pd.Index, horizon: int) -> pd.Index | None:
    """Continue a regular calendar. One with holidays is not ours to guess."""
    dated = isinstance(index, pd.DatetimeIndex) and len(index) > 2
    frequency = pd.DatetimeIndex(index.to_numpy(), freq="infer").freq if dated else None
    return pd.date_range(index[-1], periods=horizon + 1, freq=frequency)[1:] if frequency else None


def _typical_step(dates: pd.Index) -> pd.Timedelta:
    return (dates[1:] - dates[:-1]).median()


def next_dates(index: pd.Index, offered: pd.Index, name: str, horizon: int) -> pd.Index:
    """Choose the returns' next dates among those that some covariates offer."""
    later, regular = offered[offered > index[-1]], regular_dates(index, horizon)
    if regular is not None and regular.isin(later).all():
        return regular
    recent = index[-1000:]
    step = _typical_step(recent) if len(recent) > 1 else pd.Timedelta(0)
    # Weekends and nights on which the market never traded are not steps.
    if len(later) > horizon and len(recent) > 20:
        if step <= pd.Timedelta(days=1) and recent[-1] - recent[0] > pd.Timedelta(days=14):
            later = later[later.day_of_week.isin(recent.day_of_week)]
        clock = recent - recent.normalize()
        if 2 * clock.nunique() < len(clock):
            later = later[(later - later.normalize()).isin(clock)]
    if len(later) < horizon:
        raise ValueError(
            f"{name} has {len(later)} rows after the last return, where {horizon} are needed."
        )
    if _typical_step(index[-1:].append(later[: max(horizon, 5)])) < 0.6 * step:
        raise ValueError(
            f"{name} has rows at shorter intervals than the returns, whose next dates are "
            "unknown. Name them with dates=, or pass only their rows."
        )
    return later[:horizon]
