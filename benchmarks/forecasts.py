"""Out-of-sample log score, QLIKE and value-at-risk coverage against arch's GARCH family."""

import warnings
from concurrent.futures import ProcessPoolExecutor

import pandas as pd

import pymc_gedgamma as gg

from . import garch
from .common import BEST, QUIET, all_series, dow, series

RECOMMENDED = "two components"
OTHERS = {
    "plain": {},
    "leverage, skew": {"leverage": True, "skew": True},
}


def ours(y, start, horizons=garch.HORIZONS, simulations=garch.PATHS, **options):
    out = {}
    for horizon in horizons:
        test = gg.backtest(
            y,
            start=start,
            horizon=horizon,
            level=garch.LEVEL if horizon == 1 else garch.SUMMED_LEVEL,
            simulations=None if horizon == 1 else simulations,
            max_draws=100,
            cores=1,
            **options,
            **QUIET,
        )
        out |= {
            f"qlike {horizon}": float(test["qlike"]),
            f"hits {horizon}": 100 * float(test["hit_rate"]),
        }
        out |= {"log score": float(test["mean_log_score"])} if horizon == 1 else {}
    return out


def moving_days(name):
    """Return a series without its exact zeros, so that all models score the same days."""
    y = series(name)
    return y[y != 0], 2 * int((y != 0).sum()) // 3


def contest(name):
    warnings.simplefilter("ignore")
    y, start = moving_days(name)
    # arch averages variances where we take that of simulated sums, so it needs fewer paths.
    results = {
        key: garch.by_arch(y, start, simulations=500, **options)
        for key, options in garch.MODELS.items()
    }
    results |= {key: ours(y, start, [1], **options) for key, options in OTHERS.items()}
    return pd.DataFrame(results | {RECOMMENDED: ours(y, start, simulations=1000, **BEST)})


def gains(results, row, sign=1):
    """Return thousandths over GJR-t, a row per series."""
    table = pd.DataFrame({name: x.loc[row] for name, x in results.items()}).T.dropna(axis=1)
    return (1000 * sign * table.sub(table.pop("GJR-t"), axis=0)).rename_axis("series")


def signed(frame):
    return frame.map("{:+.1f}".format)


def tables():
    with ProcessPoolExecutor(2) as pool:
        results = dict(zip(all_series(), pool.map(contest, all_series()), strict=True))
    scores = gains(results, "log score")
    groups = {"all 41": scores, "Dow 30": scores.loc[dow()], "the other 11": scores.drop(dow())}
    summary = signed(pd.DataFrame({f"mean, {key}": x.mean() for key, x in groups.items()}))
    summary["median"] = scores.median().map("{:+.1f}".format)
    summary["beats GJR-t on"] = (scores > 0).sum()
    summary["beats EGARCH on"] = scores.gt(scores["EGARCH skew-t"], axis=0).sum().replace(0, "")
    yield "scores", summary.rename_axis("model").reset_index()
    rows = []
    for horizon in garch.HORIZONS:
        qlike = gains(results, f"qlike {horizon}", -1)
        hits = pd.concat([x.loc[f"hits {horizon}"] for x in results.values()], axis=1).mean(axis=1)
        for model in ("GJR-t", "EGARCH skew-t", RECOMMENDED):
            rows.append(
                row := {"days": horizon, "model": model, "breaches, %": f"{hits[model]:.2f}"}
            )
            if model in qlike:
                own = qlike[model]
                row |= {"QLIKE gain, mean": f"{own.mean():+.0f}", "median": f"{own.median():+.0f}"}
                row["beats GJR-t on"] = str((own > 0).sum())
    yield "horizons", rows
    every = signed(scores)
    for horizon in garch.HORIZONS:
        every[f"QLIKE, {horizon}"] = gains(results, f"qlike {horizon}", -1)[RECOMMENDED].map(
            "{:+.0f}".format
        )
    yield "every series", every.reset_index()
