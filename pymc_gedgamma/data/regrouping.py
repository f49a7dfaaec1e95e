"""Tables whose series keep different calendars, brought onto one."""

import numpy as np
import pandas as pd

from .._checks import one_of
from .._types import Array
from .calendar import typical_step
from .containers import label
from .holidays import trading_days
from .timetable import is_intraday

CALENDARS = ("all", "weekdays")
_DAY = pd.Timedelta(days=1)


def is_daily(dates: pd.Index) -> bool:
    """Tell whether the steps are days."""
    is_dated = isinstance(dates, pd.DatetimeIndex) and len(dates) > 1
    return is_dated and not is_intraday(dates) and typical_step(dates) <= 3 * _DAY


def weekend_days(table: pd.DataFrame) -> pd.Series:
    """Count for each series of a daily table the days of the weekend on which it usually moves."""
    counts = pd.Series(0, table.columns)
    if is_daily(table.index):
        for name, column in table.items():
            moved = table.index[column.notna() & (column != 0)]
            if is_daily(moved):
                counts[name] = trading_days(moved)[5:].count("1")
    return counts


def wants_weekdays(calendar: str, dates: pd.Index) -> bool:
    """Check a user's `calendar` against the dates."""
    one_of("calendar", calendar, CALENDARS)
    if calendar == "weekdays" and not is_daily(dates):
        raise ValueError('calendar="weekdays" needs daily returns that are indexed by date.')
    return calendar == "weekdays"


def is_weekday(dates: pd.Index) -> Array:
    """Tell which dates fall from Monday to Friday."""
    return np.asarray(dates.day_of_week < 5)


def into_weekdays(table: pd.DataFrame, power: int = 1) -> pd.DataFrame:
    """Add each weekend's values into the next weekday's, and leave its rows empty.

    Volatilities add up with a `power` of 2. A weekend that no weekday follows is left out.
    """
    weekdays = is_weekday(table.index)
    receiver = np.r_[0, np.cumsum(weekdays)[:-1]]
    sums = (table**power).groupby(receiver).sum(min_count=1) ** (1 / power)
    sums = sums.iloc[: weekdays.sum()].set_axis(table.index[weekdays])
    return sums.reindex(table.index)


def unfinished_weekend(table: pd.DataFrame) -> list[str]:
    """Say so if a table ends in weekend returns, which `into_weekdays` leaves out."""
    is_last = np.cumsum(is_weekday(table.index)[::-1])[::-1] == 0
    moved = table.index[is_last & (table.fillna(0.0) != 0).any(axis=1)]
    if not len(moved):
        return []
    return [
        f"The returns from {label(moved[0])} on fall on a weekend, and belong to the next weekday. "
        "The figures are as of Friday, and leave them out. Pass them again with that day's."
    ]


def is_monthly(dates: pd.Index) -> bool:
    """Tell whether dates come once a month, on whichever day of it."""
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < 2:
        return False
    return dates.to_period("M").is_unique and 26 * _DAY <= typical_step(dates) <= 35 * _DAY


def by_month(table: pd.DataFrame) -> pd.DataFrame:
    """Give monthly series one row a month, if they are dated on different days of it.

    The row takes the month's last date among them. Any other table stays as it is.
    """
    if not isinstance(table.index, pd.DatetimeIndex) or table.shape[1] < 2:
        return table
    if not all(is_monthly(column.dropna().index) for _, column in table.items()):
        return table
    table = table.dropna(how="all") if not is_monthly(table.index) else table
    months = table.index.to_period("M")
    if months.is_unique:
        return table
    return table.groupby(months).first().set_axis(table.index[~months.duplicated(keep="last")])
