"""Returns that span several days, because of a holiday or because a weekend was added to them."""

import numpy as np
import pandas as pd

from .._types import Array

# What a day adds to the variance of the next return, as a share of an ordinary day's.
_HOLIDAY_SHARE = 0.35
_WEEKEND_SHARE = 0.6  # Of a market that trades then, if its weekend is added into Monday.
_LONGEST_HOLIDAY = 10
_DAY = np.timedelta64(1, "D")


def trading_days(dates: pd.DatetimeIndex) -> str:
    """Return the weekdays that usually have one of the dates, as in "1111100" from Monday on."""
    counts = np.bincount(dates.day_of_week, minlength=7)
    return "".join(str(int(2 * count > counts.max())) for count in counts)


def holiday_scales(dates: pd.DatetimeIndex, traded: Array, weekdays: str) -> Array:
    """Return what volatility is multiplied by on each date, for the trading days that it follows.

    A missed day counts whether its row is absent, or is there and was not `traded`.
    """
    days = dates.to_numpy().astype("datetime64[D]")
    latest = np.maximum.accumulate(np.where(traded, np.arange(len(days)), -1))
    before = np.r_[-1, latest[:-1]]
    missed = np.where(before >= 0, np.busday_count(days[before] + _DAY, days, weekdays), 0)
    return np.sqrt(1 + _HOLIDAY_SHARE * np.clip(missed, 0, _LONGEST_HOLIDAY))


def weekend_scales(dates: pd.DatetimeIndex, weekend_days: int) -> Array:
    """Do the same for a market that trades on so many days of the weekend, which Monday holds."""
    return np.sqrt(1 + _WEEKEND_SHARE * weekend_days * (dates.day_of_week == 0))
