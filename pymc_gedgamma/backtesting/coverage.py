"""Likelihood-ratio tests of value at risk, with their finite-sample p-values.

Kupiec's statistic depends on the number of breaches, and Christoffersen's also on the number of
runs that they form and on the first and last day. n breaches split into j runs in
``C(n - 1, j - 1)`` ways, and the quiet days likewise, which gives both null distributions exactly.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import chdtrc, gammaln, xlogy

from .._types import Array

NAMES = ("kupiec_pvalue", "christoffersen_pvalue", "conditional_coverage_pvalue")
_MANY = 1000  # With this many breaches expected, the chi-square distribution is as good.
_TIE = 1e-9


def _bernoulli(hits: Any, trials: Any, rate: Any = None) -> Any:
    """Return the log likelihood of hits, by default at their own rate."""
    rate = hits / np.maximum(trials, 1) if rate is None else rate
    return xlogy(hits, rate) + xlogy(trials - hits, 1 - rate)


def _rate_statistic(hits: Any, days: int, level: float) -> Any:
    return 2 * (_bernoulli(hits, days) - _bernoulli(hits, days, level))


def _cluster_statistic(hits: int, days: int, runs: Any, first: Any, last: Any) -> Any:
    after_hit = (hits - runs, hits - last)
    after_quiet = (runs - first, days - 1 - hits + last)
    return 2 * (
        _bernoulli(*after_hit) + _bernoulli(*after_quiet) - _bernoulli(hits - first, days - 1)
    )


def _log_choose(n: Any, k: Any) -> Any:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


@lru_cache(2048)
def _cluster_law(hits: int, days: int) -> tuple[Array, Array]:
    """Return the statistic's values in order, and the probability of each or more."""
    if hits in (0, days):
        return np.zeros(1), np.array([1.0, 0.0])
    runs, first, last = np.mgrid[1 : hits + 1, :2, :2].reshape(3, -1)
    quiet = runs + 1 - first - last
    runs, first, last, quiet = (
        x[(quiet > 0) & (quiet <= days - hits)] for x in (runs, first, last, quiet)
    )
    ways = _log_choose(hits - 1, runs - 1) + _log_choose(days - hits - 1, quiet - 1)
    values = _cluster_statistic(hits, days, runs, first, last)
    order = np.argsort(values)
    chances = np.exp(ways - _log_choose(days, hits))[order]
    return values[order], np.r_[np.cumsum(chances[::-1])[::-1], 0.0]


def _cluster_tail(hits: int, days: int, statistic: float) -> float:
    values, tails = _cluster_law(hits, days)
    return tails[np.searchsorted(values, statistic - _TIE)]


@lru_cache(4096)
def _pvalues(hits: int, days: int, runs: int, first: int, last: int, level: float) -> Array:
    rate = _rate_statistic(hits, days, level)
    clusters = _cluster_statistic(hits, days, runs, first, last)
    if days * level > _MANY:
        return chdtrc([1, 1, 2], np.maximum([rate, clusters, rate + clusters], 0))
    counts = np.arange(days + 1)
    chances = np.exp(_log_choose(days, counts) + _bernoulli(counts, days, level))
    rates = _rate_statistic(counts, days, level)
    likely = counts[chances > 1e-18]
    both = sum(chances[n] * _cluster_tail(n, days, rate + clusters - rates[n]) for n in likely)
    return np.minimum(
        [chances[rates >= rate - _TIE].sum(), _cluster_tail(hits, days, clusters), both], 1
    )


def over_offsets(test: Callable[[Array], ArrayLike], daily: Array, horizon: int) -> Array | None:
    """Return the p-values of a test that needs independent days, or None if no day was scored.

    Sums that overlap are dependent. Every `horizon`-th is not, so each such subsequence is tested,
    and the smallest p-value is multiplied by their number (Bonferroni).
    """
    found = []
    for offset in range(horizon):
        apart = daily[offset::horizon]
        if len(scored := apart[~np.isnan(apart)]):
            found.append(test(scored))
    return np.minimum(len(found) * np.min(np.array(found), axis=0), 1) if found else None


def _tests(breach: Array, level: float, horizon: int) -> Array:
    """Return the three p-values of one series."""

    def test(scored: Array) -> Array:
        hit = scored.astype(int)
        runs = int(np.sum(np.diff(hit, prepend=0) == 1))
        return _pvalues(int(hit.sum()), len(hit), runs, hit[0], hit[-1], float(level))

    pvalues = over_offsets(test, breach, horizon)
    return np.full(len(NAMES), np.nan) if pvalues is None else pvalues


def coverage_tests(breach: xr.DataArray, horizon: int = 1) -> dict[str, xr.DataArray]:
    """Test breaches, which are 0, 1 or NaN over time and level, for their rate and for clusters."""
    pvalues = xr.apply_ufunc(
        _tests,
        breach,
        breach["level"],
        kwargs={"horizon": horizon},
        input_core_dims=[["time"], []],
        output_core_dims=[["test"]],
        vectorize=True,
    )
    days = breach.count("time")
    rate = (breach.sum("time") / np.maximum(days, 1)).where(days > 0)
    return {"hit_rate": rate} | {name: pvalues.isel(test=i) for i, name in enumerate(NAMES)}
