"""ARMA means, against statsmodels and a plain recursion."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import draws, fit, quietly
from scipy.signal import lfilter
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.arima_process import ArmaProcess, arma_pacf

import pymc_gedgamma as gg
from pymc_gedgamma._compat import read_results
from pymc_gedgamma.cli import main
from pymc_gedgamma.inference.target import Target
from pymc_gedgamma.kernels.arma import from_partials
from pymc_gedgamma.model.density import KernelTarget
from pymc_gedgamma.model.exogenous import Exogenous
from pymc_gedgamma.model.options import Options
from pymc_gedgamma.model.problem import prepare
from pymc_gedgamma.ops.arma import ArmaFilter

AR, MA = [0.6, -0.3], [0.4]
CONSTANT = {"errors": "normal", "priors": {"phi": 0.0, "sigma": 1e-4}, "arma": (2, 1)}
QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}


def series(steps=1500, sigma2=1e-9):
    shocks = gg.simulate(steps, 0, 0.95, sigma2, random_seed=1)["returns"].values
    y = 0.5 + lfilter([1, *MA], [1, *np.negative(AR)], shocks)
    return pd.Series(y, pd.bdate_range("2001-01-01", periods=steps))


@pytest.fixture(scope="module")
def moving():
    return quietly(fit, series(600, 0.04), arma=(2, 1))


def test_partial_autocorrelations_give_the_stable_model_that_has_them():
    for partials in np.random.default_rng(0).uniform(-0.9, 0.9, (20, 4)):
        polynomial = np.r_[1, -from_partials(partials, 4)]
        assert ArmaProcess(polynomial).isstationary
        np.testing.assert_allclose(arma_pacf(polynomial, [1], 5)[1:], partials, atol=1e-8)


@pytest.mark.parametrize("gaps", [False, True])
def test_constant_volatility_gives_the_estimates_of_statsmodels(gaps):
    y, x = series(), np.random.default_rng(0).normal(size=(1500, 1))
    y += 0.7 * x[:, 0]
    if gaps:
        y.iloc[20::100] = np.nan
    peer = ARIMA(y.to_numpy(), x, order=(2, 0, 1)).fit()
    posterior = fit(y, mean_covariates=x, **CONSTANT)["posterior"]
    ours = np.hstack(
        [posterior[k].values.reshape(4000, -1) for k in ("mu", "beta_mean", "ar", "ma")]
    )
    assert (np.abs(ours.mean(axis=0) - peer.params[:-1]) < 0.5 * peer.bse[:-1]).all()
    np.testing.assert_allclose(ours.std(axis=0), peer.bse[:-1], rtol=0.15)


@pytest.mark.thorough
def test_forecasts_and_risk_are_those_of_statsmodels():
    y = series(300)
    y.iloc[100] = np.nan
    idata = fit(y, **CONSTANT).sel(chain=[0], draw=[0])
    point = [draws(idata, name) for name in ("mu", "ar", "ma")]
    peer = ARIMA(y.to_numpy(), order=(2, 0, 1)).filter(
        np.hstack([*point, np.exp(draws(idata, "level"))])
    )
    ahead = peer.get_forecast(5)
    paths = gg.forecast(idata.isel(draw=[0] * 40_000), 5, random_seed=1)["returns"].values[0]
    np.testing.assert_allclose(paths.mean(axis=0), ahead.predicted_mean, atol=0.03)
    np.testing.assert_allclose(paths.std(axis=0), ahead.se_mean, rtol=0.015)
    total = gg.forecast_volatility(idata, 5)["total_volatility"]
    np.testing.assert_allclose(total, paths.cumsum(axis=1).std(axis=0), rtol=0.015)
    bound = float(gg.value_at_risk(idata, 0.025)["value_at_risk"])
    assert -bound == pytest.approx(ahead.conf_int()[0, 0], rel=1e-4)


@pytest.mark.parametrize(
    "options",
    [{"arma": (2, 1)}, {"arma": (0, 2), "priors": {"ma_partial": 0.3}}, {"priors": {"phi": 1}}],
)
def test_the_pymc_model_has_the_samplers_density_and_the_gradient_is_its_own(options):
    y = series(40)
    y.iloc[[0, 7, 8]] = np.nan
    target = KernelTarget(prepare(y, Options(**options), Exogenous()))
    z = target.start + 0.1
    values = target.values(z[None])
    model = gg.build_model(y, **options)
    point = {rv: values[rv.name][0] for rv in model.free_RVs}
    rv = model["y"]
    terms = pm.logp(rv, y.to_numpy()).eval(point, mode="FAST_COMPILE")
    likelihood = target.logp(z[None]) - target._constrain(z[None])[1]
    assert terms.sum() == pytest.approx(likelihood[0], abs=1e-8)
    differences = Target.logp_and_gradient(target, z)[1]
    np.testing.assert_allclose(target.logp_and_gradient(z)[1], differences, rtol=1e-4, atol=1e-5)


def test_a_stored_fit_keeps_its_lags(moving, tmp_path):
    moving.to_netcdf(str(tmp_path / "fit.nc"))
    stored = read_results(tmp_path / "fit.nc")
    assert stored["posterior"].attrs["gedgamma_format_version"] == 4
    assert stored["posterior"]["ar"].dims[2:] == ("ar_lag",)
    assert gg.value_at_risk(stored).equals(gg.value_at_risk(moving))
    assert gg.debias(stored, draws=500, **QUIET)["posterior"]["ma"].shape == (4, 500, 1)


def test_the_summary_names_the_option_until_it_is_used(moving):
    assert "arma=" in repr(gg.summary(fit(series(600, 0.04)), check=False))
    text = repr(gg.summary(moving, check=False))
    assert "look right" in text and "ar[2]" in text and "partial" not in text


@pytest.mark.thorough
def test_backtests_and_portfolios_use_the_lags():
    y = series(600, 0.04)
    with_lags, without = (gg.backtest(y, start=400, arma=x, **QUIET) for x in ((2, 1), None))
    assert with_lags["mean_log_score"] > without["mean_log_score"] + 0.2
    pair = pd.DataFrame({"a": y, "b": y.to_numpy()[::-1]})
    idata = gg.fit_portfolio(pair, arma=(2, 1), **QUIET)
    alone = gg.value_at_risk(idata.sel(series="a"))["value_at_risk"]
    book = gg.value_at_risk(idata, weights={"a": 1.0}, random_seed=1)["value_at_risk"]
    assert float(book) == pytest.approx(float(alone), abs=0.1)


@pytest.mark.thorough
def test_the_flag(tmp_path, capsys):
    series(300).to_csv(tmp_path / "y.csv")
    flags = ["--kind", "returns", "--arma", "1,1", "--json", "--output", str(tmp_path)]
    assert not main([str(tmp_path / "y.csv"), *flags])
    assert {"ar[1]", "ma[1]"} < set(json.loads(capsys.readouterr().out)["parameters"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"arma": 1}, "two numbers"),
        ({"arma": (1, -1)}, "two numbers"),
        ({"arma": (1.5, 0)}, "two numbers"),
        ({"arma": (1, 0), "mean": "ar1"}, "arma alone"),
        ({"arma": (1, 0), "priors": {"ar": 0.2}}, "ar_partial"),
        ({"arma": (1, 0), "priors": {"ma_partial": 0.2}}, "ma lags in arma"),
        ({"arma": (60, 0)}, "too many lags"),
    ],
)
def test_bad_orders(options, message):
    with pytest.raises(ValueError, match=message):
        fit(series(100), **options)


def one_draw(y, **options):
    """Return a fit with constant volatility under one draw, and statsmodels' filter there."""
    options = CONSTANT | options
    idata = fit(y, kind="returns", **options).sel(chain=[0], draw=[0])
    point = [draws(idata, x) for x in ("mu", "ar", "ma") if x in idata["posterior"]]
    ar, ma = options["arma"] or (1, 0)
    peer = ARIMA(np.asarray(y), order=(ar, 0, ma))
    return idata, peer.filter(np.hstack([*point, np.exp(draws(idata, "level"))]))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [{}, {"arma": (0, 2)}, {"arma": None, "mean": "ar1"}, {"arma": (1, 3), "method": "exact"}],
)
def test_the_likelihood_is_statsmodels_exact_one_gaps_included(options):
    y = series(200)
    y.iloc[[0, 1, 50, 52, 198, *range(100, 112)]] = np.nan
    idata, peer = one_draw(y, **options)
    terms = gg.compute_log_likelihood(idata)["y"].to_numpy()[0, 0]
    np.testing.assert_allclose(terms, peer.llf_obs[y.notna()], atol=1e-5)
    states = gg.filter_states(idata)
    np.testing.assert_allclose(states["log_predictive"], peer.llf_obs, atol=1e-5)
    np.testing.assert_allclose(states["predicted_mean"], peer.fittedvalues, atol=1e-8)
    np.testing.assert_allclose(states["predicted_volatility"], peer.get_prediction().se_mean, 1e-5)
    np.testing.assert_allclose(states["volatility"], peer.params[-1] ** 0.5, 1e-5)
    scores = gg.residuals(idata)["normal_score"][y.notna().to_numpy()]
    np.testing.assert_allclose(scores, peer.standardized_forecasts_error[0, y.notna()], atol=1e-4)
    curve = gg.forecast_volatility(idata, 6, random_seed=1)
    np.testing.assert_allclose(curve["forecast_sd"], peer.get_forecast(6).se_mean, rtol=0.005)
    np.testing.assert_allclose(curve["volatility"], peer.params[-1] ** 0.5, rtol=1e-3)
    assert "shocks alone" in curve.attrs["note"]


@pytest.mark.parametrize("first", [9, -3])
def test_the_mean_does_not_follow_the_first_value(first):
    shocks = np.random.default_rng(0).standard_normal(200)
    y = 3 + lfilter([1], [1, -0.95], np.r_[first - 3, shocks[1:]])
    peer = ARIMA(y, order=(1, 0, 0)).fit()
    mu = draws(fit(y, arma=(1, 0), kind="returns"), "mu")
    assert mu.mean() == pytest.approx(peer.params[0], abs=0.5 * peer.bse[0])


@pytest.mark.parametrize("explained_by", ["regressor", "lags"])
def test_a_random_walk_starts_at_the_size_of_the_shocks(explained_by):
    x, noise = np.random.default_rng(0).standard_normal((2, 200))
    y, mean = 100 * x + noise, {"mean_covariates": x}
    if explained_by == "lags":
        y, mean = lfilter([1], [1, -1.8, 0.9], noise), {"arma": (2, 0), "kind": "returns"}
    idata = fit(y, priors={"phi": 1}, **mean)
    assert gg.smooth(idata, paths=False)["volatility"][0] == pytest.approx(1.1, abs=0.2)


@pytest.mark.thorough
@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA", "JAX"])
def test_the_ops_have_the_gradient_of_their_values(mode):
    x, lags = pt.dvector(), pt.dvector()
    predicted, inflation = ArmaFilter()(x, lags)
    cost = pt.sum(pt.sin(predicted) * inflation)
    by_x, by_lags = pytensor.grad(cost, [x, lags])
    gradient = pt.concatenate([by_x, by_lags])
    curvature = pytensor.grad(by_lags[1], lags)
    function = pytensor.function([x, lags], [cost, gradient, curvature], mode=mode)
    point = np.r_[series(12), 0.6, -0.3, 0.4, 0.1]
    point[5] = np.nan

    def differences(output):
        steps = 1e-6 * np.eye(16)
        up, down = ([function(z[:12], z[12:])[output] for z in point + h] for h in (steps, -steps))
        return (np.array(up) - np.array(down)) / 2e-6

    _, first, second = function(point[:12], point[12:])
    np.testing.assert_allclose(first, differences(0), atol=1e-7)
    np.testing.assert_allclose(second, differences(1)[12:, -3], atol=1e-6)


@pytest.mark.thorough
def test_pymcs_draws_follow_their_own_lags_and_its_model_forecasts_as_the_fit(moving):
    y = series(600, 0.04)
    model = gg.build_model(y, arma=(2, 1))
    few = moving.isel(draw=slice(10))
    drawn = pm.sample_posterior_predictive(
        few, model, random_seed=1, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    rows = pd.DataFrame(drawn["posterior_predictive"]["y"].to_numpy().reshape(40, -1).T, y.index)
    assert rows.apply(pd.Series.autocorr).mean() == pytest.approx(y.autocorr(), abs=0.03)
    assert abs(rows.corrwith(y).mean()) < 0.03
    ours, theirs = (gg.forecast(few, 3, model=x, random_seed=1)["returns"] for x in (None, model))
    np.testing.assert_allclose(ours, theirs)
    sampled = quietly(gg.sample, model=model, **QUIET)
    assert draws(sampled, "ma").mean() == pytest.approx(draws(moving, "ma").mean(), abs=0.01)
