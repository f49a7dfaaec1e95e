"""Short ways into the package, shared by the tests."""

import warnings

import numpy as np
import pymc as pm
import pytest

import pymc_gedgamma as gg
from pymc_gedgamma.kernels.common import pack, plain
from pymc_gedgamma.kernels.methods import METHODS
from pymc_gedgamma.parameters import NAMES

# For tests that make such fits on the way to something else. Other tests assert these warnings.
short_chains = pytest.mark.filterwarnings("ignore:(?s).*Poor convergence:UserWarning")
many_zeros = pytest.mark.filterwarnings("ignore:(?s).*are exact zeros:UserWarning")
diffuse_days = pytest.mark.filterwarnings("ignore:.*does not exist.*reported as inf:UserWarning")


def _kernel_inputs(y, mu=0, scale=1, drift=0, **parameters):
    e = (np.asarray(y) - mu) / scale
    return plain(e[None]), plain((drift + np.zeros(len(e)))[None]), plain(pack(parameters)[None])


def kernel_logp(y, method="gamma", **parameters):
    terms = METHODS[method].log_densities(*_kernel_inputs(y, **parameters), False)[0][0]
    return terms - np.log(parameters.get("scale", 1)) * ~np.isnan(y)


def kernel_gradient(y, method="gamma", **parameters):
    inputs = _kernel_inputs(y, **parameters)
    terms, tape = METHODS[method].log_densities(*inputs, True)
    by_e, by_drift, by_theta = METHODS[method].gradient(*inputs, tape, np.ones_like(terms))
    return dict(zip(NAMES, by_theta[0], strict=True)) | {"y": by_e[0], "drift": by_drift[0]}


def constant_model(y, **arguments):
    """Return a model with nothing to estimate."""
    with pm.Model() as model:
        gg.GEDGammaSV("y", observed=y, **arguments)
    return model


def repeated(count):
    """Return draws for a model with nothing to estimate."""
    import xarray as xr

    return xr.Dataset({"unused": (("chain", "draw"), np.zeros((1, count)))})


def fit(returns, **options):
    return gg.fit(returns, **{"random_seed": 1, "progressbar": False, **options})


def draws(idata, name):
    return idata["posterior"][name].to_numpy().ravel()


def quietly(function, *arguments, **options):
    """Call a function, and fail if it warns the user."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return function(*arguments, **options)


def assert_same_law(one, other, names, ess):
    """Hold the quantiles of two posteriors to each other, given their joint effective size."""
    for name in names:
        for p in (0.025, 0.5, 0.975):
            bounds = one["posterior"][name].quantile(p, ["chain", "draw"])
            shares = (other["posterior"][name] < bounds).mean(["chain", "draw"])
            assert abs(shares - p).max() < 4 * np.sqrt(p * (1 - p) / ess), (name, p)
