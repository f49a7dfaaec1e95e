import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import quietly

import pymc_gedgamma as gg
from pymc_gedgamma.fitting.copula.long_run import long_run_correlation

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
RATES = gg.log_returns(gg.load_exchange_rates())[["GBP", "DEM", "JPY"]][1000:1250]


@pytest.fixture(scope="module")
def rates():
    return quietly(gg.fit_portfolio, RATES, **QUIET)


def one_factor(days, names, seed=0):
    rng = np.random.default_rng(seed)
    values = 0.8 * rng.normal(size=(days, 1)) + 0.6 * rng.normal(size=(days, len(names)))
    volatility = gg.simulate(days, 0, 0.97, 0.02, random_seed=seed)["volatility"].values
    return pd.DataFrame(values * volatility[:, None], pd.bdate_range("2015", periods=days), names)


@pytest.mark.parametrize("horizon", [1, 10])
def test_a_hedge_is_not_swamped_by_parameter_noise(sp500, horizon):
    index = sp500[-1500:]
    duplicates = pd.DataFrame(
        {"A": index, "B": index + np.random.default_rng(0).normal(0, 0.03, 1500)}
    )
    idata = gg.fit_portfolio(duplicates, **QUIET)
    with pytest.warns(UserWarning, match="close hedge.*one series"):
        risk = gg.value_at_risk(idata, horizon=horizon, weights={"A": 1, "B": -1}, **QUIET)
    # A copula makes the spread grow with volatility, which at the end is twice its usual level.
    assert 1 < risk["value_at_risk"] / (2.326 * 0.03 * horizon**0.5) < 3


@pytest.mark.parametrize("others", [2, 14, 15, 60])
def test_shrinking_leaves_close_hedges_alone(others):
    rng = np.random.default_rng(0)
    rest = 0.6 * rng.normal(size=(1500, 1)) + 0.8 * rng.normal(size=(1500, others))
    basket = rest.mean(axis=1) / rest.mean(axis=1).std()
    twin = rest[:, 0] + 0.03 * rng.normal(size=1500)
    scores = np.c_[rest, twin, basket + 0.03 * rng.normal(size=1500)]
    shrunk, plain = long_run_correlation(scores), np.corrcoef(scores.T)
    assert 1 - shrunk[0, -2] == pytest.approx(1 - plain[0, -2], rel=0.1)
    tightest = np.linalg.eigh(plain)[1][:, :2].T
    for book in tightest:
        assert book @ shrunk @ book == pytest.approx(book @ plain @ book, rel=0.1)


@pytest.mark.thorough
def test_one_holding_meets_the_closed_form_within_its_error(rates):
    exact = gg.value_at_risk(rates).sel(series="GBP")
    book = gg.value_at_risk(rates, weights={"GBP": 1}, simulations=2_000_000, **QUIET)
    for name in ("value_at_risk", "expected_shortfall"):
        assert abs(book[name] - exact[name]) < 4 * book[f"{name}_error"]


def test_series_may_be_selected_and_reordered(rates):
    whole = gg.covariance(rates)
    for names in (["DEM", "GBP", "JPY"], ["JPY", "GBP"]):
        expected = whole.sel(series=names, other_series=names)
        for part in (rates.sel(series=names), rates.sel(series=names, other_series=names)):
            xr.testing.assert_allclose(gg.covariance(part), expected)
    extracted = az.extract(rates, combined=False, keep_dataset=True).sel(series=["JPY", "GBP"])
    np.testing.assert_allclose(gg.covariance(extracted), expected)


@pytest.mark.thorough
def test_a_long_book_cannot_lose_more_than_it_is_worth():
    options = {"errors": "t", "leverage": True, "draws": 100}
    with pytest.warns(UserWarning, match="Poor convergence|have warnings"):
        idata = gg.fit_portfolio(RATES[["GBP", "DEM"]], **options, **QUIET)
    plan = {"horizon": 5, "log_units": "percent", "simulations": 4000, **QUIET}
    risk = quietly(gg.value_at_risk, idata, weights={"GBP": 6, "DEM": 4}, **plan)
    assert risk["value_at_risk"] < risk["expected_shortfall"] < 10
    short = gg.value_at_risk(idata, weights={"GBP": 6, "DEM": -4}, **plan | {"simulations": 40_000})
    assert np.isfinite(short["expected_shortfall"]) and "worst hundredth" in short.attrs["note"]
    with pytest.warns(UserWarning, match="does not exist"):
        gg.value_at_risk(idata, weights={"GBP": 6, "DEM": -4}, **plan | {"log_units": None})


def test_covariance_over_a_horizon_is_that_of_summed_paths(rates):
    sums = gg.forecast(rates, 4, random_seed=1)["returns"].sum("horizon").values.reshape(-1, 3)
    matrix = gg.covariance(rates, horizon=4, random_seed=2)
    np.testing.assert_allclose(matrix, np.cov(sums.T), rtol=0.15)
    totals = gg.forecast_volatility(rates, 4)["total_volatility"][:, -1]
    np.testing.assert_allclose(np.diag(matrix), totals**2)


@pytest.mark.thorough
def test_a_delisted_series_is_named_and_one_not_held_fails_no_window():
    returns = one_factor(900, list("ABCD"))
    returns.iloc[:-60, 2] = returns.iloc[400:, 3] = np.nan
    idata = gg.fit_portfolio(returns[list("ABD")], **QUIET)
    with pytest.raises(ValueError, match="D ends on 2016-07-13"):
        gg.summary(idata, weights={"A": 1, "D": 1})
    report = quietly(gg.summary, idata, random_seed=1)
    alone = gg.summary(gg.fit_many(returns[["D"]], **QUIET)["D"], check=False, random_seed=1)
    for name in ("volatility_now", "volatility_long_run", "volatility_forecast"):
        np.testing.assert_allclose(report[name].sel(series="D"), alone[name], rtol=1e-3)
    assert "D ends on" in repr(report)
    plan = {"start": -120, "refit_every": 40, "weights": {"A": 1, "B": 1}, "estimate": "mode"}
    with pytest.warns(UserWarning, match="C is not held, and is left out"):
        assert gg.backtest(returns[list("ABC")], **plan, **QUIET)["days"] == 120


def test_a_late_series_starts_afresh_under_a_given_start():
    returns = one_factor(600, list("AB"))
    returns.iloc[:200, 1] = np.nan
    options = {"priors": "paper", "errors": "normal", **QUIET}
    joint = gg.compute_log_likelihood(gg.fit_portfolio(returns, **options).sel(series="B"))
    alone = gg.compute_log_likelihood(gg.fit_many(returns[["B"]], **options)["B"])
    np.testing.assert_allclose(joint["y"], alone["y"], atol=1e-9)


def test_markets_that_close_apart_are_noticed():
    early, late = np.random.default_rng(1).normal(size=(2, 1501)) * [[0.55], [0.84]]
    returns = pd.DataFrame({"York": early[1:] + late[1:], "Tokyo": early[1:] + late[:-1]})
    with pytest.warns(UserWarning, match="Tokyo follows York.*weekly returns"):
        idata = gg.fit_portfolio(returns, priors={"phi": 0.9}, **QUIET)
    text = " ".join(repr(gg.summary(idata.sel(draw=slice(49)))).split())
    assert "Tokyo follows York" in text and "look right" not in text


def test_series_that_share_no_date_are_refused():
    zones = {"GBP": "Europe/London", "DEM": "America/New_York"}
    joined = pd.concat({x: RATES[x].tz_localize(zones[x]) for x in zones}, axis=1, sort=True)
    with pytest.raises(ValueError, match="share no date.*two zones"):
        gg.fit_portfolio(joined)
    with pytest.raises(ValueError, match="share no date, and no other series links them"):
        gg.fit_portfolio({"GBP": RATES["GBP"][:100], "DEM": RATES["DEM"][100:]})


def test_a_backtest_takes_weights_by_date():
    plan = {"start": -6, "level": 0.05, "estimate": "mode", **QUIET}
    first, second = {"GBP": 1.0, "DEM": 0.0, "cash": 1.0}, {"GBP": 0.5, "DEM": -2.0, "cash": 0.0}
    table = pd.DataFrame([first, second], RATES.index[[-10, -3]])
    moving = gg.backtest(RATES, weights=table, **plan)
    for days, weights in ((slice(3), first), (slice(3, None), second)):
        fixed = gg.backtest(RATES, weights=weights, **plan)
        np.testing.assert_allclose(moving["returns"][days], fixed["returns"][days])
        np.testing.assert_allclose(
            moving["value_at_risk"][days], fixed["value_at_risk"][days], rtol=0.1
        )
    with pytest.raises(ValueError, match="needs a row on or before"):
        gg.backtest(RATES, weights=table[1:], **plan)


@pytest.mark.thorough
def test_a_stock_beside_a_coin_rests_at_weekends():
    returns = one_factor(1400, ["coin", "stock"]).set_axis(
        pd.date_range(end="2023-12-29", periods=1400)
    )
    returns.loc[returns.index.day_of_week > 4, "stock"] = np.nan
    both, alone = gg.fit_portfolio(returns, **QUIET), gg.fit(returns["stock"].dropna(), **QUIET)
    reports = gg.summary(both).sel(series="stock"), gg.summary(alone, check=False)
    annual = [float(x["volatility_long_run_annualised"]) for x in reports]
    assert annual[0] == pytest.approx(annual[1], rel=0.04)
    for horizon in (10, 1):  # Each series counts its own steps.
        risk = gg.value_at_risk(both, horizon=horizon, **QUIET)["value_at_risk"].sel(series="stock")
        expected = gg.value_at_risk(alone, horizon=horizon, **QUIET)["value_at_risk"]
        assert float(risk) == pytest.approx(float(expected), rel=0.06)
    paths = gg.forecast(both, 4)["returns"].sel(series="stock")
    assert (paths != 0).all(["chain", "draw"]).values.tolist() == [False, False, True, True]
    test = gg.backtest(returns, start=-30, horizon=10, weights={"coin": 1, "stock": 1}, **QUIET)
    assert test["days"] == 21


def test_stale_days_are_scored_in_no_sum_and_no_book():
    returns = one_factor(600, list("AB"))
    stale = np.arange(600) % 4 == 0
    returns[stale] = 0.0
    plan = {"start": 560, "zeros": "gap", "estimate": "mode", **QUIET}
    assert gg.backtest(returns["A"], horizon=2, **plan)["days"] == 20
    assert gg.backtest(returns, weights={"A": 1, "B": 1}, **plan)["days"] == 30
    with pytest.warns(UserWarning, match="No day could be scored"):
        gg.backtest(returns["A"], horizon=5, **plan)


@pytest.mark.thorough
@pytest.mark.parametrize("names", [[7203, 6758, 1], np.array([7203, 6758, 1]), [7203, "SONY", 1]])
def test_integer_names_survive_storage(names, tmp_path):
    idata = gg.fit_portfolio(
        {name: RATES[x] for name, x in zip(names, RATES, strict=True)}, **QUIET
    )
    idata.to_netcdf(str(tmp_path / "book.nc"))
    stored = az.from_netcdf(tmp_path / "book.nc")
    book = {"weights": {7203: 1, 1: 1}, "simulations": 4000, **QUIET}
    expected = gg.value_at_risk(idata, **book)["value_at_risk"]
    for copy in (stored, az.extract(stored, combined=False, keep_dataset=True)):
        assert gg.value_at_risk(copy, **book)["value_at_risk"] == expected


def test_the_legend_of_many_pairs_stays_inside():
    idata = gg.fit_portfolio(one_factor(200, [f"A long name {i}" for i in range(4)]), **QUIET)
    ax = gg.plot_correlations(idata)
    ax.figure.canvas.draw()
    assert ax.get_legend().get_window_extent().x1 <= ax.get_window_extent().x1
