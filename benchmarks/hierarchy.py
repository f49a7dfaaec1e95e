"""Effective draws per CPU second in a hierarchy of stocks, beside latent states in NumPyro."""

import time
import warnings

import numpy as np
import pymc as pm

import pymc_gedgamma as gg

from .common import ONE_THREAD, QUIET, in_new_process, reference_table
from .panels import hierarchy
from .peers import smallest_ess

STEPS, DRAWS, TUNE = 1000, 1000, 300
SIZES = (6, 30)
REPORTED = ("phi_mean", "phi_spread", "sigma_mean", "sigma_spread", "level", "r")


def integrated(count):
    import nutpie

    compiled = nutpie.compile_pymc_model(hierarchy(count, STEPS))
    options = {"draws": DRAWS, "tune": TUNE, "chains": 1, "cores": 1, "seed": 1}
    return lambda: nutpie.sample(compiled, progress_bar=False, **options).posterior


def latent(count):
    import jax
    import jax.numpy as jnp
    import numpyro
    from jax.scipy.special import expit, gammaln
    from numpyro import distributions as dist
    from numpyro.infer import MCMC, NUTS, init_to_median

    numpyro.enable_x64()
    table = reference_table("dow30").iloc[-STEPS:, :count]
    log_sizes = np.log((table - table.mean()).abs().to_numpy())

    def pooled(name, centre):
        spread = numpyro.sample(f"{name}_spread", dist.HalfNormal(0.5))
        offset = numpyro.sample(f"{name}_offset", dist.Normal().expand([count]))
        return numpyro.sample(f"{name}_mean", dist.Normal(centre, 1)) + spread * offset

    def program():
        phi, sigma = expit(pooled("phi", 3)), jnp.exp(pooled("sigma", -2))
        level = numpyro.sample("level", dist.Normal(0, 2).expand([count]))
        r = numpyro.sample("r", dist.TruncatedNormal(2, 0.5, low=0.5))
        noise = numpyro.sample("noise", dist.Normal().expand([STEPS, count]))
        noise = noise.at[0].divide(jnp.sqrt(1 - phi**2))
        _, path = jax.lax.scan(lambda last, new: (phi * last + new,) * 2, jnp.zeros(count), noise)
        log_scale = (level + sigma * path) / r + (gammaln(1 / r) - gammaln(3 / r)) / 2
        terms = jnp.log(r / 2) - gammaln(1 / r) - log_scale - jnp.exp(r * (log_sizes - log_scale))
        numpyro.factor("y", terms.sum())

    def chain(key):
        sampler = MCMC(
            NUTS(program, init_strategy=init_to_median),
            num_warmup=TUNE,
            num_samples=DRAWS,
            progress_bar=False,
        )
        sampler.run(key)
        return {name: x[None] for name, x in sampler.get_samples().items() if name in REPORTED}

    compiled = jax.jit(chain).lower(jax.random.key(0)).compile()
    return lambda: jax.block_until_ready(compiled(jax.random.key(1)))


CONTENDERS = {"`GEDGammaSV`, nutpie": integrated, "latent states, NumPyro": latent}


def measure(name, count):
    """Return the fewest effective draws, and CPU seconds to compile and to sample."""
    warnings.simplefilter("ignore")
    start = time.process_time()
    run = CONTENDERS[name](count)
    compiled = time.process_time()
    posterior = run()
    seconds = time.process_time() - compiled
    columns = np.concatenate([np.asarray(posterior[x]).reshape(DRAWS, -1).T for x in REPORTED])
    return smallest_ess(x[None] for x in columns), compiled - start, seconds


def whole_call(name, count):
    """Return the CPU seconds that a user waits for `gg.sample` or ``pm.sample``."""
    warnings.simplefilter("ignore")
    sample = {"gg": gg.sample, "pm": pm.sample}[name]
    start = time.process_time()
    sample(model=hierarchy(count, STEPS), chains=4, cores=1, **QUIET)
    return time.process_time() - start


def tables():
    rows = []
    for count in SIZES:
        runs = {x: in_new_process(__name__, "measure", x, count, **ONE_THREAD) for x in CONTENDERS}
        rates = {name: ess / seconds for name, (ess, _, seconds) in runs.items()}
        for name, (ess, compiling, seconds) in runs.items():
            rows.append(
                {
                    "series": count,
                    "sampler": name,
                    "effective draws": f"{ess:,.0f}",
                    "CPU s": f"{seconds:.1f}",
                    "times latent": f"{rates[name] / [*rates.values()][-1]:.0f}",
                    "start-up s": f"{compiling:.0f}",
                }
            )
    yield "hierarchy", rows

    def seconds_of(name, count):
        return in_new_process(__name__, "whole_call", name, count, **ONE_THREAD)

    rows = []
    for count in SIZES:
        seconds_of("gg", count)  # Fills the compilers' caches for both.
        cells = {f"`{x}.sample`": f"{seconds_of(x, count):.0f} s" for x in ("pm", "gg")}
        rows.append({"series": count} | cells)
    yield "hierarchy waits", rows
