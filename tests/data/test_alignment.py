import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from helpers import fit, quietly, short_chains

import pymc_gedgamma as gg
from pymc_gedgamma.data.timetable import regular_dates

HOURS = pd.date_range("2021-01-01", periods=400, freq="h", tz="UTC")
OPENING = pd.Series(HOURS.hour == 7, HOURS, name="open")
HOURLY = pd.Series(gg.simulate(400, 0, 0.8, 0.05, random_seed=0)["returns"], HOURS)[24:-24]


@short_chains
@pytest.mark.parametrize("zone", ["Asia/Tokyo", "dateutil/America/New_York"])
def test_zones_are_matched_by_instant(zone):
    own, moved = (fit(y, covariates=OPENING, draws=100) for y in (HOURLY, HOURLY.tz_convert(zone)))
    np.testing.assert_array_equal(moved["constant_data"]["covariates"][:, 0], OPENING[24:-24])
    table = pl.from_pandas(OPENING.tz_convert("Europe/Paris").rename_axis("time").reset_index())
    paths = [
        gg.forecast(x, 12, covariates=table, random_seed=1)["volatility"] for x in (own, moved)
    ]
    np.testing.assert_array_equal(*paths)
    prices = np.exp(HOURLY.cumsum() / 100).tz_convert(zone)
    assert gg.log_returns(prices).index.equals(prices.index[1:])


def test_days_stamped_at_local_midnight_match_by_date(mark, weekday):
    zoned = {"returns": mark.tz_localize("Asia/Tokyo"), "covariates": weekday.tz_localize("UTC")}
    assert gg.find_mode(**zoned) == gg.find_mode(mark, covariates=weekday)


@short_chains
def test_future_covariates_follow_the_returns_calendar(mark):
    days = pd.date_range("1984", "1988")
    daily = pd.Series(np.cos(np.arange(len(days))), days, name="x")
    weekly = fit(mark.resample("W-FRI").sum(), covariates=daily, draws=100)
    fridays = pd.date_range("1987-05-29", periods=3, freq="W-FRI")
    options = {"horizon": 3, "random_seed": 1}
    expected = gg.forecast(weekly, covariates=daily[fridays], **options)
    xr.testing.assert_equal(gg.forecast(weekly, covariates=daily, **options), expected)
    assert (expected["date"] == fridays).all()
    holidays = fit(mark, covariates=daily, draws=100)
    dates = gg.forecast(holidays, covariates=daily, **options)["date"].to_index()
    assert list(dates.day) == [22, 25, 26]
    irregular = fit(mark[::5], covariates=daily, draws=100)
    with pytest.raises(ValueError, match="Name them with dates="):
        gg.value_at_risk(irregular, covariates=daily, **options)
    told = gg.value_at_risk(irregular, covariates=daily, dates=fridays, **options)
    xr.testing.assert_equal(told, gg.value_at_risk(irregular, covariates=daily[fridays], **options))


@pytest.mark.parametrize(
    "labels",
    [[2022, 2021, 2020], [202203, 202202, 202201], [1_600_172_800, 1_600_086_400, 1_600_000_000]],
)
def test_falling_years_and_unix_times_are_put_in_order(labels):
    returns = quietly(gg.log_returns, pd.Series([4.0, 2.0, 1.0], np.array(labels)), percent=False)
    assert returns.to_dict() == pytest.approx(dict.fromkeys(labels[:2], np.log(2)))


def test_reversed_row_numbers_keep_their_order():
    newest_first = pd.Series(np.exp(-np.arange(2030) / 100))
    assert (quietly(gg.log_returns, newest_first[::-1]) > 0).all()
    with pytest.warns(UserWarning, match="If these are years"):
        assert (gg.log_returns(newest_first[::-1][:50]) > 0).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("frequency", ["B", "W-FRI", "MS", "QE", "5min"])
def test_a_regular_calendar_continues_without_a_warning(frequency):
    dates = pd.DatetimeIndex(pd.date_range("2020-01-01", periods=33, freq=frequency).to_numpy())
    assert regular_dates(dates[:30], 3).equals(dates[30:])
    assert regular_dates(dates[:30].delete(7), 3) is None
