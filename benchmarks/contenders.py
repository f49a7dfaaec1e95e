"""Each way to sample the same model under the same priors, on one core.

A contender does its compiling and returns a function from a seed to the static parameters' draws,
each over (chain, draw).
"""

from functools import partial

import numpy as np

import pymc_gedgamma as gg
from pymc_gedgamma.model.priors import Prior

STATIC = ("level", "phi", "sigma", "nu", "rho")


def _fit(y, model, method, debias=False):
    options = {"errors": "t" if model == "t" else "normal", "leverage": model == "leverage"}
    options |= {"priors": {"level": Prior("Normal", [0.0, 10.0])}, "mean": "zero", "method": method}

    def run(seed, y=y):
        settings = {"random_seed": seed, "cores": 1, "progressbar": False}
        idata = gg.fit(y, **options, **settings)
        posterior = (gg.debias(idata, **settings) if debias else idata)["posterior"]
        return [posterior[name].to_numpy() for name in STATIC if name in posterior]

    gg.find_mode(y[:100], **options)
    if debias or method == "lognormal":
        run(0, y[:100])
    return run


def gamma(y, model):
    return _fit(y, model, "gamma")


def debiased(y, model):
    return _fit(y, model, "gamma", debias=True)


def lognormal(y, model):
    return _fit(y, model, "lognormal")


def exact(y, model):
    return _fit(y, model, "exact")


def _model(likelihood):
    import pymc as pm

    with pm.Model() as model:
        level, sigma = pm.Normal("level", 0, 10), pm.HalfNormal("sigma", 1)
        phi = pm.Deterministic("phi", 2 * pm.Beta("half", 20, 1.5) - 1)
        likelihood(pm, level, phi, sigma)
    return model


def _block(y, method):
    def likelihood(pm, level, phi, sigma):
        gg.GEDGammaSV("y", level * (1 - phi), phi, sigma**2, method=method, observed=y)

    return _model(likelihood)


def _collinear_block(y, method):
    """Return the paper's parameterisation, whose `alpha` and `phi` are nearly collinear."""
    import pymc as pm

    with pm.Model() as model:
        alpha, phi = pm.Normal("alpha", 0, 1), pm.Beta("phi", 20, 1.5)
        sigma2 = pm.InverseGamma("sigma2", 2.5, 0.025)
        gg.GEDGammaSV("y", alpha, phi, sigma2, method=method, observed=y)
    return model


def _sample(block, method, y, model):
    def run(seed, y=y):
        """Build the model and sample it, so that all the set-up is timed."""
        options = {"random_seed": seed, "cores": 1, "progressbar": False}
        posterior = gg.sample(model=block(y, method), **options)["posterior"]
        return [x.to_numpy() for x in posterior.data_vars.values()]

    run(0, y[:300])
    return run


sample_gamma, sample_lognormal, sample_exact = (
    partial(_sample, _block, x) for x in ("gamma", "lognormal", "exact")
)
collinear_gamma, collinear_exact = (
    partial(_sample, _collinear_block, x) for x in ("gamma", "exact")
)


def _nutpie(model, draws, tune):
    import nutpie

    compiled = nutpie.compile_pymc_model(model, var_names=["level", "phi", "sigma"])

    def run(seed):
        options = {"chains": 1, "cores": 1, "progress_bar": False, "save_warmup": False}
        posterior = nutpie.sample(compiled, draws=draws, tune=tune, seed=seed, **options).posterior
        return [posterior[name].to_numpy() for name in STATIC[:3]]

    return run


def nuts_gamma(y, model):
    return _nutpie(_block(y, "gamma"), 2000, 500)


def nuts_lognormal(y, model):
    return _nutpie(_block(y, "lognormal"), 2000, 500)


def nuts_exact(y, model):
    return _nutpie(_block(y, "exact"), 1000, 300)


def pymc_gamma(y, model):
    """Sample by PyMC's own NUTS, which ``pm.sample`` uses on PyMC 5."""
    import pymc as pm

    block = _block(y, "gamma")
    step = pm.NUTS(model=block)

    def run(seed, draws=2000, tune=500):
        options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
        idata = pm.sample(draws, tune=tune, model=block, step=step, random_seed=seed, **options)
        return [idata["posterior"][name].to_numpy() for name in STATIC[:3]]

    run(0, 5, 5)
    return run


def latent_pymc(y, model):
    def likelihood(pm, level, phi, sigma):
        start = pm.Normal.dist(level, sigma / pm.math.sqrt(1 - phi**2))
        weights = pm.math.stack([level * (1 - phi), phi])
        log_h = pm.AR(
            "log_h", weights, sigma, constant=True, ar_order=1, init_dist=start, shape=len(y)
        )
        pm.Normal("y", 0, pm.math.exp(log_h / 2), observed=y)

    return _nutpie(_model(likelihood), 2000, 500)


def latent_numpyro(y, model):
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist
    from numpyro.infer import MCMC, NUTS, init_to_median

    numpyro.enable_x64()

    def program():
        level = numpyro.sample("level", dist.Normal(0, 10))
        sigma = numpyro.sample("sigma", dist.HalfNormal(1))
        phi = numpyro.deterministic("phi", 2 * numpyro.sample("half", dist.Beta(20, 1.5)) - 1)
        noise = numpyro.sample("noise", dist.Normal().expand([len(y)]))
        noise = noise.at[0].divide(jnp.sqrt(1 - phi**2))
        _, path = jax.lax.scan(lambda state, x: (phi * state + x,) * 2, 0.0, noise)
        numpyro.sample("y", dist.Normal(0, jnp.exp((level + sigma * path) / 2)), obs=y)

    def chain(key):
        sampler = MCMC(
            NUTS(program, init_strategy=init_to_median),
            num_warmup=400,
            num_samples=800,
            progress_bar=False,
        )
        sampler.run(key)
        return [sampler.get_samples()[name][None] for name in STATIC[:3]]

    compiled = jax.jit(chain).lower(jax.random.key(0)).compile()
    return lambda seed: [np.asarray(x) for x in compiled(jax.random.key(seed))]
