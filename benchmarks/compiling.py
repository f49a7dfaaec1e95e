"""The wait for PyTensor to compile a model, beside the same priors with a normal likelihood."""

import time
import warnings
from functools import partial

import numpy as np
import pymc as pm

import pymc_gedgamma as gg

from .common import QUIET, from_an_empty_cache, reference_table

CALLS = {
    "`pm.sample`": lambda: pm.sample(
        5, tune=5, chains=1, compute_convergence_checks=False, **QUIET
    ),
    "`pm.sample_prior_predictive`": lambda: pm.sample_prior_predictive(5, random_seed=1),
}


def cpu_seconds(call, count, method):
    """Return the time of a call with next to no draws; this runs in a new process."""
    warnings.simplefilter("ignore")
    y = reference_table("dow30").to_numpy()[-500:, :count].T.squeeze()
    start = time.process_time()
    with pm.Model():

        def pooled(name, centre):
            mean = pm.Normal(f"{name}_mean", centre, 1)
            if count == 1:
                return mean
            return mean + pm.HalfNormal(f"{name}_spread", 0.5) * pm.Normal(name, shape=count)

        level = pooled("level", 0)
        phi, sigma = pm.math.invlogit(pooled("phi", 3)), pm.math.exp(pooled("sigma", -2))
        if method is None:
            deviation = pm.math.exp(level * (1 - phi) + sigma**2)
            pm.Normal("y", 0, deviation[..., np.newaxis], observed=y)
        else:
            gg.GEDGammaSV("y", level * (1 - phi), phi, sigma**2, method=method, observed=y)
        CALLS[call]()
    return time.process_time() - start


def tables():
    wait = partial(from_an_empty_cache, __name__, "cpu_seconds")
    rows = []
    for call in CALLS:
        for count in (1, 5):
            normal = wait(call, count, None)
            row = {"call": call, "series": count, "normal likelihood": f"{normal:.1f} s"}
            for method in ("gamma", "lognormal", "exact"):
                # The first run may also compile our kernels, which is done once for all models.
                seconds = min(wait(call, count, method) for _ in range(2))
                row[method] = f"{seconds:.1f} s ({seconds / normal:.2f})"
            rows.append(row)
    yield "compiling", rows
