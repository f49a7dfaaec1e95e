"""What a fit decided about its data holds for stored fits, new days, backtests and refits."""

import json

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from arch.data import sp500
from helpers import fit
from scipy.signal import lfilter
from statsmodels.datasets import macrodata

import pymc_gedgamma as gg

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
BARS = sp500.load()[-901:]
RETURNS = gg.log_returns(BARS["Close"])
RANGES = gg.range_volatility(BARS)[1:]
left_out = pytest.mark.filterwarnings("ignore:(?s).*(left out|another unit|cannot be right)")


def risk(idata, **options):
    return gg.value_at_risk(idata, **options)["value_at_risk"].item()


def as_format_3(idata, change):
    attrs = idata["posterior"].attrs
    model = json.loads(attrs["gedgamma_model"])
    change(model)
    attrs.update(gedgamma_model=json.dumps(model), gedgamma_format_version=3)


@left_out
@pytest.mark.parametrize("older", [False, True])
def test_a_dropped_measure_stays_out(older):
    changed = RANGES * np.where(np.arange(900) < 650, 1, 0.1)
    idata = fit(RETURNS[:800], realized=changed)
    if older:
        as_format_3(idata, lambda model: model.pop("measure_left_out"))
    expected = risk(idata, returns=RETURNS[800:], realized=np.nan * RANGES)
    for first in (0, 700, 800):
        with pytest.warns(UserWarning, match="new values are left out too"):
            assert risk(idata, returns=RETURNS[first:], realized=changed) == pytest.approx(expected)


@left_out
@pytest.mark.parametrize("unit", [0.01, 0.1, 252**0.5])
def test_a_change_of_unit_among_new_days_does_not_get_through(unit):
    changed = RANGES * np.where(np.arange(900) < 650, 1, unit)
    sound, test = (gg.backtest(RETURNS, start=600, realized=x, **QUIET) for x in (RANGES, changed))
    assert "gap there" in test["warning"].item()
    np.testing.assert_array_equal(test["value_at_risk"][:51], sound["value_at_risk"][:51])
    assert abs(np.log(test["value_at_risk"] / sound["value_at_risk"])[80:].median()) < 0.2


@pytest.mark.parametrize("option", [{"in_mean": False}, {"components": 1}])
def test_a_preset_with_an_option_off_can_be_read_also_from_format_3(option):
    idata = fit(RETURNS, preset="forecast", **option)
    expected = risk(idata)
    as_format_3(idata, lambda model: model["options"].pop(*option))
    assert risk(idata) == expected


def test_the_hour_when_clocks_go_back_is_kept_in_new_returns():
    hours = pd.date_range("2023-09-25", "2023-10-29 02:00", freq="h", tz="Europe/London")
    y = pd.Series(RETURNS.to_numpy()[: len(hours)], hours, copy=True)
    y.iloc[-3] = -5.0
    local, universal = fit(y[:-12]), fit(y[:-12].tz_convert("UTC"))
    for new in (y[-12:], y):
        assert gg.filter_states(local, new).sizes["time"] == len(new)
        assert risk(local, returns=new) == pytest.approx(risk(universal, returns=new))
    joined = gg.fit_many({"early": y[:-12], "whole": y}, **QUIET)
    assert joined["whole"]["observed_data"].sizes["time"] == len(y)


@pytest.mark.skipif(not hasattr(az, "lfo_cv"), reason="needs ArviZ 1")
def test_a_refit_keeps_the_seasons_clock():
    hours = pd.date_range("2023-10-01", "2023-11-06", freq="h", tz="America/New_York")
    busy = np.where((hours.hour >= 9) & (hours.hour < 12), 4, 1)
    y = pd.Series(RETURNS.to_numpy()[: len(hours)] * busy, hours)
    wrapper = gg.lfo_wrapper(fit(y, seasonal=True), random_seed=1)
    cutoff, later = wrapper.sel_observations(np.arange(len(y) - 100, len(y)))
    terms = wrapper.log_likelihood__i(later, wrapper.sample(cutoff))
    test = gg.backtest(y, start=-100, seasonal=True, max_draws=4000, **QUIET)
    scores = np.log(np.exp(terms).mean(["chain", "draw"]))
    np.testing.assert_allclose(scores, test["log_score"], atol=0.05)


@pytest.mark.filterwarnings("ignore:(?s).*(is not held|windows failed)")
@pytest.mark.parametrize("listed", [0, 335])
def test_later_weights_change_no_earlier_day(listed):
    returns = gg.log_returns(gg.load_exchange_rates()[["CHF", "DEM", "JPY"]])[-360:]
    returns.iloc[:listed, 2] = np.nan
    never = pd.DataFrame({"CHF": 1.0, "DEM": 1.0, "JPY": 0.0}, returns.index[[300, 355]])
    one, other = (
        gg.backtest(returns, start=340, weights=x, estimate="mode", **QUIET)
        for x in (never, never.assign(JPY=[0.0, 1.0]))
    )
    np.testing.assert_array_equal(one["value_at_risk"][:15], other["value_at_risk"][:15])
    assert other["value_at_risk"].count() == (15 if listed else 20)
    assert ("JPY" in other["failure"].item()) == bool(listed)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:The default prior on phi")  # Its volatility is constant.
@pytest.mark.parametrize(("frequency", "count"), [("MS", 480), ("QS", 240)])
def test_monthly_and_quarterly_data_have_a_pattern_by_month(frequency, count):
    dates = pd.date_range("1960", periods=count, freq=frequency)
    noise = pd.Series(np.random.default_rng(0).standard_normal(count), dates)
    idata = fit(noise * np.where(dates.month == 1, 4, 1), seasonal=True)
    np.testing.assert_allclose(gg.forecast_volatility(idata, 2)["volatility"], [4, 1], rtol=0.25)
    assert gg.plot_seasonality(idata).get_xlabel() == "Month"
    assert "seasonal_factor" not in gg.smooth(fit(noise, seasonal=True), paths=False)
    with pytest.warns(UserWarning, match="no seasons"):
        fit(noise[:200].set_axis(pd.date_range("1800", periods=200, freq="YS")), seasonal=True)


@pytest.mark.thorough
def test_the_summary_explains_an_infinite_shortfall_as_value_at_risk_does():
    idata = fit(macrodata.load_pandas().data["infl"].to_numpy()[-60:], kind="returns")
    with pytest.warns(UserWarning, match='method="lognormal"'):
        report = gg.summary(idata, check=False, **QUIET)
        alone = [gg.value_at_risk(idata, horizon=x, **QUIET) for x in (1, 5, 22)]
    infinite = [bool(np.isinf(x["expected_shortfall"])) for x in alone]
    assert any(infinite) and np.isinf(report["expected_shortfall"]).values.tolist() == infinite
    assert 'method="lognormal"' in repr(report)


def test_a_request_that_could_never_finish_names_its_argument(mark, mark_fit):
    with pm.Model() as model:
        pm.Normal("x")
    requests = [
        ("horizon", lambda: gg.value_at_risk(mark_fit, horizon=10**7)),
        ("horizon", lambda: gg.forecast_volatility(mark_fit, 10**7)),
        ("horizon times simulations", lambda: gg.value_at_risk(mark_fit, horizon=90_000)),
        ("simulations", lambda: gg.backtest(mark, start=-5, horizon=2, simulations=10**10)),
        ("draws", lambda: gg.fit(mark, draws=10**9)),
        ("draws times chains", lambda: gg.fit_many(mark, draws=10**6, chains=500)),
        ("tune", lambda: gg.debias(mark_fit, tune=10**9)),
        ("chains", lambda: gg.sample(model=model, chains=10**6)),
    ]
    for name, request in requests:
        with pytest.raises(ValueError, match=f"^{name} is .* the limit"):
            request()


CALENDARS = [
    pd.bdate_range("2015", periods=500),
    pd.date_range("1970", periods=500, freq="MS"),
    pd.date_range(end="2023-11-05 06:00", periods=500, freq="h", tz="America/New_York"),
    pd.date_range(end="2023-03-26 07:00", periods=500, freq="h", tz="Europe/Berlin"),
    pd.date_range(end="2023-04-02 05:00", periods=500, freq="30min", tz="Australia/Sydney"),
    pd.RangeIndex(500),
]


def drawn_case(seed):
    """Return returns, inputs and options, of which the last twelve steps will be new."""
    rng = np.random.default_rng(seed)
    index = CALENDARS[seed % len(CALENDARS)]
    series = gg.simulate(500, 0, 0.95, 0.03, xi=-0.2, sigma_u=0.3, random_seed=seed)
    season = np.ones(500)
    if isinstance(index, pd.DatetimeIndex):
        season[(index.hour % 12 > 8) | (index.day_of_week == 2)] = 2.0
    y = pd.Series(season * series["returns"].to_numpy(), index)
    y[(rng.random(500) < rng.choice([0, 0.03])) & (np.arange(500) < 480)] = np.nan
    y[rng.random(500) < rng.choice([0, 0.15])] = 0.0
    options = {name: bool(rng.random() < 0.5) for name in ("skew", "leverage", "in_mean")}
    options["components"] = int(rng.integers(1, 3))
    options["preset"] = [None, "forecast"][rng.integers(2)]
    options["arma"] = [None, (1, 0), (1, 1)][rng.integers(3)]
    if options["arma"]:  # On white noise the two lags cancel, and that ridge is slow to sample.
        moved = y.abs() > 0
        y[moved] = lfilter([1, 0.4], [1, -0.5], y[moved])
    inputs = {}
    if rng.random() < 0.5:
        inputs["realized"] = pd.Series(season * series["realized"].to_numpy(), index)
    if rng.random() < 0.5:
        role = rng.choice(["covariates", "scale_covariates", "mean_covariates"]).item()
        inputs[role] = pd.DataFrame({"x": rng.normal(size=500)}, index)
    return y, inputs, options


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:(?s).*(treated as gaps|does not exist|default prior on phi)")
@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(x, marks=pytest.mark.slow) for x in range(6, 60))]
)
def test_stored_fits_and_new_days_give_one_answer_by_every_route(seed, tmp_path):
    y, inputs, options = drawn_case(seed)

    def rows(first, stop):
        return {name: x.iloc[first:stop] for name, x in inputs.items()}

    def states(idata, first, stop):
        result = gg.filter_states(idata, y.iloc[first:stop], **rows(first, stop))
        return result.to_dataarray().to_numpy()[:, 488 - first :]

    idata = fit(y.iloc[:488], **rows(0, 488), **options).isel(draw=slice(10))
    idata.to_netcdf(str(tmp_path / "fit.nc"))
    stored = az.from_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_identical(*(gg.smooth(x, paths=False) for x in (idata, stored)))
    together = states(idata, 488, 500)
    np.testing.assert_array_equal(states(stored, 488, 500), together)
    for first in (0, 470):
        np.testing.assert_allclose(states(idata, first, 500), together, rtol=1e-9)
    for stop in range(489, 500):  # Later days change no earlier figure.
        np.testing.assert_allclose(states(idata, 488, stop), together[:, : stop - 488], rtol=1e-9)
