import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import diffuse_days, draws, quietly, short_chains
from scipy import special, stats

import pymc_gedgamma as gg
from pymc_gedgamma.fitting.copula.dependence import CopulaTarget
from pymc_gedgamma.fitting.copula.long_run import long_run_correlation
from pymc_gedgamma.inference.sampling import sample
from pymc_gedgamma.inference.settings import Settings
from pymc_gedgamma.kernels import copula
from pymc_gedgamma.predictive.score_paths import score_paths

RATES = gg.log_returns(gg.load_exchange_rates())[["DEM", "JPY", "CAD"]][-500:]
QUIET = {"random_seed": 1, "progressbar": False, "cores": 1, "zeros": "gap"}
WEIGHTS = {"DEM": 0.7, "JPY": -0.2, "CAD": 0.5}
TARGET = np.array([[1, 0.7, 0.3], [0.7, 1, -0.1], [0.3, -0.1, 1]])


def unit_diagonal(q):
    return q / np.sqrt(np.outer(np.diag(q), np.diag(q)))


def simulated_scores(days, a, b, nu, seed, target=TARGET):
    rng, q, rows = np.random.default_rng(seed), target, []
    for _ in range(days):
        x = (
            np.linalg.cholesky(unit_diagonal(q))
            @ rng.normal(size=len(q))
            / np.sqrt(rng.chisquare(nu) / nu)
        )
        rows.append(special.ndtri(special.stdtr(nu, x)))
        q = (1 - a - b) * target + a * np.outer(rows[-1], rows[-1]) + b * q
    return np.array(rows)


@pytest.fixture(scope="module")
def book():
    frame = RATES[:-20].copy()
    frame.iloc[:100, 1] = frame.iloc[200:203, 2] = np.nan
    return quietly(gg.fit_portfolio, frame, leverage=True, skew=True, **QUIET)


def test_density_and_recursion_agree_with_scipy():
    scores, (a, b, nu) = 1.5 * simulated_scores(40, 0.05, 0.9, 5, 0), (0.08, 0.85, 4.5)
    scores[5, 0] = scores[9, 1:] = scores[12] = np.nan
    q, expected = TARGET, []
    for n in scores:
        r, seen = unit_diagonal(q), ~np.isnan(n)
        x, own = stats.t.isf(stats.norm.sf(n[seen]), nu), r[np.ix_(seen, seen)]
        joint = stats.multivariate_t(shape=own, df=nu).logpdf(x) if seen.any() else 0.0
        expected.append(joint - stats.t.logpdf(x, nu).sum())
        slopes = r[:, seen] @ np.linalg.inv(own)
        mean = slopes @ n[seen]
        q = (1 - a - b) * TARGET + a * (np.outer(mean, mean) + r - slopes @ r[seen]) + b * q
    terms, last, _ = copula.run(scores, TARGET, np.array([[0.01, 0.5, 30.0]] * 8 + [[a, b, nu]]))
    np.testing.assert_allclose(terms[:, 8], expected, atol=1e-5)
    np.testing.assert_allclose(last[8], q, atol=1e-12)


def test_parameters_are_recovered_and_gaps_leave_the_correlations_unbiased():
    scores, truth = simulated_scores(6000, 0.04, 0.93, 8, 1), np.array([[0.04, 0.93, 8.0]])
    holed = np.where(np.random.default_rng(2).random(scores.shape) < 0.15, np.nan, scores)
    holed[:1500, 0] = np.nan
    target = long_run_correlation(holed)
    np.testing.assert_allclose(target, np.corrcoef(scores.T), atol=0.03)
    chains = sample(
        CopulaTarget(holed, target, 1), Settings(300, 200), np.random.SeedSequence(1), 1
    )
    for values, value in zip(chains.values.values(), truth[0], strict=True):
        assert abs(values.mean() - value) < 3 * values.std() < value / 2
    whole, ragged = (
        copula.to_correlations(copula.run(x, TARGET, truth, 4500)[2]) for x in (scores, holed)
    )
    assert np.abs((ragged - whole).mean(axis=0)).max() < 0.01


def test_composite_likelihood_recovers_the_parameters():
    truth = {"copula_a": 0.02, "copula_b": 0.96, "copula_nu": 10.0}
    scores = simulated_scores(2000, *truth.values(), 1, 0.4 + 0.6 * np.eye(20))
    target = CopulaTarget(scores, long_run_correlation(scores), 1)
    assert sum(block.shape[1] for block, _ in target.groups) == 20 and len(target.groups) > 1
    values = sample(target, Settings(200, 200), np.random.SeedSequence(1), 1).values
    # The blocks share their days, so the posterior is too narrow to serve as the yardstick.
    for name, tolerance in {"copula_a": 0.003, "copula_b": 0.01, "copula_nu": 1.5}.items():
        assert values[name].mean() == pytest.approx(truth[name], abs=tolerance)


def test_shrinking_brings_a_large_matrix_nearer_the_truth():
    truth = np.full((60, 60), 0.3) + 0.7 * np.eye(60)
    scores = np.random.default_rng(0).multivariate_normal(np.zeros(60), truth, 200)
    errors = [
        np.abs(x - truth).mean() for x in (long_run_correlation(scores), np.corrcoef(scores.T))
    ]
    assert errors[0] < 0.7 * errors[1]


@pytest.mark.thorough
def test_each_series_is_its_fit_from_fit_many_and_all_survives_netcdf(book, tmp_path):
    alone = gg.fit_many(RATES[:-20][["JPY"]][100:], leverage=True, skew=True, **QUIET)["JPY"]
    book.to_netcdf(str(tmp_path / "book.nc"))
    stored = az.from_netcdf(tmp_path / "book.nc")
    np.testing.assert_array_equal(
        stored["posterior"]["phi"].sel(series="JPY"), alone["posterior"]["phi"]
    )
    for function in (lambda x: gg.smooth(x, paths=False), gg.residuals):
        own = function(stored).sel(series="JPY", drop=True).isel(time=slice(100, None))
        xr.testing.assert_allclose(own, function(alone))
    assert gg.plot_volatility(stored, series="CAD").get_title("left") == "CAD"
    assert "Losses of the portfolio" in repr(gg.summary(stored.sel(draw=slice(9)), weights=WEIGHTS))


@pytest.mark.thorough
@short_chains
@pytest.mark.parametrize("method", ["gamma", "exact"])
@pytest.mark.parametrize("horizon", [1, 5])
def test_one_holding_has_its_series_own_risk(book, method, horizon):
    if method == "exact":
        options = {"method": method, "leverage": True, "mean": "ar1", "draws": 150, "tune": 200}
        options["priors"] = {"r": 1.5}  # With leverage, r below 1 has no expected shortfall.
        book = gg.fit_portfolio(RATES[["DEM", "JPY"]][-200:], **options, **QUIET)
    book, options = book.sel(draw=slice(49)), {"level": 0.05, "horizon": horizon, "random_seed": 1}
    own = gg.value_at_risk(book, **options).sel(series="JPY")
    held = gg.value_at_risk(book, weights={"JPY": 1}, simulations=70_000, **options)
    for name in ("value_at_risk", "expected_shortfall"):
        assert abs(held[name] - own[name]) < 4 * held[f"{name}_error"] < 0.04 * own[name]


@pytest.mark.thorough
def test_book_risk_agrees_with_joint_paths_and_states_its_error(book):
    paths = gg.forecast(book, 4, random_seed=1)["returns"]
    assert paths.dims == ("chain", "draw", "series", "horizon")
    first = paths[..., 0].stack(sample=("chain", "draw")).to_numpy()
    np.testing.assert_allclose(
        np.cov(first), gg.covariance(book), atol=0.08 * np.var(first, axis=1).max()
    )
    options = {"level": 0.1, "horizon": 4, "weights": WEIGHTS, "simulations": 4000}
    runs = [gg.value_at_risk(book, **options, random_seed=seed) for seed in range(8)]
    risk = xr.concat(runs, "run")
    gains = (paths.sum("horizon") * pd.Series(WEIGHTS).rename_axis("series").to_xarray()).sum(
        "series"
    )
    assert float((gains < -risk["value_at_risk"].mean()).mean()) == pytest.approx(0.1, abs=0.02)
    np.testing.assert_allclose(risk["contribution"].sum("series"), risk["expected_shortfall"])
    assert (risk["contribution"].sel(series="JPY") < 0).all()
    for name in ("value_at_risk", "expected_shortfall"):
        assert 0.4 < risk[name].std(ddof=1) / risk[f"{name}_error"].mean() < 2
    assert runs[0].equals(gg.value_at_risk(book, **options, random_seed=0, cores=1))


def test_correlations_move_along_paths_as_the_recursion_says():
    (a, b), q = (0.3, 0.6), np.eye(3)
    scores = score_paths(q, TARGET, np.array([a, b, 1e4]), 60_000, 3, np.random.default_rng(0))
    for step in range(2):
        q = (1 - a - b) * TARGET + a * scores[:, step, :, None] * scores[:, step, None] + b * q
    white = np.linalg.solve(np.linalg.cholesky(copula.to_correlations(q)), scores[:, 2, :, None])
    np.testing.assert_allclose(np.cov(white[..., 0].T), np.eye(3), atol=0.025)


def test_money_in_log_returns_is_revalued(book):
    options = {"horizon": 3, "random_seed": 1, "simulations": 4000}
    log = gg.value_at_risk(book, weights={"DEM": 1}, **options)["value_at_risk"]
    money = gg.value_at_risk(book, weights={"DEM": 1e6}, log_units="percent", **options)
    assert float(money["value_at_risk"]) == pytest.approx(
        -1e6 * np.expm1(-float(log) / 100), rel=1e-6
    )


def test_plots_leave_out_the_days_before_a_series_starts(book):
    drawn = [np.isfinite(line.get_ydata()).sum() for line in gg.plot_correlations(book).lines]
    assert drawn == [380, 480, 380]
    dates = gg.plot_volatility(book, series="JPY", ax=plt.subplots()[1]).lines[0].get_xdata()
    np.testing.assert_array_equal(dates, RATES.index[100:-20])


def test_new_days_apply_without_refitting(book):
    later = gg.correlations(book, RATES[-20:][["CAD", "DEM", "JPY"]])["correlation"]
    assert later.indexes["time"].equals(RATES.index[-20:])
    for day in (0, 7):
        matrix = gg.covariance(book, RATES[-20 : day - 20] if day else None).to_numpy()
        np.testing.assert_allclose(later[day], unit_diagonal(matrix), atol=1e-10)


@short_chains
@diffuse_days
@pytest.mark.parametrize("horizon", [1, 3])
def test_backtest_scores_the_book_without_look_ahead(horizon):
    options = {"start": 490, "weights": WEIGHTS, "horizon": horizon, "draws": 200, **QUIET}
    options |= {"level": 0.05, "simulations": 1000, "max_draws": 20}
    result = gg.backtest(RATES, **options)
    expected = (RATES @ pd.Series(WEIGHTS)).rolling(horizon).sum()[489 + horizon :]
    np.testing.assert_allclose(result["returns"], expected)
    changed = RATES[:498].copy()
    changed.iloc[494:] = [5.0, -5.0, 1.0]
    other, names = gg.backtest(changed, **options), ["value_at_risk", "variance"]
    xr.testing.assert_equal(*(x[names].isel(time=slice(5)) for x in (result, other)))
    assert other["variance"][5] > 2 * result["variance"][5]


@pytest.mark.thorough
@diffuse_days
def test_joint_score_and_risk_are_those_of_a_fit_to_the_same_days():
    result = gg.backtest(RATES, start=460, weights=WEIGHTS, level=0.05, simulations=20_000, **QUIET)
    idata, later = gg.fit_portfolio(RATES[:460], **QUIET), RATES[460:]
    margins = gg.filter_states(idata, later)["log_predictive"].sum("series").to_numpy()
    matrices, nu = (
        gg.correlations(idata, later)["correlation"].to_numpy(),
        draws(idata, "copula_nu").mean(),
    )
    for day, x in enumerate(stats.t.ppf(gg.residuals(idata, later)["pit"].T, nu)):
        if not (seen := ~np.isnan(x)).any():
            continue
        law = stats.multivariate_t(shape=matrices[day][np.ix_(seen, seen)], df=nu)
        margins[day] += law.logpdf(x[seen]) - stats.t.logpdf(x[seen], nu).sum()
    assert np.abs(result["joint_log_score"] - margins).mean() < 0.03
    risk = gg.value_at_risk(idata, 0.05, weights=WEIGHTS, returns=later[:-1], random_seed=1)
    assert float(result["value_at_risk"][-1]) == pytest.approx(
        float(risk["value_at_risk"]), rel=0.04
    )


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (RATES.assign(copy=-2 * RATES["JPY"]), "'JPY' and 'copy' are perfectly correlated"),
        (RATES.assign(cross=RATES["DEM"] - RATES["JPY"]), r"\['DEM', 'JPY', 'cross'\]"),
        (RATES.assign(peg=0.0), "peg: returns is constant"),
        (RATES[["DEM"]], "2 to 200 series"),
        (np.ones((30, 201)), "2 to 200 series"),
    ],
)
def test_unusable_panels_are_named(frame, message):
    with pytest.raises(ValueError, match=message):
        gg.fit_portfolio(frame, **QUIET)


def test_bad_weights(book, mark_fit):
    for weights, message in [
        ({"EUR": 1}, "'EUR'.*'DEM'"),
        ([1, 0, 0], "by name"),
        ({"DEM": np.nan}, "finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            gg.value_at_risk(book, weights=weights)
    with pytest.raises(ValueError, match="fit_portfolio"):
        gg.value_at_risk(mark_fit, weights={"DEM": 1})
