"""Simulation-based calibration: the truth's rank among posterior draws must be uniform."""

import numpy as np
import pymc as pm
import pytest
from helpers import draws, fit
from scipy import stats

import pymc_gedgamma as gg


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Poor convergence")
@pytest.mark.parametrize("method", ["gamma", "exact"])
def test_ranks_are_uniform(method):
    priors = {
        "level": pm.Normal.dist(0, 0.5),
        "phi": pm.Beta.dist(30, 4),
        "sigma": pm.Gamma.dist(8, 32),
        "r": pm.LogNormal.dist(0.5, 0.2),
        "rho": pm.Uniform.dist(-0.7, 0.3),
        "kappa": pm.Uniform.dist(-0.3, 0.3),
    }
    level, phi, sigma, r, rho, kappa = priors.values()
    y = gg.GEDGammaSV.dist(
        level * (1 - phi), phi, sigma**2, r, rho=rho, kappa=kappa, method=method, steps=150
    )
    *truths, series = pm.draw([*priors.values(), y], 300, random_seed=1)
    options = {"priors": priors, "mean": "zero", "skew": True, "leverage": True, "method": method}
    ranks = []
    for i, returns in enumerate(series):
        idata = fit(returns, **options, chains=1, draws=990, tune=900, random_seed=i, cores=1)
        ranks.append(
            [np.sum(draws(idata, k)[::10] < x[i]) for k, x in zip(priors, truths, strict=True)]
        )
    for name, own in zip(priors, np.transpose(ranks), strict=True):
        pvalue = stats.chisquare(np.bincount(own // 10, minlength=10)).pvalue
        print(f"{method} {name}: p = {pvalue:.3f}")
        assert pvalue > 0.001, name
