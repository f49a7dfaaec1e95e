import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from helpers import draws, fit
from hypothesis import given
from hypothesis import strategies as st

import pymc_gedgamma as gg

DATES = pd.date_range("2021-03-01", periods=100)
VALUES = np.random.default_rng(0).standard_t(6, 100)
VALUES[40] = np.nan
SERIES = pd.Series(VALUES, DATES)
LISTED = [None if np.isnan(x) else x for x in VALUES]

UNDATED = {
    "list": LISTED,
    "array": VALUES,
    "column": VALUES[:, None],
    "masked": np.ma.masked_array(np.nan_to_num(VALUES, nan=1e9), np.isnan(VALUES)),
    "polars": pl.Series(LISTED),
    "diff": np.r_[np.nan, VALUES],
}
DATED = {
    "nullable": SERIES.astype("Float64"),
    "zone": SERIES.tz_localize("America/New_York"),
    "period": SERIES.to_period("D"),
    "frame": SERIES.to_frame("x"),
    "date column": SERIES.rename("x").rename_axis("when").reset_index(),
    "text dates": SERIES.set_axis(DATES.strftime("%Y-%m-%d")),
    "integer dates": SERIES.set_axis(DATES.strftime("%Y%m%d").astype(int))[::-1],
    "newest first": SERIES[::-1],
    "polars frame": pl.DataFrame({"date": list(DATES.date), "x": LISTED}),
    "xarray": xr.DataArray(VALUES, {"day": DATES}),
}


@pytest.fixture(scope="module")
def expected():
    return draws(fit(SERIES), "phi")


@pytest.mark.parametrize("name", UNDATED | DATED)
def test_every_container_gives_the_same_fit(expected, name, tmp_path):
    idata = fit((UNDATED | DATED)[name])
    np.testing.assert_array_equal(draws(idata, "phi"), expected)
    if name in DATED:
        idata.to_netcdf(str(tmp_path / "fit.nc"))
        assert (
            xr.load_dataset(tmp_path / "fit.nc", group="observed_data")
            .indexes["time"]
            .equals(DATES)
        )


def test_a_repeated_clock_hour_falls_back_to_utc():
    hours = pd.date_range("2021-11-06", periods=100, freq="h", tz="America/New_York")
    states = gg.smooth(fit(SERIES.set_axis(hours)), paths=False)
    assert (
        states.indexes["time"]
        .tz_localize(states.attrs["time_zone"])
        .equals(hours.tz_convert("UTC"))
    )


@pytest.mark.parametrize(
    ("returns", "message"),
    [
        ([], "empty"),
        (VALUES[:15], "too short"),
        (np.full(100, 0.1), "constant"),
        (np.full(100, np.nan), "all missing"),
        (SERIES.fillna(np.inf), "infinite at 2021-04-10"),
        (SERIES.astype(str), "text"),
        ("prices.csv", "read_returns"),
        (pd.concat([SERIES, 2 * SERIES[5:6]]), "duplicate dates, first 2021-03-06"),
        (SERIES.set_axis(DATES.strftime("%d/%m/%Y")), "to_datetime"),
        (100 + SERIES.cumsum(), "log_returns"),
        (np.cumsum(np.r_[-5, np.full(99, 0.1)]), "log_returns"),
        (np.where(np.arange(100) % 3, 0, VALUES), "pegged or stale"),
    ],
)
def test_unusable_returns_are_refused(returns, message):
    with pytest.raises(ValueError, match=message):
        fit(returns)
    with pytest.raises(ValueError, match=message):
        gg.backtest(returns, start=-5, progressbar=False)


@given(st.lists(st.one_of(st.none(), st.floats(0.01, 1e6)), max_size=20))
def test_missing_prices_lose_no_move(middle):
    returns = gg.log_returns([2.0, *middle, 3.0], percent=False)
    assert returns.sum() == pytest.approx(np.log(1.5))
    assert returns.isna().sum() == middle.count(None)


def test_a_price_that_is_not_positive_is_refused_with_its_date():
    with pytest.raises(ValueError, match="oil at 2021-03-02 is -37"):
        gg.log_returns(pd.DataFrame({"oil": [18, -37, 9]}, DATES[:3]))


def test_example_data():
    rates = gg.load_exchange_rates()
    assert rates.shape == (1867, 5)
    assert rates.loc["1980-01-02", "DEM"] == 0.5861
