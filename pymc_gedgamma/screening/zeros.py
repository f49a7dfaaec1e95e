"""Returns of exactly zero, which an unchanged price gives."""

import math

import numpy as np
import pandas as pd

from .._checks import one_of
from ..data.returns import MIN_OBSERVATIONS, is_a_level
from ..data.timetable import shut_rows

STALE_SHARE = 0.05
STALE_RUN = 10  # So many zeros in a row are a halt in any series,
_SHORTEST_HALT = 3  # and so few can be one in a series that seldom has any.
_BY_CHANCE = 1e-6  # The probability of a run below which it is a halt.
_LATELY = 250
MAX_STALE_SHARE = 0.5
MAX_TIED_SHARE = 0.12
_IDLE_STEPS = 2000
_IDLE_STRETCH = 200
_FAR_FROM_ZERO = 0.5  # A mean, in standard deviations.
ZEROS = ("auto", "keep", "gap")


def tied_value(values: np.ndarray) -> float:
    """Return what an unchanged price gives: zero, unless the series was centred."""
    levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(levels) < 2 or counts.max() <= 3 * np.sort(counts)[-2]:
        return 0.0
    tied = float(levels[counts.argmax()])
    # A large move that recurs, as at a price limit, is no unchanged price.
    is_small = abs(tied - np.nanmean(values)) < 0.5 * np.nanstd(values)
    return tied if is_small or is_a_level(values) else 0.0


def can_be_stale(values: np.ndarray, tied: float) -> bool:
    """Tell whether a tied value may be an unchanged price, which lies near the others' location.

    A month without inflation is a value like any other, since the usual rate is far from zero.
    """
    moves = values[~np.isnan(values) & (values != tied)]
    if len(moves) < MIN_OBSERVATIONS or tied != 0:
        return True
    return bool(abs(moves.mean()) < _FAR_FROM_ZERO * moves.std())


def runs_of(marked: np.ndarray) -> list[list[int]]:
    """Return the start and stop of each run of marked steps."""
    return np.flatnonzero(np.diff(np.r_[0, marked, 0])).reshape(-1, 2).tolist()


def halts(values: np.ndarray, tied: float, look_ahead: bool = True) -> np.ndarray:
    """Mark the runs of unchanged prices that are too long to be chance in this series.

    `values` has no gaps. A run is judged by the share of zeros before it, outside earlier halts:
    that of all the steps or of the recent ones, whichever is higher. Without `look_ahead`, it is
    marked only from the step at which it shows.
    """
    unchanged = values == tied
    in_halts = np.zeros(len(values), bool)
    marked = in_halts.copy()
    for start, stop in runs_of(unchanged):
        if stop - start < _SHORTEST_HALT:
            continue
        needed = STALE_RUN
        if stop - start < STALE_RUN or not look_ahead:
            before = unchanged[:start][~in_halts[:start]]
            share = max((x.sum() + 1) / (len(x) + 2) for x in (before, before[-_LATELY:]))
            unlikely = math.ceil(math.log(_BY_CHANCE) / math.log(share))
            needed = min(max(unlikely, _SHORTEST_HALT), STALE_RUN)
        if stop - start >= needed:
            in_halts[start:stop] = True
            marked[start if look_ahead else start + needed - 1 : stop] = True
    return marked


def find_stale(values: np.ndarray, zeros: str) -> tuple[float | None, list[str]]:
    """Return the value to treat as a gap, if any, and what to tell the user.

    Ties reward an ever sharper peak in the density.
    """
    one_of("zeros", zeros, ZEROS)
    seen = values[~np.isnan(values)]
    tied = tied_value(values)
    share = float(np.mean(seen == tied))
    run = int(np.diff(np.flatnonzero(np.r_[True, seen != tied, True])).max()) - 1
    what = "exact zeros" if tied == 0 else f"exactly {tied:g}, like centred zeros"
    found = f"{share:.0%} of the returns are {what}, up to {run} in a row"
    if zeros == "gap":
        return tied, []
    if share > MAX_STALE_SHARE:
        raise ValueError(
            f"{found}: the price is pegged or stale, and no volatility model fits it. Use a period "
            'in which it moves, a lower frequency, or zeros="gap" to fit the moves alone.'
        )
    if not can_be_stale(seen, tied):
        return None, []
    scattered = seen[~halts(seen, tied)] == tied  # Halts are left out by themselves.
    if scattered.sum() <= max(STALE_SHARE * len(scattered), 5):
        return None, []
    if zeros == "keep":
        return None, [f'{found}. They pull r down and sigma up; zeros="gap" leaves them out.']
    return tied, [
        f"{found} (stale prices, a peg or coarse ticks). They are treated as gaps, so the "
        'volatility is that of days with a move; zeros="keep" fits them as they are.'
    ]


def idle_share(y: np.ndarray, stale: np.ndarray, dates: pd.Index) -> float:
    """Return the usual share of recent steps at which the market was open and had no trade.

    `y` has NaN at the `stale` steps too. A median over stretches leaves out a past peg.
    """
    counted = (stale | ~np.isnan(y)) & ~shut_rows(y, dates)
    recent = stale[counted][-_IDLE_STEPS:]
    stretches = np.array_split(recent, max(len(recent) // _IDLE_STRETCH, 1))
    return round(float(np.median([stretch.mean() for stretch in stretches])), 4)


def refuse_coarse_rounding(values: np.ndarray, stale: float) -> None:
    """Refuse heavy ties, which draw a free mean onto them and the volatility down to nothing."""
    seen = values[~np.isnan(values)]
    levels, counts = np.unique(seen[seen != stale], return_counts=True)
    if len(levels) > 1 and counts.max() > max(MAX_TIED_SHARE * len(seen), 5):
        # Differences of rounded prices are equal only up to floating-point error.
        size = np.abs(seen).max()
        rounded = size * np.round(seen / size, 9)
        tick = np.diff(np.unique(rounded)).min()
        levels, counts = np.unique(rounded[seen != stale], return_counts=True)
        raise ValueError(
            f"returns is coarsely rounded: {counts.max() / len(seen):.0%} of its values are "
            f"{levels[counts.argmax()]:g}, and no continuous distribution fits such ties. Pass "
            "unrounded values, or undo the rounding by adding uniform noise between "
            f"-{tick / 2:.3g} and {tick / 2:.3g}."
        )
