import arviz as az
import numpy as np
import pandas as pd
import pytest
from arch.data import sp500
from helpers import fit, quietly

import pymc_gedgamma as gg
from pymc_gedgamma.screening.measures import check_measure, impossible

BARS = sp500.load()[-800:]
RETURNS = gg.log_returns(BARS["Close"])
RANGES = gg.range_volatility(BARS)[1:]


def risk(idata, **options):
    return gg.value_at_risk(idata, **options)["value_at_risk"].item()


@pytest.fixture(scope="module")
def earlier():
    return fit(RETURNS[:-20], realized=RANGES)


@pytest.mark.parametrize("factor", [100, 0.001])
def test_a_wild_bar_is_a_gap_in_a_fit_and_among_new_days(earlier, factor):
    wild, gap = RANGES.copy(), RANGES.copy()
    wild.iloc[-1] *= factor
    gap.iloc[-1] = np.nan
    with pytest.warns(UserWarning, match="cannot be right at 2018-12-31"):
        assert risk(fit(RETURNS, realized=wild)) == risk(fit(RETURNS, realized=gap))
    with pytest.warns(UserWarning, match="cannot be right at 2018-12-31"):
        found = risk(earlier, returns=RETURNS[-20:], realized=wild)
    assert found == risk(earlier, returns=RETURNS[-20:], realized=gap)


def test_days_locked_at_their_limit_raise_the_risk():
    returns, ranges = RETURNS.copy(), RANGES.copy()
    returns.iloc[-3:], ranges.iloc[-3:] = -10.0, 0.1
    with pytest.warns(UserWarning, match="locked at its limit"):
        assert risk(fit(returns, realized=ranges)) > 2 * risk(fit(RETURNS, realized=RANGES))


def test_the_screen_looks_only_back_and_spares_crashes():
    bars = sp500.load()
    y, x = gg.log_returns(bars["Close"]).to_numpy(), gg.range_volatility(bars).to_numpy()[1:]
    assert not impossible(y, x).any()
    x = x * np.random.default_rng(0).choice([1, 1e-3, 1e3], len(x), p=[0.98, 0.01, 0.01])
    whole = impossible(y, x)
    assert 0.015 < whole.mean() < 0.025
    np.testing.assert_array_equal(impossible(y[:1234], x[:1234]), whole[:1234])


@pytest.mark.parametrize("unit", [0.01, 252**0.5])
def test_new_days_in_another_unit_are_refused(earlier, unit):
    with pytest.raises(ValueError, match="another unit"):
        risk(earlier, returns=RETURNS[-20:], realized=unit * RANGES)


def test_a_crash_among_new_days_is_no_change_of_unit(earlier):
    assert quietly(risk, earlier, returns=8 * RETURNS[-20:], realized=8 * RANGES) > 10


def test_a_variance_is_rooted_also_for_new_days_of_a_stored_fit(earlier, tmp_path):
    with pytest.warns(UserWarning, match="square root is fitted"):
        fit(RETURNS[:-20], realized=RANGES**2).to_netcdf(str(tmp_path / "fit.nc"))
    stored = az.from_netcdf(tmp_path / "fit.nc")
    assert stored["posterior"].attrs["gedgamma_format_version"] == 3
    expected = risk(earlier, returns=RETURNS[-20:], realized=RANGES)
    assert risk(stored, returns=RETURNS[-20:], realized=RANGES**2) == pytest.approx(
        expected, rel=1e-3
    )


def test_a_change_in_the_measure_is_not_called_a_variance():
    x = RANGES.to_numpy() * np.where(np.arange(len(RANGES)) < 200, 0.15, 1)
    checked = check_measure(RETURNS.to_numpy(), x, RETURNS.index)
    assert checked.power == 1
    assert "changes its relation" in checked.warnings[0]
    assert np.isnan(checked.values[:190]).all() and np.isfinite(checked.values[210:]).all()


@pytest.mark.parametrize("ticker", ["LOW", "OPEN", "W"])
def test_a_ticker_is_not_a_field(ticker):
    bars = pd.concat({ticker: BARS}, axis=1).swaplevel(axis=1)
    np.testing.assert_array_equal(gg.range_volatility(bars)[1:], RANGES)
