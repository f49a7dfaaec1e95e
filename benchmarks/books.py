"""Time and memory of the two stages of `fit_portfolio`."""

import tempfile
import time
import warnings

import numpy as np
import pandas as pd

import pymc_gedgamma as gg

from .common import POINT, QUIET, in_new_process, peak_megabytes, reference_table


def simulated(size, days):
    """Return series of independent volatility whose errors share one factor."""
    volatility = gg.simulate(days, **POINT, size=size, random_seed=1)["volatility"].to_numpy()
    rng = np.random.default_rng(2)
    errors = 0.6 * rng.normal(size=days) + 0.8 * rng.normal(size=(size, days))
    return pd.DataFrame((volatility * errors).T)


def measure(size):
    """Return the seconds of each stage and of the risk, and the peak memory, on one core."""
    warnings.simplefilter("ignore")
    frame = reference_table("dow30") if size == 30 else simulated(size, 2500)
    options = {"cores": 1, **QUIET}
    gg.fit_portfolio(frame.iloc[:200, :2], **options)
    with tempfile.TemporaryDirectory() as folder:
        marks = [time.perf_counter()]
        gg.fit_many(frame, output=folder, **options)
        marks.append(time.perf_counter())
        idata = gg.fit_portfolio(frame, output=folder, **options)  # Resumes after stage one.
        marks.append(time.perf_counter())
    gg.value_at_risk(idata, weights=dict.fromkeys(frame, 1 / size), cores=1)
    return len(frame), np.diff([*marks, time.perf_counter()]).tolist(), peak_megabytes()


def tables():
    rows = []
    for size in (30, 100):
        days, seconds, memory = in_new_process(__name__, "measure", size)
        times = zip(("stage one", "stage two", "`value_at_risk`"), seconds, strict=True)
        row = {"series": size, "days": f"{days:,}"} | {name: f"{x:.1f} s" for name, x in times}
        rows.append(row | {"peak MB": f"{memory:,.0f}"})
    yield "books", rows
