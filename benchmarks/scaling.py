"""Time and memory from ten thousand to a million observations."""

import time

import numpy as np

import pymc_gedgamma as gg

from .common import POINT, best_seconds, in_new_process, model_call, peak_megabytes

DRAWS = 100


def measure(what, steps):
    """Return nanoseconds per step and peak memory; this runs in a new process."""
    import pymc as pm
    import xarray as xr

    y = gg.simulate(steps, **POINT, random_seed=1)["returns"].to_numpy()
    if what == "gradient":
        return 1e9 * best_seconds(model_call(y), 3) / steps, peak_megabytes()
    with pm.Model() as model:
        gg.GEDGammaSV("y", **POINT | {"phi": pm.Uniform("phi")}, observed=y)
    draws = xr.Dataset({"phi": (("chain", "draw"), np.linspace(0.97, 0.98, DRAWS)[None])})
    gg.smooth(draws.isel(draw=[0]), model=model, paths=False)
    start = time.perf_counter()
    gg.smooth(draws, model=model, paths=False)
    return 1e9 * (time.perf_counter() - start) / (steps * DRAWS), peak_megabytes()


def tables():
    rows = []
    for steps in (10_000, 100_000, 1_000_000):
        rows.append(row := {"observations": f"{steps:,}"})
        for what, name in (("gradient", "logp and gradient"), ("smooth", "`smooth(paths=False)`")):
            nanoseconds, memory = in_new_process(__name__, "measure", what, steps)
            row[name] = f"{nanoseconds:.0f} ns, {memory:,.0f} MB"
    yield "scaling", rows
