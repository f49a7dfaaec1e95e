"""Effective draws per CPU second in a hierarchy of stocks, beside latent states in NumPyro."""

import time
import warnings

import numpy as np

from .common import ONE_THREAD, in_new_process, reference_table
from .panels import hierarchy
from .peers import smallest_ess

STEPS, DRAWS, TUNE = 1000, 300, 300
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
    from numpyro.infer import MCMC, NUTS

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
        sampler = MCMC(NUTS(program), num_warmup=TUNE, num_samples=DRAWS, progress_bar=False)
        sampler.run(key)
        return {name: x[None] for name, x in sampler.get_samples().items() if name in REPORTED}

    compiled = jax.jit(chain).lower(jax.random.key(0)).compile()
    return lambda: jax.block_until_ready(compiled(jax.random.key(1)))


def measure(name, count):
    """Return the fewest effective draws and the CPU seconds; this runs in a new process."""
    warnings.simplefilter("ignore")
    run = {"integrated": integrated, "latent": latent}[name](count)
    start = time.process_time()
    posterior = run()
    seconds = time.process_time() - start
    columns = [np.asarray(posterior[x]).reshape(DRAWS, -1).T for x in REPORTED]
    return smallest_ess(x[None] for x in np.concatenate(columns)), seconds


def tables():
    rows = []
    for count in (6, 30):
        row = {"series": count}
        rates = []
        for name, heading in (
            ("integrated", "`GEDGammaSV`, nutpie"),
            ("latent", "latent, NumPyro"),
        ):
            ess, seconds = in_new_process(__name__, "measure", name, count, **ONE_THREAD)
            row[heading] = f"{ess:.0f} in {seconds:.1f} s"
            rates.append(ess / seconds)
        rows.append(row | {"ratio of the rates": f"{rates[0] / rates[1]:.1f}"})
    yield "hierarchy", rows
