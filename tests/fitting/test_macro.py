"""Random-walk volatility, unobserved shocks, and models that fall into parts."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from helpers import assert_same_law, constant_model, draws, fit, quietly, repeated
from reference import joint_filter

import pymc_gedgamma as gg
from pymc_gedgamma.blocks.parts import independent_parts

WALK = {"alpha": 0.0, "phi": 1.0, "sigma2": 0.03, "r": 1.7, "a0": 2.0, "b0": 1.5}
QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}


@pytest.fixture(scope="module")
def walk_fit(mark):
    return quietly(fit, mark, priors={"phi": 1})


@pytest.mark.thorough
@pytest.mark.parametrize("engine", ["kernel", "scan"])
def test_a_random_walk_is_the_limit_of_persistence(mark, engine):
    y = mark.to_numpy()[:30]
    sigma2 = pt.dscalar()
    logp = pm.logp(gg.GEDGammaSV.dist(**WALK | {"sigma2": sigma2}, steps=30, engine=engine), y)
    evaluate = pytensor.function([sigma2], [logp, pt.grad(logp.sum(), sigma2)], mode="FAST_COMPILE")
    terms, slope = evaluate(0.03)
    near = WALK | {"phi": 1 - 1e-12}
    np.testing.assert_allclose(terms, joint_filter(y, **near)["returns"], atol=1e-8)
    ends = [joint_filter(y, **near | {"sigma2": 0.03 + x})["returns"].sum() for x in (1e-6, -1e-6)]
    assert slope == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-5)


@pytest.mark.thorough
def test_its_closed_form_forecast_is_that_of_its_draws(mark):
    model = constant_model(mark.to_numpy()[:60], **WALK)
    paths = gg.forecast(repeated(200_000), 8, model=model, random_seed=1)["returns"].values[0]
    total = gg.forecast_volatility({}, 8, model=model)["total_volatility"]
    np.testing.assert_allclose(total, paths.cumsum(axis=1).std(axis=0), rtol=0.01)


def test_fit_has_no_level_and_says_so(walk_fit):
    assert "level" not in walk_fit["posterior"] and not draws(walk_fit, "alpha").any()
    assert walk_fit["posterior"].attrs["gedgamma_format_version"] == 3
    report = quietly(gg.summary, walk_fit, **QUIET)
    assert "no long-run level" in repr(report) and "nan" not in repr(report)
    assert np.isfinite(report["debiased_mean"]).all() and np.isfinite(report["value_at_risk"]).all()
    assert gg.check_approximation(walk_fit, **QUIET).attrs["method"] == "normal"


def test_the_start_follows_the_unit(mark, walk_fit):
    small = fit(mark / 1000, priors={"phi": 1})
    assert_same_law(small, walk_fit, ["sigma", "r"], 1000)
    ours, theirs = (gg.smooth(x, paths=False)["volatility"] for x in (small, walk_fit))
    np.testing.assert_allclose(1000 * ours, theirs, rtol=0.01)


@pytest.mark.thorough
def test_a_random_walk_works_with_the_other_options(mark):
    options = {"priors": {"phi": 1, "alpha": pm.Normal.dist(0, 0.01)}, "components": 2}
    assert draws(fit(mark, **options), "alpha").std() < 0.01
    pair = gg.log_returns(gg.load_exchange_rates()[["DEM", "GBP"]])[:400]
    test = gg.backtest(
        pair, start=350, weights={"DEM": 0.5, "GBP": 0.5}, priors={"phi": 1}, **QUIET
    )
    assert np.isfinite(test["value_at_risk"]).all()


def test_what_needs_a_long_run_level_refuses_a_random_walk(mark):
    with pytest.raises(ValueError, match="no long-run level"):
        fit(mark, priors={"phi": 1, "level": 0.0})
    with pytest.raises(ValueError, match="no long-run level"):
        gg.simulate(10, 0, 1, 0.1)
    with pytest.raises(ValueError, match="Pass a0 and b0"):
        constant_model(mark, alpha=0, phi=1, sigma2=0.1)
    with pytest.raises(ValueError, match="a random walk has none"):
        fit(mark, priors={"phi": 1}, method="exact")


def test_an_unobserved_variable_has_each_draws_own_volatility():
    shocks = np.random.default_rng(0).normal(size=(2, 40)) * [[1.0], [5.0]]
    with pm.Model(coords={"time": pd.date_range("2001", periods=40, freq="QS")}) as model:
        trend = gg.GEDGammaSV("shocks", **WALK, mu=0.1, dims="time").cumsum()
        gg.GEDGammaSV("y", **WALK, mu=trend, observed=np.ones(40), dims="time")
    posterior = xr.Dataset({"shocks": (("chain", "draw", "time"), shocks[None])})
    chosen = {"model": model, "var_name": "shocks"}
    each = [{"model": constant_model(x, **WALK, mu=0.1)} for x in shocks]
    expected = np.mean([gg.smooth({}, paths=False, **x)["volatility"] for x in each], axis=0)
    np.testing.assert_allclose(gg.smooth(posterior, paths=False, **chosen)["volatility"], expected)
    variances = [gg.forecast_volatility({}, 3, **x)["total_volatility"] ** 2 for x in each]
    ahead = gg.forecast_volatility(posterior, 3, **chosen)["total_volatility"]
    np.testing.assert_allclose(ahead**2, np.mean(variances, axis=0))
    with pytest.raises(ValueError, match="An unobserved one serves smooth"):
        gg.residuals(posterior, **chosen)


def test_equations_that_share_nothing_are_sampled_apart():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(60, 11)), rng.normal(size=(3, 60))
    with pm.Model() as model:
        weights = [pm.Normal(f"b{i}", shape=11) for i in range(3)]
        for i, b in enumerate(weights):
            gg.GEDGammaSV(f"y{i}", 0, 0, 1e-8, mu=x @ b, observed=y[i])
        pm.Deterministic("contrast", weights[0] - weights[2])
        posterior = quietly(gg.sample, **QUIET)["posterior"]
    covariance = np.linalg.inv(x.T @ x + np.eye(11))
    contrast = posterior["contrast"].values.reshape(-1, 11)
    np.testing.assert_allclose(contrast.mean(axis=0), covariance @ x.T @ (y[0] - y[2]), atol=0.025)
    np.testing.assert_allclose(contrast.var(axis=0), 2 * covariance.diagonal(), rtol=0.15)
    with model:
        pm.Potential("link", -((weights[0] - weights[1]) ** 2).sum())
    assert [len(part.free) for part in independent_parts(model)] == [2, 1]
