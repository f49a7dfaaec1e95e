"""Effective draws per CPU second in a VAR and a trend model, beside latent states."""

import time
import warnings
from functools import partial

import numpy as np

import pymc_gedgamma as gg

from . import macro_models as models
from .common import ONE_THREAD, best_seconds, gradient_call, in_new_process
from .peers import smallest_ess

CHAINS, DRAWS, TUNE = 2, 1000, 500
REPORTED = ("b", "level", "half", "sigma", "trend")


def own_sampler(build, debiased=False):
    def run():
        options = {"model": build(), "random_seed": 1, "cores": 1, "progressbar": False}
        idata = gg.sample(**options)
        return (gg.debias(idata, **options) if debiased else idata)["posterior"]

    gg.debias(gg.fit(models.INFLATION, progressbar=False), progressbar=False)  # Loads the kernels.
    return run


def nutpie(build):
    import nutpie

    compiled = nutpie.compile_pymc_model(build())
    options = {"draws": DRAWS, "tune": TUNE, "chains": CHAINS, "cores": 1, "seed": 1}
    return lambda: (
        nutpie.sample(compiled, progress_bar=False, save_warmup=False, **options).posterior
    )


def numpyro(program):
    import jax
    import numpyro
    from numpyro.infer import MCMC, NUTS

    numpyro.enable_x64()

    def chain(key):
        sampler = MCMC(NUTS(program), num_warmup=TUNE, num_samples=DRAWS, progress_bar=False)
        sampler.run(key)
        return sampler.get_samples()

    compiled = jax.jit(chain).lower(jax.random.key(0)).compile()

    def run():
        chains = [compiled(jax.random.key(seed)) for seed in range(CHAINS)]
        return {name: np.stack([x[name] for x in chains]) for name in chains[0]}

    return run


# In each model the last is the reference for the posterior.
CONTENDERS = {
    "VAR": {
        "`gg.sample`": partial(own_sampler, models.var),
        "`gg.sample`, then `debias`": partial(own_sampler, models.var, debiased=True),
        "nutpie": partial(nutpie, models.var),
        "latent states, PyMC": partial(nutpie, partial(models.var, latent=True)),
        "latent states, NumPyro": partial(numpyro, models.var_numpyro),
    },
    "trend": {
        "the whitened trend, nutpie": partial(nutpie, models.trend_levels),
        "the trend, nutpie": partial(nutpie, partial(models.trend_levels, whitened=False)),
        "the shocks, nutpie": partial(nutpie, models.trend_shocks),
        "latent states, PyMC": partial(nutpie, models.trend_latent),
        "latent states, NumPyro": partial(numpyro, models.trend_numpyro),
    },
}


def measure(model, name):
    """Return the rate, and each value's mean and deviation; this runs in a new process."""
    warnings.simplefilter("ignore")
    run = CONTENDERS[model][name]()
    start = time.process_time()
    posterior = run()
    seconds = time.process_time() - start
    columns = {}
    for key in sorted(x for x in posterior if x.rstrip("012") in REPORTED):
        values = np.asarray(posterior[key])
        for i, column in enumerate(np.moveaxis(values.reshape(*values.shape[:2], -1), 2, 0)):
            columns[f"{key}[{i}]"] = column
    moments = {key: (x.mean(), x.std()) for key, x in columns.items()}
    return smallest_ess(columns.values()), seconds, moments


def gradient_costs():
    """Yield a gradient's microseconds, with volatility integrated out and as latent states."""
    builders = {
        "VAR": (models.var, partial(models.var, latent=True)),
        "trend": (models.trend_levels, models.trend_latent),
    }
    for name, pair in builders.items():
        row = {"model": name}
        for heading, build in zip(("`GEDGammaSV`", "latent states"), pair, strict=True):
            row[heading] = f"{1e6 * best_seconds(gradient_call(build()), 3):.0f} µs"
        yield row


def tables():
    rows = []
    for model, contenders in CONTENDERS.items():
        results = {
            x: in_new_process(__name__, "measure", model, x, **ONE_THREAD) for x in contenders
        }
        rates = {name: ess / seconds for name, (ess, seconds, _) in results.items()}
        best_latent = max(rate for name, rate in rates.items() if name.startswith("latent"))
        reference = [*results.values()][-1][2]
        for name, (ess, seconds, moments) in results.items():
            shifts = {k: abs(moments[k][0] - mean) / sd for k, (mean, sd) in reference.items()}
            of_mean = max(x for key, x in shifts.items() if key.startswith(("b", "trend")))
            others = [x for key, x in shifts.items() if not key.startswith(("b", "trend"))]
            rows.append(
                {
                    "model": model,
                    "sampler": name,
                    "effective draws": f"{ess:,.0f}",
                    "CPU s": f"{seconds:.1f}",
                    "times latent": f"{rates[name] / best_latent:.1f}",
                    "shift, mean": f"{of_mean:.2f}",
                    "shift, volatility": f"{max(others):.2f}" if others else "",
                }
            )
    yield "macro", rows
    yield "macro gradients", list(gradient_costs())
