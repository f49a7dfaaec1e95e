"""A market's timetable: which steps exist, which of them opens a day, and what comes next."""

import numpy as np
import pandas as pd

from .calendar import span_of, typical_step

_SECOND = pd.Timedelta(seconds=1)
_DAY = pd.Timedelta(days=1)
_WEEK = pd.Timedelta(weeks=1)
_MONTH = pd.Timedelta(days=365.25 / 12)
_A_MONDAY = pd.Timestamp("2001-01-01")
_RECENT_WEEKS = 8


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
    step = typical_step(index[-1000:])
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


def next_dates(index: pd.Index, offered: pd.Index, name: str, horizon: int) -> pd.Index:
    """Choose the returns' next dates among those that some covariates offer."""
    later = offered[offered > index[-1]]
    regular = regular_dates(index, horizon)
    if regular is not None and regular.isin(later).all():
        return regular
    recent = index[-1000:]
    step = typical_step(recent) if len(recent) > 1 else pd.Timedelta(0)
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
    if typical_step(index[-1:].append(later[: max(horizon, 5)])) < 0.6 * step:
        raise ValueError(
            f"{name} has rows at shorter intervals than the returns, whose next dates are "
            "unknown. Name them with dates=, or pass only their rows."
        )
    return later[:horizon]
