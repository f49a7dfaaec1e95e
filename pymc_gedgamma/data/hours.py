"""Warnings about trading hours that the model would misread."""

import numpy as np
import pandas as pd

from .calendar import typical_step
from .containers import label
from .timetable import is_intraday, opening_steps, waits

_HOUR = 60  # In minutes, as times of day are here.
_DAY = 1440
_MIN_SESSIONS = 3  # On each clock.
_NOTABLE_SHARE = 0.15  # Of the sessions, on the rarer clock.
FEW_NIGHTS = 5
_SPARSE_SHARE = 0.03  # Of the steps, that follow an irregular wait.
_DENSE = 0.8  # The share of days on which a time of the regular hours has a row.


def _minutes(dates: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray(_HOUR * dates.hour + dates.minute)


def _clock_shift(dates: pd.DatetimeIndex) -> list[str]:
    """Notice sessions whose open and close both move by an hour, as in UTC when clocks change."""
    opens = np.flatnonzero(opening_steps(dates))
    minutes = _minutes(dates)
    closes = np.r_[opens, len(dates)][1:] - 1
    sessions = pd.DataFrame({"open": minutes[opens], "close": minutes[closes]})
    if len(sessions) < 2 * _MIN_SESSIONS:
        return []
    usual = np.array(sessions.value_counts().index[0])
    for shift in (_HOUR, -_HOUR):
        moved = (sessions.to_numpy() == (usual + shift) % _DAY).all(axis=1)
        lasting = moved.sum() >= _MIN_SESSIONS and moved.mean() > _NOTABLE_SHARE
        if lasting or moved[-3:].sum() > 1:
            change = dates[opens[np.flatnonzero(np.diff(moved))[-1] + 1]].normalize()
            return [
                f"The trading day moves by an hour, lately on {label(change)}, as it does in UTC "
                "when the market's clocks change. The seasonal pattern and the next steps are then "
                'an hour off. Name the market\'s zone, as in timezone="America/New_York" or '
                "--timezone, or convert the dates with tz_convert."
            ]
    return []


def _sparse_hours(dates: pd.DatetimeIndex) -> list[str]:
    """Notice thin hours, whose returns span waits of any length."""
    minutes = _minutes(dates)
    days = dates.normalize().nunique()
    step = typical_step(dates).total_seconds()
    coverage = pd.Series(minutes).value_counts() / (days * max(60 / step, 1))
    regular = coverage.index[coverage > _DENSE]
    irregular = (waits(dates) > 1.5 * step) & ~np.isin(minutes, regular)
    if days < _MIN_SESSIONS or not len(regular) or irregular.mean() < _SPARSE_SHARE:
        return []
    first, last = (f"{x // _HOUR:02}:{x % _HOUR:02}" for x in (regular.min(), regular.max()))
    return [
        f"Outside {first} to {last} many steps have no row, so {irregular.mean():.0%} of the "
        "returns span a longer wait, and the model takes each as one step. Keep the regular hours "
        "alone: "
        f'pass --hours {first}-{last}, or take returns of prices.between_time("{first}", "{last}").'
    ]


def _few_nights(dates: pd.DatetimeIndex) -> list[str]:
    nights = int(opening_steps(dates).sum())
    if not 0 < nights < FEW_NIGHTS or dates.normalize().nunique() > FEW_NIGHTS:
        return []
    return [
        f"The returns hold only {nights} night{'s' * (nights > 1)}, so the size of the opening bar "
        "is a rough estimate, and so is its value at risk. Some weeks of data would settle it."
    ]


def check_hours(dates: pd.Index, seasonal: bool) -> list[str]:
    """Return what a user should hear about the times of intraday returns."""
    if not is_intraday(dates):
        return []
    warnings = _sparse_hours(dates)
    if seasonal:  # Nothing else depends on the time of day.
        warnings += _clock_shift(dates) + _few_nights(dates)
    return warnings
