"""Default fits of all the benchmark's series, with one component and with two."""

import time
import warnings

import arviz as az
import numpy as np

import pymc_gedgamma as gg

from .common import PRESET, QUIET, all_series, series


def measure(y, options):
    start = time.process_time()
    posterior = gg.fit(y, cores=1, **options, **QUIET)["posterior"]
    seconds, draws = (
        time.process_time() - start,
        [x.to_numpy() for x in posterior.data_vars.values()],
    )
    failed = (
        "Poor convergence" in posterior.attrs["warnings"] or posterior.attrs["sampler"] == "nuts"
    )
    return seconds, max(map(az.rhat, draws)), min(map(az.ess, draws)), failed


def tables():
    warnings.simplefilter("ignore")
    models = {
        "one component": {},
        "two components": {"components": 2},
        "the preset with one": PRESET | {"components": 1},
        "the preset with wide priors": PRESET | {"priors": "wide"},
        "the preset": PRESET,
    }
    gg.fit(series("NASDAQ")[:300], **QUIET)
    runs = np.array([[measure(series(name), x) for x in models.values()] for name in all_series()])
    rows = []
    for i, name in enumerate(models):
        seconds, rhat, ess, failed = runs[:, i].T
        rows.append(
            {
                "model": name,
                "converged": f"{len(failed) - int(failed.sum())} of {len(failed)}",
                "largest R-hat": f"{rhat.max():.3f}",
                "fewest effective draws": f"{ess.min():,.0f}",
                "median CPU s": f"{np.median(seconds):.2f}",
                "times the first row": f"{np.median(seconds / runs[:, 0, 0]):.1f}",
            }
        )
    yield "convergence", rows
