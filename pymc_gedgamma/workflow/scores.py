"""Summary scores of one-step forecasts."""

import numpy as np
import xarray as xr
from scipy.special import chdtrc, xlogy


def _bernoulli(
    hits: xr.DataArray, trials: xr.DataArray, rate: xr.DataArray | None = None
) -> xr.DataArray:
    """Return the log likelihood of hits, by default at their own rate."""
    rate = hits / np.maximum(trials, 1) if rate is None else rate
    return xlogy(hits, rate) + xlogy(trials - hits, 1 - rate)


def coverage_tests(breach: xr.DataArray) -> dict[str, xr.DataArray]:
    """Test breaches, which are 0, 1 or NaN over time and level, for their rate and for clusters."""
    days, hits = breach.count("time"), breach.sum("time")
    rate = 2 * (_bernoulli(hits, days) - _bernoulli(hits, days, breach["level"]))
    before = breach.shift(time=1).where(breach.notnull())
    after = [breach.where(before == state) for state in (0, 1)]
    counts = [(x.sum("time"), x.count("time")) for x in after]
    pooled = _bernoulli(counts[0][0] + counts[1][0], counts[0][1] + counts[1][1])
    clusters = 2 * (_bernoulli(*counts[0]) + _bernoulli(*counts[1]) - pooled)
    tests = {
        "hit_rate": hits / np.maximum(days, 1),
        "kupiec_pvalue": chdtrc(1, rate.clip(0)),
        "christoffersen_pvalue": chdtrc(1, clusters.clip(0)),
        "conditional_coverage_pvalue": chdtrc(2, (rate + clusters).clip(0)),
    }
    return {name: value.where(days > 0) for name, value in tests.items()}


def with_scores(days: xr.Dataset) -> xr.Dataset:
    """Add breaches and summary scores, over the days that have a return and a forecast."""
    scored = days["log_score"].notnull()
    squares = ((days["returns"] - days["mean"]) ** 2).where(scored)
    breach = (days["returns"] < -days["value_at_risk"]).where(scored)
    return days.assign(
        breach=breach,
        days=scored.sum("time"),
        mean_log_score=days["log_score"].mean("time"),
        qlike=(squares / days["variance"] + np.log(days["variance"])).mean("time"),
        srmse=np.sqrt(((squares - days["variance"]) ** 2).mean("time")),
        mae=abs(squares - days["variance"]).mean("time"),
    ).assign(coverage_tests(breach))
