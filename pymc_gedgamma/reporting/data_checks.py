"""Checks of the fitted model against the data, for the summary."""

import math
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.special import bdtrc

from .._types import Array
from ..data.calendar import span_of
from ..data.returns import MIN_OBSERVATIONS
from ..data.timetable import opening_steps
from ..filtering.ratios import LONG_RUN, OPENING_BARS, SUMS, Outcome, of_scores
from ..forecasting.long_run import last_regime
from ..kernels.chunk import Chunk
from ..records.chunks import map_chunks
from ..records.fitted import Fitted

SUM_STEPS = 22
_MIN_SUMS = 10
_ORIGINS = 200  # For one series; many share a few times that.
_SUM_DRAWS = 4
_SUM_PATHS = 100
_HALT = 1e-3  # The probability below which so many gaps are no chance.


def _long_run(chunk: Chunk, long_run: float, half_life: float) -> Outcome:
    """Compare the long-run volatility with the standard deviation of the last regime's shocks."""
    chunk = chunk.own
    shocks = (chunk.y - chunk.shock_location).mean(axis=0)[: span_of(chunk.y).stop]
    shocks = shocks[-len(last_regime(chunk).y) :]
    count = np.count_nonzero(~np.isnan(shocks))
    if count < MIN_OBSERVATIONS:
        return Outcome()
    # A sample that is hardly longer than one swing of volatility need not show its long run.
    return Outcome(long_run / float(np.nanstd(shocks)), 0.2 * min(math.sqrt(half_life / count), 1))


def _counted_steps(chunk: Chunk, origin: int, seen: Array) -> Array:
    """Tell which steps of a sum to simulate, given those that have a return.

    Where forecasts allow for steps without a trade, the gaps are such steps. A sum with far more
    of them than usual is a halt, and none of its steps counts.
    """
    if not chunk.idle_share:
        return seen
    is_open = ~chunk.closed_from(origin, len(seen))
    gaps = np.sum(is_open & ~seen)
    return is_open & (bdtrc(gaps - 1, is_open.sum(), chunk.idle_share) > _HALT)


def _sums(fitted: Fitted, chunk: Chunk) -> Outcome:
    """Compare sums of `SUM_STEPS` returns with their forecasts, over the last part of a series."""
    span = fitted.spans[chunk.series]
    if chunk.stands_still:
        span = slice(*chunk.own_steps[[span.start, span.stop]])
        chunk = chunk.own
    most = max(5 * _ORIGINS // max(len(fitted.rows), 5), 40)
    if not fitted.method.in_lanes:  # Each of its origins filters the whole series again.
        most = 40
    count = min((span.stop - span.start) // SUM_STEPS - 1, most)
    if count < _MIN_SUMS:
        return Outcome()
    stride = (span.stop - span.start - SUM_STEPS) // count
    origins = range(span.stop - SUM_STEPS - (count - 1) * stride, span.stop - SUM_STEPS + 1, stride)
    rng = np.random.default_rng(0)  # The verdict belongs to the data, and not to a seed.
    paths = fitted.method.continuations(chunk, origins, SUM_STEPS, _SUM_PATHS, rng)
    scores = []
    for origin, (residuals, _) in zip(origins, paths, strict=True):
        actual = chunk.y[origin : origin + SUM_STEPS]
        seen = ~np.isnan(actual)
        counted = _counted_steps(chunk, origin, seen)
        sums = chunk.simulated_returns(origin, residuals, rng)[..., counted].sum(axis=2)
        # A central range, unlike the variance of a few hundred paths, is hardly noisy.
        low, middle, high = np.quantile(sums, [0.05, 0.5, 0.95])
        if high > low:
            scores.append((actual[seen].sum() - middle) * 2 * 1.645 / (high - low))
    return of_scores(np.array(scores), kurtosis=4.0)


def series_checks(
    fitted: Fitted, present: xr.Dataset, scores: Array, cores: int | None
) -> dict[str, list[Outcome]]:
    """Return each check's outcome for each series.

    `present` holds the long-run volatility and the half-life, and `scores` are the residuals'
    normal scores over (series, time).
    """
    long_runs = present["volatility_long_run"].to_numpy().ravel()
    half_lives = present["half_life"].to_numpy().ravel()
    opening = opening_steps(fitted.index)

    def check(chunk: Chunk) -> dict[str, Outcome]:
        series = chunk.series
        with np.errstate(all="ignore"):
            return {
                LONG_RUN: _long_run(chunk, long_runs[series], half_lives[series]),
                SUMS: _sums(fitted, chunk),
                OPENING_BARS: of_scores(scores[series, opening], kurtosis=3.0),
            }

    outcomes = list(map_chunks(replace(fitted, progress=None).thinned(_SUM_DRAWS), check, cores))
    return {name: [of_series[name] for of_series in outcomes] for name in outcomes[0]}
