"""Files and series that are ordinary, and that a rule for other data must not spoil."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import quietly

import pymc_gedgamma as gg
from pymc_gedgamma.cli import main

PRICES = gg.load_exchange_rates()["DEM"][-200:]
FRACTIONS = np.log(PRICES).diff().dropna()


@pytest.mark.parametrize(("formatted", "unit"), [(150, 100), (30, 1)])
def test_a_workbooks_column_has_one_unit(formatted, unit, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["date", "return"])
    for row, (date, value) in enumerate(FRACTIONS.items(), 2):
        book.active.append([date.to_pydatetime(), value])
        if row < formatted:
            book.active.cell(row, 2).number_format = "0.00%"
    book.save(tmp_path / "returns.xlsx")
    np.testing.assert_allclose(gg.read_returns(tmp_path / "returns.xlsx"), unit * FRACTIONS)


def test_text_with_only_some_percent_signs_is_refused(tmp_path):
    cells = pd.concat([FRACTIONS[:150].map("{:.3%}".format), FRACTIONS[150:].map("{:.5f}".format)])
    cells.rename("return").to_csv(tmp_path / "returns.csv")
    with pytest.raises(ValueError, match=r"Row 15\d has .* two units"):
        gg.read_returns(tmp_path / "returns.csv")


@pytest.fixture
def wide():
    moves = np.random.default_rng(0).normal(0, 0.01, (60, 300))
    dates = pd.bdate_range("2020", periods=60, name="Date")
    return pd.DataFrame(100 * np.exp(moves.cumsum(0)), dates).add_prefix("T").round(2)


def test_a_wide_file_gives_any_column_and_lists_them_all(wide, tmp_path):
    wide.to_csv(path := tmp_path / "wide.csv")
    names = ["T3", "T177", "T299"]
    np.testing.assert_allclose(gg.read_returns(path, names), gg.log_returns(wide[names]))
    with pytest.raises(ValueError, match=r"and 250 more.*Did you mean 'T177'"):
        gg.read_returns(path, "TT177")
    lines = path.read_text().splitlines()
    lines[40] = lines[40].replace(",", ",1,", 1)
    path.write_text("\n".join(lines))
    with pytest.raises(ValueError, match="Row 41 has more cells"):
        gg.read_returns(path, "T177")


def test_a_wide_file_with_two_columns_of_dates_keeps_each_series_on_its_own(wide, tmp_path):
    later = wide.iloc[:, 60:120].shift(200, "B")
    pd.concat([wide.iloc[:, :60].reset_index(), later.reset_index()], axis=1).to_csv(
        tmp_path / "wide.csv", index=False
    )
    assert gg.read_returns(tmp_path / "wide.csv", "T100").index.equals(later.index[1:])


@pytest.mark.parametrize(("width", "flags"), [(0.0, []), (0.01, ["--no-range"])])
def test_the_preset_goes_without_a_range(width, flags, tmp_path, capsys):
    bars = PRICES.to_frame("Close").assign(High=PRICES * (1 + width), Low=PRICES * (1 - width))
    bars.to_csv(tmp_path / "fund.csv")
    words = ["--preset", "forecast", "--draws", "250", "--json", "--output", str(tmp_path)]
    assert main([str(tmp_path / "fund.csv"), *words, *flags]) == 0
    printed = capsys.readouterr()
    assert "sigma_u" not in printed.out and ("no range" in printed.err) == (not flags)


def test_a_month_without_inflation_is_no_stale_price():
    from arch.data import core_cpi

    inflation = 1200 * np.log(core_cpi.load().iloc[:, 0]).diff().dropna()
    assert (inflation == 0).mean() > 0.05
    options = {"arma": (1, 1), "kind": "returns"}
    assert quietly(gg.find_mode, inflation, **options) == gg.find_mode(
        inflation, zeros="keep", **options
    )


def test_the_advice_for_rounded_yields_names_half_a_tick():
    level = np.round(2 + np.cumsum(0.012 * np.random.default_rng(0).standard_t(5, 500)), 2)
    with pytest.raises(ValueError, match=r"between -0\.005 and 0\.005"):
        gg.fit(np.diff(level)[-250:])


def test_noisy_inflation_gets_intervals_and_no_negative_value_at_risk():
    noise = np.random.default_rng(0).normal(size=301)
    inflation = 2 + noise[1:] + 0.4 * noise[:-1]
    idata = gg.fit(inflation, arma=(1, 0), kind="returns", random_seed=1, progressbar=False)
    report = gg.summary(idata, check=False)
    assert report["value_at_risk"].isnull().all() and (report["forecast_upper"] > 3).all()
