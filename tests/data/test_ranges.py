import numpy as np
import pandas as pd
import polars as pl
import pytest
from arch.data import sp500
from helpers import quietly

import pymc_gedgamma as gg
from pymc_gedgamma.screening.measures import check_measure

BARS = sp500.load()
SPAN, BODY = np.log(BARS["High"] / BARS["Low"]), np.log(BARS["Close"] / BARS["Open"])
GARMAN_KLASS = 100 * np.sqrt(SPAN**2 / 2 - (2 * np.log(2) - 1) * BODY**2)
PARKINSON = 100 * SPAN / np.sqrt(4 * np.log(2))


@pytest.mark.parametrize(
    "bars",
    [
        BARS,
        BARS.rename(columns=str.upper)[::-1],
        BARS.add_prefix("SPX."),
        BARS.assign(**{"Adj Close": BARS["Close"] / 2}),
        pl.from_pandas(BARS.rename(columns=str.lower).reset_index()),
    ],
)
def test_columns_are_found_in_any_container(bars):
    volatility = quietly(gg.range_volatility, bars)
    np.testing.assert_allclose(volatility, GARMAN_KLASS, rtol=1e-9)
    assert (volatility.index == BARS.index).all()


def test_both_estimators_are_unbiased_for_brownian_motion():
    paths = np.exp(np.random.default_rng(0).normal(0, 0.02 / 50, (3000, 2500)).cumsum(axis=1))
    bars = pd.DataFrame(
        {"open": 1.0, "high": paths.max(1), "low": paths.min(1), "close": paths[:, -1]}
    )
    for own in (bars, bars[["high", "low"]]):
        assert (gg.range_volatility(own, percent=False) ** 2).mean() ** 0.5 == pytest.approx(
            0.02, rel=0.04
        )


def test_a_close_adjusted_for_a_split_is_reported_and_left_out():
    early = BARS.index < "2005"
    bars = BARS.drop(columns="Close").assign(**{"Adj Close": BARS["Close"] / (1 + early)})
    with pytest.warns(UserWarning, match="close lies well outside.*1999-01-04"):
        volatility = gg.range_volatility(bars)
    np.testing.assert_allclose(volatility, PARKINSON.where(early, GARMAN_KLASS), rtol=1e-9)


def test_flat_bars_are_gaps_and_impossible_ones_are_named():
    bars = BARS[:5].copy()
    bars.iloc[1, :4] = 1000.0
    assert list(gg.range_volatility(bars).isna()) == [False, True, False, False, False]
    bars.loc["1999-01-07", "High"] = 1.0
    with pytest.warns(UserWarning, match="1999-01-07 has a high below its low"):
        assert list(gg.range_volatility(bars).isna()) == [False, True, False, True, False]
    with pytest.raises(ValueError, match="as most do"):
        gg.range_volatility(BARS.rename(columns={"High": "Low", "Low": "High"}))
    with pytest.raises(ValueError, match="column named 'open'"):
        gg.range_volatility(BARS[["High", "Low"]], "garman-klass")


@pytest.mark.parametrize("days", [slice(None), slice(1000), slice(1000, 2000), slice(-1000, None)])
def test_a_variance_is_told_from_a_volatility(sp500, days):
    y, x = sp500.to_numpy()[days], GARMAN_KLASS.to_numpy()[1:][days]
    assert check_measure(y, x, sp500.index[days]).warnings == []
    checked = check_measure(y, x**2, sp500.index[days])
    assert "variance" in checked.warnings[0]
    np.testing.assert_allclose(checked.values, x)


def with_nights(days=1500):
    """Return bars with a move between each close and the next open, and the measure's formula."""
    bars = (
        BARS[-days:]
        .iloc[:, :4]
        .mul(np.exp(np.random.default_rng(0).normal(0, 0.006, days).cumsum()), axis=0)
    )
    whole = np.hypot(GARMAN_KLASS[-days:], 100 * np.log(bars["Open"] / bars["Close"].shift()))
    ratios = (100 * np.log(bars["Close"]).diff().abs() / whole).clip(upper=4)
    return bars, whole * ratios.ewm(halflife=100).mean().shift()


def test_the_range_with_the_night_uses_no_later_day():
    bars, expected = with_nights()
    found = quietly(gg.range_volatility, bars, overnight=True)
    np.testing.assert_allclose(found[10:], expected[10:], rtol=1e-9)
    assert found[:10].isna().all()
    np.testing.assert_array_equal(gg.range_volatility(bars[:700], overnight=True), found[:700])


@pytest.mark.parametrize("keeps_raw_close", [True, False])
def test_the_night_is_right_when_only_the_close_is_adjusted(keeps_raw_close):
    bars, expected = with_nights()
    days = np.arange(len(bars))
    raw = bars.mul(np.where(days < 800, 2.0, 1.0) * 1.005 ** ((days[-1] - days) // 63), axis=0)
    raw = raw.assign(**{"Adj Close": bars["Close"]})
    found = quietly(
        gg.range_volatility, raw if keeps_raw_close else raw.drop(columns="Close"), overnight=True
    )
    errors = np.log(found / expected)[10:].abs()
    assert errors.max() < 1e-9 if keeps_raw_close else errors.mean() < 0.06 and errors.max() < 1
