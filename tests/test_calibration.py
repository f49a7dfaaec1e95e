"""Simulation-based calibration: the truth's rank among posterior draws must be uniform."""

import numpy as np
import pymc as pm
import pytest
from helpers import draws, fit
from scipy import stats

import pymc_gedgamma as gg


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Poor convergence")
@pytest.mark.parametrize("method", ["gamma", "exact", "two components"])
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
    options, inputs = {"method": method}, {"method": method}
    if method == "two components":
        inputs = {"phi_fast": pm.Beta.dist(2, 2), "rho_fast": pm.Uniform.dist(-0.7, 0.3)}
        priors |= inputs | {"sigma_fast": pm.Gamma.dist(6, 15)}
        options, inputs = {"components": 2}, inputs | {"sigma2_fast": priors["sigma_fast"] ** 2}
    y = gg.GEDGammaSV.dist(
        level * (1 - phi), phi, sigma**2, r, rho=rho, kappa=kappa, **inputs, steps=150
    )
    ordered = phi > inputs.get("phi_fast", -1)
    *truths, series, ordered = pm.draw([*priors.values(), y, ordered], 300, random_seed=1)
    truths, series = [x[ordered] for x in truths], series[ordered]  # As fit cuts its priors.
    options |= {"priors": priors, "mean": "zero", "skew": True, "leverage": True}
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
