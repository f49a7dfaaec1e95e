"""The model of PyMC's example gallery, with its random walk integrated out and with it sampled."""

import time
import warnings

import arviz as az
import numpy as np
import pymc as pm

import pymc_gedgamma as gg

from .common import QUIET, from_an_empty_cache, series
from .peers import smallest_ess

STEPS = 2000
START_SHAPE = 0.1  # The log variance starts with a variance of its reciprocal.
REPORTED = ("step", "nu")


def integrated(y, step, nu):
    start = {"a0": START_SHAPE, "b0": START_SHAPE * y.var()}
    gg.GEDGammaSV("y", 0, 1, (2 * step) ** 2, nu=nu, **start, method="lognormal", observed=y)


def latent(y, step, nu):
    start = pm.Normal.dist(np.log(y.std()), 0.5 / np.sqrt(START_SHAPE))
    walk = pm.GaussianRandomWalk("walk", sigma=step, init_dist=start, steps=len(y))
    pm.StudentT("y", nu, sigma=pm.math.exp(walk[1:]) * pm.math.sqrt(1 - 2 / nu), observed=y)


CONTENDERS = {
    "`GEDGammaSV`, `gg.sample`": (integrated, gg.sample),
    "`GEDGammaSV`, `pm.sample`": (integrated, pm.sample),
    "latent states, `pm.sample`": (latent, pm.sample),
}


def measure(name):
    """Return the row of a contender; this runs in a new process."""
    warnings.simplefilter("ignore")
    likelihood, sample = CONTENDERS[name]
    y = series("S&P 500").to_numpy()[-STEPS:]
    gg.fit(y[:100], errors="t", priors={"phi": 1}, draws=100, **QUIET)  # Loads the kernels.
    start = time.process_time()
    with pm.Model():
        step = pm.Exponential("step", 10)
        likelihood(y, step, pm.Deterministic("nu", 2 + pm.Exponential("excess", 0.1)))
        posterior = sample(chains=4, cores=1, **QUIET)["posterior"]
    seconds = time.process_time() - start
    draws = {x: posterior[x].to_numpy() for x in REPORTED}
    return {
        "model and sampler": name,
        "CPU s": f"{seconds:.1f}",
        "effective draws": f"{smallest_ess(draws.values()):,.0f}",
        "R-hat": f"{max(float(az.rhat(x)) for x in draws.values()):.3f}",
        **{f"`{key}`": f"{x.mean():.3g} ({x.std():.2g})" for key, x in draws.items()},
    }


def tables():
    yield "gallery", [from_an_empty_cache(__name__, "measure", name) for name in CONTENDERS]
