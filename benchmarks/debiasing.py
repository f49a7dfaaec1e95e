"""How near `debias` comes to the exact posterior and to the truth, and which method forecasts."""

import warnings

import numpy as np
import pandas as pd

import pymc_gedgamma as gg

from .common import QUIET, all_series, on_both_cores, series
from .realized import MEASURE, PROCESS

NAMES = ("level", "phi", "sigma", "r", "mu")
RUN = {"cores": 1, **QUIET}
ONE = {"alpha": 0.0, "phi": 0.97, "sigma2": 0.04, "r": 1.7}
SIMULATED = {
    "one component": (ONE, {}),
    "with leverage": (ONE | {"rho": -0.5}, {"leverage": True}),
    "two and a measure": (PROCESS | MEASURE, {"components": 2, "errors": "normal"}),
}
REPEATS, STEPS = 100, 2000


def largest_shift(one, exact):
    pairs = ((one["posterior"][name], exact["posterior"][name]) for name in NAMES)
    return max(float(abs(x.mean() - y.mean()) / y.std()) for x, y in pairs)


def against_exact(name):
    warnings.simplefilter("ignore")
    y = series(name)
    gamma = gg.fit(y, **RUN)
    debiased = gg.debias(gamma, **RUN)
    exact = gg.fit(y, method="exact", draws=500, tune=200, **RUN)
    moving = y[y != 0]
    plan = {"start": 2 * len(moving) // 3, "estimate": "mode", **RUN}
    scores = [gg.backtest(moving, method=x, **plan)["mean_log_score"] for x in ("gamma", "exact")]
    return {
        "gamma": largest_shift(gamma, exact),
        "debiased": largest_shift(debiased, exact),
        "estimated": float(debiased["sample_stats"]["estimated_error"].max()),
        "warned": "may still be off" in debiased["posterior"].attrs["warnings"],
        "gain": 1000 * float(scores[0] - scores[1]),
    }


def covered(job):
    """Tell whether each 95% interval holds the truth, before and after debiasing."""
    warnings.simplefilter("ignore")
    model, seed = job
    truth, options = SIMULATED[model]
    data = gg.simulate(STEPS, **truth, random_seed=seed)
    gamma = gg.fit(data["returns"], realized=data.get("realized"), draws=250, **options, **RUN)
    out = {}
    for method, idata in (("gamma", gamma), ("debiased", gg.debias(gamma, draws=250, **RUN))):
        for name, value in truth.items():
            low, high = np.quantile(idata["posterior"][name], [0.025, 0.975])
            out[method, name] = low < value < high
    return out


def coverage():
    for model in SIMULATED:
        jobs = [(model, seed) for seed in range(REPEATS)]
        shares = pd.DataFrame(on_both_cores(covered, jobs).values()).mean()
        row = {"model": model}
        for method in ("gamma", "debiased"):
            by_name = pd.Series({name: x for (m, name), x in shares.items() if m == method})
            row[method] = f"{by_name.mean():.0%}; least {by_name.min():.0%}, `{by_name.idxmin()}`"
        yield row


def tables():
    found = pd.DataFrame(on_both_cores(against_exact, all_series())).T.astype(float)
    yield (
        "debiased shifts",
        [
            {
                "parameters of": method,
                "median": f"{found[method].median():.2f}",
                "largest": f"{found[method].max():.2f}",
                "under 0.5": f"{(found[method] < 0.5).sum()} of {len(found)}",
            }
            for method in ("gamma", "debiased")
        ],
    )
    doubtful = found[(found["debiased"] > 0.35) | (found["warned"] > 0)]
    yield (
        "debiased doubts",
        [
            {
                "series": name,
                "shift": f"{x['debiased']:.2f}",
                "estimated": f"{x['estimated']:.2f}",
                "warns": "yes" if x["warned"] else "no",
            }
            for name, x in doubtful.sort_values("debiased", ascending=False).iterrows()
        ],
    )
    gain = found["gain"]
    wins = f"{(gain > 0).sum()} of {len(gain)}"
    yield (
        "gamma or exact",
        [{"mean": f"{gain.mean():+.1f}", "median": f"{gain.median():+.1f}", "gamma wins": wins}],
    )
    yield "debiased coverage", list(coverage())
