"""Dates that leave something out: the century, the day or the year."""

import numpy as np
import pandas as pd
import pytest
from helpers import quietly

import pymc_gedgamma as gg


@pytest.fixture
def read(tmp_path):
    def read(stamps, heading="When"):
        """Return what is read from a newest-first file, and the right returns."""
        logs = np.cumsum(np.random.default_rng(0).normal(0, 0.01, len(stamps)))
        frame = pd.DataFrame({heading: stamps, "Close": 100 * np.exp(logs)})
        frame[::-1].to_csv(tmp_path / "prices.csv", index=False)
        return gg.read_returns(tmp_path / "prices.csv"), 100 * np.diff(logs)

    return read


def check(read, dates, stamps):
    returns, expected = quietly(read, stamps)
    np.testing.assert_allclose(returns, expected, atol=1e-9)
    assert list(returns.index) == list(dates[1:])


@pytest.mark.parametrize("form", ["%d-%b-%y", "%d%b%y", "%b %d, %y", "%m/%d/%y", "%Y-%b-%d"])
@pytest.mark.parametrize("start", ["1962-01-02", "1921-01-03"])
def test_short_years_fall_in_the_right_century(read, form, start):
    dates = pd.date_range(start, "2020-01-01", freq="97D")
    check(read, dates, dates.strftime(form))


@pytest.mark.parametrize(
    "form", ["%b-%y", "%y-%b", "%b %Y", "%Y %b", "%b%y", "%m/%Y", "%YM%m", "%Y.%m", "%m.%Y"]
)
def test_months(read, form):
    dates = pd.date_range("1926-07-01", "2005-01-01", freq="MS")
    check(read, dates, dates.strftime(form))


def test_quarters_and_months_stored_as_numbers(read):
    dates = pd.date_range("1990-01-01", periods=60, freq="QS")
    check(read, dates, [f"{x.year}Q{x.quarter}" for x in dates])
    check(read, dates, [f"Q{x.quarter} {x.year}" for x in dates])
    dates = pd.date_range("1871-01-01", periods=60, freq="MS")
    check(read, dates, [float(f"{x:%Y.%m}") for x in dates])


@pytest.mark.parametrize("heading", ["When", "time"])
@pytest.mark.parametrize("per_year", [1, 12, 260])
def test_years_and_their_fractions_are_put_in_order(read, heading, per_year):
    years = np.round(1951 + np.arange(60) / per_year, 3)
    np.testing.assert_allclose(*read(years, heading), atol=1e-9)


@pytest.mark.parametrize("form", ["%b %d", "%d-%b"])
def test_days_without_a_year_are_refused(read, form):
    with pytest.raises(ValueError, match="where a date should be"):
        read(pd.bdate_range("2021-11-01", periods=80).strftime(form))


def test_days_and_months_that_a_spreadsheet_swapped_bring_a_warning(read):
    dates = pd.bdate_range("2020-01-01", "2021-12-31")
    with pytest.warns(UserWarning, match="day and month swapped.*swapped back"):
        read([f"{x:%Y-%d-%m}" if x.day <= 12 else f"{x:%Y-%m-%d}" for x in dates])
    by_year = np.concatenate([dates[dates.year == year][::-1] for year in (2020, 2021)])
    quietly(read, by_year)
