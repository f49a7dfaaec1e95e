import itertools

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pymc_gedgamma as gg
from pymc_gedgamma.backtesting.coverage import NAMES, coverage_tests
from pymc_gedgamma.backtesting.scores import with_scores


def pvalues(hits, level, horizon=1):
    breach = xr.DataArray(1.0 * hits[..., None], {"level": [level]}, ("run", "time", "level"))
    tests = coverage_tests(breach, horizon)
    return np.array([tests[name][:, 0] for name in NAMES])


def test_pvalues_are_those_of_all_sequences_counted():
    hits, level = np.array(list(itertools.product([0, 1], repeat=9))), 0.3
    counts = hits.sum(axis=1)
    chances = level**counts * (1 - level) ** (9 - counts)
    rate = 2 * (stats.binom.logpmf(counts, 9, counts / 9) - stats.binom.logpmf(counts, 9, level))

    def clusters(row):
        table = stats.contingency.crosstab(row[:-1], row[1:]).count
        return stats.chi2_contingency(table, correction=False, lambda_=0).statistic

    markov = np.array([clusters(row) for row in hits])
    found, alike = pvalues(hits, level), counts == counts[:, None]
    for own, statistic in ((found[0], rate), (found[2], rate + markov)):
        np.testing.assert_allclose(own, (statistic >= statistic[:, None] - 1e-9) @ chances)
    beyond = (markov >= markov[:, None] - 1e-9) & alike
    np.testing.assert_allclose(found[1], beyond.sum(axis=1) / alike.sum(axis=1))


@pytest.mark.parametrize("horizon", [1, 10])
def test_correct_models_are_rejected_at_most_as_often_as_stated(horizon):
    rng = np.random.default_rng(0)
    sums = np.lib.stride_tricks.sliding_window_view(rng.normal(size=(2000, 259)), horizon, 1)
    scores = sums.sum(axis=2)[:, :250] / horizon**0.5
    assert (pvalues(scores < stats.norm.ppf(0.01), 0.01, horizon) < 0.05).mean(axis=1).max() < 0.055
    assert (pvalues(scores < stats.norm.ppf(0.2), 0.01, horizon)[0] < 0.05).mean() > 0.9


def scored(y, deviation, horizon=1):
    """Return a backtest of normal forecasts."""
    z = stats.norm.ppf(0.05)
    days = {"returns": y, "mean": 0, "variance": deviation**2, "pit": 0.5}
    days |= {
        "value_at_risk": -z * deviation,
        "expected_shortfall": stats.norm.pdf(z) / 0.05 * deviation,
    }
    variables = {name: ("time", value + 0 * y) for name, value in days.items()}
    coords = {"time": np.arange(len(y)), "level": 0.05, "refit": [0]}
    return with_scores(xr.Dataset(variables, coords, {"horizon": horizon}), horizon)


def test_the_true_forecast_has_the_best_joint_score():
    rng = np.random.default_rng(0)
    y = rng.normal(size=40_000)
    truth = scored(y, 1.0)
    assert float(truth["fz_score"]) == pytest.approx(np.log(2.0627), abs=0.02)
    for wrong in (0.8, 1.25):
        comparison = gg.compare_backtests(truth, scored(y, wrong))
        assert (comparison["difference"] > 0).all()
        assert (comparison["pvalue"] < 0.001).all()


@pytest.mark.thorough
def test_diebold_mariano_allows_for_overlap():
    rng = np.random.default_rng(0)
    # These two deviations have the same expected QLIKE.
    low, high, ratios = 0.8, 1.2970, []
    assert 1 / low**2 + np.log(low**2) == pytest.approx(1 / high**2 + np.log(high**2), abs=3e-3)
    for _ in range(60):
        y = np.convolve(rng.normal(size=1000), np.ones(10) / 10**0.5, "valid")
        result = gg.compare_backtests(scored(y, low, 10), scored(y, high, 10))
        ratios.append(float(result["statistic"].sel(score="qlike")))
    assert 0.7 < np.std(ratios) < 1.4  # It would be 2.6 if the days were taken as independent.


def test_backtests_that_do_not_compare_are_refused():
    rng = np.random.default_rng(0)
    y = rng.normal(size=50)
    for other, message in [(scored(-y, 1.0), "different returns"), (scored(y, 1.0, 2), "horizon")]:
        with pytest.raises(ValueError, match=message):
            gg.compare_backtests(scored(y, 1.0), other)
