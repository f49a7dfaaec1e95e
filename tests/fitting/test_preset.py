"""Volatility in the mean, seasonal patterns, and the preset that switches them on."""

import json

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from helpers import constant_model, draws, fit, quietly, repeated
from reference import joint_filter

import pymc_gedgamma as gg
from pymc_gedgamma.data.seasonality import estimate_season
from pymc_gedgamma.inference.adaptation import Adaptation
from pymc_gedgamma.inference.mode import find_peaks, ridge_points
from pymc_gedgamma.model.density import KernelTarget
from pymc_gedgamma.model.exogenous import Exogenous
from pymc_gedgamma.model.options import Options
from pymc_gedgamma.model.problem import prepare

POINT = {"alpha": -0.02, "phi": 0.95, "sigma2": 0.05, "r": 1.6, "kappa": -0.2, "rho": -0.4}
HOURS = pd.date_range("2021-01-04", periods=24 * 7 * 30, freq="h")
HOURS = HOURS[HOURS.day_of_week < 5]


def true_pattern(dates):
    after_weekend = (dates.day_of_week == 0) & (dates.hour == 0)
    hours = dates.hour + dates.minute / 60
    return np.exp(-0.6 * np.cos(2 * np.pi * np.asarray(hours) / 24) + 1.2 * after_weekend)


def seasonal_returns(dates, seed=1):
    plain = gg.simulate(len(dates), 0, 0.97, 0.02, random_seed=seed)["returns"].to_numpy()
    return pd.Series(plain * true_pattern(dates), dates)


@pytest.fixture(scope="module")
def hourly():
    return seasonal_returns(HOURS)


@pytest.fixture(scope="module")
def hourly_fit(hourly):
    return quietly(fit, hourly[:-123], seasonal=True)


@pytest.mark.thorough
@pytest.mark.parametrize("engine", ["kernel", "scan"])
def test_the_distribution_with_volatility_in_the_mean(mark, engine):
    y = mark.to_numpy(copy=True)[:30]
    y[4] = np.nan
    law = gg.GEDGammaSV.dist(**POINT, in_mean=0.3, scale=1.3, steps=30, engine=engine)
    expected = joint_filter(y, **POINT, in_mean=0.3, scale=1.3)["returns"]
    np.testing.assert_allclose(pm.logp(law, y).eval(mode="FAST_COMPILE"), expected, atol=1e-9)


def test_a_free_in_mean_has_a_gradient_at_zero(mark):
    y = mark.to_numpy()[:30] + 0.01  # A difference across the cusp at an exact zero is biased.
    with pm.Model() as model:
        gg.GEDGammaSV("y", **POINT, in_mean=pm.Flat("in_mean"), observed=y)
    ends = [joint_filter(y, **POINT, in_mean=x)["returns"].sum() for x in (1e-6, -1e-6)]
    slope = model.compile_dlogp(mode="FAST_COMPILE")({"in_mean": 0.0})
    assert slope.item() == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-5)


@pytest.mark.thorough
def test_all_that_follows_a_fit_has_the_mean_of_its_draws():
    y = pm.draw(
        gg.GEDGammaSV.dist(**POINT, in_mean=0.8, steps=3000), random_seed=1, mode="FAST_COMPILE"
    )
    model, earlier = (constant_model(x, **POINT, in_mean=0.8) for x in (y, y[:40]))
    scores = gg.residuals({}, model=model)["normal_score"]
    assert (abs(scores.mean()) < 0.06) and (abs(scores.std() - 1) < 0.04)
    paths = gg.forecast(repeated(200_000), 5, model=earlier, random_seed=1)["returns"].values[0]
    predicted = gg.filter_states({}, model=model).isel(time=40)
    assert paths[:, 0].mean() == pytest.approx(float(predicted["predicted_mean"]), rel=0.02)
    assert paths[:, 0].var() == pytest.approx(float(predicted["predicted_variance"]), rel=0.02)
    risk = gg.value_at_risk({}, 0.05, model=earlier)["value_at_risk"]
    assert np.mean(paths[:, 0] < -float(risk)) == pytest.approx(0.05, abs=0.002)
    total = gg.forecast_volatility({}, 5, model=earlier)["total_volatility"]
    np.testing.assert_allclose(total, paths.cumsum(axis=1).std(axis=0), rtol=0.01)


def test_the_debiased_premium_is_the_mean_return_per_unit_of_volatility():
    series = gg.simulate(6000, **POINT, in_mean=0.5, random_seed=1)
    truth = float((series["returns"] / series["volatility"]).mean())
    idata = fit(series["returns"], mean="zero", skew=True, leverage=True, in_mean=True)
    latent = gg.debias(idata, draws=400, random_seed=1, progressbar=False)
    assert draws(latent, "premium").mean() == pytest.approx(truth, abs=0.03)
    with pytest.raises(ValueError, match="no volatility in the mean"):
        fit(series["returns"], in_mean=True, method="exact")


@pytest.mark.thorough
def test_a_pattern_is_recovered_and_no_longer_taken_for_low_persistence(hourly, hourly_fit):
    factors = gg.smooth(hourly_fit, paths=False)["seasonal_factor"]
    errors = np.log(factors / true_pattern(HOURS[:-123]))
    assert errors.std() < 0.1 and float((factors**2).mean()) == pytest.approx(1)
    assert draws(hourly_fit, "phi").mean() == pytest.approx(0.97, abs=0.02)
    report = gg.summary(hourly_fit, check=False)
    assert "look right" in repr(report)
    net = report["volatility_now"] / factors[-1] * report.attrs["periods_per_year"] ** 0.5
    assert float(report["volatility_now_annualised"]) == pytest.approx(float(net))
    text = repr(gg.summary(fit(hourly, priors={"phi": 0.8}), check=False))
    assert "seasonal=True" in text


def test_minute_bars_get_a_smooth_pattern_with_its_spike():
    minutes = pd.date_range("2021-01-04", periods=1440 * 20, freq="min")
    spike = np.where((minutes.hour == 8) & (minutes.minute == 30), 5.0, 1.0)
    smooth = np.exp(-0.6 * np.cos(2 * np.pi * np.arange(len(minutes)) / 1440))
    y = gg.simulate(len(minutes), 0, 0.98, 0.01, random_seed=1)["returns"].values * smooth * spike
    factors = estimate_season(y, minutes).factors(minutes)
    assert np.log(factors / smooth / spike).std() < 0.1  # A slot by itself has a noise of 0.18.
    assert factors[510] > 3 * factors[505]


@pytest.mark.thorough
@pytest.mark.parametrize("frequency", ["min", "h", "B", "D"])
def test_no_pattern_is_found_where_there_is_none(frequency):
    dates = pd.date_range("2001-01-04", periods=5000, freq=frequency)
    series = gg.simulate(5000, 0, 0.95, 0.05, 1.4, size=10, random_seed=1)["returns"].values
    assert max(np.log(estimate_season(y, dates).factors(dates)).std() for y in series) < 0.03


def test_the_pattern_is_stored_and_carries_into_new_days_and_over_the_weekend(
    hourly, hourly_fit, tmp_path
):
    hourly_fit.to_netcdf(str(tmp_path / "fit.nc"))
    stored = az.from_netcdf(tmp_path / "fit.nc")
    assert stored["posterior"].attrs["gedgamma_format_version"] == 3
    ahead = gg.forecast_volatility(stored, 30)
    later = gg.filter_states(stored, hourly[-123:-93])
    np.testing.assert_array_equal(ahead["date"], later["time"])
    np.testing.assert_allclose(ahead["seasonal_factor"], later["seasonal_factor"])
    assert ahead["volatility"][3] > 2 * ahead["volatility"][4]  # The first hour of Monday.
    with pytest.raises(ValueError, match="need their dates"):
        gg.filter_states(stored, hourly.to_numpy())
    with pytest.raises(ValueError, match="from the dates"):
        fit(hourly.to_numpy(), seasonal=True)
    assert (
        np.nanmax(gg.plot_seasonality(stored).lines[1].get_ydata())
        == later["seasonal_factor"].max()
    )


def test_the_pattern_keeps_to_the_local_clock_when_it_changes():
    dates = pd.date_range("2021-07-05", periods=24 * 250, freq="h", tz="America/New_York")
    prices = np.exp(seasonal_returns(dates).cumsum() / 100)
    returns = gg.log_returns(prices)
    for idata in (
        fit(returns, seasonal=True),
        gg.fit_many(returns.to_frame("y"), seasonal=True, progressbar=False)["y"],
    ):
        factors = gg.smooth(idata, paths=False)["seasonal_factor"].to_numpy()
        wednesdays = pd.Series(factors, dates[1:])[dates[1:].day_of_week == 2]
        assert wednesdays.groupby(wednesdays.index.hour).std().max() < 1e-12 < wednesdays.std()


@pytest.mark.parametrize("horizon", [1, 6])
def test_a_backtest_takes_its_pattern_from_earlier_steps(hourly, horizon):
    plan = {
        "start": 1500,
        "horizon": horizon,
        "seasonal": True,
        "estimate": "mode",
        "random_seed": 1,
        "progressbar": False,
    }
    changed = hourly[:1600].copy()
    changed[1520:] *= np.where(changed.index[1520:].hour == 3, 20, 1)
    one, other = (
        gg.backtest(y, **plan)[["variance", "value_at_risk"]] for y in (hourly[:1560], changed)
    )
    xr.testing.assert_equal(one.isel(time=slice(21)), other.isel(time=slice(21)))


@pytest.mark.thorough
@pytest.mark.xfail(
    reason="With the oldest dependencies, three of the four places along ridges keep a part.",
    raises=AssertionError,
    strict=False,
)
def test_the_tails_of_one_mode_get_no_proposals_of_their_own():
    skewed = 1 - np.random.default_rng(0).exponential(size=1000)
    y = pd.Series(skewed, pd.bdate_range(end="2024-12-31", periods=1000))
    target = KernelTarget(prepare(y, Options(preset="forecast"), Exogenous()))
    peaks = find_peaks(target)
    with np.errstate(all="ignore"):
        adaptation = Adaptation(target, peaks, np.random.default_rng(1))
        adaptation.learn(2000)
        places = ridge_points(target, peaks[:2])
        adaptation.explore(places, 2000)
    assert len(adaptation.proposal.parts) < len(peaks) + len(places) / 2


@pytest.mark.thorough
def test_the_preset_lists_what_it_switched_on(mark):
    def options(idata):
        return json.loads(idata["posterior"].attrs["gedgamma_model"])["options"]

    mark = mark.set_axis(pd.bdate_range("1985", periods=len(mark)))  # The preset scales holidays.
    whole = {"components": 2, "leverage": True, "skew": True, "in_mean": True, "seasonal": True}
    preset, spelt = fit(mark, preset="forecast", priors="wide"), fit(mark, **whole)
    # A preset's fit also lists what is off, since format 3 leaves absent options to the preset.
    assert options(preset) == options(spelt) | {"preset": "forecast", "arma": None, "kind": None}
    np.testing.assert_array_equal(draws(preset, "premium"), draws(spelt, "premium"))
    overruled = options(fit(mark.to_numpy(), preset="forecast", skew=False))
    assert (overruled["skew"], overruled.get("seasonal", False), overruled["in_mean"]) == (
        False,
        False,
        True,
    )
