"""A series' calendar: where it starts and ends, its steps in a year, and its next dates."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_SECOND = pd.Timedelta(seconds=1)
_DAY = pd.Timedelta(days=1)
_WEEK = pd.Timedelta(weeks=1)
_MONTH = pd.Timedelta(days=365.25 / 12)
_A_MONDAY = pd.Timestamp("2001-01-01")
_RECENT_WEEKS = 8
_LONGEST_HOLIDAY = 20  # In steps.


def span_of(y: Any) -> slice:
    """Return the steps from a series' first value to its last, or all if it has none."""
    seen = np.flatnonzero(pd.notna(y))
    return slice(int(seen[0]), int(seen[-1]) + 1) if len(seen) else slice(0, len(y))


def has_started(rows: np.ndarray) -> np.ndarray:
    """Tell over (series, time) whether a series has had its first value."""
    firsts = np.array([span_of(row).start for row in rows])
    return np.arange(rows.shape[1]) >= firsts[:, None]


def has_ended(y: np.ndarray) -> bool:
    """Tell whether a series has been missing for longer than any holiday, as if delisted."""
    seen = np.flatnonzero(~np.isnan(y))
    if len(seen) < 2:
        return False
    return bool(len(y) - seen[-1] > max(_LONGEST_HOLIDAY, 2 * np.diff(seen).max()))


def _rate(dates: pd.DatetimeIndex) -> float:
    """Return how many of the dates fall in a year, leaving out any long suspension."""
    days = np.asarray((dates[1:] - dates[:-1]) / _DAY)
    days = days[days <= max(21, 10 * np.median(days))]
    return float(365.25 / days.mean())


def _counted_periods(dates: pd.DatetimeIndex) -> float:
    per_day = dates.normalize().value_counts()
    weeks = (dates[-1] - dates[0]) // _WEEK
    if _typical_step(dates) > 5 * _DAY:
        rate = _rate(dates)
        return float(round(rate) if rate > 0.9 else f"{rate:.2g}")
    if not weeks:  # Too short to count the days.
        return (365.0 if (dates.day_of_week >= 5).any() else 252.0) * float(per_day.max())
    # Whole weeks, so that the weekday on which the data happen to start has no say.
    cut = dates[-1] - weeks * _WEEK
    dates = dates[dates > cut].insert(0, cut)
    steps = _rate(dates)
    if len(per_day) > 0.8 * per_day.sum():  # Daily.
        return _conventional(steps)
    days = _rate(dates.normalize().unique())
    return float(round(_conventional(days) * steps / days))


def _conventional(days: float) -> float:
    """Round a count of days a year; markets with a five-day week all get 252."""
    if 238 <= days <= 263:
        return 252.0
    return 365.0 if 360 <= days <= 366 else float(round(days))


def periods_in_a_year(y: xr.DataArray, given: float | None = None) -> tuple[float, str]:
    """Count the steps a year at which returns over (..., time) have a value; also say how."""
    if given is not None:
        if (
            isinstance(given, bool)
            or not isinstance(given, numbers.Real)
            or not 0 < float(given) < np.inf
        ):
            raise ValueError(f"The periods per year must be positive, such as 252, not {given!r}.")
        return float(given), "as given"
    seen = np.flatnonzero(y.notnull().any(y.dims[:-1]))
    dates = y.get_index(y.dims[-1])[seen]
    if isinstance(dates, pd.DatetimeIndex) and len(dates) > 1:
        return _counted_periods(dates), "from the dates"
    share = len(seen) / (np.ptp(seen) + 1) if len(seen) else 1.0
    return _conventional(252 * share), "a guess, since there are no dates"


def periods_by_series(y: xr.DataArray, given: float | None = None) -> xr.DataArray:
    """Do as `periods_in_a_year` for each series by itself."""
    periods = xr.zeros_like(y.isel({y.dims[-1]: 0}, drop=True))
    for place in np.ndindex(periods.shape):
        periods[place] = periods_in_a_year(y[place], given)[0]
    return periods


def _time_in_week(dates: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray((dates - _A_MONDAY) % _WEEK // _SECOND)


def _weekly_timetable(dates: pd.DatetimeIndex) -> np.ndarray:
    """Return the seconds into the week at which there usually was a step of late."""
    weeks = min((dates[-1] - dates[0]) // _WEEK, _RECENT_WEEKS)
    if weeks >= 2:
        recent = dates[dates > dates[-1] - weeks * _WEEK]
        slots, counts = np.unique(_time_in_week(recent), return_counts=True)
        return slots[2 * counts >= weeks]
    day = _DAY // _SECOND
    times = np.unique(_time_in_week(dates) % day)
    weekdays = np.arange(7 if (dates.day_of_week == 5).any() else 5)
    return np.add.outer(day * weekdays, times).ravel()


def likely_dates(index: pd.Index, horizon: int) -> pd.DatetimeIndex | None:
    """Continue a calendar by its weekly timetable, across nights and weekends but no holiday."""
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 2:
        return None
    if (regular := regular_dates(index, horizon)) is not None:
        return regular
    step = _typical_step(index[-1000:])
    months = round(step / _MONTH)
    if months and abs(step / _MONTH - months) < 0.1:  # Such as the last trading day of each month.
        middle = index[-1].replace(day=min(index[-1].day, 28))
        return pd.date_range(middle, periods=horizon + 1, freq=pd.DateOffset(months=months))[1:]
    slots = _weekly_timetable(index)
    if step > 5 * _DAY or not len(slots):
        return index[-1] + pd.TimedeltaIndex([step * (i + 1) for i in range(horizon)])
    weeks = np.arange(horizon // len(slots) + 2) * (_WEEK // _SECOND)
    ahead = np.add.outer(weeks, slots).ravel() - _time_in_week(index[-1:])[0]
    return index[-1] + pd.to_timedelta(ahead[ahead > 0][:horizon], unit="s")


def closed_on(dates: pd.Index, y: np.ndarray, index: pd.Index) -> np.ndarray:
    """Tell on which dates a series' market is shut: at times of the week when it never moved."""
    span = span_of(y)
    missing = np.isnan(y[span])
    if not (missing.any() and all(isinstance(x, pd.DatetimeIndex) for x in (dates, index))):
        return np.zeros(len(dates), bool)
    slots = pd.Series(missing).groupby(_time_in_week(index[span])).agg(["mean", "size"])
    # A thinly traded series misses a slot often, and a run of misses must not be by chance.
    unlikely = missing.mean() ** slots["size"] < 0.01
    shut = slots.index[(slots["mean"] > 0.97) & (slots["size"] >= 3) & unlikely]
    return np.isin(_time_in_week(dates), shut)


def regular_dates(index: pd.Index, horizon: int) -> pd.Index | None:
    """Continue a regular calendar. One with holidays is not ours to guess."""
    dated = isinstance(index, pd.DatetimeIndex) and len(index) > 2
    frequency = pd.DatetimeIndex(index.to_numpy(), freq="infer").freq if dated else None
    return pd.date_range(index[-1], periods=horizon + 1, freq=frequency)[1:] if frequency else None


def _typical_step(dates: pd.Index) -> pd.Timedelta:
    return (dates[1:] - dates[:-1]).median()


def next_dates(index: pd.Index, offered: pd.Index, name: str, horizon: int) -> pd.Index:
    """Choose the returns' next dates among those that some covariates offer."""
    later = offered[offered > index[-1]]
    regular = regular_dates(index, horizon)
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
