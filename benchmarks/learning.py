"""Learn the preset's priors from the reference data, by empirical Bayes.

Each series is fitted once with the wide priors. Its posterior draws, weighted by the ratio of a
candidate prior to the wide one, give its marginal likelihood under that candidate. The EM algorithm
finds the locations and scales that maximise the weighted sum of the logs of these. The noise in a
series' estimates is thus part of its likelihood, and is not mistaken for a spread among markets.
A penalty of the log of each scale (Chung et al., 2013) keeps it from collapsing to zero.
"""

import argparse
import json
import warnings
from collections import Counter
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy.special import softmax

import pymc_gedgamma as gg
from pymc_gedgamma.model import learned
from pymc_gedgamma.model.learned import NAMES
from pymc_gedgamma.model.spec import typical_size
from pymc_gedgamma.storage.loading import load

from .common import PRESET, QUIET, bar_series, dow, on_both_cores, reference_table, series

CENTRED = ("premium", "mu")  # No direction is expected: a rate may be quoted either way round.
PERIODS = {"daily": None, "weekly": "W-FRI", "monthly": "ME"}
REALISED = "S&P 500, realised"
ROUNDS = 200
_KINDS = {
    "stocks": ("bars/brazil", "bars/china", "bars/europe", "PBR", "PETR3"),
    "indices": ("bars/index", "bars/etf", "S&P", "NASDAQ"),
    "bonds": ("bars/bond",),
    "currencies": ("bars/fx", "EUR/", "pound"),
    "commodities": ("bars/commodity", "WTI"),
    "coins": ("bars/crypto",),
}


def kind_of(name):
    if name in dow():
        return "stocks"
    return next(kind for kind, starts in _KINDS.items() if name.startswith(starts))


def markets(measured):
    """Name the series, leaving out pegs and others whose price is often unchanged."""
    if measured:
        return [*bar_series(), REALISED]
    rates = [f"EUR/{x}" for x in reference_table("euro_rates")]
    others = ["S&P 500", "NASDAQ", "WTI", "pound/dollar", "PETR3"]
    names = [*bar_series(), *others, *rates, *dow()]
    return [name for name in names if (series(name) == 0).mean() < 0.05]


def data(name, frequency, measured):
    """Return a series' returns at a frequency, and its range or realised measure if asked."""
    period = PERIODS[frequency]
    if name == REALISED:
        returns, measure = (x for _, x in reference_table("spx_realized").items())
        if period:
            measure = (measure**2).resample(period).sum(min_count=1) ** 0.5
    else:
        returns, measure = series(name), None
    if period:
        returns = returns.resample(period).sum(min_count=1)[1:-1]
    if measured and measure is None:
        bars = reference_table(name)
        if period:
            rules = {"open": "first", "high": "max", "low": "min", "close": "last"}
            bars = bars.resample(period).agg(rules).dropna()
        measure = gg.range_volatility(bars, overnight=True)
    returns = returns[returns.notna() & (returns != 0)]
    return returns, measure.reindex(returns.index) if measured else None


def wide_posterior(name, frequency, measured):
    """Return draws on the scales of the table, and the log of the wide prior on those scales."""
    warnings.simplefilter("ignore")
    returns, measure = data(name, frequency, measured)
    idata = gg.fit(returns, realized=measure, priors="wide", cores=1, **PRESET, **QUIET)
    priors = load(idata).specs[0].priors
    draws = {x: idata["posterior"][x].to_numpy().ravel() for x in NAMES}
    log_prior = sum(priors[x].logpdf(draws[x]) for x in NAMES)
    draws["phi"] = 1 - draws["phi"]
    draws["mu"] = draws["mu"] / typical_size(returns.to_numpy())
    for x in learned.LOG_NORMAL:
        draws[x] = np.log(draws[x])
        log_prior += draws[x]
    return np.array([draws[x] for x in NAMES]), log_prior


@cache
def wide_posteriors(frequency, measured):
    fit = partial(wide_posterior, frequency=frequency, measured=measured)
    return on_both_cores(fit, markets(measured))


def maximise(draws, log_wide, weights, names=NAMES):
    """Return a table from draws over (parameter, series, draw), and a weight for each series."""
    is_student = np.array([x not in learned.LOG_NORMAL for x in names])[:, None, None]
    is_free = np.array([x not in CENTRED for x in names])[:, None, None]
    degrees = learned.TAIL_DEGREES
    total = partial(np.sum, axis=(1, 2), keepdims=True)
    location = is_free * draws.mean(axis=(1, 2), keepdims=True)
    scale = draws.std(axis=(1, 2), keepdims=True)
    for _ in range(ROUNDS):
        squares = ((draws - location) / scale) ** 2
        losses = np.where(is_student, (degrees + 1) * np.log1p(squares / degrees), squares) / 2
        shares = weights[:, None] * softmax(-losses.sum(axis=0) - log_wide, axis=1)
        # A Student-t variable is a normal one with a random precision, whose mean this is.
        pulls = shares * np.where(is_student, (degrees + 1) / (degrees + squares), 1.0)
        location = is_free * total(pulls * draws) / total(pulls)
        before = scale
        scale = np.sqrt(total(pulls * (draws - location) ** 2) / (weights.sum() - 1))
        if np.abs(scale / before - 1).max() < 0.002:
            break
    pairs = zip(location.ravel(), scale.ravel(), strict=True)
    return {x: [round(float(v), 3) + 0.0 for v in p] for x, p in zip(names, pairs, strict=True)}


@cache
def learn(frequency, measured=False, without=None):
    """Return the table of a frequency, learned without one kind of market if that is named."""
    found = {k: x for k, x in wide_posteriors(frequency, measured).items() if kind_of(k) != without}
    counts = Counter(map(kind_of, found))
    # Series of a kind share their years and their shocks, so n of them count as the root of n.
    weights = np.array([counts[kind_of(name)] ** -0.5 for name in found])
    draws, log_wide = zip(*found.values(), strict=True)
    return maximise(np.stack(draws, axis=1), np.array(log_wide), weights)


def all_tables():
    return {
        learned.table_name(frequency, measured): learn(frequency, measured)
        for measured in (False, True)
        for frequency in PERIODS
    }


def as_text(tables):
    blocks = []
    for name, table in tables.items():
        rows = ",\n".join(f'    "{key}": {json.dumps(pair)}' for key, pair in table.items())
        blocks.append(f'  "{name}": {{\n{rows}\n  }}')
    return "{\n" + ",\n".join(blocks) + "\n}\n"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="also put the tables in the package")
    write = parser.parse_args().write
    print(text := as_text(all_tables()))
    if write:
        Path(learned.__file__).with_name(learned.FILE).write_text(text, encoding="utf-8")
