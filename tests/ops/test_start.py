"""The stationary start under a drift."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference
from helpers import constant_model, repeated
from reference import P
from scipy import stats

import pymc_gedgamma as gg

METHODS = ["gamma", "lognormal", "exact"]
Y = reference.process(300, **P)[0]
DRIFT = 0.3 + 0.02 * np.cos(np.arange(300) / 5)
POINT = P | {"alpha": -0.33}


def terms(y, method="gamma", **point):
    dist = gg.GEDGammaSV.dist(**point, steps=len(y), method=method)
    return pm.logp(dist, y).eval(mode="FAST_COMPILE")


@pytest.mark.parametrize("phi", [0.978, 0.0, -0.6])
def test_the_start_is_the_weighted_mean_of_the_first_drifts(phi):
    point = POINT | {"phi": phi}
    mean = np.average(DRIFT[:250], weights=abs(phi) ** np.arange(250))
    a0 = (1 - phi**2) / P["sigma2"]
    start = {"a0": a0, "b0": a0 * np.exp((point["alpha"] + mean) / (1 - phi))}
    expected = reference.gamma_logp(Y, **point, **start, drift=DRIFT)
    np.testing.assert_allclose(terms(Y, **point, drift=DRIFT), expected, rtol=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("drift", [DRIFT, 0.3])
def test_a_constant_may_move_between_alpha_and_the_drift(method, drift):
    expected = terms(Y, method, **POINT | {"alpha": -0.03}, drift=drift - 0.3)
    np.testing.assert_allclose(terms(Y, method, **POINT, drift=drift), expected, atol=1e-8)
    with constant_model(Y, **POINT, drift=drift, method=method):
        found = gg.compute_log_likelihood(repeated(1))["y"][0, 0]
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_the_gradient_passes_through_the_start_even_where_phi_is_zero():
    phi = pt.dscalar()
    total = pm.logp(gg.GEDGammaSV.dist(**POINT | {"phi": phi}, drift=DRIFT, steps=300), Y).sum()
    for at in (0.9, 0.0):
        up, down = (terms(Y, **POINT | {"phi": at + x}, drift=DRIFT).sum() for x in (1e-6, -1e-6))
        found = pt.grad(total, phi).eval({phi: at}, mode="FAST_COMPILE")
        assert found == pytest.approx((up - down) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("first", [0, 40])
def test_new_days_and_a_horizon_do_not_move_the_start(first):
    later = DRIFT[:60] + 0.5 * (np.arange(60) >= 40)
    with constant_model(Y[:40], **POINT, drift=DRIFT[:40]):
        point = repeated(1)
        fitted = gg.filter_states(point, Y[:40], drift=DRIFT[:40])["predicted_variance"]
        new = pd.Series(Y[:60])[first:]
        states = gg.filter_states(point, new, drift=later[first:])["predicted_variance"]
        near, far = (
            gg.forecast_volatility(point, h, drift=later[40 : 40 + h])["volatility"]
            for h in (1, 20)
        )
    np.testing.assert_allclose(states[: 40 - first], fitted[first:], rtol=1e-12)
    assert far[0] == pytest.approx(near.item(), rel=1e-12)
    assert states.sel(time=40) == pytest.approx(near.item() ** 2, rel=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_draws_start_there_too(method):
    def first_values(seed, **point):
        dist = gg.GEDGammaSV.dist(**point, steps=300, method=method, size=20)
        return pm.draw(dist, random_seed=seed, mode="FAST_COMPILE")[:, 0]

    centred = POINT | {"alpha": -0.03, "drift": DRIFT - 0.3}
    np.testing.assert_allclose(first_values(1, **POINT, drift=DRIFT), first_values(1, **centred))


def test_simulate_starts_there_too():
    out = gg.simulate(3, -0.3, 0.9, 0.19, drift=0.3, size=3000, random_seed=1)
    assert stats.kstest(out["log_precision"][:, 0], "norm").pvalue > 0.001
