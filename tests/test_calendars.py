"""Markets that are shut at different times: own steps, holidays, weekends and frequencies."""

import json

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import quietly
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_gedgamma as gg
from pymc_gedgamma.cli import main
from pymc_gedgamma.data.holidays import holiday_scales
from pymc_gedgamma.data.timetable import is_shut, shut_times

QUIET = {"random_seed": 1, "cores": 1, "progressbar": False}
FIT = QUIET | {"draws": 250}
DAYS = pd.date_range(end="2024-06-21", periods=630, name="date")  # The last is a Friday.
CALENDARS = {
    "weekdays": DAYS[DAYS.day_of_week < 5],
    "Gulf": DAYS[~DAYS.day_of_week.isin([4, 5])],
    "Wednesdays": DAYS[DAYS.day_of_week == 2],
    "months": pd.date_range(end="2024-05-31", periods=60, freq="ME"),
}
MODELS = [
    {},
    {"preset": "forecast"},
    {"arma": (1, 0), "leverage": True},
    {"method": "lognormal", "leverage": True},
    {"method": "exact", "draws": 150},
]


def series_on(dates, seed=1):
    return pd.Series(gg.simulate(len(dates), 0, 0.9, 0.05, random_seed=seed)["returns"], dates)


def mixed():
    return pd.DataFrame({"STOCK": series_on(CALENDARS["weekdays"]), "COIN": series_on(DAYS, 2)})


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::UserWarning")  # Short series have doubts of their own.
@settings(max_examples=10)
@given(st.sampled_from(list(CALENDARS)), st.sampled_from(MODELS), st.integers(0, 1000))
def test_rows_on_which_a_market_is_shut_change_nothing(calendar, model, seed):
    own = series_on(CALENDARS[calendar], seed).rename("A")
    own.iloc[[10, 30]] = np.nan  # Gaps stay gaps.
    days = pd.date_range(own.index[0], DAYS[-1])
    table = pd.DataFrame({"A": own, "COIN": series_on(days, 0)})
    cut = own.index[-4]
    alone = gg.fit_many(own[:cut].to_frame(), **FIT | model)["A"]
    padded = gg.fit_many(table[["A"]][:cut], **FIT | model)["A"]
    joint = gg.fit_portfolio(table[:cut], **FIT | model)
    for other, new in ((padded, table["A"]), (joint, table)):

        def own_part(result):
            return result.sel(series="A") if "series" in result.dims else result

        phi = own_part(other["posterior"]["phi"])
        np.testing.assert_array_equal(phi, alone["posterior"]["phi"])
        expected = gg.smooth(alone, paths=False)["volatility"]
        found = own_part(gg.smooth(other, paths=False))["volatility"].sel(time=expected["time"])
        np.testing.assert_allclose(found, expected, rtol=1e-6)
        for function, name in ((gg.filter_states, "predicted_variance"), (gg.residuals, "pit")):
            expected = function(alone, own[-3:])[name]
            found = own_part(function(other, new[new.index > cut]))[name]
            np.testing.assert_allclose(found.sel(time=expected["time"]), expected, rtol=1e-6)
        expected = gg.forecast_volatility(alone, 4, returns=own, simulations=60_000, random_seed=1)
        found = gg.forecast_volatility(other, 4, returns=new, simulations=60_000, random_seed=1)
        np.testing.assert_allclose(own_part(found)["volatility"], expected["volatility"], rtol=0.01)
        expected = gg.value_at_risk(alone, returns=own)["value_at_risk"]
        found = own_part(gg.value_at_risk(other, returns=new))["value_at_risk"]
        assert found.item() == pytest.approx(expected.item(), rel=1e-6)


@pytest.fixture(scope="module")
def joint():
    return gg.fit_portfolio(mixed(), **FIT)


def test_the_next_step_is_the_first_on_which_a_holding_trades(joint):
    each = quietly(gg.value_at_risk, joint)
    assert each["next_step"].values.tolist() == ["2024-06-24", "2024-06-22"]
    for horizon in (1, 5):
        alone = gg.value_at_risk(joint.sel(series="STOCK"), horizon=horizon, **QUIET)
        held = quietly(gg.value_at_risk, joint, horizon=horizon, weights={"STOCK": 1}, **QUIET)
        assert held.attrs["next_step"] == alone.attrs["next_step"] == "2024-06-24"
        assert held["value_at_risk"].item() == pytest.approx(alone["value_at_risk"].item(), 0.04)
    with pytest.warns(UserWarning, match="Saturday 2024-06-22, when 90% of the position is shut"):
        gg.value_at_risk(joint, weights={"STOCK": 9, "COIN": 1}, simulations=2000, **QUIET)
    with pytest.warns(UserWarning, match="such as STOCK, are shut on every step"):
        assert gg.covariance(joint)[0, 0] == 0
    assert "next step is taken to be 2024-06-24" in repr(gg.summary(joint, weights={"STOCK": 1}))


def test_a_weekend_does_not_calm_the_stocks():
    table = mixed().assign(OTHER=mixed()["STOCK"] + series_on(CALENDARS["weekdays"], 3))
    idata = gg.fit_portfolio(table[:-7], common_volatility=True, **FIT)
    question = {"weights": {"STOCK": 1, "OTHER": 1}, "simulations": 5000, **QUIET}
    friday, sunday = (gg.value_at_risk(idata, returns=x, **question) for x in (None, table[-7:-5]))
    xr.testing.assert_allclose(friday, sunday, rtol=1e-6)


def test_own_steps_survive_a_file_and_debias(joint, tmp_path):
    assert joint["posterior"].attrs["gedgamma_format_version"] == 6
    joint.to_netcdf(str(tmp_path / "fit.nc"))
    stored = az.from_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_equal(gg.value_at_risk(stored), gg.value_at_risk(joint))
    debiased = gg.debias(stored.sel(series="STOCK"), **FIT)
    assert debiased["observed_data"].sizes["time"] == len(CALENDARS["weekdays"])


def test_a_holiday_counts_whether_its_row_is_empty_or_absent():
    dates = pd.bdate_range("2024-01-01", periods=40)
    traded = ~np.isin(np.arange(40), [4, 9, 10, 11, *range(20, 35)])
    expected = np.ones(40)
    expected[[5, 12, 35]] = 1.35, 2.05, 4.5
    with_rows = holiday_scales(dates, traded, "1111100")[traded]
    without = holiday_scales(dates[traded], traded[traded], "1111100")
    assert with_rows**2 == pytest.approx(expected[traded]) == without**2


def test_the_preset_widens_the_day_after_a_holiday_by_every_route():
    y = series_on(CALENDARS["weekdays"])
    y.iloc[-4:-1] = np.nan
    options = {"preset": "forecast", "seasonal": False, "in_mean": False, "mean": "zero"} | FIT
    idata = gg.fit(y[:-4], **options)
    ordinary = gg.value_at_risk(idata)["value_at_risk"].item()
    after = gg.value_at_risk(idata, dates=y.index[-1:])["value_at_risk"].item()
    assert after == pytest.approx(2.05**0.5 * ordinary)
    test = gg.backtest(y.dropna(), start=-1, max_draws=1000, **options)
    assert test["value_at_risk"].item() == pytest.approx(after, rel=0.02)
    assert gg.value_at_risk(idata, returns=y[-4:-1])["value_at_risk"].item() > 1.3 * ordinary
    plain = gg.fit(y[:-4], **FIT)
    assert gg.value_at_risk(plain, dates=y.index[-1:]).equals(gg.value_at_risk(plain))


def test_weekdays_add_the_weekend_into_monday_in_fits_and_new_days():
    table = mixed()
    idata = gg.fit_portfolio(table[:-14], calendar="weekdays", **FIT)
    coin = idata["observed_data"]["y"].sel(series="COIN").to_series()
    assert coin.index.equals(CALENDARS["weekdays"][:-10])
    assert coin.iloc[-5] == pytest.approx(table["COIN"][-21:-18].sum())
    curve = quietly(gg.forecast_volatility, idata, 2, returns=table[-14:])
    assert curve["date"].dt.dayofweek.values.tolist() == [0, 1]
    assert curve["seasonal_factor"].to_numpy() ** 2 == pytest.approx(np.array([[1, 1], [2.2, 1]]))
    assert curve.equals(gg.forecast_volatility(idata, 2, returns=table[-30:]))
    with pytest.warns(UserWarning, match="fall on a weekend"):
        sunday = gg.value_at_risk(idata, returns=table[-14:-5])
    assert sunday.equals(gg.value_at_risk(idata, returns=table[-14:-7]))
    with pytest.warns(UserWarning, match="without the whole weekend"):
        gg.value_at_risk(idata, returns=table[-12:])
    with pytest.raises(ValueError, match="needs daily returns"):
        gg.fit_portfolio(table.reset_index(drop=True), calendar="weekdays")


def test_the_command_takes_weekdays_unasked_and_says_so(tmp_path, capsys):
    (100 * np.exp(mixed().cumsum() / 100)).to_csv(tmp_path / "prices.csv")
    words = [str(tmp_path / "prices.csv"), "--weights", "STOCK=0.9,COIN=0.1", "--json"]
    assert main([*words, "--draws", "250", "--seed", "1", "--output", str(tmp_path)]) == 0
    printed = capsys.readouterr()
    assert "--calendar all" in printed.err and json.loads(printed.out)["next_step"] == "2024-06-24"
    stored = ["--from-fit", str(tmp_path / "prices_portfolio.nc")]
    assert main([*words, *stored, "--calendar", "all"]) == 1
    assert "--calendar contradicts" in capsys.readouterr().err


def test_a_backtest_and_the_report_count_the_same_breaches():
    rng = np.random.default_rng(1)
    y = pd.DataFrame(rng.normal(size=(400, 2)) / 2, pd.bdate_range("2018", periods=400), ["A", "B"])
    y[:300] *= 2
    y.iloc[310::20] = [-9.0, np.nan]
    question = {"weights": {"A": 1, "B": 0.01}, **QUIET}
    test = gg.backtest(y, start=300, draws=250, **question)
    report = gg.summary(gg.fit_portfolio(y[:300], **FIT), returns=y, **question)
    assert test["days"] == 100 and test["breach"].sum() == report["breaches_since_fit"] == 5


def test_a_change_of_frequency_is_named_and_a_halt_is_not(mark, mark_fit):
    months = mark[:400].resample("ME").sum()[:-1]
    with pytest.warns(UserWarning, match="steps are about 31 days apart"):
        gg.find_mode(pd.concat([months, mark[400:]]))
    quietly(gg.find_mode, mark.drop(mark.index[200:290]))
    weeks = series_on(pd.date_range(mark.index[-1], periods=6, freq="7D")[1:])
    with pytest.warns(UserWarning, match="about 7 days apart, and the fitted ones 1 day"):
        gg.value_at_risk(mark_fit, returns=weeks)


def test_monthly_series_are_matched_by_their_month():
    ends = pd.date_range("2010-01-31", periods=150, freq="ME")
    starts = ends.to_period("M").to_timestamp()
    market = series_on(starts)
    fund = pd.Series(2 * market.to_numpy(), ends) + series_on(ends, 2) / 2
    idata = gg.fit_portfolio({"market": market[:-5], "fund": fund[:-5]}, factors="market", **FIT)
    assert idata["posterior"]["loading"].sel(series="fund").mean() == pytest.approx(2, abs=0.1)
    states = quietly(gg.residuals, idata, {"market": market[-5:], "fund": fund[-5:]})
    assert states["pit"].shape == (2, 5) and states["pit"].notnull().all()


def test_a_factor_that_is_shut_at_weekends_warns_and_names_the_cure():
    with pytest.warns(
        UserWarning, match=r'COIN: A factor is missing on 180 .* calendar="weekdays"'
    ):
        gg.fit_portfolio(mixed(), factors="STOCK", **QUIET)
    cured = gg.fit_portfolio(mixed(), factors="STOCK", calendar="weekdays", **QUIET)
    assert not cured["posterior"].attrs["warnings"]


def test_scattered_zeros_make_no_hour_of_the_week_a_shut_one():
    hours = pd.date_range("2024", periods=600, freq="h")
    found = 0
    for seed in range(200):
        y = np.where(np.random.default_rng(seed).random(600) < 0.2, np.nan, 1.0)
        found += bool(shut_times(y, hours))
    assert found <= 2  # Each of 168 hours is seen three or four times.


def test_a_months_nights_are_found_beside_a_coin():
    hours = pd.date_range("2024", periods=4 * 168, freq="h")
    is_open = (hours.day_of_week < 5) & (hours.hour >= 10) & (hours.hour < 17)
    times = shut_times(np.where(is_open, 1.0, np.nan), hours)
    np.testing.assert_array_equal(is_shut(hours, times), ~is_open)


def test_a_stray_empty_saturday_is_no_step_in_a_fit_or_among_new_days():
    own = series_on(CALENDARS["weekdays"])
    stray = pd.concat([own, pd.Series([np.nan], DAYS[[-7]])]).sort_index()
    assert DAYS[-7].day_name() == "Saturday"
    whole, earlier = gg.fit(stray, **FIT), gg.fit(own[:-10], **FIT)
    for states in (gg.filter_states(whole), gg.filter_states(earlier, stray)):
        np.testing.assert_array_equal(states["time"], own.index)
