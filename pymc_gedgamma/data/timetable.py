"""A market's timetable: which steps exist, which of them opens a day, and what comes next."""

import numpy as np
import pandas as pd

from .calendar import span_of, typical_step

_SECOND = pd.Timedelta(seconds=1)
_DAY = pd.Timedelta(days=1)
_WEEK = pd.Timedelta(weeks=1)
_MONTH = pd.Timedelta(days=365.25 / 12)
_A_MONDAY = np.datetime64("2001-01-01", "s")
_RECENT_WEEKS = 8
_SHOWS_A_GRID = 20  # Steps.
_SHORTEST_BREAK = 1800.0  # In seconds.
NO_BREAK, NIGHT, WEEKEND = range(3)  # What precedes a step; a lunch break counts as a night.
BETWEEN_VALUES = -1  # In place of a time of the week.
_MIN_DAYS = 3  # Of trading, before an empty time of day counts as closed,
_MANY_DAYS = 20  # and before one such step does by itself.
_CLOSED_STEPS = 3  # In a row, for that to be no chance,
_CLOSED_STEPS_IN_A_WEEK = 12  # and the same for times that are empty on one weekday only.


def _time_in_week(dates: pd.DatetimeIndex) -> np.ndarray:
    seconds = dates.to_numpy().astype("datetime64[s]")  # Nanoseconds would not reach before 1678.
    return (seconds - _A_MONDAY).astype(np.int64) % (_WEEK // _SECOND)


def is_intraday(dates: pd.Index) -> bool:
    """Tell whether the steps are dated, and shorter than a day."""
    dated = isinstance(dates, pd.DatetimeIndex) and len(dates) > 1
    return dated and typical_step(dates) < 0.9 * _DAY


def waits(dates: pd.DatetimeIndex) -> np.ndarray:
    """Return the seconds before each step, with 0 for the first."""
    return np.r_[0.0, (dates[1:] - dates[:-1]).total_seconds()]


def breaks(dates: pd.DatetimeIndex, step: float) -> np.ndarray:
    """Tell whether `NO_BREAK`, a `NIGHT` or a `WEEKEND` precedes each step of `step` seconds."""
    before = waits(dates)
    return (before > max(1.5 * step, _SHORTEST_BREAK)).astype(int) + (
        before > 1.5 * (_DAY / _SECOND)
    )


def opening_steps(dates: pd.Index) -> np.ndarray:
    """Tell which intraday steps follow a break in trading."""
    if not is_intraday(dates):
        return np.zeros(len(dates), bool)
    return breaks(dates, typical_step(dates) / _SECOND) != NO_BREAK


def closed_rows(dates: pd.Index, empty: np.ndarray, traded: pd.Index | None = None) -> np.ndarray:
    """Tell which rows of an intraday table only pad the hours when the market is closed.

    Those are runs of `empty` rows that reach times at which there never was a trade. `traded`
    holds the steps that show the timetable, by default the other rows.
    """
    traded = dates[~empty] if traded is None else traded
    closed = np.zeros(len(dates), bool)
    if not (empty.any() and isinstance(dates, pd.DatetimeIndex) and is_intraday(traded)):
        return closed
    dates, traded = (index.tz_localize(None) for index in (dates, traded))
    days = traded.normalize().nunique()
    if days < _MIN_DAYS:
        return closed
    slots, open_slots = _time_in_week(dates), _time_in_week(traded)
    day = _DAY // _SECOND
    never_in_the_day = ~np.isin(slots % day, open_slots % day)
    if traded[-1] - traded[0] >= 2 * _WEEK:
        never_in_the_week = ~np.isin(slots, open_slots)
    else:
        never_in_the_week = (dates.day_of_week > 4) & (traded.day_of_week < 5).all()
    run = np.cumsum(~empty)  # The rows of one run of empty rows share a number.
    enough = 1 if days >= _MANY_DAYS else _CLOSED_STEPS
    by_day = np.bincount(run, empty & never_in_the_day) >= enough
    by_week = np.bincount(run, empty & never_in_the_week) >= _CLOSED_STEPS_IN_A_WEEK
    return empty & (by_day | by_week)[run]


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
    if not _SECOND <= step <= 5 * _DAY or not len(slots):
        return index[-1] + pd.TimedeltaIndex([step * (i + 1) for i in range(horizon)])
    weeks = np.arange(horizon // len(slots) + 2) * (_WEEK // _SECOND)
    ahead = np.add.outer(weeks, slots).ravel() - _time_in_week(index[-1:])[0]
    return index[-1] + pd.to_timedelta(ahead[ahead > 0][:horizon], unit="s")


def _is_sparse(dates: pd.DatetimeIndex) -> bool:
    """Tell whether dates come regularly, once a month or more seldom."""
    if len(dates) < _SHOWS_A_GRID:
        return False
    step = typical_step(dates)
    is_usual = np.abs((dates[1:] - dates[:-1]) / step - 1) < 0.2
    return bool(step > 0.85 * _MONTH and is_usual.mean() > 0.8)


def shut_times(y: np.ndarray, index: pd.Index) -> list[int]:
    """Return the seconds into the week at which a series, with NaN at gaps, hardly ever moved.

    A monthly series in a daily table has no such pattern, and is shut `BETWEEN_VALUES`.
    """
    span = span_of(y)
    missing = np.isnan(y[span])
    if not (missing.any() and isinstance(index, pd.DatetimeIndex)):
        return []
    if missing.mean() > 0.45 and _is_sparse(index[span][~missing]):
        return [BETWEEN_VALUES]
    slots, which, sizes = np.unique(
        _time_in_week(index[span]), return_inverse=True, return_counts=True
    )
    shares = np.bincount(which, missing) / sizes
    # A weekly price moves to Thursday when Friday is a holiday.
    is_rare = shares > (0.9 if shares.min() < 0.2 else 0.97)
    # A thinly traded series misses its other slots often too. Among so many slots, a run of misses
    # must not be by chance.
    elsewhere = missing[~is_rare[which]]
    chance_of_a_miss = (elsewhere.sum() + 1) / (len(elsewhere) + 2)
    unlikely = len(slots) * chance_of_a_miss**sizes < 0.01
    shut = is_rare & (sizes >= 3) & unlikely
    return [] if shut.all() else slots[shut].tolist()


def is_shut(dates: pd.Index, times: list[int]) -> np.ndarray:
    """Tell which dates fall on some `shut_times`."""
    if not (times and isinstance(dates, pd.DatetimeIndex)):
        return np.zeros(len(dates), bool)
    return np.isin(_time_in_week(dates), times) | (BETWEEN_VALUES in times)


def shut_rows(y: np.ndarray, dates: pd.Index) -> np.ndarray:
    """Tell on which of its own dates a series' market is regularly shut."""
    return is_shut(dates, shut_times(y, dates)) & np.isnan(y)


def idle_rows(dates: pd.Index, empty: np.ndarray, traded: pd.Index) -> np.ndarray:
    """Tell which `empty` rows are no steps of a market whose steps so far were `traded`."""
    are_dated = all(isinstance(x, pd.DatetimeIndex) for x in (dates, traded))
    if is_intraday(traded) or not (are_dated and empty.any() and len(traded) >= _SHOWS_A_GRID):
        return closed_rows(dates, empty, traded)
    if _is_sparse(traded):
        is_padded = len(dates) > 1 and typical_step(dates) < 0.6 * typical_step(traded)
        return empty & is_padded
    counts = np.bincount(traded.day_of_week, minlength=7)
    idle = empty & (counts < 0.1 * counts.max())[dates.day_of_week]
    is_unfinished_week = typical_step(traded) > 5 * _DAY and not idle[:-1].any()
    return idle & (not is_unfinished_week)


def _frequency(index: pd.Index) -> pd.DateOffset | None:
    return pd.DatetimeIndex(index.to_numpy(), freq="infer").freq


def regular_dates(index: pd.Index, horizon: int) -> pd.Index | None:
    """Continue a regular calendar. One with holidays is not ours to guess."""
    dated = isinstance(index, pd.DatetimeIndex) and len(index) > 2
    frequency = _frequency(index) if dated else None
    if frequency:
        return pd.date_range(index[-1], periods=horizon + 1, freq=frequency)[1:]
    if dated and len(index) > _SHOWS_A_GRID and (grid := _frequency(index[:-1])):
        ahead = pd.date_range(index[-2], periods=horizon + 1, freq=grid)[1:]
        if ahead[0] > index[-1]:  # The last step is an unfinished bar.
            return ahead
    return None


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
