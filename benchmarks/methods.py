"""The gamma filter against the exact likelihood, and what `check_approximation` predicts."""

import time

import pymc_gedgamma as gg

from .common import QUIET, series


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def tables():
    gg.check_approximation(gg.fit(series("pound/dollar"), **QUIET))  # Loads the kernels.
    rows, times = [], []
    for name in ("pound/dollar", "PETR3", "S&P 500"):
        gamma, exact = (timed(gg.fit, series(name), method=x, **QUIET) for x in ("gamma", "exact"))
        check = timed(gg.check_approximation, gamma[0], random_seed=2)
        for key in ("level", "phi", "sigma", "r"):
            one, other = (x[0]["posterior"][key].to_numpy() for x in (gamma, exact))
            rows.append(
                {
                    "series": name * (key == "level"),
                    "parameter": f"`{key}`",
                    "gamma": f"{one.mean():.3f} ({one.std():.3f})",
                    "exact": f"{other.mean():.3f} ({other.std():.3f})",
                    "shift": f"{(other.mean() - one.mean()) / other.std():+.2f}",
                    "by the check": f"{float(check[0]['shift'].sel(parameter=key)):+.2f}",
                }
            )
        paths = [gg.smooth(x[0].sel(draw=slice(0, None, 10)), paths=False) for x in (gamma, exact)]
        gap = abs(paths[0]["volatility"] / paths[1]["volatility"] - 1)
        seconds = {"gamma fit": gamma[1], "exact fit": exact[1], "check": check[1]}
        times.append(
            {"series": name, "smoothed volatility differs by": f"{float(gap.mean()):.1%}"}
            | {key: f"{x:.1f} s" for key, x in seconds.items()}
        )
    yield "shifts", rows
    yield "times", times
