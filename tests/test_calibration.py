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
    assert_uniform_ranks(method, series, truths, options)


def assert_uniform_ranks(label, series, truths, options):
    """Fit each series; `truths` has the values behind them, in the order of the priors."""
    priors = options["priors"]
    ranks = []
    for i, returns in enumerate(series):
        idata = fit(returns, **options, chains=1, draws=990, tune=900, random_seed=i, cores=1)
        ranks.append(
            [np.sum(draws(idata, k)[::10] < x[i]) for k, x in zip(priors, truths, strict=True)]
        )
    assert_uniform(label, priors, ranks)


def assert_uniform(label, names, ranks):
    for name, own in zip(names, np.transpose(ranks), strict=True):
        pvalue = stats.chisquare(np.bincount(own // 10, minlength=10)).pvalue
        print(f"{label} {name}: p = {pvalue:.3f}")
        assert pvalue > 0.001, name


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")  # The priors allow series that look doubtful.
@pytest.mark.parametrize("model", ["Student-t", "two components"])
def test_the_log_normal_method_is_calibrated_on_the_latent_process(model):
    priors = {
        "level": pm.Normal.dist(0, 0.5),
        "phi": pm.Beta.dist(30, 4),
        "sigma": pm.Gamma.dist(8, 32),
        "rho": pm.Uniform.dist(-0.7, 0.3),
    }
    options = {"method": "lognormal", "mean": "zero", "leverage": True, "zeros": "keep"}
    if model == "Student-t":
        priors["nu"] = pm.Uniform.dist(4, 15)
        options["errors"] = "t"
    else:
        priors |= {"r": pm.LogNormal.dist(0.5, 0.2), "phi_fast": pm.Beta.dist(2, 2)}
        priors |= {"rho_fast": pm.Uniform.dist(-0.7, 0.3), "sigma_fast": pm.Gamma.dist(6, 15)}
        options["components"] = 2
    drawn = dict(zip(priors, pm.draw([*priors.values()], 500, random_seed=1), strict=True))
    ordered = drawn["phi"] > drawn.get("phi_fast", -1)  # As fit cuts its priors.
    truths = {name: x[ordered] for name, x in drawn.items()}
    inputs = dict(truths)
    inputs["alpha"] = inputs.pop("level") * (1 - inputs["phi"])
    inputs["sigma2"] = inputs.pop("sigma") ** 2
    inputs["sigma2_fast"] = inputs.pop("sigma_fast", 0) ** 2
    series = gg.simulate(400, **inputs, random_seed=1)["returns"].to_numpy()
    assert_uniform_ranks(model, series, list(truths.values()), options | {"priors": priors})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Poor convergence", "ignore:.*may still be off")
def test_the_log_normal_method_is_calibrated_on_a_random_walk():
    walk = {"alpha": 0, "phi": 1, "a0": 1, "b0": 1}
    with pm.Model():  # A block, since fit would take the start from the data.
        priors = {"sigma": pm.Gamma("sigma", 4, 25), "nu": pm.Uniform("nu", 4, 15)}
        sigma, nu = pm.draw([*priors.values()], 400, random_seed=1)
        series = gg.simulate(400, **walk, sigma2=sigma**2, nu=nu, random_seed=1)["returns"].values
        inputs = {"sigma2": priors["sigma"] ** 2, "nu": priors["nu"], "method": "lognormal"}
        gg.GEDGammaSV("y", **walk, **inputs, observed=pm.Data("data", series[0]))
        ranks = []
        for i, returns in enumerate(series):
            pm.set_data({"data": returns})
            idata = gg.sample(990, chains=1, tune=900, random_seed=i, cores=1, progressbar=False)
            truths = {"sigma": sigma[i], "nu": nu[i]}
            ranks.append([np.sum(draws(idata, k)[::10] < x) for k, x in truths.items()])
    assert_uniform("random walk", priors, ranks)
