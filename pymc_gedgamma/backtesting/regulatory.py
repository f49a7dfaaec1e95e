"""The Basel traffic light, and Du and Escanciano's (2017) test of the expected shortfall.

That test's statistic is the sum of ``max(a - u, 0) / a`` over the days, for the level `a` and the
probability integral transform `u`. Under the model a term is 0 with probability ``1 - a``, and
otherwise uniform. The exact distribution of the sum is their convolution, here on a fine grid.
"""

from functools import lru_cache

import numpy as np
import xarray as xr
from scipy import fft
from scipy.special import bdtr

from .._types import Array
from .coverage import over_offsets

BASEL_DAYS = 250
_AMBER, _RED = 0.95, 0.9999  # The probability of at most so many breaches, from which each begins.
_CELLS = 200  # Of the grid, for each unit of the sum.


@lru_cache(64)
def _sum_distribution(days: int, level: float) -> Array:
    """Return the probability of each multiple of ``1 / _CELLS``."""
    most = min(days, days * level + 10 * (days * level) ** 0.5 + 20)
    size = fft.next_fast_len(int(most * _CELLS) + _CELLS + 1)
    term = np.r_[0.5, np.ones(_CELLS - 1), 0.5] * level / _CELLS
    term[0] += 1 - level
    return np.maximum(fft.irfft(fft.rfft(term, size) ** days, size), 0.0)


def _shortfall_pvalue(pit: Array, level: float, horizon: int) -> float:
    """Return the two-sided p-value."""

    def test(scored: Array) -> float:
        chances = _sum_distribution(len(scored), float(level))
        cell = round(_CELLS * float(np.maximum(1 - scored / level, 0).sum()))
        return 2 * min(chances[: cell + 1].sum(), chances[cell:].sum())

    pvalue = over_offsets(test, pit, horizon)
    return np.nan if pvalue is None else float(pvalue)


def _traffic_light(breach: Array, level: float, horizon: int) -> str:
    """Judge the last 250 scored days, or for a longer horizon their sums that do not overlap."""
    last = breach[~np.isnan(breach)][-BASEL_DAYS:][::-horizon]
    if not len(last):
        return ""
    # In a handful of days even no breach at all is that probable.
    chance = bdtr(last.sum(), len(last), level) if last.any() else 0.0
    return "green" if chance < _AMBER else "amber" if chance < _RED else "red"


def regulatory_tests(
    pit: xr.DataArray, breach: xr.DataArray, horizon: int
) -> dict[str, xr.DataArray]:
    """Return both, from the scored days' transforms over time and their breaches over level too."""
    results = {}
    tests = (
        ("shortfall_pvalue", _shortfall_pvalue, pit, float),
        ("traffic_light", _traffic_light, breach, object),
    )
    for name, test, daily, kind in tests:
        results[name] = xr.apply_ufunc(
            test,
            daily,
            breach["level"],
            kwargs={"horizon": horizon},
            input_core_dims=[["time"], []],
            vectorize=True,
            output_dtypes=[kind],
        )
    return results | {"traffic_light": results["traffic_light"].astype(str)}
