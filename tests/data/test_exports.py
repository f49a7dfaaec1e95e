"""The forms in which vendors export prices: each is read right or refused, never misread."""

import bz2
import gzip
import io
import json
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from helpers import quietly
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_gedgamma as gg
from pymc_gedgamma.data.readers import sources

DATES = pd.bdate_range("2021-03-01", periods=40)
PRICES = np.round(50 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.01, 40))), 2)
SERIES = pd.Series(PRICES, DATES, name="Close").rename_axis("Date")
RETURNS = 100 * np.log(SERIES).diff().iloc[1:]

STAMPS = {
    "iso": lambda d: [f"{d:%Y-%m-%d}"],
    "compact": lambda d: [f"{d:%Y%m%d}"],
    "short": lambda d: [f"{d:%y%m%d}"],
    "short, day first": lambda d: [f"{d:%d%m%y}"],
    "stata": lambda d: [f"{d:%d%b%Y}".lower()],
    "named": lambda d: [f"{d:%d-%b-%y}"],
    "named, year first": lambda d: [f"{d:%y-%b-%d}"],
    "zone": lambda d: [f"{d:%d.%m.%Y} 00:00:00.000 GMT+0800"],
    "with a time": lambda d: [f"{d:%Y%m%d} 000000"],
    "date and time": lambda d: [f"{d:%m/%d/%Y}", "00:00"],
    "parts": lambda d: [d.year, d.month, d.day],
    "parts, year last": lambda d: [d.day, d.month, d.year],
    "excel": lambda d: [(d - pd.Timestamp("1899-12-30")).days],
    **{
        unit: lambda d, n=n: [int(d.timestamp()) * 1000**n]
        for n, unit in enumerate(["s", "ms", "us", "ns"])
    },
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    def read(content, saved_as="utf-8", **options):
        path = tmp_path_factory.getbasetemp() / "export"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(saved_as))
        return gg.read_returns(path, **options)

    return read


def check(returns, expected=RETURNS):
    np.testing.assert_allclose(returns, expected, atol=1e-9)
    assert list(returns.index) == list(expected.index)


def export(
    stamp="iso",
    heading="Date",
    backwards=False,
    dates_last=False,
    extras=(),
    gap=None,
    delimiter=",",
):
    """Write the series in some combination of forms."""
    rows = []
    for symbol in ["AAA", "BBB"] if "long" in extras else ["BBB"]:
        for i, (date, price) in enumerate(SERIES.items()):
            value = gap if gap and i == 10 else price + 7 * (symbol == "AAA")
            volume = 1000 + i * 7919 % 503
            rows.append((STAMPS[stamp](date), [symbol, value, volume]))
    width = len(rows[0][0])
    top = [([heading, "x", "y"][:width], ["Ticker", "Close", "Volume"])] * (
        "no header" not in extras
    )
    top += [([""] * width, ["", "USD", "shares"])] * ("units" in extras and bool(top))
    top += [(["16:00", "", ""][:width], ["BBB", 51.5, 900])] * ("quote" in extras and bool(top))
    end = [(["Average", "", ""][:width], ["", 50.1, 1200])] * ("summary" in extras)
    rows = top + rows[:: -1 if backwards else 1] + end
    lines = [delimiter.join(map(str, b + a if dates_last else a + b)) for a, b in rows]
    lines = ["Daily prices", ""] * ("title" in extras) + lines
    if "second table" in extras:
        lines += [
            "",
            "Dividends",
            *(delimiter.join(x) for x in [("Paid", "Amount"), ("2021-03-05", "0.3")]),
        ]
    return "\n".join(lines + ["", "Copyright 2021 The Vendor"] * ("footer" in extras)) + "\n"


@pytest.mark.parametrize("heading", ["Date", "when"])
@pytest.mark.parametrize("stamp", STAMPS)
def test_dates_are_known_by_their_values(read, stamp, heading):
    check(quietly(read, export(stamp, heading, backwards=True, dates_last=heading == "when")))


EXTRAS = ["units", "quote", "summary", "title", "second table", "footer"]


@pytest.mark.parametrize("extra", EXTRAS)
def test_rows_around_the_table_are_left_out(read, extra):
    returns = quietly(read, export(extras=[extra]))
    check(returns)
    assert returns.name == "Close"


@pytest.mark.thorough
@settings(max_examples=100)
@given(
    stamp=st.sampled_from(list(STAMPS)),
    heading=st.sampled_from(["Date", "ts", ""]),
    backwards=st.booleans(),
    dates_last=st.booleans(),
    extras=st.sets(st.sampled_from([*EXTRAS, "long", "no header"]), max_size=4),
    gap=st.sampled_from([None, "", "#N/A N/A", "C", "-99.99", "9999.99", "-999"]),
    delimiter=st.sampled_from(",;\t"),
)
def test_any_combination_is_read_right(read, **form):
    column = None
    if "no header" in form["extras"]:
        column = f"column {2 + (0 if form['dates_last'] else len(STAMPS[form['stamp']](DATES[0])))}"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*taken as codes for a gap")
        returns = read(
            export(**form), column=column, symbol="BBB" if "long" in form["extras"] else None
        )
    check(returns, gg.log_returns(SERIES.mask((np.arange(40) == 10) & bool(form["gap"]))))


def test_epochs_before_1973(read):
    for start, per_second in [("1962-03-01", 1), ("1969-12-10", 1), ("1971-03-01", 1000)]:
        dates = pd.bdate_range(start, periods=40)
        stamps = [int(x.timestamp()) * per_second for x in dates]
        text = SERIES.set_axis(pd.Index(stamps, name="t"))[::-1].to_csv()
        check(read(text), RETURNS.set_axis(dates[1:]))


def test_long_format_needs_a_symbol_and_a_list_gives_a_frame(read):
    text = export(extras=["long"])
    with pytest.raises(ValueError, match=r"--symbol.*'AAA', 'BBB'"):
        read(text)
    with pytest.raises(ValueError, match=r"'CCC'.*'AAA', 'BBB'"):
        read(text, symbol="CCC")
    frame = read(text, symbol=["BBB", "AAA"])
    check(frame["BBB"])
    check(frame["AAA"], gg.log_returns(SERIES + 7))


@pytest.mark.parametrize("headings", [("Date", "Date"), ("When", "Day")])
def test_series_side_by_side_keep_their_own_dates(read, headings):
    other = SERIES.set_axis(DATES + pd.Timedelta(days=7))[:30]
    blocks = [
        x.rename(k).rename_axis(h).reset_index()
        for x, k, h in zip((other, SERIES), "AB", headings, strict=True)
    ]
    frame = read(pd.concat(blocks, axis=1).to_csv(index=False), column=["A", "B"])
    check(frame["A"].dropna(), gg.log_returns(other))
    check(frame["B"].dropna())


def test_codes_are_gaps_and_values_that_resemble_them_are_not(read):
    fractions = (RETURNS / 100).round(6).rename("RET").astype(object)
    fractions.iloc[[0, 5, 9]] = "C", -66.0, -99.0
    with pytest.warns(UserWarning, match="2021-03-09.*-66, -99"):
        assert list(np.flatnonzero(read(fractions.to_csv()).isna())) == [0, 5, 9]
    assert quietly(read, fractions.to_csv(), na_values=[-66, -99]).count() == 36
    crash = (8 * RETURNS).round(2).rename("return").mask(np.arange(39) == 5, -66.0)
    check(quietly(read, crash.to_csv()), crash)
    near = (SERIES + 99.99 - SERIES.iloc[7]).round(2)
    check(quietly(read, near.to_csv()), gg.log_returns(near))


def test_a_minus_that_marks_a_price(read):
    with pytest.warns(UserWarning, match="midpoint"):
        check(read((SERIES * np.where(np.arange(40) % 3, 1, -1)).rename("PRC").to_csv()))
    with pytest.raises(ValueError, match="is -37"):
        read(SERIES.mask(np.arange(40) == 9, -37.0).to_csv())


def test_splits_and_bad_ticks_are_named_and_crashes_are_data():
    later = np.arange(40) >= 20
    for prices, message in [
        (SERIES / (1 + 2 * later), "split"),
        (SERIES.mask(np.arange(40) == 20, 500), "tick"),
    ]:
        with pytest.warns(UserWarning, match=f"2021-03-29.*{message}"):
            assert abs(gg.log_returns(prices)["2021-03-29"]) > 100
    quietly(gg.log_returns, SERIES * (1 - 0.22 * later))
    quietly(gg.log_returns, gg.load_exchange_rates())


def test_summary_rows_of_an_undated_table(read):
    rows = "\n".join(f"{i + 1};{x}" for i, x in enumerate(PRICES))
    np.testing.assert_allclose(read(f"Dia;Jan\n{rows}\nMÍNIMO;40\nMÁXIMO;60\n"), RETURNS)


def test_r_row_names_but_not_a_split_number(read):
    rows = "\n".join(f'"{date:%Y-%m-%d}",{x},{x + 1}' for date, x in SERIES.items())
    check(read(f'"Close","Open"\n{rows}'))
    with pytest.raises(ValueError, match="more cells"):
        read(SERIES.to_csv(float_format="%.2f").replace(".", ","))


def test_options_settle_the_dates_and_the_encoding(read):
    text = SERIES.to_frame("收盘价").assign(开盘价=1.5, 结算=DATES + pd.Timedelta(days=2)).to_csv()
    check(read(text, "gbk", column="收盘价"))
    with pytest.raises(ValueError, match="--encoding"):
        read(text, "gbk", column="Close")
    moved = read(text, "gbk", column="收盘价", date_column="结算", encoding="gbk")
    check(moved, RETURNS.shift(2, "D"))


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return file.getvalue()


def test_packed_files_and_parquet(read, monkeypatch):
    text = SERIES.to_csv()
    packed = [gzip.compress(text.encode()), zipped(a=text)]
    for content in (*packed, SERIES.to_frame().to_parquet(), SERIES.reset_index().to_parquet()):
        check(read(content))
    monkeypatch.setattr(sources, "MAX_BYTES", len(text) - 1)
    for content in packed:
        with pytest.raises(ValueError, match="more than the limit"):
            read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (json.dumps([{"close": 1.0}]), "JSON"),
        ("<html><table>", "HTML"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", r"\.xls\)"),
        (zipped(a="1", b="2"), "unpack the one"),
        (gzip.compress(b"1,2\n" * 99)[:20], "not a readable archive"),
    ],
    # Archives hold the time of day, and pytest's workers must agree on the names.
    ids=["json", "html", "xls", "two files in a zip", "cut gzip"],
)
def test_other_formats_are_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_prose_with_commas_is_not_the_header(read):
    prose = "Formed on NYSE, AMEX, and NASDAQ stocks.\n" + "More words.\n" * 2
    rows = "".join(f"{day:%Y%m%d},{x:.10f}\n" for day, x in RETURNS.items())
    returns = read(f"{prose}\n,Mom\n{rows}")
    check(returns)
    assert returns.name == "Mom"


def test_columns_apart_by_spaces_may_start_with_a_name(read):
    check(read("tic date close\n" + "".join(f"AAA {d:%Y%m%d} {x}\n" for d, x in SERIES.items())))


def test_trades_in_one_second_are_not_taken_for_symbols(read):
    rows = [f"2021-03-01 10:00:{i // 2:02d},{PRICES[i % 17]},{i % 13}\n" for i in range(40)]
    with pytest.raises(ValueError, match="duplicate dates"):
        read("time,price,size\n" + "".join(rows))


def test_an_exchange_rate_is_not_a_change(read):
    check(read(SERIES.rename("Exchange Rate").to_csv()))


@pytest.mark.parametrize(
    "stamp", [lambda d: f"{d:%Y%j}", lambda d: f"{d:%Y-%j}", lambda d: f"{d:%Y},{d.day_of_year}"]
)
def test_days_of_the_year_under_an_unknown_heading(read, stamp):
    header = "a,b,Close" if "," in stamp(DATES[0]) else "a,Close"
    check(read("\n".join([header, *(f"{stamp(d)},{x}" for d, x in SERIES[::-1].items())])))


def test_repeating_dates_without_a_year_are_refused(read):
    rows = [f"{d:%m/%d},{x}" for d, x in SERIES[::-1].items()]
    with pytest.raises(ValueError, match="where a date should be"):
        read("\n".join(["a,Close", *rows, *rows]))


def test_a_first_row_with_a_garbled_date_is_named(read):
    with pytest.warns(UserWarning, match="Row 2 has '2021-0x-01'"):
        check(read(export().replace("2021-03-01", "2021-0x-01")), RETURNS[1:])


def test_parquet_with_unnamed_integer_dates(read):
    frame = SERIES.to_frame().set_axis(DATES.strftime("%Y%m%d").astype(int))[::-1]
    check(read(frame.to_parquet()))
    years = frame.set_axis(np.arange(2019, 1979, -1))
    np.testing.assert_allclose(read(years.to_parquet()), RETURNS)
    np.testing.assert_allclose(read(frame[::-1].set_axis(np.arange(40) * 2).to_parquet()), RETURNS)


def test_any_bzip2_block_size_and_a_zip_of_the_current_folder(read):
    check(read(bz2.compress(export().encode(), 5)))
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("./prices.csv", export())
    check(read(packed.getvalue()))


def test_a_full_settlement_is_preferred_to_a_sparse_last(read):
    check(read(pd.DataFrame({"Last": SERIES[::7] + 1, "Settle": SERIES}).to_csv()))


def test_yields_keep_their_signs(read):
    steps = np.random.default_rng(0).normal(-0.01, 0.03, 300)
    yields = pd.Series(2 + steps.cumsum(), pd.bdate_range("2020", periods=300), name="10Y").round(3)
    with pytest.raises(ValueError, match="--na-values=-0.*--kind differences"):
        read(yields.to_csv())
    check(quietly(read, yields.to_csv(), kind="differences"), yields.diff()[1:])
