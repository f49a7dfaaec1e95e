"""Dates, workbooks and columns that must give one answer, however a file holds them."""

import datetime as dt
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from arch.data import sp500
from dateutil import tz
from helpers import quietly

import pymc_gedgamma as gg
from pymc_gedgamma.cli.options import parse
from pymc_gedgamma.cli.reading import read
from pymc_gedgamma.model.options import Options

PRICES = gg.load_exchange_rates()["DEM"][-300:].rename("Close")
RETURNS = gg.log_returns(PRICES)
BARS = sp500.load()[["Open", "High", "Low", "Close"]][-300:].round(2)
HOUR = dt.timedelta(hours=1)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def by_the_command(table, *flags):
    table.to_csv("in.csv")
    told = []
    data = read(parse(["in.csv", "--preset", "forecast", *flags]), Options(), told.append)
    return data.realized, " ".join(told)


@pytest.mark.parametrize("names", [("DKK", "SEK"), ("LOW", "HIGH"), ("B Low", "B High")])
def test_other_series_are_no_range(names):
    noise = np.exp(np.random.default_rng(0).normal(0, 0.002, (2, 300)).cumsum(axis=1))
    level = PRICES.mean()
    table = pd.DataFrame(
        {names[0]: 0.8 * level * noise[0], "NOK": PRICES, names[1]: 1.2 * level * noise[1]}
    )
    assert by_the_command(table, "--column", "NOK")[0] is None


def test_another_assets_bar_is_not_taken_unasked():
    table = BARS.add_prefix("B ").assign(**{"A Close": BARS["Close"] + 0.01})
    assert by_the_command(table, "--column", "A Close")[0] is None
    assert by_the_command(table, "--column", "B Close")[0] is not None
    assert by_the_command(BARS.set_axis(list("abcd"), axis=1), "--column", "d")[0] is None


def test_a_close_called_price_has_its_range_and_the_columns_are_named():
    table = BARS.rename(columns={"Close": "Price"})
    expected = gg.range_volatility(BARS, overnight=True)
    measure, told = by_the_command(table[::-1])
    np.testing.assert_allclose(measure, expected)
    np.testing.assert_allclose(gg.range_volatility(table, overnight=True), expected)
    assert "'Open' as the open, 'High' as the high and 'Low' as the low" in told


def test_the_range_of_differences_ignores_the_level():
    one, other = (by_the_command(BARS - x, "--kind", "differences")[0] for x in (0, 2700))
    np.testing.assert_allclose(one, other, rtol=1e-6)
    parkinson = gg.range_volatility(BARS - 2700, "parkinson", kind="differences")
    np.testing.assert_allclose(parkinson, (BARS["High"] - BARS["Low"]) / np.sqrt(4 * np.log(2)))


@pytest.mark.parametrize("dtype", ["timestamp[us][pyarrow]", "date32[pyarrow]", "text", "category"])
@pytest.mark.parametrize("as_column", [False, True])
def test_dates_of_any_type_are_put_in_order(dtype, as_column):
    import pyarrow

    dates = (
        PRICES.index.astype(str).astype(pd.ArrowDtype(pyarrow.string()))
        if dtype == "text"
        else PRICES.index.astype(dtype)
    )
    given = PRICES.set_axis(dates.rename("day"))[::-1]
    found = gg.log_returns(given.reset_index() if as_column else given).squeeze()
    np.testing.assert_allclose(found, RETURNS)
    assert found.index.equals(RETURNS.index)


@pytest.mark.parametrize(
    "zone",
    [
        tz.tzutc(),
        tz.tzoffset(None, 3600),
        dt.timezone(9 * HOUR, "JST"),
        dt.timezone(HOUR, "CET"),
        tz.gettz("Europe/Paris"),
        tz.tzlocal(),
    ],
    ids=range(6),
)
def test_any_zone_keeps_its_instants(zone):
    given = PRICES.set_axis(pd.date_range("2024-07-01", periods=300, freq="h").tz_localize(zone))
    assert list(gg.log_returns(given).index) == list(given.index[1:])


@pytest.mark.parametrize("name", ["", "America", "New_York", "dateutil/nowhere"])
def test_a_partial_zone_name_is_refused(name):
    with pytest.raises(ValueError, match="timezone=.* is unknown"):
        gg.read_returns("absent.csv", timezone=name)


@pytest.mark.parametrize("offset", ["-05:00", "-0500", "-05", " GMT-5", ".000 UTC-05"])
def test_a_stated_offset_is_used(offset):
    stamps = pd.date_range("2024-01-02 09:30", periods=300, freq="30min")
    PRICES.set_axis(stamps.strftime("%Y-%m-%d %H:%M:%S") + offset).to_csv("in.csv")
    found = gg.read_returns("in.csv", timezone="America/New_York")
    assert found.index.tz_localize(None).equals(stamps[1:])


def test_hours_stay_on_the_stamps_own_clock_after_it_goes_back():
    stamps = pd.date_range("2024-10-27", periods=300, freq="h", tz="America/New_York")
    (prices := PRICES.set_axis(stamps)).to_csv("in.csv")
    expected = gg.log_returns(prices.between_time("09:30", "16:00"))
    found = gg.read_returns("in.csv", hours=("09:30", "16:00"))
    np.testing.assert_allclose(found, expected)
    assert found.index.equals(expected.index.tz_localize(None))


def test_a_row_that_is_repeated_exactly_counts_once_and_another_is_refused():
    repeated = pd.concat([PRICES, PRICES[-1:]])
    repeated.to_csv("in.csv")
    for returns in (lambda: gg.read_returns("in.csv"), lambda: gg.log_returns(repeated)):
        with pytest.warns(UserWarning, match="repeated exactly.*1987-05-21"):
            np.testing.assert_allclose(returns(), RETURNS)
    pd.concat([PRICES, 2 * PRICES[-1:]]).to_csv("in.csv")
    with pytest.raises(ValueError, match="duplicate dates"):
        gg.read_returns("in.csv")


def test_a_sheet_is_read_as_its_csv_export():
    book = openpyxl.Workbook()
    book.active.append(["Date", "Return", "Literal"])
    for date, value in RETURNS.items():
        book.active.append([date.to_pydatetime(), value / 100, value])
    for scaled, literal in book.active.iter_rows(min_row=2, min_col=2):
        scaled.number_format, literal.number_format = "0.00%", '0.00"%"'
    book.save("in.xlsx")
    for column in ("Return", "Literal"):
        np.testing.assert_allclose(
            gg.read_returns("in.xlsx", column, kind="returns"), RETURNS, atol=1e-12
        )
    book.active["B11"], book.active["C11"] = "#REF!", "#N/A"
    book.save("in.xlsx")
    assert gg.read_returns("in.xlsx", "Literal", kind="returns").isna().sum() == 1
    with pytest.raises(ValueError, match="Row 11 has '#REF!'"):
        gg.read_returns("in.xlsx", "Return")


@pytest.mark.parametrize("rest_as_text", [True, False])
def test_dates_with_day_and_month_swapped_are_mended(rest_as_text):
    cells = []
    for day in PRICES.index:
        swapped = dt.datetime(day.year, day.day, day.month) if day.day <= 12 else None
        cells.append(swapped or (f"{day:%m/%d/%Y}" if rest_as_text else day.to_pydatetime()))
    pd.DataFrame({"Date": cells, "Close": PRICES.to_numpy()})[::-1].to_excel("in.xlsx", index=False)
    with pytest.warns(UserWarning, match="swapped back"):
        found = gg.read_returns("in.xlsx")
    np.testing.assert_allclose(found, RETURNS)
    assert found.index.equals(RETURNS.index)


def test_a_strict_workbook_is_refused_with_a_cure():
    PRICES.to_excel(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile("in.xlsx", "w") as strict:
        for name in source.namelist():
            data = source.read(name)
            for part in (b"spreadsheetml/2006/main", b"officeDocument/2006/relationships"):
                new = b"http://purl.oclc.org/ooxml/" + part.replace(b"2006/", b"")
                data = data.replace(b"http://schemas.openxmlformats.org/" + part, new)
            strict.writestr(name, data)
    with pytest.raises(ValueError, match="Strict Open XML. Save it"):
        gg.read_returns("in.xlsx")


@pytest.mark.parametrize("dated", [True, False])
def test_a_jump_is_traced_to_the_column_that_changes_with_it(dated):
    unit = np.where(np.arange(300) < 200, 1, 10)
    table = pd.DataFrame({"nominal": unit, "rate": PRICES * unit, "volume": np.arange(300) % 7 + 1})
    (table[::-1] if dated else table).to_csv("in.csv", index=dated)
    with pytest.warns(UserWarning, match="just as the column 'nominal' changes from 1 to 10\\."):
        gg.read_returns("in.csv", "rate")


@pytest.mark.parametrize("layout", ["long", "headings", "signs"])
def test_series_in_different_currencies_are_warned_of(layout):
    def table(second):
        units = {"AAA": "USD", "BBB": second}
        if layout == "long":
            parts = [PRICES.to_frame().assign(ticker=name, ccy=x) for name, x in units.items()]
            pd.concat(parts).to_csv("in.csv")
            return gg.read_returns("in.csv", symbol=list(units))
        signs = {"USD": "$", "EUR": "€"}
        columns = {f"{name} ({x})": PRICES for name, x in units.items()}
        if layout == "signs":
            columns = {name: signs[x] + PRICES.astype(str) for name, x in units.items()}
        pd.DataFrame(columns).to_csv("in.csv")
        return gg.read_returns("in.csv", list(columns))

    quietly(table, "USD")
    with pytest.warns(UserWarning, match="different currencies: AAA.* in USD, BBB.* in EUR"):
        table("EUR")


def test_exchange_rates_are_not_series_in_different_currencies():
    rates = gg.load_exchange_rates()[["GBP", "JPY"]][-50:]
    rates.to_csv("wide.csv")
    rates.rename_axis(columns="currency").stack().rename("rate").to_csv("long.csv")
    quietly(gg.read_returns, "wide.csv", ["GBP", "JPY"])
    quietly(gg.read_returns, "long.csv", symbol=["GBP", "JPY"])
