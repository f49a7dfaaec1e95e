"""The checks that the published values make, on data that every checkout has."""

import numpy as np
import pymc as pm
import pytest
import reference
from helpers import assert_same_law, constant_model, fit, kernel_logp
from reference import FAST, LEVERED, P
from scipy.special import logsumexp

import pymc_gedgamma as gg
from pymc_gedgamma.model.density import KernelTarget
from pymc_gedgamma.model.exogenous import Exogenous
from pymc_gedgamma.model.options import Options
from pymc_gedgamma.model.problem import prepare
from replication import case_study


@pytest.mark.parametrize("changes", [{}, {"a0": 0.001, "b0": 0.001}, {"kappa": -0.1, "rho": -0.4}])
def test_gamma_likelihood(sterling, changes):
    y = sterling.to_numpy()
    np.testing.assert_allclose(
        kernel_logp(y, **P | changes), reference.gamma_logp(y, **P | changes), atol=1e-10
    )


def test_exact_likelihood_and_smoother(sterling):
    y = sterling.to_numpy()
    assert kernel_logp(y, "exact", **P).sum() == pytest.approx(
        reference.exact_filter(y, **P).sum(), abs=1e-5
    )
    grid, weights = reference.exact_filter(y, **P, smooth=True)
    states = gg.smooth({}, model=constant_model(y, **P, method="exact"), paths=False)
    np.testing.assert_allclose(states["log_precision"], -weights @ grid, atol=1e-4)


@pytest.mark.parametrize("changes", [{}, FAST | LEVERED])
def test_gamma_smoother(sterling, changes):
    expected = reference.joint_filter(sterling.to_numpy(), **P | changes)["smoothed"].sum(axis=1)
    states = gg.smooth({}, model=constant_model(sterling, **P | changes), paths=False)
    np.testing.assert_allclose(states["log_precision"], -expected, atol=1e-9)


@pytest.mark.thorough
def test_posterior_agrees_with_nuts(sterling):
    ours, nuts = fit(sterling), fit(sterling, sampler="nuts", draws=400, tune=200)
    assert_same_law(ours, nuts, ["level", "phi", "sigma", "r", "mu"], 500)


@pytest.mark.thorough
def test_mode_and_evidence_agree_with_quadrature_of_the_plain_filter(sterling):
    y = sterling.to_numpy()[:300]
    fixed = {"phi": P["phi"], "sigma2": P["sigma2"], "r": P["r"]}
    options = {"mean": "zero", "priors": fixed | {"alpha": pm.Uniform.dist(-0.1, 0.05)}}
    grid = np.linspace(-0.1, 0.05, 151)
    logp = np.array([reference.gamma_logp(y, alpha=x, **fixed).sum() for x in grid])
    assert gg.find_mode(y, **options)["alpha"] == pytest.approx(grid[logp.argmax()], abs=0.001)
    evidence = gg.log_marginal_likelihood(fit(y, **options), random_seed=1)["estimate"]
    assert float(evidence) == pytest.approx(logsumexp(logp) - np.log(150), abs=0.02)


@pytest.mark.thorough
def test_the_case_study_runs(sterling):
    ours, _ = case_study.study(sterling, draws=500)
    assert ours["standard deviation"] == pytest.approx(sterling.std(), rel=0.001)
    assert ours["GED: log likelihood at the mode"] > ours["normal: log likelihood at the mode"]


def test_wide_priors_keep_out_of_the_spike_however_they_are_given():
    y = gg.log_returns(gg.load_exchange_rates()["JPY"])[-500:]
    wide = {"sigma2": pm.Uniform.dist(0, 1000), "r": pm.Uniform.dist(0, 1000)}
    target = KernelTarget(prepare(y, Options(mean="zero", priors=wide), Exogenous()))
    point = target.values(target.start[None])
    for corner in ({"r": np.array([0.02])}, {"sigma2": np.array([500.0])}):
        assert target.logp(target.coordinates(point | corner)) == -np.inf
