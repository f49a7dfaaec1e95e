"""A pattern in volatility by time of day, by weekday, by month and after a break in trading.

Each return's size is divided by that of the days around it, which takes out the moving
volatility. The mean ratio in each slot gives a noisy log factor. Those are smoothed round the
clock, with the bandwidth that has the least estimated risk (Stein, 1981), and a slot that still
stands out, as an announcement's does, keeps its excess. An effect that chance could have made is
dropped. These parts are fitted in turn, each to what the others leave. Weekly, monthly and
quarterly data have a pattern by month alone.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from .hours import FEW_NIGHTS
from .timetable import NIGHT, NO_BREAK, WEEKEND, breaks

_MINUTES = 1440
_BANDWIDTHS = (0.0, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0)  # In minutes.
_CHANCE = 1e-3  # An effect is dropped if its p-value is larger.
_ROUNDS = 3
_CAP = 6.0  # On a ratio, so that one crash makes no pattern.
_NIGHT_SHARE = 0.25  # Of a session's variance, that a stock market's night usually adds,
_NIGHT_DOUBT = 0.7  # and the standard deviation of the log factor that this implies.
_DAY = 86_400.0
LONGEST_SEASONAL_STEP = 200 * _DAY  # In seconds. Yearly data have no seasons.


def _on_clock(dates: pd.DatetimeIndex, clock: str | None) -> pd.DatetimeIndex:
    """Return local times, given the zone of dates that are in UTC."""
    if clock is None:
        return dates
    return dates.tz_localize("UTC").tz_convert(clock).tz_localize(None)


class _Slots(NamedTuple):
    """Where each step falls."""

    minute: np.ndarray
    weekday: np.ndarray
    month: np.ndarray  # From 0.
    pause: np.ndarray  # The kind of break before it.

    @classmethod
    def of(cls, dates: pd.DatetimeIndex, step: float, clock: str | None) -> "_Slots":
        pause = breaks(dates, step)
        dates = _on_clock(dates, clock)
        return cls(
            np.asarray(60 * dates.hour + dates.minute),
            np.asarray(dates.day_of_week),
            np.asarray(dates.month) - 1,
            pause,
        )


@dataclass(frozen=True)
class Season:
    """Log factors of volatility, which add up. A part that is empty is flat."""

    step: float  # The usual seconds between steps.
    clock: str | None = None  # The local zone, if the dates are in UTC for want of unique labels.
    minutes: list[int] = field(default_factory=list)
    by_minute: list[float] = field(default_factory=list)
    by_weekday: list[float] = field(default_factory=list)  # From Monday.
    by_pause: list[float] = field(default_factory=list)
    offset: float = 0.0  # It makes the mean squared factor 1 over the fitted returns.
    by_month: list[float] = field(default_factory=list)  # From January.

    @property
    def is_flat(self) -> bool:
        """Whether there is no pattern."""
        return not (self.by_minute or self.by_weekday or self.by_pause or self.by_month)

    def _logs(self, slots: _Slots) -> np.ndarray:
        logs = np.full(len(slots.minute), self.offset)
        if self.by_minute:
            logs += np.interp(slots.minute, self.minutes, self.by_minute, period=_MINUTES)
        if self.by_weekday:
            logs += np.take(self.by_weekday, slots.weekday)
        if self.by_pause:
            logs += np.take(self.by_pause, slots.pause)
        if self.by_month:
            logs += np.take(self.by_month, slots.month)
        return logs

    @property
    def is_by_month(self) -> bool:
        """Whether the steps are too long for a pattern within the week."""
        return self.step > 2 * _DAY

    def days_into_week(self, dates: pd.DatetimeIndex) -> np.ndarray:
        """Return the days since Monday began, on the local clock; whole ones for daily data."""
        slots = _Slots.of(dates, self.step, self.clock)
        return slots.weekday + (slots.minute / _MINUTES if self.step < 0.9 * _DAY else 0.0)

    def factors(self, dates: pd.Index) -> np.ndarray:
        """Return what volatility is multiplied by at each of some consecutive steps."""
        if not isinstance(dates, pd.DatetimeIndex):
            raise ValueError("The fit has a seasonal pattern, so new returns need their dates.")
        return np.exp(self._logs(_Slots.of(dates, self.step, self.clock)))


def _log_means(ratios: np.ndarray, slot: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each slot's log mean ratio, less that of all, and its precision."""
    counts = np.bincount(slot, minlength=size)
    # One typical return in each slot keeps an empty one's logarithm finite.
    means = (np.bincount(slot, ratios, size) + ratios.mean()) / (counts + 1)
    noise = np.mean((ratios / means[slot] - 1) ** 2) * len(ratios) / max(len(ratios) - size, 1)
    return np.log(means / ratios.mean()), counts / max(noise, 0.1)


def _autocorrelations(x: np.ndarray, lags: int) -> np.ndarray:
    power = np.abs(np.fft.rfft(x - x.mean(), len(x) + lags)) ** 2
    covariances = np.fft.irfft(power, len(x) + lags)[:lags]
    return covariances / max(covariances[0], 1e-300)


def _by_minute(
    ratios: np.ndarray, minute: np.ndarray, step: float
) -> tuple[list[int], list[float]]:
    minutes, slot = np.unique(minute, return_inverse=True)
    logs, precision = _log_means(ratios, slot, len(minutes))
    logs -= np.average(logs, weights=precision)
    distance = np.abs(minutes[:, None] - minutes)
    distance = np.minimum(distance, _MINUTES - distance)
    # Neighbouring steps share their volatility, so smoothing removes less noise than it seems to.
    lags = np.rint(distance / max(step / 60, 1)).astype(int)
    slot_means = np.bincount(slot, ratios) / np.bincount(slot)
    shared = _autocorrelations(ratios - slot_means[slot], lags.max() + 1)[lags]
    candidates = []
    for bandwidth in _BANDWIDTHS:
        smoother = np.exp(-0.5 * (distance / max(bandwidth, 0.01)) ** 2) * precision
        smoother /= smoother.sum(axis=1, keepdims=True)
        smooth = smoother @ logs
        gain = precision @ (logs**2 - (logs - smooth) ** 2)
        by_chance = max(np.sum(smoother * shared), smoother.trace())
        candidates.append((gain, by_chance, smoother.trace(), smooth))
    gain, by_chance, freedom, smooth = max(candidates, key=lambda x: x[0] - 2 * x[1])
    # A smoother's gain by chance has the mean of ``2 S - S'S``, which is 1.3 times that of S.
    expected = by_chance * (1.0 if freedom > len(minutes) - 0.5 else 1.3)
    if len(minutes) < 2 or chdtrc(freedom, max(gain, 0) * freedom / expected) > _CHANCE:
        return [], []
    smooth *= 1 - by_chance / gain
    scores = (logs - smooth) ** 2 * precision
    threshold = 2 * math.log(len(minutes)) + 2
    smooth += (logs - smooth) * np.clip(2 - 2 * threshold / np.maximum(scores, 1e-12), 0, 1)
    return minutes.tolist(), smooth.round(4).tolist()


def _by_weekday(ratios: np.ndarray, weekday: np.ndarray, steps_a_day: float) -> list[float]:
    logs, precision = _log_means(ratios, weekday, 7)
    # A day's returns share its volatility, so they tell less than their number.
    if steps_a_day > 1:
        days = np.cumsum(np.diff(weekday, prepend=-1) != 0) - 1
        daily = np.bincount(days, ratios) / np.bincount(days)
        precision = np.minimum(
            precision, _log_means(daily, weekday[np.diff(days, prepend=-1) > 0], 7)[1]
        )
    return _significant(logs, precision)


def _significant(logs: np.ndarray, precision: np.ndarray) -> list[float]:
    """Centre and shrink the log factors of some slots, or drop them if chance explains them."""
    logs = np.where(precision > 0, logs - np.average(logs, weights=precision), 0.0)
    gain = precision @ logs**2
    freedom = np.count_nonzero(precision) - 1
    if freedom < 1 or chdtrc(freedom, gain) > _CHANCE:
        return []
    return (logs * (1 - freedom / gain)).round(4).tolist()


def _by_pause(ratios: np.ndarray, pause: np.ndarray, session: float) -> list[float]:
    """Return the log factors after no break, a night and a weekend.

    `session` is the number of steps between two nights, or 0 for a market that has none.
    """
    counts = np.bincount(pause, minlength=3)
    logs, precision = _log_means(ratios, pause, 3)
    logs -= logs[NO_BREAK]
    scores = logs**2 * precision
    kept = (chdtrc(1, scores) < 10 * _CHANCE) & (counts >= FEW_NIGHTS)
    logs = np.where(kept, logs * (1 - 1 / np.maximum(scores, 1)), 0.0)
    if session and counts[NIGHT] + counts[WEEKEND] > 0 and counts[NIGHT] < FEW_NIGHTS:
        # So few nights say little, and what is usual for a night fills in.
        opening = pause != NO_BREAK
        seen = math.log(max(ratios[opening].mean(), 1e-3) / ratios[~opening].mean())
        usual = 0.5 * math.log1p(_NIGHT_SHARE * session)
        logs[NIGHT] = np.average([seen, usual], weights=[opening.sum() / 0.6, _NIGHT_DOUBT**-2])
    if session and not kept[WEEKEND]:  # A weekend holds a night too.
        logs[WEEKEND] = logs[NIGHT]
    return logs.round(4).tolist() if logs.any() else []


def _ratios(sizes: np.ndarray, window: int) -> np.ndarray:
    """Divide each size by the mean of the others around it."""
    rolling = pd.Series(sizes).rolling(window, 1, center=True)
    others = (rolling.sum() - sizes) / np.maximum(rolling.count() - 1, 1)
    return np.minimum(sizes / np.maximum(others.to_numpy(), 1e-3 * sizes.mean()), _CAP)


def estimate_season(y: np.ndarray, dates: pd.DatetimeIndex, clock: str | None = None) -> Season:
    """Estimate the pattern of some returns, which have NaN at gaps."""
    step = float(np.median((dates[1:] - dates[:-1]).total_seconds()))
    season = Season(step, clock)
    if step > LONGEST_SEASONAL_STEP:
        return season
    seen = ~np.isnan(y)
    slots = _Slots(*(x[seen] for x in _Slots.of(dates, step, clock)))
    sizes = np.abs(y[seen] - np.median(y[seen]))
    steps_a_day = len(sizes) / _on_clock(dates[seen], clock).normalize().nunique()
    day, week = (max(round(days * steps_a_day) | 1, 21) for days in (1, 7))

    has_nights = steps_a_day * step < 0.75 * _DAY
    few_nights = has_nights and np.sum(slots.pause == NIGHT) < FEW_NIGHTS

    def without(window: int, **dropped: Any) -> np.ndarray:
        """Return the ratios that hold one part of the pattern, and no other."""
        whole = np.exp(season._logs(slots))
        rest = np.exp(replace(season, **dropped)._logs(slots))
        return _ratios(sizes / whole, window) * whole / rest

    for _ in range(_ROUNDS):
        if season.is_by_month:
            two_years = max(round(730 * _DAY / step) | 1, 21)
            by_month = _significant(*_log_means(without(two_years, by_month=[]), slots.month, 12))
            season = replace(season, by_month=by_month)
        elif step < 0.9 * _DAY:
            if few_nights:  # Their returns must not be smoothed into the morning's minutes.
                by_pause = _by_pause(without(day, by_pause=[]), slots.pause, steps_a_day)
                season = replace(season, by_pause=by_pause)
            minutes, logs = _by_minute(without(day, by_minute=[]), slots.minute, step)
            season = replace(season, minutes=minutes, by_minute=logs)
            season = replace(
                season,
                by_pause=_by_pause(
                    without(day, by_pause=[]), slots.pause, steps_a_day if has_nights else 0.0
                ),
            )
        if not season.is_by_month:
            weekdays = _by_weekday(without(week, by_weekday=[]), slots.weekday, steps_a_day)
            season = replace(season, by_weekday=weekdays)
        if season.is_flat:
            return season
    return replace(season, offset=-0.5 * math.log(np.mean(np.exp(2 * season._logs(slots)))))
