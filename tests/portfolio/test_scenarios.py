"""Scenarios against the closed form and against free paths, and the shares of the value at risk."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_gedgamma as gg
from pymc_gedgamma.fitting.copula.long_run import long_run_correlation
from pymc_gedgamma.predictive.score_paths import Fixed
from pymc_gedgamma.predictive.tails import Tail

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
FIT = QUIET | {"draws": 250}
TABLE = gg.log_returns(gg.load_exchange_rates()[["DEM", "GBP", "JPY"]])[-600:]
pytestmark = pytest.mark.filterwarnings("ignore:(?s).*exact zeros")  # The pound has stale days.
KINDS = {
    "plain": {},
    "common": {"common_volatility": True},
    "factor": {"factors": "DEM"},
    "two factors": {"factors": ["DEM", "JPY"], "common_volatility": True},
}


@pytest.fixture(scope="module", params=KINDS)
def fitted(request):
    return gg.fit_portfolio(TABLE, **KINDS[request.param], **FIT)


def paths(idata, count, **options):
    drawn = gg.forecast(idata, 2, simulations=count, random_seed=1, cores=1, **options)["returns"]
    return drawn.to_numpy().reshape(-1, 3, 2)


def test_the_conditional_variates_have_the_closed_form():
    rng = np.random.default_rng(1)
    root, nu, fixed = rng.normal(size=(3, 3)), 6.0, np.array([-4.0, 1.0])
    scale = root @ root.T
    normals, mixing = Fixed(np.array([0, 2]), np.tile(fixed, (20_000, 1))).shocks(root, nu, rng)
    x = normals @ root.T * mixing[:, None]
    assert x[:, [0, 2]] == pytest.approx(np.tile(fixed, (20_000, 1)))
    precision = np.linalg.inv(scale[::2, ::2])
    slopes = scale[1, ::2] @ precision
    left = (nu + fixed @ precision @ fixed) / (nu + 2) * (scale[1, 1] - slopes @ scale[::2, 1])
    assert stats.kstest(x[:, 1], stats.t(nu + 2, slopes @ fixed, left**0.5).cdf).pvalue > 0.001


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["DEM", "GBP"])
def test_a_scenario_is_the_free_paths_that_pass_near_it(fitted, name):
    free, number = paths(fitted, 300_000), list(TABLE).index(name)
    low, high = np.quantile(free[:, number, 0], [0.015, 0.03])
    near = free[(free[:, number, 0] > low) & (free[:, number, 0] < high)]
    fixed = paths(fitted, 20_000, given={name: near[:, number, 0].mean()})
    others = [i for i in range(3) if i != number]
    assert fixed[:, others, 0].mean(axis=0) == pytest.approx(
        near[:, others, 0].mean(axis=0), abs=0.03
    )
    # A single wild path can rule a standard deviation, so central ranges are compared.
    ranges = [stats.iqr(x, axis=0, rng=(5, 95)) for x in (fixed, near)]
    assert ranges[0][others] == pytest.approx(ranges[1][others], rel=0.07)
    assert ranges[0][number, 1] == pytest.approx(ranges[1][number, 1], rel=0.07)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*Monte Carlo")
@pytest.mark.parametrize("name", ["DEM", "GBP"])
def test_fixed_series_take_their_values_however_extreme(fitted, name):
    losses = []
    for fall in (-2.0, -7.0, -60.0):
        drawn = paths(fitted, 2000, given={name: fall})
        assert (drawn[:, list(TABLE).index(name), 0] == fall).all() and np.isfinite(drawn).all()
        plan = {"given": {name: fall}, "simulations": 20_000} | QUIET
        alone = gg.value_at_risk(fitted, weights={name: 2}, **plan)
        assert [alone[x].item() for x in ("value_at_risk", "expected_loss")] == pytest.approx(
            [-2 * fall] * 2
        )
        losses.append(
            gg.value_at_risk(fitted, weights={"DEM": 1, "GBP": 1}, **plan)["expected_loss"]
        )
    assert 2.5 < losses[0] < losses[1] < losses[2]


def test_a_scenario_needs_no_holding_of_its_series_and_no_weights(fitted):
    plan = {"given": {"DEM": -2}, "simulations": 20_000} | QUIET
    each = gg.value_at_risk(fitted, **plan)["expected_loss"].sel(series="GBP").item()
    held = gg.value_at_risk(fitted, weights={"GBP": 1}, **plan)["expected_loss"].item()
    assert held == pytest.approx(each, rel=0.03) and held > 0.7


@pytest.mark.parametrize("given", [{"CHF": -1}, {"DEM": np.nan}, {"DEM": "a lot"}, {}, -7])
def test_a_wrong_scenario_is_refused(fitted, given):
    with pytest.raises(ValueError, match="given"):
        gg.forecast(fitted, given=given)


def test_the_shares_of_an_elliptical_value_at_risk():
    rng = np.random.default_rng(1)
    scale = np.array([[1, 0.5, -0.2], [0.5, 2, 0.3], [-0.2, 0.3, 0.5]])
    parts = stats.multivariate_t(shape=scale, df=6).rvs(400_000, rng)
    shares = Tail(parts.sum(axis=1), np.array([0.01]), True).quantile_shares(parts)[:, 0]
    expected = stats.t.isf(0.01, 6) * scale.sum(axis=1) / scale.sum() ** 0.5
    assert shares == pytest.approx(expected, abs=0.08)


def test_the_shares_are_near_those_of_an_elliptical_distribution(fitted):
    found = gg.value_at_risk(
        fitted, [0.01, 0.05], weights={"GBP": 2, "JPY": -1}, simulations=20_000, **QUIET
    )
    shares = found["value_at_risk_contribution"]
    assert shares.sum("series").values == pytest.approx(found["value_at_risk"].values)
    weights = np.array([0, 2, -1])
    marginal = weights * (gg.covariance(fitted).to_numpy() @ weights)
    for of_level in (shares / found["value_at_risk"]).to_numpy().T:
        assert of_level == pytest.approx(marginal / marginal.sum(), abs=0.08)
    assert (shares.sel(series="DEM") == 0).all()


@pytest.mark.parametrize(("days", "late"), [(30, 0), (35, 0), (60, 0), (500, 470)])
def test_few_days_leave_an_optimiser_no_riskless_portfolio(days, late):
    rng = np.random.default_rng(0)
    scores = (rng.normal(size=(days, 1)) + rng.normal(size=(days, 34))) / 2**0.5
    scores[:late, 0] = np.nan
    assert np.linalg.eigvalsh(long_run_correlation(scores))[0] > 0.15  # The true one is 0.5.


def test_too_few_days_and_a_riskless_column_are_named():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="under 32 days, which are too few"):
        gg.fit_portfolio(
            pd.DataFrame(rng.normal(size=(30, 16))),
            priors={"phi": 0.9, "sigma": 0.1, "r": 2},
            **FIT,
        )
    with pytest.raises(ValueError, match="DEPOSIT: returns is constant.*cash"):
        gg.fit_portfolio(TABLE.assign(DEPOSIT=0.02), **FIT)


def test_a_selection_keeps_common_volatility_on_new_days():
    table = TABLE.copy()
    table.iloc[-3:, 2] = [-5, 4, -6]
    whole = gg.fit_portfolio(table[:-10], common_volatility=True, **FIT)
    some = whole.sel(series=["DEM", "GBP"])

    def variance(idata, returns=None):
        return gg.covariance(idata, returns).sel(series="DEM", other_series="DEM").item()

    assert variance(some, table) == pytest.approx(variance(whole, table), rel=0.01)
    assert variance(some, table) > 1.05 * variance(some, table[["DEM", "GBP"]])
    assert variance(some, table[["DEM", "GBP"]][:-10]) == pytest.approx(variance(some), rel=0.01)
