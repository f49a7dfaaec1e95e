"""Factors and scenarios out of sample, and common volatility over longer horizons."""

import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import pymc_gedgamma as gg

from .common import QUIET, on_both_cores, reference_table, series
from .portfolios import LEVEL, OPTIONS, PATHS

INDEX = "S&P 500"
PANELS = {"every third of the Dow": 3, "Dow 30": 1}
PERIODS = {"2004 to 2006": ("2004", "2006"), "2007 to 2009": ("2007", "2009")}


def panel(name):
    stocks = reference_table("dow30").iloc[:, :: PANELS[name]]
    return stocks.join(series(INDEX).rename(INDEX), how="inner")


def equal_weights(frame):
    stocks = frame.columns.drop(INDEX)
    return dict.fromkeys(stocks, 1 / len(stocks))


def quantile_loss(test):
    excess = test["returns"] + test["value_at_risk"]
    return float((excess * (LEVEL - (excess < 0))).mean())


def scores(entry):
    warnings.simplefilter("ignore")
    name, factors = entry
    frame = panel(name)
    plan = {"start": 2 * len(frame) // 3, "weights": equal_weights(frame), "simulations": PATHS}
    test = gg.backtest(frame, factors=factors, draws=250, max_draws=50, **plan, **OPTIONS)
    start = time.process_time()
    gg.fit_portfolio(frame, factors=factors, **OPTIONS)
    seconds = time.process_time() - start
    return (
        float(test["mean_joint_log_score"]),
        quantile_loss(test),
        float(test["hit_rate"]),
        seconds,
    )


def falls(factors):
    """Predict the loss of ten stocks on the days of the index's largest falls, given that fall."""
    warnings.simplefilter("ignore")
    frame = panel("every third of the Dow")
    start = len(frame) // 2
    idata = gg.fit_portfolio(frame[:start], factors=factors, draws=50, **OPTIONS)
    own = gg.residuals(idata, frame)["normal_score"].sel(series=INDEX).to_numpy()
    stocks = list(equal_weights(frame))
    days = []
    for day in np.flatnonzero(own < -2):
        if day >= start:
            plan = {"given": {INDEX: frame[INDEX].iloc[day]}, "simulations": 4000, "random_seed": 1}
            paths = gg.forecast(idata, returns=frame[:day], cores=1, **plan)["returns"]
            losses = -paths.sel(series=stocks).mean("series").to_numpy()
            true = -frame[stocks].iloc[day].mean()
            days.append((true, losses.mean(), *np.quantile(losses, [0.05, 0.95])))
    true, mean, low, high = np.transpose(days)
    return {
        "model": "the index as a factor" if factors else "no factor",
        "days": len(days),
        "predicted over true loss": f"{mean.mean() / true.mean():.2f}",
        "root mean square error": f"{np.sqrt(np.mean((mean - true) ** 2)):.2f}",
        "coverage of the 90% interval": f"{np.mean((low < true) & (true < high)):.0%}",
    }


def longer_horizon(entry):
    """Backtest a holding in a portfolio, beside a fit to that holding's own return."""
    warnings.simplefilter("ignore")
    holding, horizon = entry
    frame = panel("every third of the Dow")
    weights = equal_weights(frame) if holding == "equal weights" else {holding: 1.0}
    plan = {"start": "2004", "horizon": horizon, "estimate": "mode", "simulations": PATHS} | OPTIONS
    joint = gg.backtest(frame, weights=weights, **plan)
    alone = gg.backtest(frame[list(weights)] @ pd.Series(weights), **plan)
    row = {"holding": holding, "days": horizon}
    for label, years in PERIODS.items():
        one, other = (x.sel(time=slice(*years)) for x in (joint, alone))
        ratio = (one["expected_shortfall"] / other["expected_shortfall"]).median()
        losses = quantile_loss(one) / quantile_loss(other)
        row[label] = f"{ratio:.2f}, {losses:.2f}, {one['breach'].mean():.1%}"
    return row


def hedged_pair(noise=0.03, days=1500):
    index = series(INDEX)[-days:]
    twin = index + noise * np.random.default_rng(0).standard_normal(days)
    row = {"true": f"{stats.norm.isf(LEVEL) * noise:.3f}"}
    for label, factors in (("no factor", None), ("the index as a factor", "A")):
        idata = gg.fit_portfolio({"A": index, "B": twin}, factors=factors, **OPTIONS)
        risk = gg.value_at_risk(idata, LEVEL, weights={"A": 1, "B": -1}, **QUIET)
        row[label] = f"{float(risk['value_at_risk']):.3f}"
    return [row]


def tables():
    warnings.simplefilter("ignore")
    results = on_both_cores(scores, [(name, x) for name in PANELS for x in (None, INDEX)])
    rows = []
    for name in PANELS:
        plain, factor = results[name, None], results[name, INDEX]
        rows.append(
            {
                "panel": name,
                "gain in the joint log score, times 1,000": f"{1000 * (factor[0] - plain[0]):+.0f}",
                "1% quantile loss": f"{factor[1] / plain[1] - 1:+.0%}",
                "breaches, without and with": f"{plain[2]:.1%}, {factor[2]:.1%}",
                "time of a fit": f"{factor[3] / plain[3] - 1:+.0%}",
            }
        )
    yield "factors", rows
    yield "factor hedge", hedged_pair()
    yield "scenarios", list(on_both_cores(falls, [None, INDEX]).values())
    entries = [(x, days) for x in (INDEX, "AA", "equal weights") for days in (10, 22)]
    yield "longer horizons", list(on_both_cores(longer_horizon, entries).values())
