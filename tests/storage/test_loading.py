"""The ways in which draws, models and new data reach the functions that follow a fit."""

import copy

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import reference
import xarray as xr
from helpers import constant_model, fit, kernel_logp, quietly
from reference import P

import pymc_gedgamma as gg

DATES = pd.bdate_range("2020-01-01", periods=50)
PANEL = pd.DataFrame({k: reference.process(50, **P, seed=i)[0] for i, k in enumerate("ab")}, DATES)
X = np.cos(np.arange(60))


@pytest.fixture(scope="module")
def panel():
    with pm.Model(coords={"asset": PANEL.columns, "day": DATES}) as model:
        shared, own = pm.Normal("shared"), pm.Normal("own", dims="asset")
        alpha = pm.Deterministic("intercept", 0.01 * (shared + own), dims="asset")
        mu = pm.Deterministic("location", shared * pm.Data("x", X[:50]))
        gg.GEDGammaSV("ret", alpha, 0.9, 0.05, mu=mu, observed=PANEL.T, dims=("asset", "day"))
        pm.Normal("other", shared, observed=0.0)
        posterior = pm.sample_prior_predictive(
            3, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
        )["prior"]
    return model, xr.Dataset(dict(posterior.data_vars))


def test_hierarchy_is_evaluated_from_the_graph(panel):
    model, posterior = panel
    states = gg.filter_states(posterior, model=model, per_draw=True)
    assert states["volatility"].dims == ("chain", "draw", "asset", "day")
    assert states.indexes["day"].equals(DATES)
    point = posterior.sel(chain=0, draw=2, asset="b")
    expected = kernel_logp(
        PANEL["b"].to_numpy(),
        alpha=float(point["intercept"]),
        phi=0.9,
        sigma2=0.05,
        mu=point["location"].to_numpy(),
    )
    np.testing.assert_allclose(states["log_predictive"].sel(chain=0, draw=2, asset="b"), expected)
    derived = gg.filter_states(posterior[["intercept", "location"]], model=model, per_draw=True)
    xr.testing.assert_allclose(derived, states)


def test_a_changing_mean_must_be_carried_on(panel):
    model, posterior = panel
    with model:
        with pytest.raises(ValueError, match="pass mu= for 10 future steps"):
            gg.forecast(posterior, 10)
        with pytest.raises(ValueError, match="mu has shape"):
            gg.forecast(posterior, 10, mu=np.zeros(7))
        mu = posterior["shared"] * xr.DataArray(X[50:], dims="ahead")
        moved, still = (gg.forecast(posterior, 10, mu=x, random_seed=1) for x in (mu, 0))
        shorter = gg.filter_states(
            posterior, PANEL[["b", "a"]][:20], mu=posterior["location"][..., :20]
        )
        xr.testing.assert_allclose(shorter, gg.filter_states(posterior).isel(day=slice(20)))
    np.testing.assert_allclose((moved - still)["returns"].sel(asset="a"), mu, atol=1e-12)
    assert moved["date"][0] == np.datetime64("2020-03-11")


def test_longer_returns_extend_the_filter(mark, weekday):
    idata = gg.fit(mark[:500], covariates=weekday, mean="ar1", random_seed=1, progressbar=False)
    longer = gg.filter_states(idata, mark, covariates=weekday[["wave", "monday"]][::-1])
    xr.testing.assert_allclose(longer.isel(time=slice(500)), gg.filter_states(idata))
    with pytest.raises(ValueError, match="Pass covariates.*the new returns"):
        gg.filter_states(idata, mark)
    with pytest.raises(ValueError, match="prices"):
        gg.filter_states(idata, 100 + mark.cumsum(), covariates=weekday)
    # The forecast from day 550 is the filter's prediction for the day after.
    ahead = gg.forecast(idata, returns=mark[:550], covariates=weekday, random_seed=1)
    assert ahead["date"] == mark.index[550]
    assert float(ahead["volatility"].mean()) == pytest.approx(
        float(longer["predicted_volatility"][550]), rel=0.02
    )


def test_slices_points_and_models_of_a_fit(mark_fit, mark, weekday):
    one = gg.filter_states(mark_fit.isel(chain=1, draw=7))
    point = {name: float(x[1, 7]) for name, x in mark_fit["posterior"].data_vars.items()}
    xr.testing.assert_allclose(one, gg.filter_states(point, model=gg.build_model(mark)))
    assert list(gg.smooth(mark_fit.sel(draw=[3, 9]))["draw"]) == [3, 9]
    extracted = az.extract(mark_fit, num_samples=5)
    assert gg.smooth(extracted, model=gg.build_model(mark))["volatility"].shape == (1, 5, 600)
    mode = gg.find_mode(mark, covariates=weekday)
    assert gg.smooth(mode, model=gg.build_model(mark, covariates=weekday))["volatility"].shape == (
        1,
        1,
        600,
    )
    with constant_model(np.ones(3), **P):  # An unrelated model in context changes nothing.
        assert gg.smooth(mark_fit, paths=False).sizes["time"] == 600


def test_only_extend_changes_the_result(mark_fit):
    idata = copy.deepcopy(mark_fit).sel(draw=slice(9))
    gg.smooth(idata)
    assert "volatility" not in idata["posterior"]
    for function in (gg.smooth, gg.filter_states, gg.forecast, gg.residuals, gg.residuals):
        function(idata, extend_inferencedata=True)
    assert "volatility" in idata["posterior"]
    assert all(idata[group].data_vars for group in ("filtered", "predictions", "residuals"))
    assert gg.value_at_risk(idata)["value_at_risk"] > 0


def test_unusable_inputs_are_named(panel):
    model, posterior = panel
    with pytest.raises(ValueError, match="model="):
        gg.smooth(posterior)
    with pytest.raises(ValueError, match="lacks 'own'"):
        gg.smooth({"shared": 0.0}, model=model)
    with pytest.raises(ValueError, match="var_name.*ret"):
        gg.smooth(posterior, model=model, var_name="other")
    with pytest.raises(ValueError, match="no posterior"):
        gg.smooth(PANEL, model=model)
    with pytest.raises(ValueError, match="phi"):
        gg.smooth({}, model=constant_model(X, **P | {"phi": 1.5}))
    with pytest.raises(ValueError, match="grid cannot hold"):
        gg.smooth({}, model=constant_model(X, **P | {"phi": 1 - 1e-12}, method="exact"))


def test_new_days_continue_from_the_fit(mark, weekday):
    idata = fit(mark[:590], covariates=weekday, mean="ar1").sel(draw=slice(20))
    whole = gg.filter_states(idata, mark, covariates=weekday)
    for first in (590, 580):
        own = quietly(gg.filter_states, idata, mark[first:], covariates=weekday[first:])
        xr.testing.assert_allclose(own, whole.isel(time=slice(first, None)))
    risks = [gg.value_at_risk(idata, returns=mark[i:591], covariates=weekday) for i in (0, 590)]
    xr.testing.assert_allclose(*risks)
    with pytest.warns(UserWarning, match="starts afresh"):
        gg.filter_states(idata, [0.1], covariates=[[0.0, 0.0]])
    with pytest.warns(UserWarning, match="as if no step lay between"):
        gg.filter_states(idata, mark.shift(90, "D")[-3:], covariates=weekday.shift(90, "D"))


def test_new_days_continue_a_model_block(panel):
    model, posterior = panel
    later = PANEL.set_axis(pd.bdate_range(DATES[-1], periods=51)[1:])[:5]
    mu = posterior["shared"] * xr.DataArray(X[:55], dims="step")
    whole = gg.filter_states(posterior, pd.concat([PANEL, later]), model=model, mu=mu)
    own = gg.filter_states(posterior, later, model=model, mu=mu[..., 50:])
    xr.testing.assert_allclose(own, whole.isel(day=slice(50, None)))


@pytest.mark.parametrize("rows", [1, 5])
def test_future_regressors_given_by_set_data_are_refused(rows):
    with pm.Model():
        gg.GEDGammaSV("y", **P, mu=pm.Normal("b") * pm.Data("x", X[:50]), observed=PANEL["a"])
        pm.set_data({"x": X[50 : 50 + rows]})
        with pytest.raises(ValueError, match="not through set_data"):
            gg.value_at_risk({"b": 1.0}, horizon=rows)


@pytest.mark.thorough
def test_extracted_and_thinned_results_carry_their_fit(full_fit):
    parts = [az.extract(full_fit), full_fit["posterior"]]
    parts += [az.thin(full_fit, factor=1)] if hasattr(az, "thin") else []
    for part in parts:
        xr.testing.assert_allclose(gg.smooth(part, paths=False), gg.smooth(full_fit, paths=False))


@pytest.mark.thorough
def test_one_step_replicas_give_loo_pit_the_residuals(full_fit, tmp_path):
    idata, expected = copy.deepcopy(full_fit), gg.residuals(full_fit)["pit"]
    gg.compute_log_likelihood(idata, extend_inferencedata=True)
    gg.sample_posterior_predictive(idata, one_step=True, extend_inferencedata=True, random_seed=1)
    pit = az.loo_pit(idata)["y"] if hasattr(az, "thin") else az.loo_pit(idata, y="y")
    assert np.std(np.asarray(pit) - expected.dropna("time")) < 0.025  # 400 replicas give 0.02.
    idata.to_netcdf(str(tmp_path / "fit.nc"))
    xr.testing.assert_allclose(gg.residuals(az.from_netcdf(tmp_path / "fit.nc"))["pit"], expected)
