import numpy as np
import pandas as pd
import pytest

import pymc_gedgamma as gg

DATES = pd.bdate_range("2021-03-01", periods=40)
PRICES = np.round(1010 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.01, 40))), 2)
RETURNS = 100 * np.diff(np.log(PRICES))


def lines(header, row, newest_first=False):
    rows = [row(date, price) for date, price in zip(DATES, PRICES, strict=True)]
    return "\n".join([header, *(rows[::-1] if newest_first else rows)]) + "\n"


def german(price):
    return f"{price:,.2f}".translate(str.maketrans(",.", ".,"))


CLEAN = lines("date,price", lambda d, p: f"{d:%Y-%m-%d},{p}")
GERMAN = lines("Kurse für März\n\nDatum;Schluss €", lambda d, p: f"{d:%d.%m.%Y};{german(p)}")
LAYOUTS = {
    "clean": CLEAN,
    "yahoo": lines(
        "Date,Open,High,Low,Close,Adj Close,Volume",
        lambda d, p: f"{d:%Y-%m-%d},1,2,1,{p + 5},{p},900",
    ),
    "yfinance": lines(
        "Price,Close,High,Low,Open,Volume\nTicker,X,X,X,X,X\nDate,,,,,",
        lambda d, p: f"{d:%Y-%m-%d} 00:00:00-0{4 + (d.day < 9)}:00,{p},2,1,1,900",
    ),
    "fred": lines("observation_date,DEXUSEU", lambda d, p: f"{d:%Y-%m-%d},{p}"),
    "ecb": lines("Date,USD,CYP,", lambda d, p: f"{d:%Y-%m-%d},{p},N/A,", True),
    "nasdaq": lines(
        "Date,Close/Last,Volume,Open", lambda d, p: f"{d:%m/%d/%Y},${p},900,$1.5", True
    ),
    "thousands": lines("DATE,CLOSE", lambda d, p: f'"{d:%b %d, %Y}","{p:,.2f}"'),
    "german": GERMAN,
    "tabs": lines("day\tlast", lambda d, p: f"{d:%d-%b-%y}\t{p}"),
    "year first": lines("date,close", lambda d, p: f"{d:%y-%m-%d},{p}"),
    "serial": lines("date,close", lambda d, p: f"{44256 + (d - DATES[0]).days},{p}"),
    "compact": lines("date,close", lambda d, p: f"{d:%Y%m%d},{p}"),
    "no header": lines("", lambda d, p: f"{d:%Y/%m/%d},{p}"),
    "row numbers": lines('"",date,x', lambda d, p: f"{DATES.get_loc(d) + 1},{d:%Y-%m-%d},{p}"),
    "notes": "Export,2021-05-01\nDaily prices,\n,\n"
    + CLEAN.replace("\n2021-04-01", "\n,\n\n2021-04-01")
    + "\nSource: exchange\n",
}


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "data.csv").write_bytes(text.encode(encoding))
        return gg.read_returns(tmp_path / "data.csv", **options)

    return read


def check(returns):
    np.testing.assert_allclose(returns, RETURNS, atol=1e-10)
    assert returns.index.equals(DATES[1:])


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(read, name):
    check(read(LAYOUTS[name]))


@pytest.mark.parametrize(
    ("step", "decimals"),
    [("1h", 3), ("15min", 4), ("15min", 10), ("1min", 5), ("5s", 5), ("1s", 12), ("250ms", 10)],
)
def test_day_numbers_give_the_times_that_they_were_rounded_from(read, step, decimals):
    times = pd.date_range("2021-03-01 09:00", periods=len(PRICES), freq=step)
    days = (times - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    rows = [f"{day:.{decimals}f},{price}" for day, price in zip(days, PRICES, strict=True)]
    assert list(read("\n".join(["time,close", *rows])).index) == list(times[1:])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(read, encoding):
    returns = read(GERMAN.replace("\n", "\r\n"), encoding)
    check(returns)
    assert returns.name == "Schluss €"


def test_workbooks(tmp_path):
    path, frame = tmp_path / "data.xlsx", pd.DataFrame({"Date": DATES, "Close": PRICES})
    frame.to_excel(path, index=False, startrow=2, startcol=1)
    check(gg.read_returns(path))
    with pd.ExcelWriter(path) as writer:
        frame[::2].to_excel(writer, sheet_name="a")
        frame.to_excel(writer, sheet_name="b")
    with pytest.raises(ValueError, match="--sheet"):
        gg.read_returns(path)
    check(gg.read_returns(path, sheet="B"))


@pytest.mark.parametrize(
    "cell",
    [
        lambda x: f"{x:.12f}",
        lambda x: f"{x:.12f}".replace(".", ","),
        lambda x: f"{x:.12f} %".replace("-", "\u2212"),
    ],
)
@pytest.mark.parametrize("header", ["", "ret\n"])
def test_bare_columns_of_returns(read, cell, header):
    returns = read(header + "\n".join(map(cell, RETURNS)))
    np.testing.assert_allclose(returns, RETURNS, atol=1e-10)
    assert returns.attrs["kind"] == "returns"


@pytest.mark.parametrize("token", ["null", ".", "", "N/A"])
def test_a_missing_price_is_a_gap_that_the_next_return_spans(read, token):
    returns = read(CLEAN.replace(f",{PRICES[10]}\n", f",{token}\n"))
    assert np.isnan(returns[DATES[10]])
    assert returns[DATES[11]] == pytest.approx(RETURNS[9] + RETURNS[10])


def test_ambiguity_names_the_flag_that_settles_it(read):
    months = pd.date_range("2001-01-01", periods=40, freq="MS")
    monthly = lines("date,price", lambda d, p: f"{months[DATES.get_loc(d)]:%d/%m/%Y},{p}")
    assert read(monthly).index.equals(months[1:])  # Only this order gives a regular calendar.
    years = pd.date_range("1981-02-01", periods=40, freq="12MS")
    yearly = lines("date,price", lambda d, p: f"{years[DATES.get_loc(d)]:%d/%m/%Y},{p}")
    with pytest.raises(ValueError, match="--dayfirst or --monthfirst"):
        read(yearly)
    assert read(yearly, dayfirst=True).index.equals(years[1:])

    wide = lines("Price,Close,Close\nTicker,A,B\nDate,,", lambda d, p: f"{d:%Y-%m-%d},{p + 9},{p}")
    with pytest.raises(ValueError, match="--column.*'Close A', 'Close B'"):
        read(wide)
    check(read(wide, column="close b"))

    gross = lines("date,x", lambda d, p: f"{d:%Y-%m-%d},{1 + np.sin(p * 100) / 100}")
    with pytest.raises(ValueError, match="--kind"):
        read(gross)
    assert read(gross, kind="prices").attrs["kind"] == "prices"

    grouped = lines("date;x", lambda d, p: f"{d:%Y-%m-%d};{p:,.0f}")
    with pytest.raises(ValueError, match="--decimal"):
        read(grouped)
    np.testing.assert_allclose(read(grouped, decimal="."), RETURNS, atol=0.11)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        (lines("Tag;Kurs", lambda d, p: f"{d.day} Mär {d.month};{p}", True), "where a date"),
        ("a,b\nc,d\n", "no numbers"),
        ("abc\0\0\0\1", "neither text"),
        ("PK\3\4 cut off", "xlsx"),
        (CLEAN.replace(f",{PRICES[3]}", ",0"), "2021-03-04 is 0"),
        (CLEAN.replace(f",{PRICES[3]}", ",12x"), "Row 5 has '12x'"),
        (CLEAN.replace(f",{PRICES[0]}", ",12x"), "Row 2 has '12x'"),
        (CLEAN.replace(f",{PRICES[3]}", ",1,012.5"), "Row 5 has more cells"),
        (CLEAN.replace("2021-03-04", "2021-02-30"), "Row 5 has '2021-02-30'"),
        (CLEAN.replace("2021-03-04", "2021-03-03"), "duplicate dates, first 2021-03-03"),
    ],
)
def test_bad_files_are_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_size_limit(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(201_000_000)
    with pytest.raises(ValueError, match="limit of 200 MB"):
        gg.read_returns(tmp_path / "big.csv")
