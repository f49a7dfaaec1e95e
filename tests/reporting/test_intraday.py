"""Trading hours, faults of a feed, and the summary's checks against the data."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import fit, quietly
from scipy.signal import lfilter

import pymc_gedgamma as gg
from pymc_gedgamma.cli import main
from pymc_gedgamma.screening.artefacts import find_artefacts

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}


def sessions(days, minutes=15, night=4.0, start="2024-01-08"):
    """Return returns of about 0.1 from 09:30 to 16:00, with the opening bar `night` times that."""
    times = pd.timedelta_range("09:30:00", "15:59:00", freq=f"{minutes}min")
    index = pd.DatetimeIndex(
        np.add.outer(pd.bdate_range(start, periods=days).values, times.values).ravel()
    )
    y = 0.1 * gg.simulate(len(index), 0, 0.98, 0.008, random_seed=0)["returns"].to_numpy()
    y[:: len(times)] *= night
    return pd.Series(y, index)


def risk(idata, **options):
    return gg.value_at_risk(idata, **options, **QUIET)["value_at_risk"].item()


def text(report):
    return " ".join(repr(report).split())


def test_stamps_in_utc_are_noticed_and_the_time_zone_mends_them(tmp_path):
    y = sessions(55)
    utc = y.tz_localize("America/New_York").tz_convert("UTC")
    with pytest.warns(UserWarning, match="moves by an hour, lately on 2024-03-11.*timezone="):
        fit(utc, seasonal=True)
    expected = risk(quietly(fit, y, seasonal=True))
    for stamps in (utc, utc.tz_localize(None), utc.tz_convert("Asia/Tokyo")):
        stamps.rename("return").to_csv(tmp_path / "y.csv")
        local = gg.read_returns(tmp_path / "y.csv", timezone="America/New_York")
        assert risk(quietly(fit, local, seasonal=True)) == pytest.approx(expected, rel=1e-4)
    with pytest.raises(ValueError, match="timezone='New York' is unknown"):
        gg.read_returns(tmp_path / "y.csv", timezone="New York")


@pytest.mark.thorough
@pytest.mark.parametrize("spans", ["keep", "gap"])
def test_hours_that_are_always_empty_are_closed(spans):
    prices = np.exp(sessions(30, 30).cumsum() / 100)
    y, padded = (gg.log_returns(x, spans=spans) for x in (prices, prices.asfreq("30min")))
    cut = "2024-02-14 12:00"
    ours, plain = (quietly(fit, x[:cut], seasonal=True) for x in (padded, y))
    assert risk(ours, horizon=22) == risk(plain, horizon=22)
    for new in (slice("2024-02-14 12:30", None), slice(None)):
        assert risk(ours, returns=padded[new]) == risk(plain, returns=y[new])
    tests = [gg.backtest(x, start="2024-02-14", seasonal=True, **QUIET) for x in (padded, y)]
    np.testing.assert_array_equal(*(test["value_at_risk"] for test in tests))
    other = padded + 0.1 * np.random.default_rng(1).normal(size=len(padded))
    pair = gg.fit_portfolio(pd.DataFrame({"A": padded, "B": other}), seasonal=True, **QUIET)
    assert pair["observed_data"].sizes["time"] == len(y)


def test_the_opening_bar_has_its_own_size_after_a_few_nights():
    y = sessions(4, minutes=1, night=10)
    with pytest.warns(UserWarning, match="only 3 nights"):
        idata = fit(y, seasonal=True)
    opening, second = gg.forecast_volatility(idata, 2)["volatility"]
    assert 5 < opening / second < 20
    report = gg.summary(fit(y), check=False, **QUIET)
    assert report["data_failed"].sel(data_check="opening bars")
    assert "opening bars are larger" in text(report) and "seasonal=True" in text(report)


def test_a_weekend_holds_a_night_too():
    idata = fit(sessions(15, minutes=5, night=8), seasonal=True)  # It ends on a Friday.
    opening, second = gg.forecast_volatility(idata, 2)["volatility"]
    assert opening / second > 4


def test_sparse_hours_bring_a_warning_whose_cure_works(tmp_path):
    regular = sessions(8, minutes=1)
    early = regular.shift(-5, "h").between_time("04:30", "09:29").sample(frac=0.1, random_state=0)
    y = pd.concat([regular, early]).sort_index().rename("return")
    with pytest.warns(UserWarning, match="--hours 09:30-15:59"):
        fit(y)
    y.to_csv(tmp_path / "y.csv")
    assert gg.read_returns(tmp_path / "y.csv", hours=("09:30", "15:59")).index.equals(regular.index)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:(?s).*exact zeros")
def test_sums_allow_for_steps_without_a_trade():
    y = sessions(100, night=1)
    y[np.random.default_rng(0).random(len(y)) < 0.45] = 0.0
    idata = fit(y)
    curve = gg.forecast_volatility(idata, 22)
    variances = curve["volatility"].to_numpy() ** 2
    expected = np.sqrt(variances[0] + np.mean(y != 0) * variances[1:].sum())
    assert float(curve["total_volatility"][-1]) == pytest.approx(expected, rel=0.02)
    paths = gg.forecast(idata, 22, random_seed=1)["returns"].sum("horizon")
    assert float(paths.std()) == pytest.approx(expected, rel=0.05)
    test = gg.backtest(y, start=1000, horizon=10, **QUIET)
    squares = test["returns"].where(test["pit"].notnull()) ** 2
    assert float((squares / test["variance"]).mean()) == pytest.approx(1, abs=0.2)


@pytest.fixture(scope="module")
def holidays():
    y = sessions(65, minutes=5, night=1)
    for day in ("2024-01-15", "2024-02-19", "2024-03-08", "2024-03-29"):
        y[day] /= 35
    return y


@pytest.mark.thorough
def test_frozen_quotes_become_gaps_for_good(holidays):
    with pytest.warns(
        UserWarning, match="frozen.*on 2024-01-15, 2024-02-19, 2024-03-08, 2024-03-29"
    ):
        idata = fit(holidays)
    report = gg.summary(idata, check=False, **QUIET)
    assert report["data_ratio"].sel(data_check="long run") == pytest.approx(1, abs=0.1)
    assert risk(idata, returns=holidays) == pytest.approx(risk(idata))


@pytest.mark.thorough
def test_the_summary_says_when_the_long_run_is_far_from_the_samples(holidays, tmp_path, capsys):
    holidays.rename("return").to_csv(tmp_path / "y.csv")
    flags = ["--zeros", "keep", "--components", "2", "--json", "--output", str(tmp_path)]
    assert not main([str(tmp_path / "y.csv"), "--seed", "1", *flags])
    report = json.loads(capsys.readouterr().out)
    assert report["data_failed"]["long run"] and "times the sample's" in report["doubts"]


def test_a_bad_tick_becomes_a_gap_on_request_and_a_crash_stays(sp500):
    y = sessions(60, minutes=5, night=1)
    ticked = y.copy()
    ticked.iloc[[-30, -29]] += [9.5, -9.5]
    expected = pytest.approx(risk(fit(y)), rel=0.05)
    with pytest.warns(UserWarning, match="straight back at 2024-03-29 13:30"):
        assert risk(fit(ticked, bad_ticks="gap")) == expected
    with pytest.warns(UserWarning, match="bad tick"):
        assert risk(fit(y[:-40], bad_ticks="gap"), returns=ticked[-40:]) == expected
    crashed = y.copy()
    crashed.iloc[[-30, -29, -28]] += [-9.5, 9.5, -4]
    for series in (crashed, sp500):
        assert not np.any(find_artefacts(series.to_numpy(), series.index))


def test_an_unfinished_last_bar_is_named():
    y = sessions(30, night=1)
    live = pd.concat([y[:-5], pd.Series([0.001], [y.index[-6] + pd.Timedelta(seconds=7)])])
    with pytest.warns(UserWarning, match="unfinished bar"):
        assert np.isnan(fit(live)["observed_data"]["y"][-1])
    series = gg.simulate(600, 0, 0.95, 0.02, sigma_u=0.3, random_seed=0)
    measure = series["realized"].to_numpy() * np.r_[np.ones(599), 0.08]
    with pytest.warns(UserWarning, match="last bar, 599.*unfinished"):
        fit(series["returns"], realized=measure)


@pytest.mark.thorough
@pytest.mark.parametrize(("ma", "too"), [(-0.7, "high"), (0.9, "low")])
def test_the_summary_checks_sums_and_advises_only_what_is_off(ma, too):
    shocks = gg.simulate(4500, 0, 0.97, 0.02, random_seed=0)["returns"].to_numpy()
    y = lfilter([1, ma], [1, -0.3 * (ma > 0)], shocks)
    report = gg.summary(fit(y, leverage=True), check=False, **QUIET)
    assert report["data_failed"].sel(data_check="sums")
    assert f"beyond one step is too {too}" in text(report) and "leverage=" not in text(report)
    mended = gg.summary(fit(y, arma=(1, 1)), check=False, **QUIET)
    assert not mended["data_failed"].any() and "22-step sums" in text(mended)


def test_an_intraday_plot_has_one_value_a_day():
    ax = gg.plot_volatility(fit(sessions(40), seasonal=True))
    assert {len(line.get_xdata()) for line in ax.lines} == {40}
    assert "net of the season" in ax.get_ylabel()
