"""Returns of exactly zero, which an unchanged price gives."""

import numpy as np
import pandas as pd

from .._checks import one_of
from ..data.timetable import closed_on

STALE_SHARE = 0.05
STALE_RUN = 10
MAX_STALE_SHARE = 0.5
MAX_TIED_SHARE = 0.12
_IDLE_STEPS = 2000
_IDLE_STRETCH = 200
ZEROS = ("auto", "keep", "gap")


def tied_value(values: np.ndarray) -> float:
    """Return what an unchanged price gives: zero, unless the series was centred."""
    levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    return float(levels[counts.argmax()]) if counts.max() > 3 * np.sort(counts)[-2] else 0.0


def find_stale(values: np.ndarray, zeros: str) -> tuple[float | None, list[str]]:
    """Return the value to treat as a gap, if any, and what to tell the user.

    Ties reward an ever sharper peak in the density, and runs of them an ever lower volatility.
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
    if not ((share > STALE_SHARE and share * len(seen) > 5) or run >= STALE_RUN):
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
    counted = (stale | ~np.isnan(y)) & ~closed_on(dates, y, dates)
    recent = stale[counted][-_IDLE_STEPS:]
    stretches = np.array_split(recent, max(len(recent) // _IDLE_STRETCH, 1))
    return round(float(np.median([stretch.mean() for stretch in stretches])), 4)


def refuse_coarse_rounding(values: np.ndarray, stale: float) -> None:
    """Refuse heavy ties, which draw a free mean onto them and the volatility down to nothing."""
    seen = values[~np.isnan(values)]
    levels, counts = np.unique(seen[seen != stale], return_counts=True)
    if len(levels) > 1 and counts.max() > max(MAX_TIED_SHARE * len(seen), 5):
        tick = np.diff(levels).min()
        raise ValueError(
            f"returns is coarsely rounded: {counts.max() / len(seen):.0%} of its values are "
            f"{levels[counts.argmax()]:g}, and no continuous distribution fits such ties. Pass "
            "unrounded values, or undo the rounding by adding uniform noise between "
            f"-{tick / 2:.3g} and {tick / 2:.3g}."
        )
