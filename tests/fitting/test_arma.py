"""ARMA means, against statsmodels and a plain recursion."""

import json

import numpy as np
import pandas as pd
import pymc as pm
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
    assert stored["posterior"].attrs["gedgamma_format_version"] == 3
    assert stored["posterior"]["ar"].dims[2:] == ("ar_lag",)
    assert gg.value_at_risk(stored).equals(gg.value_at_risk(moving))
    assert gg.debias(stored, draws=500, **QUIET)["posterior"]["ma"].shape == (4, 500, 1)


def test_the_summary_names_the_option_until_it_is_used(moving):
    assert "arma=" in repr(gg.summary(fit(series(600, 0.04)), check=False))
    text = repr(gg.summary(moving, check=False))
    assert "look right" in text and "ar[2]" in text and "partial" not in text


def test_backtests_and_portfolios_use_the_lags():
    y = series(600, 0.04)
    with_lags, without = (gg.backtest(y, start=400, arma=x, **QUIET) for x in ((2, 1), None))
    assert with_lags["mean_log_score"] > without["mean_log_score"] + 0.2
    pair = pd.DataFrame({"a": y, "b": y.to_numpy()[::-1]})
    idata = gg.fit_portfolio(pair, arma=(2, 1), **QUIET)
    alone = gg.value_at_risk(idata.sel(series="a"))["value_at_risk"]
    book = gg.value_at_risk(idata, weights={"a": 1.0}, random_seed=1)["value_at_risk"]
    assert float(book) == pytest.approx(float(alone), abs=0.1)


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
