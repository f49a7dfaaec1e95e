"""A fit's steps: their dates, where each market is shut, and which step comes next."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._types import Array
from ..data.timetable import BETWEEN_VALUES, is_shut, likely_dates, regular_dates

_LONGEST_WAIT = 100_000  # In rows, for a market to open.


@dataclass(frozen=True, kw_only=True)
class Timeline:
    """The rows with data, and then those of a horizon."""

    index: pd.Index
    absent: Array  # Over (series, rows with data): where there is no return.
    shut_times: list[list[int]]  # Of each series, as the fit found them.
    # Whether a series takes no step on those rows. In a block or an earlier format they are gaps.
    stands_still: list[bool]
    clock: str | None  # Their zone, if the dates have since been put in UTC.
    horizon: int
    ahead: pd.Index | None  # The horizon's dates, if they are settled.

    @cached_property
    def dates(self) -> pd.Index:
        """The labels of all the rows; those of the horizon are the likeliest, if unknown."""
        if not self.horizon:
            return self.index
        ahead = likely_dates(self.index, self.horizon) if self.ahead is None else self.ahead
        if isinstance(ahead, pd.DatetimeIndex) and isinstance(self.index, pd.DatetimeIndex):
            return self.index.append(ahead[: self.horizon])
        return pd.RangeIndex(len(self.index) + self.horizon)

    @property
    def next_date(self) -> pd.Timestamp | None:
        """The date of the horizon's first step, if there are dates."""
        is_dated = self.horizon and isinstance(self.dates, pd.DatetimeIndex)
        return self.dates[len(self.index)] if is_dated else None

    def shown_dates(self, matter: bool) -> pd.Index | None:
        """Return the horizon's dates if they are known, or else if they `matter` to a result."""
        if self.ahead is not None:
            return self.ahead
        if (matter or any(self.shut_times)) and self.next_date is not None:
            return self.dates[len(self.index) :]
        return regular_dates(self.index, self.horizon)

    def shut_on(self, dates: pd.Index) -> Array:
        """Tell over (series, date) where a market is regularly shut."""
        if self.clock is not None:
            dates = dates.tz_localize("UTC").tz_convert(self.clock).tz_localize(None)
        shut = np.array([is_shut(dates, times) for times in self.shut_times])
        for row, times, absent in zip(shut, self.shut_times, self.absent, strict=True):
            if BETWEEN_VALUES in times and dates[-1] > self.index[-1]:
                row[self._next_values(absent, dates)] = False
        return shut

    def _next_values(self, absent: Array, dates: pd.Index) -> Array:
        """Return the places among some dates at which a monthly series will have its values."""
        own = self.index[~absent]
        expected = likely_dates(own, (dates[-1] - own[-1]).days // 28 + 1)
        first = dates.searchsorted(self.index[-1], "right")
        places = np.maximum(dates.searchsorted(expected), first)
        return places[places < len(dates)]

    @cached_property
    def shut(self) -> Array:
        """Over (series, all rows): where a market is regularly shut, and has no return."""
        if not any(self.shut_times):
            return np.zeros((len(self.absent), len(self.index) + self.horizon), bool)
        shut = self.shut_on(self.dates)
        shut[:, : len(self.index)] &= self.absent
        return shut

    @property
    def skipped(self) -> Array:
        """Over (series, all rows): the rows that are no steps of a series."""
        return self.shut & np.c_[self.stands_still]

    @property
    def calendars(self) -> list[list[int]]:
        """The numbers of the series, in groups that are shut at the same times."""
        groups: dict[tuple[int, ...], list[int]] = {}
        for series, times in enumerate(self.shut_times):
            groups.setdefault(tuple(times), []).append(series)
        return list(groups.values())

    def dates_for(self, holdings: Sequence[int] | Array, horizon: int) -> pd.Index | None:
        """Return the next dates of some holdings, or None if those are simply the next rows.

        The next step is the first date on which one of them trades. So are the later ones, unless
        the fit took steps while a market was shut.
        """
        if not all(self.shut_times[series] for series in holdings):
            return None
        rows = 2 * horizon + 7
        while rows < _LONGEST_WAIT + 4 * horizon:
            dates = likely_dates(self.index, rows)
            if dates is None:
                return None
            is_open = ~self.shut_on(dates)[holdings].all(axis=0)
            stand_still = all(self.stands_still[series] for series in holdings)
            steps = np.flatnonzero(is_open if stand_still else np.cumsum(is_open))[:horizon]
            if len(steps) == horizon:
                return None if steps[-1] == horizon - 1 else dates[steps]
            rows *= 4
        return None
