"""What a realised measure adds: out of sample against its peers, and to the smoothed band."""

import warnings
from importlib import import_module

import numpy as np
import pandas as pd
import pymc as pm

import pymc_gedgamma as gg

from . import garch
from .common import PRESET, reference_table
from .forecasts import gains, ours, signed

PROCESS = {"alpha": 0.0, "phi": 0.985, "sigma2": 0.012, "phi_fast": 0.5, "sigma2_fast": 0.15}
MEASURE = {"xi": -0.5, "sigma_u": 0.3, "tau1": -0.05, "tau2": 0.2}


def data():
    for name, module in (("S&P 500", "sp500"), ("NASDAQ", "nasdaq")):
        bars = import_module(f"arch.data.{module}").load()
        yield (
            f"{name}, range",
            gg.log_returns(bars["Adj Close"]),
            gg.range_volatility(bars, overnight=True),
        )
    bars = reference_table("pbr")
    yield "PBR, range", gg.log_returns(bars["close"]), gg.range_volatility(bars, overnight=True)
    table = reference_table("spx_realized")
    yield "S&P 500, five-minute", table.iloc[:, 0], table.iloc[:, 1]


def bands():
    simulated = gg.simulate(2000, **PROCESS, **MEASURE, size=50, random_seed=1)
    y, truth = simulated["returns"].to_numpy(), simulated["volatility"].to_numpy()
    with pm.Model() as alone:
        gg.GEDGammaSV("y", **PROCESS, observed=y)
    with pm.Model() as measured:
        value = np.stack([y, simulated["realized"]], axis=1)
        gg.RealizedGEDGammaSV("y", **PROCESS, **MEASURE, observed=value)
    for name, model in (("returns only", alone), ("with the measure", measured)):
        states = gg.smooth({}, model=model, paths=False)
        low, high = (states[f"volatility_{x}"].to_numpy() for x in ("lower", "upper"))
        covers = np.mean((low < truth) & (truth < high))
        yield {
            "data": name,
            "upper / lower": f"{np.mean(high / low):.2f}",
            "covers": f"{covers:.1%}",
        }


def tables():
    warnings.simplefilter("ignore")
    results = {}
    for name, y, measure in data():
        y = y[y != 0]
        measure, start = measure.reindex(y.index), 2 * len(y) // 3
        results[name] = pd.DataFrame(
            {
                "GJR-t": garch.by_arch(y, start, simulations=400, **garch.MODELS["GJR-t"]),
                "HAR": garch.har(y, measure, start),
                "realised EGARCH-t": garch.realised_egarch(y, measure, start),
                "returns only": ours(y, start, **PRESET),
                "with the measure": ours(y, start, realized=measure, **PRESET),
            }
        )
    scores = gains(results, "log score")
    scores.loc["**mean**"] = scores.mean()
    yield "realized scores", signed(scores).reset_index()
    qlike = {horizon: gains(results, f"qlike {horizon}") for horizon in garch.HORIZONS}
    means = pd.DataFrame({horizon: x.mean() for horizon, x in qlike.items()}).T.rename_axis("days")
    yield "realized qlike", means.map("{:+.0f}".format).reset_index()
    yield "realized by series", pd.concat(qlike, names=["days"]).map("{:+.0f}".format).reset_index()
    yield "band", list(bands())
