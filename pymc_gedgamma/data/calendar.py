"""A series' calendar: where it starts and ends, and its steps in a year."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_DAY = pd.Timedelta(days=1)
_WEEK = pd.Timedelta(weeks=1)
_LONGEST_HOLIDAY = 20  # In steps.
_RUN = 11  # Of waits, whose median is the frequency at that time.
_FEWEST_WAITS = 3
_OTHER_FREQUENCY = 4.0  # A ratio of two steps.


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
    return bool(len(y) - seen[-1] > max(_LONGEST_HOLIDAY, 2 * recurring_wait(seen)))


def recurring_wait(seen: np.ndarray) -> int:
    """Return the longest wait between the steps `seen` that came twice, unlike a single halt."""
    return int(np.sort(np.diff(seen))[-2:].min())


def _rate(dates: pd.DatetimeIndex) -> float:
    """Return how many of the dates fall in a year, leaving out any long suspension."""
    days = np.asarray((dates[1:] - dates[:-1]) / _DAY)
    days = days[days <= max(21, 10 * np.median(days))]
    return float(365.25 / days.mean())


def _counted_periods(dates: pd.DatetimeIndex) -> float:
    per_day = dates.normalize().value_counts()
    weeks = (dates[-1] - dates[0]) // _WEEK
    if typical_step(dates) > 5 * _DAY:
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


def typical_step(dates: pd.Index) -> pd.Timedelta:
    """Return the median time between steps."""
    return (dates[1:] - dates[:-1]).median()


def _in_words(step: pd.Timedelta) -> str:
    days = step / _DAY
    return f"{days:.0f} day{'s' * (round(days) != 1)}" if days > 0.9 else f"{1440 * days:g} minutes"


def doubts_about_steps(dates: pd.Index) -> list[str]:
    """Say so if a history changes its frequency. Holidays and halts leave a median as it is."""
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < 2 * _RUN:
        return []
    waits = pd.Series((dates[1:] - dates[:-1]) / _DAY)
    usual = waits.rolling(_RUN, center=True).median().dropna()
    longest, shortest = usual.max(), usual.min()
    if longest < max(_OTHER_FREQUENCY * shortest, 0.9):
        return []
    first, last = dates[usual.index[usual > (longest * shortest) ** 0.5][[0, -1]]]
    return [
        f"The steps are about {_in_words(longest * _DAY)} apart from {first:%Y-%m-%d} to "
        f"{last:%Y-%m-%d}, and {_in_words(shortest * _DAY)} elsewhere. The model takes each as one "
        "step, which distorts the volatility. Fit one frequency: cut the history, or resample it."
    ]


def doubts_about_new_steps(fitted: pd.Index, new: pd.Index) -> list[str]:
    """Say so if new days come at another frequency than the fitted ones."""
    are_dated = all(isinstance(x, pd.DatetimeIndex) for x in (fitted, new))
    if not are_dated or len(fitted) < 2:
        return []
    dates = fitted[-1:].append(new[new > fitted[-1]])
    if len(dates) <= _FEWEST_WAITS:
        return []
    step = typical_step(fitted[-250:])
    ratios = (dates[1:] - dates[:-1]) / step
    # Days have weekends and holidays between them, which shorter steps seldom have.
    limit = _OTHER_FREQUENCY if 0.9 * _DAY < step < 5 * _DAY else 1.9
    if np.quantile(ratios, 0.25) < limit and np.median(ratios) > 1 / limit:
        return []
    return [
        f"The new returns are about {_in_words(typical_step(dates))} apart, and the fitted ones "
        f"{_in_words(step)}. Each is taken as one step of the fit, so the risk is misjudged. Pass "
        "returns of the fitted frequency."
    ]
