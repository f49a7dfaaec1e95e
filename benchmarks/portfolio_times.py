"""Time and memory of `fit_portfolio`, and of a portfolio's risk and summary."""

import warnings

import numpy as np
import pandas as pd

import pymc_gedgamma as gg

from .common import POINT, PRESET, QUIET, in_new_process, peak_megabytes, reference_table, timed

PLAIN = "preset without common volatility"
MODELS = {"default": {}, "preset": PRESET, PLAIN: PRESET | {"common_volatility": False}}


def simulated(size, days):
    """Return series of independent volatility whose errors share one factor."""
    volatility = gg.simulate(days, **POINT, size=size, random_seed=1)["volatility"].to_numpy()
    rng = np.random.default_rng(2)
    errors = 0.6 * rng.normal(size=days) + 0.8 * rng.normal(size=(size, days))
    return pd.DataFrame((volatility * errors).T)


def measure(size, model):
    """Return the seconds of the fit, the risk and the summary, and the peak memory, on one core."""
    warnings.simplefilter("ignore")
    frame = reference_table("dow30") if size == 30 else simulated(size, 2500)
    options = {"cores": 1, **QUIET, **model}
    small = gg.fit_portfolio(frame.iloc[:200, :2], **options)
    idata, fitting = timed(gg.fit_portfolio, frame, **options)
    position = {"weights": dict.fromkeys(frame, 1 / size), "cores": 1}
    gg.summary(small, weights=dict.fromkeys(frame.columns[:2], 0.5), **QUIET)  # Loads the kernels.
    risk = timed(gg.value_at_risk, idata, **position)[1]
    summary = timed(gg.summary, idata, **position, **QUIET)[1]
    return len(frame), (fitting, risk, summary), peak_megabytes()


def tables():
    rows = []
    for size, name in ((20, "default"), (30, "preset"), (30, PLAIN), (200, "default")):
        model = MODELS[name]
        days, seconds, memory = in_new_process(__name__, "measure", size, model)
        row = {
            "series": size,
            "days": f"{days:,}",
            "options": name,
        }
        times = zip(("fit", "`value_at_risk`", "`summary`"), seconds, strict=True)
        row |= {name: f"{x:.1f} s" for name, x in times}
        rows.append(row | {"peak MB": f"{memory:,.0f}"})
    yield "portfolio times", rows
