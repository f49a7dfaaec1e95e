"""Forecasts by the length of the history, with priors learned without the series' kind of market.

A series is fitted at up to two evenly spaced points. Each fit sees only the stated history, and
forecasts the steps that follow it. A loss is averaged over the series for which it is finite.
"""

import time
import warnings
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from scipy import optimize, signal, stats

import pymc_gedgamma as gg
from pymc_gedgamma.backtesting import windows
from pymc_gedgamma.model.learned import as_priors
from pymc_gedgamma.model.spec import typical_size

from . import garch, learning
from .common import PRESET, QUIET, bar_series, dow, on_both_cores, series
from .forecasts import ours

POINTS = 2
LOSSES = {"log score": "log score", "qlike 5": "5-step QLIKE", "qlike 22": "22-step QLIKE"}


class History(NamedTuple):
    """The steps that a fit sees, and those that it forecasts."""

    frequency: str
    steps: int | None  # None stands for two thirds of the series.
    ahead: int | None
    measured: bool = False


HISTORIES = {
    "250 days": History("daily", 250, 250),
    "500 days": History("daily", 500, 250),
    "1,000 days": History("daily", 1000, 250),
    "two thirds": History("daily", None, None),
    "260 weeks": History("weekly", 260, 104),
    "120 months": History("monthly", 120, 60),
    "250 days and a range": History("daily", 250, 250, measured=True),
}


def _student(y, start, mean, variances, nu, persistence, level):
    """Score a model whose variance reverts to a `level`, given the variance of each step."""
    ahead = variances[start:]
    errors = stats.t(nu, mean, np.sqrt(ahead * (1 - 2 / nu)))
    out = {"log score": errors.logpdf(y[start:]).mean()}
    out |= garch.scored(y, start, 1, mean, ahead, [errors.ppf(x) for x in garch.LEVELS])
    for horizon in (5, 22):
        total = horizon * level + (ahead - level) * np.sum(persistence ** np.arange(horizon))
        out |= garch.scored(y, start, horizon, horizon * mean, total)
    return out


def _recursion(news, decay, first):
    return np.r_[first, signal.lfilter([1], [1, -decay], news[:-1], zi=[decay * first])[0]]


def textbook_gjr(y, start, alpha=0.04, gamma=0.08, beta=0.9, nu=6):
    """GJR-t that estimates only its mean and its long-run variance."""
    mean, level = y[:start].mean(), y[:start].var()
    persistence = alpha + gamma / 2 + beta
    news = level * (1 - persistence) + (alpha + gamma * (y < mean)) * (y - mean) ** 2
    return _student(y, start, mean, _recursion(news, beta, level), nu, persistence, level)


def riskmetrics(y, start, decay=0.94):
    """RiskMetrics, with Student-t errors whose degrees of freedom are estimated."""
    variances = _recursion((1 - decay) * y**2, decay, y[:start].var())

    def loss(nu):
        return -stats.t.logpdf(y[:start], nu, 0, np.sqrt(variances[:start] * (1 - 2 / nu))).sum()

    nu = optimize.minimize_scalar(loss, bounds=(2.5, 50)).x
    return _student(y, start, 0.0, variances, nu, 1.0, 0.0)


def cuts(length, history):
    """Yield the rows of each fit and of its forecasts, and the number of those that are fitted."""
    if history.steps is None:
        yield slice(None), 2 * length // 3
        return
    room = length - history.steps
    count = min(POINTS, room // (history.ahead // 2))
    last = max(room - history.ahead, 0)
    for first in np.unique(np.linspace(0, last, count + 2)[1:-1].astype(int)):
        yield slice(first, first + history.steps + history.ahead), history.steps


def from_one_fit(y, start, **options):
    """Run a backtest at each horizon, and let them share their fit."""
    fits = []
    fit = windows._fit

    def once(*arguments):
        if not fits:
            fits.append(fit(*arguments))
        return fits[0]

    with mock.patch.object(windows, "_fit", once):
        return ours(y, start, (1, 5, 22), **options)


def contest(name, history, tables):
    warnings.simplefilter("ignore")
    whole, measure = learning.data(name, history.frequency, history.measured)
    table = tables[learning.kind_of(name)]
    results = []
    for rows, start in cuts(len(whole), history):
        y = whole.iloc[rows]
        run = partial(from_one_fit, y, start, realized=measure, **PRESET)
        scores = {
            "learned": run(priors=as_priors(table, typical_size(y.to_numpy()[:start]))),
            "wide": run(priors="wide"),
            "fitted GJR-t": garch.by_arch(y, start, (1, 5, 22), 200, **garch.MODELS["GJR-t"]),
            "fixed GJR-t": textbook_gjr(y.to_numpy(), start),
            "RiskMetrics-t": riskmetrics(y.to_numpy(), start),
        }
        results.append(pd.DataFrame(scores))
    return pd.concat(results).groupby(level=0).mean() if results else None


def compared(label, results):
    """Yield our gain over each rival times 1,000, with the number of series that we win."""
    scores = pd.concat({name: x for name, x in results.items() if x is not None})
    breaches = scores.xs("hits 1 0.01", level=1).mean()
    for rival in scores.columns.drop("learned"):
        row = {"fitted to": label, "rival": rival.replace("wide", "wide priors")}
        for loss, heading in LOSSES.items():
            table = scores.xs(loss, level=1)
            gains = (1000 if loss == "log score" else -1000) * (table["learned"] - table[rival])
            gains = gains[np.isfinite(gains)]
            row[heading] = f"{gains.mean():+.1f} ({(gains > 0).sum()} of {len(gains)})"
        yield row | {
            "1% breaches, ours and theirs": f"{breaches['learned']:.2f}, {breaches[rival]:.2f}"
        }


def fit_times(names):
    warnings.simplefilter("ignore")
    gg.fit(series(names[0])[-250:], **PRESET, **QUIET)
    for days in (250, 500):
        seconds = {None: 0.0, "wide": 0.0}
        for name in names:
            for priors in seconds:
                start = time.process_time()
                gg.fit(series(name)[-days:], priors=priors, cores=1, **PRESET, **QUIET)
                seconds[priors] += (time.process_time() - start) / len(names)
        row = {"days": days, "learned": f"{seconds[None]:.2f}", "wide": f"{seconds['wide']:.2f}"}
        yield row | {"ratio": f"{seconds[None] / seconds['wide']:.2f}"}


def tables():
    warnings.simplefilter("ignore")
    rates = [f"EUR/{x}" for x in ("AUD", "SEK", "TRY")]
    others = ["S&P 500", "NASDAQ", *rates, *dow()[::6]]
    rows = []
    for label, history in HISTORIES.items():
        names = bar_series() + ([] if history.measured else others)
        kinds = {learning.kind_of(name) for name in names}
        learnt = {x: learning.learn(history.frequency, history.measured, x) for x in kinds}
        results = on_both_cores(partial(contest, history=history, tables=learnt), names)
        rows += compared(label, results)
    yield "history", rows
    yield "history times", list(fit_times(bar_series()[::4]))
