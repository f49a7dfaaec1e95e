"""Out-of-sample log score, QLIKE and value-at-risk coverage against arch's GARCH family."""

import warnings
from functools import partial

import pandas as pd

import pymc_gedgamma as gg

from . import garch
from .common import PRESET, QUIET, all_series, bar_series, on_both_cores, reference_table, series

RANGED = "preset and range"
PERIODS = ("middle", "last")  # The thirds that are scored, so that no one crash decides.
LOSSES = {
    "log score": "1-day log score",
    "qlike 1": "1-day QLIKE",
    "qlike 5": "5-day QLIKE",
    "qlike 10": "10-day QLIKE",
    "qlike 22": "22-day QLIKE",
    "squares 22": "22-day QLIKE, squared returns",
}


def ours(y, start, horizons=garch.HORIZONS, **options):
    out = {}
    plan = {"start": start, "level": garch.LEVELS, "simulations": garch.PATHS, "max_draws": 40}
    for horizon in horizons:
        test = gg.backtest(y, horizon=horizon, draws=250, cores=1, **plan, **options, **QUIET)
        bounds = -test["value_at_risk"].transpose("level", "time").to_numpy()
        out |= garch.scored(y, start, horizon, test["mean"].values, test["variance"].values, bounds)
        if horizon == 1:
            out["log score"] = float(test["mean_log_score"])
    return out


def moving_days(name):
    """Return a series without its exact zeros, so that all models score the same days."""
    y = series(name)
    return y[y != 0], 2 * int((y != 0).sum()) // 3


def contest(period, name):
    """Score one third of a series, from a fit to all the days before it."""
    warnings.simplefilter("ignore")
    y, start = moving_days(name)
    if period == "middle":
        y, start = y[:start], start // 2
    # arch averages variances, so it needs few paths.
    results = {
        key: garch.by_arch(y, start, simulations=400, **x) for key, x in garch.MODELS.items()
    }
    results["default"] = ours(y, start, [1])
    results["preset"] = ours(y, start, **PRESET)
    if name in bar_series():
        measure = gg.range_volatility(reference_table(name), overnight=True)
        results[RANGED] = ours(y, start, realized=measure, **PRESET)
    return pd.DataFrame(results)


def gains(results, row):
    """Return the gain over GJR-t times 1,000, a row per series."""
    table = pd.DataFrame({name: x.loc[row] for name, x in results.items()}).T.dropna(
        axis=1, how="all"
    )
    sign = 1 if row == "log score" else -1
    return (1000 * sign * table.sub(table.pop("GJR-t"), axis=0)).rename_axis("series")


def signed(frame):
    return frame.map("{:+.1f}".format, na_action="ignore")


def mean_gains(results):
    columns = {}
    for row, heading in LOSSES.items():
        table = gains(results, row)
        columns[heading] = {x: f"{table[x].mean():+.1f} ({(table[x] > 0).sum()})" for x in table}
    return pd.DataFrame(columns).rename_axis("model").reset_index()


def coverage(contests):
    for (period, group), results in contests.items():
        means = pd.concat(results).groupby(level=1).mean()
        for model in means.columns.drop("default"):
            row = {"series": group, "third": period, "model": model}
            for level in garch.LEVELS:
                rates = (means.loc[f"hits {days} {level}", model] for days in (1, 10, 22))
                row[f"{level:.0%} at 1, 10 and 22 days"] = ", ".join(f"{x:.2f}" for x in rates)
            yield row


def by_series(results, models):
    columns = {"EGARCH, log score": gains(results, "log score")["EGARCH skew-t"]}
    for model in models:
        for row in ("log score", "qlike 5", "qlike 22", "squares 22"):
            columns[f"{model.split()[-1]}, {LOSSES[row]}"] = gains(results, row)[model]
    return signed(pd.DataFrame(columns)).rename(lambda x: x.removeprefix("bars/")).reset_index()


def tables():
    contests = {}
    for group, names in (("32", bar_series()), ("41", all_series())):
        models = ("preset", RANGED) if group == "32" else ("preset",)
        means = {}
        for period in PERIODS:
            results = contests[period, group] = on_both_cores(partial(contest, period), names)
            means[period] = mean_gains(results)
            yield f"each of {group}, {period} third", by_series(results, models)
        yield f"gains on {group}", pd.concat(means, names=["third"]).reset_index("third")
    yield "coverage", list(coverage(contests))
