"""A VAR and a trend model of US data, each with volatility integrated out and as latent states."""

import numpy as np
import pymc as pm
from scipy.linalg import sqrtm
from statsmodels.datasets import macrodata

import pymc_gedgamma as gg

DATA = macrodata.load_pandas().data[["infl", "unemp", "tbilrate"]][1:].to_numpy()
INFLATION = DATA[:, 0]
STEP = 0.2  # Stock and Watson's deviation of a quarter's change in log variance.
FIRST = {"noise": 1.0, "shocks": 0.1}  # The variances before the first quarter are about these.
START_SHAPE = 2.0


def equations(lags=2):
    """Yield each variable and its regressors, which are made orthogonal for every sampler."""
    past = [DATA[lags - k : -k] for k in range(1, lags + 1)]
    for i, y in enumerate(DATA[lags:].T):
        x = np.column_stack([np.ones(len(y)), *past, DATA[lags:, :i]])
        yield y, np.linalg.qr(x)[0] * np.sqrt(len(y))


def var(latent=False, **options):
    with pm.Model() as model:
        for i, (y, x) in enumerate(equations()):
            b = pm.Normal(f"b{i}", 0, 10, shape=x.shape[1])
            level = pm.Normal(f"level{i}", 0, 3)
            phi = 2 * pm.Beta(f"half{i}", 20, 1.5) - 1
            sigma = pm.HalfNormal(f"sigma{i}", 1)
            if latent:
                start = pm.Normal.dist(0, 1 / pm.math.sqrt(1 - phi**2))
                path = pm.AR(f"path{i}", phi[None], 1, ar_order=1, init_dist=start, shape=len(y))
                pm.Normal(f"y{i}", x @ b, pm.math.exp((level + sigma * path) / 2), observed=y)
            else:
                alpha = level * (1 - phi)
                gg.GEDGammaSV(f"y{i}", alpha, phi, sigma**2, mu=x @ b, observed=y, **options)
    return model


def var_numpyro():
    import jax
    import numpyro
    from numpyro import distributions as dist

    for i, (y, x) in enumerate(equations()):
        b = numpyro.sample(f"b{i}", dist.Normal(0, 10).expand(x.shape[1:]))
        level = numpyro.sample(f"level{i}", dist.Normal(0, 3))
        phi = 2 * numpyro.sample(f"half{i}", dist.Beta(20, 1.5)) - 1
        sigma = numpyro.sample(f"sigma{i}", dist.HalfNormal(1))
        noise = numpyro.sample(f"noise{i}", dist.Normal().expand(y.shape))
        noise = noise.at[0].divide((1 - phi**2) ** 0.5)
        _, path = jax.lax.scan(lambda last, new, phi=phi: (phi * last + new,) * 2, 0.0, noise)
        numpyro.sample(
            f"y{i}", dist.Normal(x @ b, jax.numpy.exp((level + sigma * path) / 2)), obs=y
        )


def _walk(name):
    start = {"a0": START_SHAPE, "b0": START_SHAPE * FIRST[name]}
    return {"alpha": -(STEP**2) / 2, "phi": 1, "sigma2": STEP**2} | start


def rough_posterior(noise=2.5, shocks=0.3):
    """Return the trend's mean, and a root of its covariance, were both variances constant."""
    identity = np.eye(len(INFLATION))
    differences = np.diff(identity, axis=0)
    covariance = np.linalg.inv(identity / noise + differences.T @ differences / shocks)
    return covariance @ INFLATION / noise, sqrtm(covariance)


def _trend(whitened):
    centre, root = rough_posterior()
    if not whitened:
        return pm.Flat("trend", shape=len(centre), initval=centre)
    return pm.Deterministic("trend", centre + root @ pm.Flat("white", shape=len(centre)))


def trend_levels(whitened=True):
    """Sample the trend, and observe that its steps are the shocks."""
    with pm.Model() as model:
        trend = _trend(whitened)
        steps = trend[1:] - trend[:-1]
        zeros = np.zeros(len(INFLATION) - 1)
        gg.GEDGammaSV("shocks", **_walk("shocks"), mu=-steps, observed=zeros)
        gg.GEDGammaSV("noise", **_walk("noise"), mu=trend, observed=INFLATION)
    return model


def trend_shocks():
    """Sample the shocks, and add them up."""
    with pm.Model() as model:
        shocks = gg.GEDGammaSV("shocks", **_walk("shocks"), steps=len(INFLATION) - 1)
        changes = pm.math.concatenate([pm.Flat("first", shape=1), shocks])
        trend = pm.Deterministic("trend", changes.cumsum())
        gg.GEDGammaSV("noise", **_walk("noise"), mu=trend, observed=INFLATION)
    return model


def trend_latent():
    def volatility(name, steps):
        precision = pm.Gamma(f"{name}_start", START_SHAPE, START_SHAPE * FIRST[name])
        walk = pm.Normal(f"{name}_walk", shape=steps).cumsum()
        return pm.math.exp(STEP * walk / 2) / pm.math.sqrt(precision)

    with pm.Model() as model:
        trend = _trend(whitened=True)
        zeros = np.zeros(len(INFLATION) - 1)
        pm.Normal(
            "shocks", trend[:-1] - trend[1:], volatility("shocks", len(zeros)), observed=zeros
        )
        pm.Normal("noise", trend, volatility("noise", len(INFLATION)), observed=INFLATION)
    return model


def trend_numpyro():
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist

    def volatility(name, steps):
        law = dist.Gamma(START_SHAPE, START_SHAPE * FIRST[name])
        walk = numpyro.sample(f"{name}_walk", dist.Normal().expand([steps])).cumsum()
        return jnp.exp(STEP * walk / 2) / jnp.sqrt(numpyro.sample(f"{name}_start", law))

    steps = len(INFLATION)
    centre, root = rough_posterior()
    white = numpyro.sample("white", dist.ImproperUniform(dist.constraints.real, (), (steps,)))
    trend = numpyro.deterministic("trend", centre + root @ white)
    numpyro.sample("shocks", dist.Normal(0, volatility("shocks", steps - 1)), obs=jnp.diff(trend))
    numpyro.sample("noise", dist.Normal(trend, volatility("noise", steps)), obs=INFLATION)
