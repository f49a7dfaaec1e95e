import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pymc_gedgamma.data.calendar import periods_in_a_year
from pymc_gedgamma.data.timetable import is_shut, likely_dates, shut_times

WEEKDAYS = pd.bdate_range("2015", periods=2000)
HOURS = pd.date_range("2015-01-05", periods=24 * 70, freq="h")
SESSIONS = HOURS[(HOURS.day_of_week < 5) & (HOURS.hour >= 10) & (HOURS.hour < 16)]


def week(mask):
    return pd.bdate_range("2015", periods=900, freq="C", weekmask=mask)


@pytest.mark.parametrize(
    ("dates", "expected"),
    [
        (week("1110011"), 252),
        (week("1111101"), 313),
        (WEEKDAYS[::2], 130),
        (WEEKDAYS[2:24], 252),
        (WEEKDAYS.delete(slice(500, 800)), 252),
        (WEEKDAYS[np.arange(2000) % 7 < 4], 149),
        (SESSIONS, 6 * 252),
        (SESSIONS[:20], 6 * 252),
        (pd.date_range("1900", periods=100, freq="YE"), 1),
    ],
)
def test_a_year_holds_the_steps_that_were_observed(dates, expected):
    y = xr.DataArray(np.ones(len(dates)), {"time": dates})
    assert periods_in_a_year(y)[0] == pytest.approx(expected, rel=0.008)


@pytest.mark.parametrize("dates", [SESSIONS, SESSIONS[:60], week("1110011"), week("1111101")])
def test_the_timetable_carries_on_across_nights_and_weekends(dates):
    assert list(likely_dates(dates[:-40].delete(3), 40)) == list(dates[-40:])


def test_a_market_is_shut_where_it_never_moves_and_not_where_it_is_thin():
    days = pd.date_range("2020-01-06", periods=700)
    thin = np.where(np.random.default_rng(0).random(700) < 0.6, np.nan, 1.0)
    assert not shut_times(thin, days)
    thin[days.day_of_week == 4] = np.nan
    assert np.flatnonzero(is_shut(days[:7], shut_times(thin, days))).tolist() == [4]
