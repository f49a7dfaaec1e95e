"""The gamma filter, its debiased parameters and the exact likelihood, side by side."""

import pymc_gedgamma as gg

from .common import QUIET, series, timed


def run_all(y):
    runs = {"gamma": timed(gg.fit, y, **QUIET), "exact": timed(gg.fit, y, method="exact", **QUIET)}
    for function in (gg.debias, gg.summary, gg.check_approximation):
        runs[function.__name__] = timed(function, runs["gamma"][0], **QUIET)
    return runs


def tables():
    run_all(series("pound/dollar")[:300])  # Loads the kernels.
    rows, times = [], []
    for name in ("pound/dollar", "PETR3", "S&P 500"):
        runs = run_all(series(name))
        for key in ("level", "phi", "sigma", "r"):
            row = {"series": name * (key == "level"), "parameter": f"`{key}`"}
            for method in ("gamma", "debias", "exact"):
                draws = runs[method][0]["posterior"][key].to_numpy()
                row[method] = f"{draws.mean():.3f} ({draws.std():.3f})"
            rows.append(row)
        gamma, exact = (
            gg.smooth(runs[x][0].sel(draw=slice(0, None, 10)), paths=False)["volatility"]
            for x in ("gamma", "exact")
        )
        times.append(
            {
                "series": name,
                "smoothed volatility differs by": f"{float(abs(gamma / exact - 1).mean()):.1%}",
            }
            | {key: f"{seconds:.1f} s" for key, (_, seconds) in runs.items()}
        )
    yield "shifts", rows
    yield "times", times
