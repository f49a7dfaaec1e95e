"""Checks on a realised measure: each value against its day, and the whole against the returns."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from .containers import label
from .returns import MIN_OBSERVATIONS

_WINDOW = 20  # Earlier steps that show what is usual,
_UNIT_WINDOW = 100  # and that show the measure's unit.
_MIN_HISTORY = 5
_TOO_HIGH = 15.0  # Times the usual measure,
_TOO_LOW = 25.0  # or that fraction of a calm step's.
_AT_ODDS = 8.0  # The ratio at which a step's measure and its return contradict each other.
_LARGE_MOVE = 3.0  # In usual measures.
_CHANGE = math.log(2.5)  # Of the measure's ratio to the returns, from one period to the next.
_MIN_PERIOD = 50
_LOOSE = 0.65  # A correlation, over ten steps, between the logs of the measure and of the returns.


def _earlier(values: pd.Series, window: int, share: float) -> np.ndarray:
    """Return a quantile of the values before each."""
    return values.rolling(window, _MIN_HISTORY).quantile(share).shift().to_numpy()


def impossible(y: np.ndarray, measure: np.ndarray) -> np.ndarray:
    """Tell which measures cannot be right, given their own return and the steps before.

    The filter takes a measure's noise as log-normal, so one wild value would outweigh weeks of
    returns. A crash has a large measure and a large return, and passes.
    """
    both = np.flatnonzero(~np.isnan(y + measure))
    x = pd.Series(measure[both])
    moves = pd.Series(np.abs(y[both]))
    usual = _earlier(x, _WINDOW, 0.5)
    calm = _earlier(x, _WINDOW, 0.2)
    wild = _earlier(x, _WINDOW, 0.8)
    with np.errstate(divide="ignore", invalid="ignore"):
        # The returns in the measure's unit, so that a typical one is a typical measure.
        sizes = moves * _earlier(x, _UNIT_WINDOW, 0.5) / _earlier(moves, _UNIT_WINDOW, 0.7)
    sizes = sizes.where(np.isfinite(sizes), 0.0)
    spike = (x > _TOO_HIGH * wild) & (x > _AT_ODDS * sizes)
    flat = x < calm / _TOO_LOW
    locked = (sizes > _LARGE_MOVE * usual) & (sizes > _AT_ODDS * x) & (x < usual / 2)
    out = np.zeros(len(y), bool)
    out[both] = spike | flat | locked
    return out


def screened(
    y: np.ndarray, measure: np.ndarray, dates: pd.Index, start: int = 0
) -> tuple[np.ndarray, list[str]]:
    """Make gaps of the `impossible` measures from a step on, and say which they were."""
    wrong = impossible(y, measure)
    wrong[:start] = False
    if not wrong.any():
        return measure, []
    listed = ", ".join(label(date) for date in dates[wrong][-3:])
    where = f"on {wrong.sum()} steps, lately {listed}" if wrong.sum() > 3 else f"at {listed}"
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
    warnings: list[str]


def check_measure(y: np.ndarray, measure: np.ndarray, dates: pd.Index) -> CheckedMeasure:
    """Refuse too few values, take the root of a variance, and leave out what cannot be right."""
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
    if abs(shift) > _CHANGE:
        date = label(dates[both[change]])
        earlier = 2 * change < len(both)
        left_out = np.arange(len(y)) < both[change]
        measure = np.where(left_out == earlier, np.nan, measure)
        warnings.append(
            f"The realised measure changes its relation to the returns at {date}, by a factor of "
            f"{math.exp(abs(shift)):.2g}, as when bars are mere quotes or the unit "
            f"changes. It is left out {'before' if earlier else 'from'} then."
        )
    measure, notes = screened(y, measure, dates)
    return CheckedMeasure(measure, power, warnings + notes)


def refuse_other_unit(y: np.ndarray, measure: np.ndarray, start: int) -> None:
    """Refuse new measures that are out of proportion both to their returns and to the old ones."""
    both = np.flatnonzero(~np.isnan(y + measure))
    old = both[both < start][-_UNIT_WINDOW:]
    new = both[both >= start]
    if len(old) < _MIN_HISTORY or len(new) < 3 or not np.abs(y[new]).any():
        return
    growth = np.median(measure[new]) / np.median(measure[old])
    factor = growth * np.abs(y[old]).mean() / np.abs(y[new]).mean()
    bound = math.log(3) + 2.5 / math.sqrt(len(new))
    if abs(math.log(factor)) > bound and np.log(growth) * np.sign(math.log(factor)) > math.log(3):
        raise ValueError(
            f"realized is about {factor:.2g} times what the new returns and the fitted measure "
            "imply, so it seems to be in another unit. Pass it in the unit that was fitted."
        )
