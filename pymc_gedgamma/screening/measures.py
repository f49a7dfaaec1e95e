"""Checks on a realised measure: each value against its day, and the whole against the returns."""

import math
from bisect import bisect_left, insort
from collections import deque
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.containers import label, name_steps
from ..data.returns import MIN_OBSERVATIONS

_WINDOW = 20  # Earlier steps that show what is usual,
_UNIT_WINDOW = 100  # and that show the measure's unit.
_MIN_HISTORY = 5
_TOO_HIGH = 15.0  # Times the usual measure,
_TOO_LOW = 25.0  # or that fraction of a calm step's.
_AT_ODDS = 8.0  # The ratio at which a step's measure and its return contradict each other.
_LARGE_MOVE = 3.0  # In usual measures.
_CHANGE = math.log(2.5)  # Of the measure's ratio to the returns, from one period to the next.
_MIN_PERIOD = 50
_UNFINISHED = 2.5
_OTHER_UNIT = math.log(3)
_UNIT_RUNS = (5, 10, 20, 40)
_LOOSE = 0.65  # A correlation, over ten steps, between the logs of the measure and of the returns.


class _Recent:
    """The last few values, kept in order of size as well."""

    def __init__(self, length: int) -> None:
        self.values: deque[float] = deque()
        self.ordered: list[float] = []
        self.length = length

    def add(self, value: float) -> None:
        if len(self.values) == self.length:
            del self.ordered[bisect_left(self.ordered, self.values.popleft())]
        self.values.append(value)
        insort(self.ordered, value)

    def quantile(self, share: float) -> float:
        place = share * (len(self.ordered) - 1)
        below = self.ordered[int(place)]
        return below + place % 1 * (self.ordered[math.ceil(place)] - below)


def impossible(y: np.ndarray, measure: np.ndarray) -> np.ndarray:
    """Tell which measures cannot be right, given their own return and the steps before.

    The filter takes a measure's noise as log-normal, so one wild value would outweigh weeks of
    returns. A crash has a large measure and a large return, and passes. Only measures that passed
    show what is usual, so a run of wrong ones never comes to look normal.
    """
    out = np.zeros(len(y), bool)
    lately = _Recent(_WINDOW)
    measures = _Recent(_UNIT_WINDOW)
    moves = _Recent(_UNIT_WINDOW)
    both = np.flatnonzero(~np.isnan(y + measure))
    for step, move, x in zip(both, np.abs(y[both]).tolist(), measure[both].tolist(), strict=True):
        if len(lately.values) >= _MIN_HISTORY:
            usual = lately.quantile(0.5)
            typical_move = moves.quantile(0.7)
            # The return in the measure's unit, so that a typical one is a typical measure.
            size = move * measures.quantile(0.5) / typical_move if typical_move else 0.0
            spike = x > _TOO_HIGH * lately.quantile(0.8) and x > _AT_ODDS * size
            flat = x < lately.quantile(0.2) / _TOO_LOW
            locked = size > _LARGE_MOVE * usual and size > _AT_ODDS * x and x < usual / 2
            if spike or flat or locked:
                out[step] = True
                continue
        lately.add(x)
        measures.add(x)
        moves.add(move)
    return out


def without_unfinished(measure: np.ndarray, dates: pd.Index) -> tuple[np.ndarray, list[str]]:
    """Make a gap of a last measure that is far smaller than any of late."""
    earlier = measure[:-1][~np.isnan(measure[:-1])][-_UNIT_WINDOW:]
    if len(earlier) < _WINDOW or not measure[-1] < earlier.min() / _UNFINISHED:
        return measure, []
    return np.r_[measure[:-1], np.nan], [
        f"The last bar, {label(dates[-1])}, has a far smaller range than any of late, like one "
        "that is unfinished. Its measure is a gap, and the return counts alone."
    ]


def without_impossible(
    y: np.ndarray, measure: np.ndarray, dates: pd.Index, start: int = 0
) -> tuple[np.ndarray, list[str]]:
    """Make gaps of the `impossible` measures from a step on, and say which they were."""
    wrong = impossible(y, measure)
    wrong[:start] = False
    if not wrong.any():
        return measure, []
    where = name_steps(dates[wrong])
    return np.where(wrong, np.nan, measure), [
        f"The realised measure cannot be right {where}: it is far from both that step's return "
        "and the steps before, as with a faulty high or low, or a price locked at its limit. It "
        "is a gap there, and the return counts alone."
    ]


def _log_sizes(y: np.ndarray) -> np.ndarray:
    """Return log absolute returns; a floor in proportion to the local size tames small ones."""
    sizes = np.abs(y - np.median(y))
    local = _around(sizes) / _around(np.ones(len(y)))
    return np.log(sizes + 0.25 * local + 1e-300)


def _around(values: np.ndarray) -> np.ndarray:
    return np.convolve(values, np.r_[np.ones(5), 0, np.ones(5)], "same")


def _largest_change(ratios: np.ndarray) -> tuple[int, float]:
    """Return where the mean of some log ratios most clearly shifts, and by how much."""
    count = len(ratios)
    before = np.arange(_MIN_PERIOD, count - _MIN_PERIOD + 1)
    if not len(before):
        return 0, 0.0
    sums = np.cumsum(ratios - ratios.mean())[before - 1]
    best = np.argmax(np.abs(sums) / np.sqrt(before * (count - before)))
    return int(before[best]), float(sums[best] * count / (before[best] * (count - before[best])))


def _power(sizes: np.ndarray, logs: np.ndarray, change: int) -> tuple[float, float]:
    """Return how fast log sizes rise with the log measure, and that slope's standard error.

    The neighbouring days' measure is the instrument, since a day's own is noisy. The periods
    before and after `change` each have their own level.
    """
    periods = [part for part in np.split(np.c_[sizes, logs], [change]) if len(part)]
    sizes, logs = np.concatenate([part - part.mean(axis=0) for part in periods]).T
    near = _around(logs)
    near -= near.mean()
    strength = near @ logs
    if not strength > 0:
        return 1.0, math.inf
    slope = near @ sizes / strength
    return slope, np.std(sizes - slope * logs) * np.linalg.norm(near) / strength


def _is_variance(slope: float, error: float) -> bool:
    # Log sizes rise one for one with a log volatility, and half as fast with a log variance.
    return 0.3 < slope < 0.72 and slope + 2 * error < 0.85


class CheckedMeasure(NamedTuple):
    """A measure as it is fitted, the power that made it a volatility, and what to tell the user."""

    values: np.ndarray
    power: float
    left_out: str | None  # As `Decisions.measure_left_out`.
    warnings: list[str]


def check_measure(y: np.ndarray, measure: np.ndarray, dates: pd.Index) -> CheckedMeasure:
    """Refuse too few values, take the root of a variance, and leave out a part in another unit."""
    both = np.flatnonzero(~np.isnan(y + measure))
    if len(both) < MIN_OBSERVATIONS or np.ptp(measure[both]) == 0:
        raise ValueError(
            f"realized needs at least {MIN_OBSERVATIONS} positive values that vary, on dates with "
            f"a return; it has {len(both)}. Check its dates."
        )
    both = both[~impossible(y, measure)[both]]
    sizes = _log_sizes(y[both])
    logs = np.log(measure[both])
    change, shift = _largest_change(sizes - logs)
    slope, error = _power(sizes, logs, 0)
    power = 1.0
    warnings = []
    # A change of level in the measure alone flattens the slope too.
    flat = _is_variance(slope, error) and _power(sizes, logs, change)[0] < 0.72
    # So does noise in it, which a variance does not explain.
    if (
        flat
        and np.corrcoef(_around(sizes - sizes.mean()), _around(logs - logs.mean()))[0, 1] < _LOOSE
    ):
        warnings.append(
            f"The realised measure follows the returns only loosely: they grow as its power "
            f"{slope:.2f}, where a volatility gives 1. If it is a variance, pass its square root "
            "or use --realized-variance; if it comes from thin trading, try a fit "
            "without it."
        )
    elif flat:
        power = 0.5
        change, shift = _largest_change(sizes - power * logs)
        warnings.append(
            f"realized looks like a variance: returns grow only as its power {slope:.2f}, where "
            "a volatility gives 1. Its square root is fitted, and taken of any new days' too. To "
            "confirm that, pass the root yourself, or use --realized-variance."
        )
    measure = measure**power
    side = None
    if abs(shift) > _CHANGE:
        date = label(dates[both[change]])
        earlier = 2 * change < len(both)
        side = "before" if earlier else "from"
        left_out = np.arange(len(y)) < both[change]
        measure = np.where(left_out == earlier, np.nan, measure)
        warnings.append(
            f"The realised measure changes its relation to the returns at {date}, by a factor of "
            f"{math.exp(abs(shift)):.2g}, as when bars are mere quotes or the unit "
            f"changes. It is left out {side} then."
        )
    return CheckedMeasure(measure, power, side, warnings)


def _unit_factors(y: np.ndarray, measure: np.ndarray, start: int, window: int | None) -> pd.Series:
    """Return, by step, the factor by which new measures seem to be in another unit.

    Each step is judged with the new ones just before it, `window` in all, or else the last step
    with all of them. Only steps that are out of proportion both to their returns and to the
    measures before `start` are returned.
    """
    both = np.flatnonzero(~np.isnan(y + measure))
    old = both[both < start][-_UNIT_WINDOW:]
    new = both[both >= start]
    window = window or max(len(new), 3)
    if len(old) < _MIN_HISTORY:
        return pd.Series([], dtype=float)
    own_growth = pd.Series(measure[new], new) / np.median(measure[old])
    growth = own_growth.rolling(window).median()
    moves = pd.Series(np.abs(y[new]), new).rolling(window).mean()
    factor = growth * np.abs(y[old]).mean() / moves.where(moves > 1e-9 * np.abs(y[old]).mean())
    direction = np.sign(np.log(factor))
    unexplained = np.log(factor).abs() > _OTHER_UNIT + 2.5 / math.sqrt(window)
    moved = np.minimum(direction * np.log(growth), direction * np.log(own_growth)) > _OTHER_UNIT
    # Over a few steps, returns can be small by chance, so the measure itself must have moved.
    return factor[unexplained & (moved | (window >= _WINDOW))]


def refuse_other_unit(y: np.ndarray, measure: np.ndarray, start: int) -> None:
    """Refuse new measures that are all in another unit than the old ones."""
    for factor in _unit_factors(y, measure, start, None):
        raise ValueError(
            f"realized is about {factor:.2g} times what the new returns and the fitted measure "
            "imply, so it seems to be in another unit. Pass it in the unit that was fitted."
        )


def without_other_unit(
    y: np.ndarray, measure: np.ndarray, dates: pd.Index, start: int
) -> tuple[np.ndarray, list[str]]:
    """Make gaps of new measures once a few in a row show another unit; it never looks ahead."""
    wrong = np.zeros(len(y), bool)
    for window in _UNIT_RUNS:
        wrong[_unit_factors(y, measure, start, window).index.to_numpy(int)] = True
    if not wrong.any():
        return measure, []
    return np.where(wrong, np.nan, measure), [
        f"The realised measure seems to be in another unit than the fitted one "
        f"{name_steps(dates[wrong])}. It is a gap there. Pass it in the unit that was fitted."
    ]
