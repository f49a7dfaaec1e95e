"""Files in the forms of statistical offices and grid operators."""

import numpy as np
import pandas as pd
import pytest
from helpers import quietly

import pymc_gedgamma as gg

PRICES = (100 * np.exp(np.random.default_rng(0).normal(0, 0.03, 72).cumsum())).round(3)
RETURNS = 100 * np.diff(np.log(PRICES))
MONTHS = pd.date_range("1990", periods=72, freq="MS")
QUARTERS = pd.date_range("1990", periods=72, freq="QS")
YEARS = pd.date_range("1950", periods=72, freq="YS")
HOURS = pd.date_range("2023-01-12", periods=72, freq="h")


@pytest.fixture
def read(tmp_path):
    def write_and_read(table, **options):
        pd.DataFrame(table).to_csv(tmp_path / "file.csv", index=False)
        return gg.read_returns(tmp_path / "file.csv", **options)

    return write_and_read


def assert_read(found, dates):
    np.testing.assert_allclose(found, RETURNS)
    assert found.index.equals(dates[1:])


def stamps(dates):
    return dates.strftime("%d.%m.%Y %H:%M")


@pytest.mark.parametrize(
    ("columns", "dates"),
    [
        ({"Year": YEARS.year}, YEARS),
        ({"Jahr": YEARS.year}, YEARS),
        ({"time": QUARTERS.year + (QUARTERS.quarter - 1) / 4}, QUARTERS),
        ({"period": [f"{x.year} Q{x.quarter}" for x in QUARTERS]}, QUARTERS),
        ({"period": MONTHS.strftime("%Y %b").str.upper()}, MONTHS),
        ({"Year": MONTHS.year, "Period": MONTHS.strftime("M%m")}, MONTHS),
        ({"Year": QUARTERS.year, "Quarter": QUARTERS.quarter}, QUARTERS),
        ({"sasdate": [f"{x.month}/1/{x.year}" for x in MONTHS]}, MONTHS),
        ({"date": MONTHS.strftime("%d/%m/%Y")}, MONTHS),
        ({"MTU": stamps(HOURS) + " - " + stamps(HOURS.shift(1))}, HOURS),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_periods_are_dates(read, columns, dates, order):
    assert_read(quietly(read, pd.DataFrame(columns | {"Index": PRICES})[::order]), dates)


def test_years_are_dates_in_python_too():
    assert_read(gg.log_returns(pd.Series(PRICES, pd.Index(YEARS.year, name="Year"))), YEARS)


def test_an_order_of_day_and_month_that_bunches_the_dates_brings_a_warning(read):
    with pytest.warns(UserWarning, match="bunches"):
        read({"date": MONTHS.strftime("%m/%d/%Y"), "Index": PRICES}, dayfirst=True)


def test_the_finest_of_stacked_frequencies_is_read(read):
    quarters = [f"{x.year} Q{x.quarter}" for x in QUARTERS[:24]]
    periods = [*map(str, range(1990, 1996)), *quarters, *MONTHS.strftime("%Y %b")]
    with pytest.warns(UserWarning, match="the months were read"):
        assert_read(read({"Title": periods, "Index": np.r_[PRICES[:30], PRICES]}), MONTHS)


@pytest.mark.parametrize("dates", [MONTHS, YEARS])
def test_where_picks_a_series_of_a_long_file(read, dates):
    periods = dates.strftime("%Y-%m" if dates is MONTHS else "%Y")
    table = pd.concat(
        pd.DataFrame({"AREA": area, "MEASURE": measure, "TIME_PERIOD": periods, "VALUE": PRICES**k})
        for k, (area, measure) in enumerate([("A", "X"), ("A", "Y"), ("B", "X"), ("B", "Y")], 1)
    ).sample(frac=1, random_state=0)
    assert_read(read(table, where={"area": "A", "MEASURE": "x"}), dates)
    assert_read(read(table, where={"MEASURE": "X"}, symbol="A"), dates)
    with pytest.raises(ValueError, match="No row has AREA=C.*'A', 'B'"):
        read(table, where={"AREA": "C"})
    with pytest.raises(ValueError, match="Did you mean 'MEASURE'"):
        read(table, where={"MEASUR": "X"})
    if dates is MONTHS:
        with pytest.raises(ValueError, match="--where AREA=A --where MEASURE=X"):
            read(table)


def test_a_short_list_of_columns_says_so_and_names_the_nearest(read):
    table = {"date": MONTHS} | {f"output{i}": PRICES + i for i in range(60)} | {"STOCKS": PRICES}
    with pytest.raises(ValueError, match="and 11 more.*Did you mean 'STOCKS'"):
        read(table, column="stock")


def test_the_repeated_hour_of_a_local_export_is_named(read):
    hours = pd.date_range("2023-10-28", periods=72, freq="h", tz="Europe/Berlin")
    with pytest.warns(UserWarning, match="2023-10-29 02:00:00 comes twice"):
        found = read({"MTU": stamps(hours), "Price": PRICES})
    assert found.sum() == pytest.approx(RETURNS.sum())
