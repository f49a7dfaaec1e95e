"""Observed factors: every figure is for the whole return, through every route."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import quietly
from scipy import stats

import pymc_gedgamma as gg

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
FIT = QUIET | {"draws": 250}
DAYS = pd.bdate_range("2020-01-01", periods=700)
BETAS = {"A": 1.5, "B": -0.5, "TWIN": 1.0}
NOISES = {"A": 0.8, "B": 0.5, "TWIN": 0.03}


def market(seed=1):
    rng = np.random.default_rng(seed)
    index = gg.simulate(len(DAYS), 0, 0.97, 0.03, random_seed=seed)["returns"].to_numpy()
    stocks = {x: BETAS[x] * index + NOISES[x] * rng.normal(size=len(DAYS)) for x in BETAS}
    return pd.DataFrame(stocks | {"SPY": index}, DAYS)[["A", "SPY", "B", "TWIN"]]


TABLE = market()


@pytest.fixture(scope="module", params=[False, True], ids=["plain", "common"])
def fitted(request):
    return gg.fit_portfolio(TABLE[:-20], factors="SPY", common_volatility=request.param, **FIT)


def true_covariance(index_variance):
    betas, noises = (pd.Series(x).reindex(TABLE.columns) for x in (BETAS, NOISES))
    betas = betas.fillna(1.0)
    return index_variance * np.outer(betas, betas) + np.diag(noises.fillna(0.0) ** 2)


def risk(idata, weights, **options):
    return gg.value_at_risk(idata, weights=weights, simulations=40_000, **options, **QUIET)


def test_the_loadings_are_those_of_the_regression(fitted):
    loading = fitted["posterior"]["loading"]
    assert loading.dims == ("chain", "draw", "series", "factor")
    assert loading.mean(["chain", "draw"]).values[:, 0] == pytest.approx(
        [1.5, 1, -0.5, 1], abs=0.06
    )
    assert fitted["posterior"].attrs["gedgamma_format_version"] == 6
    np.testing.assert_array_equal(fitted["observed_data"]["y"].T, TABLE[:-20])


def test_a_close_hedge_has_its_true_risk(fitted):
    found = quietly(risk, fitted, {"TWIN": 1, "SPY": -1})
    assert found["value_at_risk"].item() == pytest.approx(0.03 * stats.norm.isf(0.01), rel=0.15)


def test_every_figure_is_for_the_whole_return(fitted):
    matrix = gg.covariance(fitted).to_numpy()
    truth = true_covariance(matrix[1, 1])
    assert matrix == pytest.approx(truth, rel=0.15)
    deviations = np.sqrt(truth.diagonal())
    paths = gg.forecast(fitted, simulations=20_000, random_seed=1).isel(horizon=0)
    assert paths["returns"].std(["chain", "draw"]).values == pytest.approx(deviations, rel=0.1)
    assert paths["volatility"].mean(["chain", "draw"]).values == pytest.approx(deviations, rel=0.12)
    curve = gg.forecast_volatility(fitted, 5)
    assert curve["volatility"].values[:, 0] == pytest.approx(deviations, rel=0.1)
    assert curve["specific_volatility"].values[3, 0] == pytest.approx(0.03, rel=0.1)
    each = gg.value_at_risk(fitted, simulations=40_000, **QUIET)["value_at_risk"]
    assert each.values == pytest.approx(2.45 * deviations, rel=0.15)
    few = fitted.sel(draw=slice(0, None, 10))
    for states in (
        gg.smooth(few, paths=False),
        gg.filter_states(few),
        gg.smooth(few, random_seed=1),
    ):
        twins = states["volatility"].sel(series=["TWIN", "SPY"])
        assert float((twins.isel(series=0) / twins.isel(series=1)).mean()) == pytest.approx(
            1, abs=0.02
        )
        assert "log_precision" not in states and "specific_log_precision" in states
    assert "specific" in gg.residuals(few)["pit"].attrs["long_name"]
    replicas = gg.sample_posterior_predictive(few, random_seed=1)["y"].sel(series="TWIN")
    assert float(replicas.std()) == pytest.approx(TABLE["TWIN"].std(), rel=0.1)


def test_the_risk_divides_between_the_factors_and_the_rest(fitted):
    found = risk(fitted, {"A": 100, "B": 100}, log_units="percent", horizon=5)
    assert found["exposure"].item() == pytest.approx(100, abs=8)
    parts = found["factor_contribution"].sum() + found["specific_contribution"]
    assert float(parts) == pytest.approx(found["expected_shortfall"].item())
    # For an elliptical distribution, a part's share of the shortfall is its share of the variance.
    found = risk(fitted, {"A": 1, "B": 1})
    systematic = gg.covariance(fitted).sel(series="SPY", other_series="SPY").item()
    share = systematic / (systematic + NOISES["A"] ** 2 + NOISES["B"] ** 2)
    shortfall = found["expected_shortfall"].item()
    assert found["factor_contribution"].item() / shortfall == pytest.approx(share, abs=0.1)
    assert found["specific_contribution"].item() / shortfall == pytest.approx(1 - share, abs=0.1)
    neutral = risk(fitted, {"A": 1, "B": 3})
    assert abs(neutral["factor_contribution"].item()) < 0.05 * neutral["expected_shortfall"].item()


def test_the_history_of_the_covariance_is_each_days_forecast(fitted):
    history = gg.covariance(fitted, TABLE, history=True)
    assert history.dims == ("time", "series", "other_series") and len(history) == len(TABLE)
    for days in (400, 690):
        then = gg.covariance(fitted, TABLE[:days]).to_numpy()
        assert history[days].to_numpy() == pytest.approx(then, rel=0.02)
    correlation = gg.correlations(fitted)["correlation"].sel(series="TWIN", other_series="SPY")
    assert correlation.min() > 0.99


@pytest.mark.thorough
@pytest.mark.parametrize("chosen", [["B", "A"], ["SPY", "A"], "A"])
def test_a_selection_keeps_its_factors_through_a_file_and_new_days(fitted, chosen, tmp_path):
    fitted.sel(series=chosen).to_netcdf(str(tmp_path / "some.nc"))
    some = az.from_netcdf(tmp_path / "some.nc")
    for returns in (None, TABLE, TABLE[-20:]):
        whole = risk(fitted, {"A": 1}, returns=returns)["value_at_risk"].item()
        found = risk(some, 1 if chosen == "A" else {"A": 1}, returns=returns)
        assert found["value_at_risk"].item() == pytest.approx(whole, rel=0.04)
    expected = gg.covariance(fitted).sel(series=chosen, other_series=chosen)
    xr.testing.assert_allclose(gg.covariance(some), expected, rtol=0.03)
    report = gg.summary(some, **QUIET)
    assert report["volatility_now"].shape == np.shape(chosen) and "whole returns" in repr(report)
    if "SPY" not in chosen:
        with pytest.raises(ValueError, match="lacks 'SPY'"):
            gg.forecast(some, returns=TABLE[["A", "B"]])


def test_a_late_factor_is_inferred_from_the_holdings(fitted):
    weights = {"A": 1, "B": -1}
    crash = TABLE[-20:].copy()
    crash.iloc[-1] = [-9.0, -6.0, 3.0, -6.0]
    late = crash.copy()
    late.loc[DAYS[-1], "SPY"] = np.nan
    before, known, inferred = (
        quietly(risk, fitted, weights, returns=x)["value_at_risk"].item()
        for x in (crash[:-1], crash, late)
    )
    assert inferred == pytest.approx(known, rel=0.05) and known > 1.3 * before


@pytest.mark.parametrize("missing", ["SPY", "TWIN"])
@pytest.mark.parametrize("spans", [True, False])
def test_returns_are_compared_over_the_same_period(missing, spans):
    table = TABLE[["SPY", "TWIN"]].copy()
    if spans:
        table.loc[DAYS[21::28], missing] += table.loc[DAYS[20::28], missing].to_numpy()
    table.loc[DAYS[20::28], missing] = np.nan
    found = risk(gg.fit_portfolio(table, factors="SPY", **FIT), {"TWIN": 1, "SPY": -1})
    true = 0.03 * stats.norm.pdf(stats.norm.isf(0.01)) / 0.01
    assert found["expected_shortfall"].item() == pytest.approx(true, rel=0.2)


def test_a_factors_moves_wait_for_a_series_that_is_shut():
    days = pd.date_range(end="2024-06-23", periods=700)  # The last is a Sunday.
    prices = np.exp(TABLE[["SPY", "TWIN"]].set_axis(days).cumsum() / 100)
    prices.loc[days.day_of_week > 4, "TWIN"] = np.nan
    table = gg.log_returns(prices)
    table.iloc[-2:, 0] = -2.0
    paths = gg.forecast(gg.fit_portfolio(table, factors="SPY", **FIT), random_seed=1)["returns"]
    lag = paths.sel(series="TWIN") - paths.sel(series="SPY")
    assert float(lag.mean()) == pytest.approx(-4, abs=0.05) and lag.std() < 0.1


@pytest.mark.filterwarnings("ignore:(?s).*exact zeros")
def test_an_unchanged_factor_is_a_return_of_zero():
    table = TABLE[["SPY"]].mask(np.c_[np.arange(len(DAYS)) % 7 == 3], 0.0)
    table["A"] = table["SPY"] + TABLE["B"] + 0.5 * TABLE["SPY"]
    idata = gg.fit_portfolio(table[:-20], factors="SPY", **FIT)
    for new in (None, table[-20:]):
        pit = gg.residuals(idata, new)["pit"]
        assert pit.sel(series="A").notnull().all() and pit.sel(series="SPY").isnull().any()


def test_only_the_factors_use_a_range():
    table = TABLE[["SPY", "TWIN"]]
    ranges = table.abs().rolling(5, 1).mean()
    plain, measured = (
        gg.fit_portfolio(table[:-5], factors="SPY", realized=x, **FIT) for x in (None, ranges)
    )
    assert (measured["posterior"]["sigma_u"].sel(series="SPY") > 0).all()
    expected = gg.forecast_volatility(plain, 3, returns=table)["specific_volatility"]
    found = gg.forecast_volatility(measured, 3, returns=table, realized=ranges)
    np.testing.assert_allclose(found["specific_volatility"][1], expected[1], rtol=1e-3)
    assert np.isfinite(risk(measured, {"TWIN": 1}, horizon=3)["expected_shortfall"])


@pytest.mark.filterwarnings("ignore:(?s).*(ends on|fits have warnings)")
def test_several_factors_with_gaps_late_and_delisted_series_and_covariates():
    rng = np.random.default_rng(2)
    table = TABLE.drop(columns="TWIN").assign(OIL=market(2)["SPY"])
    table["A"] += 0.7 * table["OIL"]
    table = table.mask(rng.random(table.shape) < 0.03)
    table.loc[: DAYS[200], "A"] = table.loc[DAYS[600] :, "B"] = np.nan
    mondays = (
        pd.DataFrame(
            {"monday": pd.bdate_range("2020", periods=701).day_of_week == 0},
            pd.bdate_range("2020", periods=701),
        )
        * 1.0
    )
    idata = gg.fit_portfolio(table, factors=["OIL", "SPY"], mean_covariates=mondays, **FIT)
    loading = idata["posterior"]["loading"].mean(["chain", "draw"])
    assert loading.sel(series="A").values == pytest.approx([0.7, 1.5], abs=0.1)
    assert idata["posterior"]["beta_mean"].sizes["mean_covariate"] == 1
    hedged = risk(idata, {"A": 1, "OIL": -0.7, "SPY": -1.5}, mean_covariates=mondays)
    assert hedged["value_at_risk"].item() == pytest.approx(0.8 * 2.33, rel=0.2)
    assert np.isfinite(gg.covariance(idata, history=True)).all()
    with pytest.raises(ValueError, match="no longer traded"):
        risk(idata, {"B": 1}, mean_covariates=mondays)


@pytest.mark.thorough
def test_a_backtest_with_factors_scores_better_and_does_not_look_ahead():
    plan = {"start": -60, "weights": {"TWIN": 1, "SPY": -1}, "estimate": "mode"} | QUIET
    plain, found = (gg.backtest(TABLE, factors=x, **plan) for x in (None, "SPY"))
    last = TABLE[-60:]
    best = sum(stats.norm.logpdf(last[x], BETAS[x] * last["SPY"], NOISES[x]).mean() for x in BETAS)
    best += gg.backtest(TABLE["SPY"], start=-60, estimate="mode", **QUIET)["mean_log_score"].item()
    assert plain["mean_joint_log_score"] < best - 0.03 < found["mean_joint_log_score"] < best + 0.03
    assert float(found["value_at_risk"].mean()) == pytest.approx(0.07, rel=0.15)
    changed = TABLE.copy()
    changed.iloc[-30:] *= 3
    other = gg.backtest(changed, factors="SPY", **plan)
    np.testing.assert_array_equal(other["value_at_risk"][:31], found["value_at_risk"][:31])


@pytest.mark.parametrize(
    ("factors", "message"),
    [("QQQ", "'QQQ' is not among"), (["SPY", "SPY"], "once"), (list(TABLE), "leave out")],
)
def test_wrong_factors_are_refused(factors, message):
    with pytest.raises(ValueError, match=message):
        gg.fit_portfolio(TABLE, factors=factors)


def test_what_factors_do_not_reach_is_refused(fitted):
    with pytest.raises(ValueError, match="mean_covariates"):
        gg.debias(fitted)
    with pytest.raises(ValueError, match="pass weights too"):
        gg.backtest(TABLE, start=-10, factors="SPY")


@pytest.mark.filterwarnings("ignore:(?s).*(steps have no return|fits have warnings)")
def test_a_factor_that_is_two_months_late_ends_no_series_and_is_named():
    table = TABLE[["SPY", "A"]]
    late = table.copy()
    late.loc[DAYS[-42:], "SPY"] = np.nan
    known = risk(gg.fit_portfolio(table, factors="SPY", **FIT), {"A": 1})
    with pytest.warns(UserWarning, match="The factor SPY has no return on the 42 steps"):
        inferred = risk(gg.fit_portfolio(late, factors="SPY", **FIT), {"A": 1})
    assert inferred["value_at_risk"].item() == pytest.approx(known["value_at_risk"].item(), 0.15)
