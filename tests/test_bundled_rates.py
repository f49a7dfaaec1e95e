"""The checks that the published values make, on data that every checkout has."""

import numpy as np
import pytest
import reference
from helpers import assert_same_law, constant_model, fit, kernel_logp
from reference import FAST, LEVERED, P

import pymc_gedgamma as gg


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


def test_posterior_agrees_with_nuts(sterling):
    ours, nuts = fit(sterling), fit(sterling, sampler="nuts", draws=400, tune=200)
    assert_same_law(ours, nuts, ["level", "phi", "sigma", "r", "mu"], 500)
