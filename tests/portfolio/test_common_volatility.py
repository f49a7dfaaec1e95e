"""Common volatility, against a plain recursion on full matrices."""

import json

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import quietly
from scipy import stats

import pymc_gedgamma as gg
from pymc_gedgamma.cli import main
from pymc_gedgamma.fitting.copula.common_scale import CommonTarget
from pymc_gedgamma.inference.sampling import sample
from pymc_gedgamma.inference.settings import Settings
from pymc_gedgamma.kernels import copula
from pymc_gedgamma.parameters import COMMON
from pymc_gedgamma.predictive.score_paths import scaled_score_paths
from pymc_gedgamma.records.copula import CommonVolatility, Copula
from pymc_gedgamma.records.scales import copula_log_scores, statistics_of

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
DCC = np.array([0.01, 0.97, 12.0])
P = np.array([0.9, 0.05, -0.1, 0.9, 0.15, 0.05])
QBAR = 0.6 * np.eye(5) + 0.4
QBAR[0, 1] = QBAR[1, 0] = 0.7
WEIGHTS = {"A": 1.0, "B": 1.0}


class PlainModel:
    """The recursion as it is defined, for many paths at once."""

    def __init__(self, paths, g=0.0, h=0.0):
        self.q = np.tile(QBAR, (paths, 1, 1))
        self.g, self.h = np.full(paths, g), np.full(paths, h)
        self.w = np.abs(np.linalg.eigh(QBAR)[1][:, -1])

    @property
    def scale(self):
        r = copula.to_correlations(self.q)
        u = r @ self.w
        f = u[:, :, None] * u[:, None] / (u @ self.w)[:, None, None]
        return np.exp(self.g)[:, None, None] * f + np.exp(self.h)[:, None, None] * (r - f)

    def see(self, scores):
        """Move on by a day without gaps, and return its m and e."""
        a, b, nu = DCC
        r, x = copula.to_correlations(self.q), stats.t.ppf(stats.norm.cdf(scores), nu)
        v = r @ self.w @ self.w
        m = np.exp(-self.g / 2) * (x @ self.w) / np.sqrt(v)
        length = np.sum(x * np.linalg.solve(r, x[..., None])[..., 0], axis=1)
        e = np.exp(-self.h) * (length - (x @ self.w) ** 2 / v)
        k = (nu + 5) / (nu + m**2 + e)
        self.g = P[0] * self.g + P[1] * (k * m**2 - 1) + P[2] * np.sqrt(k) * m
        self.h = P[3] * self.h + P[4] * (k * e / 4 - 1) + P[5] * np.sqrt(k) * m
        self.q = (1 - a - b) * QBAR + a * scores[:, :, None] * scores[:, None] + b * self.q
        return m, e

    def simulate(self, days, rng):
        scores = []
        for _ in range(days):
            z = (np.linalg.cholesky(self.scale) @ rng.normal(size=(len(self.q), 5, 1)))[..., 0]
            x = z / np.sqrt(rng.chisquare(DCC[2], (len(z), 1)) / DCC[2])
            scores.append(stats.norm.ppf(stats.t.cdf(x, DCC[2])).clip(-8, 8))
            self.see(scores[-1])
        return np.stack(scores, axis=1)


def joined(scores, p=P, qbar=QBAR, members=None):
    joint = Copula(DCC[None], qbar, scores)
    members = joint.members if members is None else np.array(members)
    return joint._replace(common=CommonVolatility(p[None], statistics_of(joint), members))


def test_published_value(reference_data):
    returns = reference_data("dow30").to_numpy()[:500, :5]
    scores = (returns - returns.mean(axis=0)) / returns.std(axis=0)
    for p, expected in ((0 * P, 391.373323), (np.r_[0.9, 0.02, P[2:]], 458.990975)):
        found = copula_log_scores(joined(scores, p, np.corrcoef(scores.T))).sum()
        assert found == pytest.approx(expected, abs=1e-3)


def test_the_density_is_the_multivariate_t_of_the_observed_block():
    scores = PlainModel(1).simulate(40, np.random.default_rng(0))[0]
    scores[-1, [1, 3]] = np.nan
    model, expected = PlainModel(1), []
    for day in scores:
        seen = ~np.isnan(day)
        x = stats.t.ppf(stats.norm.cdf(day[seen]), 12)
        joint = stats.multivariate_t(shape=model.scale[0][np.ix_(seen, seen)], df=12)
        expected.append(joint.logpdf(x) - stats.t.logpdf(x, 12).sum())
        model.see(np.nan_to_num(day)[None])
    np.testing.assert_allclose(copula_log_scores(joined(scores)), expected, atol=1e-5)
    unscaled = copula_log_scores(Copula(DCC[None], QBAR, scores))
    np.testing.assert_allclose(copula_log_scores(joined(scores, 0 * P)), unscaled, atol=1e-12)


def test_simulated_paths_follow_the_density():
    start = np.array([0.5, -0.3])
    joint = joined(np.zeros((1, 5)))
    paths = scaled_score_paths(joint, QBAR, start, 20_000, 10, np.random.default_rng(0))[0][:10_000]
    model = PlainModel(10_000, *start)
    for step in range(10):
        m, e = model.see(paths[:, step])
        assert stats.kstest(m, stats.t(12).cdf).pvalue > 1e-3, step
        assert stats.kstest(e / 4, stats.f(4, 12).cdf).pvalue > 1e-3, step


@pytest.mark.thorough
def test_series_that_are_not_held_still_move_the_paths():
    start, rng = np.array([0.5, -0.3]), np.random.default_rng(0)
    plain = PlainModel(30_000, *start).simulate(10, rng)[..., [3, 0]].sum(axis=1)
    held = joined(np.zeros((1, 5)), members=[3, 0])
    ours = scaled_score_paths(held, QBAR, start, 30_000, 10, rng)[0].sum(axis=1)
    for weights in ([1, 1], [1, -1]):
        quantiles = [np.quantile(x @ weights, [0.01, 0.99]) for x in (ours, plain)]
        np.testing.assert_allclose(*quantiles, rtol=0.04)


@pytest.fixture(scope="module")
def scores():
    return PlainModel(1).simulate(2500, np.random.default_rng(1))[0]


def test_the_parameters_are_recovered(scores):
    joint = joined(scores)
    target = CommonTarget(joint.common.statistics, joint)
    chains = sample(target, Settings(), np.random.SeedSequence(0), 1)
    assert not chains.problems()
    for name, truth in zip(COMMON, P, strict=True):
        found = chains.pooled[name]
        assert found.mean() == pytest.approx(truth, abs=3 * found.std()), name
        assert found.std() < 0.04


@pytest.fixture(scope="module")
def panel(scores):
    volatility = gg.simulate(900, 0, 0.97, 0.02, size=5, random_seed=0)["volatility"].to_numpy()
    returns = pd.DataFrame(scores[:900] * volatility.T, pd.bdate_range("2015", periods=900))
    returns.iloc[:200, 2] = returns.iloc[700:, 3] = returns.iloc[::50, 4] = np.nan
    return returns.set_axis(list("ABCDE"), axis=1)


@pytest.fixture(scope="module")
def idata(panel):
    return quietly(gg.fit_portfolio, panel[:-5], common_volatility=True, **QUIET)


def risk(idata, **options):
    return gg.value_at_risk(idata, weights=WEIGHTS, **options, **QUIET)["value_at_risk"].item()


@pytest.mark.thorough
def test_it_leaves_the_first_two_stages_alone_and_the_preset_switches_it_on(panel, idata):
    without = gg.fit_portfolio(panel[:-5], **QUIET)["posterior"]
    assert set(idata["posterior"].data_vars) - set(without.data_vars) == set(COMMON)
    for name in without.data_vars:
        np.testing.assert_array_equal(idata["posterior"][name], without[name])
    options = {"preset": "forecast", "components": 1, **QUIET}
    for given in (None, False):
        posterior = gg.fit_portfolio(panel[["A", "B"]], common_volatility=given, **options)[
            "posterior"
        ]
        assert ("market_reaction" in posterior) == (given is None)


@pytest.mark.thorough
@pytest.mark.parametrize("horizon", [1, 4])
def test_storage_selection_and_the_backtest_give_one_answer(panel, idata, horizon, tmp_path):
    idata.to_netcdf(str(tmp_path / "fit.nc"))
    stored = az.from_netcdf(tmp_path / "fit.nc")
    assert stored["posterior"].attrs["gedgamma_format_version"] == 4
    expected = risk(idata, horizon=horizon)
    assert risk(stored, horizon=horizon) == expected
    assert risk(stored.sel(series=["A", "B"]), horizon=horizon) == expected
    plan = {"horizon": horizon, "simulations": 100_000, "common_volatility": True, **QUIET}
    test = gg.backtest(panel, start=-5, weights=WEIGHTS, **plan)
    assert test["value_at_risk"][0] == pytest.approx(expected, rel=0.025)


def test_a_fall_of_series_that_are_not_held_raises_the_risk(panel, idata):
    calm = panel[-5:] * 0.1
    fall = calm.assign(C=-4.0, E=-4.0)
    assert risk(idata, returns=fall) > 1.05 * risk(idata, returns=calm)
    alone = [gg.value_at_risk(idata.sel(series="A"), returns=x["A"]) for x in (calm, fall)]
    xr.testing.assert_equal(*alone)
    factors = gg.correlations(idata, fall)["market_scale"]
    assert factors[-1] > factors[0]


@pytest.mark.thorough
def test_the_covariance_is_that_of_the_paths(panel, idata):
    pair, fall = idata.sel(series=["A", "B"]), panel[-5:] * 0 - 3
    for horizon in (1, 3):
        options = {"returns": fall, "horizon": horizon, "random_seed": 1}
        many = pair.isel(draw=np.arange(10_000) % 1000)
        sums = gg.forecast(many, **options)["returns"].sum("horizon").to_numpy().reshape(-1, 2)
        np.testing.assert_allclose(gg.covariance(pair, **options), np.cov(sums.T), rtol=0.07)


@pytest.mark.thorough
def test_the_summary_checks_the_portfolios_own_returns(idata, sp500):
    report = gg.summary(idata, weights=WEIGHTS, **QUIET)
    assert not report["portfolio_failed"] and "market_leverage" in repr(report)
    twins = pd.DataFrame({"A": sp500[-900:], "B": sp500[-900:]})
    twins["B"] += np.random.default_rng(0).normal(0, 0.03, 900)
    hedge = gg.summary(gg.fit_portfolio(twins, **QUIET), weights={"A": 1, "B": -1}, **QUIET)
    assert hedge["portfolio_failed"] and "look right" not in repr(hedge)
    assert "hedged return as one series" in " ".join(repr(hedge).split())


@pytest.mark.thorough
def test_the_plot_and_the_flag(panel, idata, tmp_path, capsys):
    lines = gg.plot_common_volatility(idata).lines
    np.testing.assert_allclose(lines[1].get_ydata(), gg.correlations(idata)["market_scale"])
    panel.to_csv(tmp_path / "y.csv")
    flags = ["--kind", "returns", "--weights", "A=1,B=1", "--json", "--output", str(tmp_path)]
    assert not main([str(tmp_path / "y.csv"), "--common-volatility", *flags])
    assert set(COMMON) < set(json.loads(capsys.readouterr().out)["parameters"])
    with pytest.raises(ValueError, match="pass weights"):
        gg.backtest(panel, start=-5, common_volatility=True)
