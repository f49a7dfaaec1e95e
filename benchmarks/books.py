"""Time and memory of the two stages of `fit_portfolio`."""

import time
import warnings

import numpy as np
import pandas as pd

import pymc_gedgamma as gg

from .common import BEST, POINT, QUIET, in_new_process, peak_megabytes, reference_table


def simulated(size, days):
    """Return series of independent volatility whose errors share one factor."""
    volatility = gg.simulate(days, **POINT, size=size, random_seed=1)["volatility"].to_numpy()
    rng = np.random.default_rng(2)
    errors = 0.6 * rng.normal(size=days) + 0.8 * rng.normal(size=(size, days))
    return pd.DataFrame((volatility * errors).T)


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def measure(size, model):
    """Return the seconds of each stage and of the risk, and the peak memory, on one core."""
    warnings.simplefilter("ignore")
    frame = reference_table("dow30") if size == 30 else simulated(size, 2500)
    options = {"cores": 1, **QUIET, **model}
    gg.fit_portfolio(frame.iloc[:200, :2], **options)
    first = timed(gg.fit_many, frame, **options)[1]
    idata, both = timed(gg.fit_portfolio, frame, **options)
    risk = timed(gg.value_at_risk, idata, weights=dict.fromkeys(frame, 1 / size), cores=1)[1]
    return len(frame), (first, both - first, risk), peak_megabytes()


def tables():
    rows = []
    for size, model in ((30, {}), (30, BEST), (100, {})):
        days, seconds, memory = in_new_process(__name__, "measure", size, model)
        row = {
            "series": size,
            "days": f"{days:,}",
            "options": "recommended" if model else "default",
        }
        times = zip(("stage one", "stage two", "`value_at_risk`"), seconds, strict=True)
        row |= {name: f"{x:.1f} s" for name, x in times}
        rows.append(row | {"peak MB": f"{memory:,.0f}"})
    yield "books", rows
