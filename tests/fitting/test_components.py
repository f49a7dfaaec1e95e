"""`fit` with two components, or with a realised measure, and all that follows it."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import reference
import xarray as xr
from helpers import assert_same_law, constant_model, draws, fit, quietly
from reference import MEASURE
from scipy import stats

import pymc_gedgamma as gg
from pymc_gedgamma.model.exogenous import Exogenous

TRUTH = {"alpha": 0.0, "phi": 0.985, "sigma2": 0.012, "phi_fast": 0.5, "sigma2_fast": 0.15}
BEST = {"components": 2, "leverage": True, "skew": True}
DATES = pd.bdate_range("2001", periods=3000)
DATA = gg.simulate(3000, **TRUTH, rho_fast=-0.4, random_seed=1)
Y = pd.Series(DATA["returns"], DATES)
X = pd.Series(reference.measure_of(DATA, **MEASURE), DATES)


@pytest.fixture(scope="module")
def joint():
    return quietly(fit, Y[:2900], realized=X[200:].mask(X.index[200:].day == 9), **BEST)


def test_simulate_has_the_autocovariance_of_two_components():
    log_h = gg.simulate(60, **TRUTH, size=4000, random_seed=2)["log_precision"].to_numpy()
    for lag in (0, 1, 20):
        expected = 0.012 * 0.985**lag / (1 - 0.985**2) + 0.15 * 0.5**lag / (1 - 0.5**2)
        assert np.mean(log_h[:, lag:] * log_h[:, : 60 - lag]) == pytest.approx(expected, rel=0.06)


def test_smoother_covers_and_a_measure_narrows_it():
    data = gg.simulate(1000, **TRUTH, size=20, random_seed=3)
    y, truth, widths = data["returns"].to_numpy(), data["volatility"].to_numpy(), []
    with pm.Model() as measured:
        value = np.stack([y, reference.measure_of(data, **MEASURE)], axis=1)
        gg.RealizedGEDGammaSV("y", **TRUTH, **MEASURE, observed=value)
    for model in (constant_model(y, **TRUTH), measured):
        states = gg.smooth({}, model=model, paths=False)
        low, high = (states[f"volatility_{x}"].to_numpy() for x in ("lower", "upper"))
        assert 0.92 < np.mean((low < truth) & (truth < high)) < 0.97
        widths.append(np.log(high / low).mean())
    assert widths[1] < 0.75 * widths[0]


def test_components_keep_their_labels_even_without_a_second_one():
    y = gg.simulate(400, 0.0, 0.8, 0.1, random_seed=1)["returns"]
    for priors in (None, {"phi_fast": pm.Uniform.dist(0, 1)}, {"phi_fast": 0.7}, {"phi": 0.6}):
        idata = fit(y, components=2, priors=priors)
        assert (draws(idata, "phi_fast") < draws(idata, "phi")).all()
        np.testing.assert_allclose(draws(idata, "sigma_fast") ** 2, draws(idata, "sigma2_fast"))


def test_a_second_component_that_is_switched_off_has_a_bayes_factor_of_one(mark):
    priors = {"r": 2.0, "phi": pm.Uniform.dist(0.5, 1)}
    off = {"sigma_fast": 1e-6, "phi_fast": pm.Uniform.dist(0, 0.5)}
    fits = fit(mark, components=2, priors=priors | off), fit(mark, priors=priors)
    factor = gg.bayes_factor(*fits, random_seed=1)
    assert abs(factor["log_bayes_factor"]) < 4 * factor["standard_error"] < 0.1


def test_the_ordered_prior_integrates_to_one():
    from pymc_gedgamma.model.options import Options
    from pymc_gedgamma.model.problem import prepare

    priors = {"phi": pm.Uniform.dist(0, 1), "phi_fast": pm.Beta.dist(2, 1)}
    spec = prepare(Y, Options(components=2, priors=priors), Exogenous()).spec
    assert spec.log_mass("phi") + spec.log_mass("phi_fast") == pytest.approx(
        np.log(1 / 3), abs=1e-5
    )


def test_measure_and_components_are_recovered(joint):
    truth = {"phi": 0.985, "phi_fast": 0.5, "sigma_u": 0.3, "tau1": -0.05, "rho_fast": -0.4}
    for name, value in truth.items():
        assert abs(draws(joint, name).mean() - value) < 3 * draws(joint, name).std(), name
    states, paths = (
        gg.smooth(joint, paths=False),
        gg.smooth(joint.sel(draw=slice(99)), random_seed=1),
    )
    assert np.corrcoef(np.log(states["volatility"]), np.log(DATA["volatility"][:2900]))[0, 1] > 0.85
    slow = paths["slow_volatility"].mean(["chain", "draw"])
    np.testing.assert_allclose(slow, states["slow_volatility"], rtol=0.05)
    for scores in gg.residuals(joint)[["normal_score", "realized_normal_score"]].values():
        assert stats.kstest(scores.dropna("time"), "norm").pvalue > 0.001


def test_the_measures_unit_changes_only_xi():
    one, other = (fit(Y[:500], realized=x) for x in (X, X / 100))
    for name in ("phi", "sigma_u", "level", "xi"):
        shift = np.log(100) * (name == "xi")
        np.testing.assert_allclose(draws(other, name) + shift, draws(one, name), atol=1e-4)


def test_scores_use_the_returns_terms_and_new_days_their_measures(joint, tmp_path):
    joint.isel(chain=[0], draw=[5]).to_netcdf(str(tmp_path / "fit.nc"))
    idata = az.from_netcdf(tmp_path / "fit.nc")
    assert idata["posterior"].attrs["gedgamma_format_version"] == 2
    implied = ("level", "sigma", "sigma_fast", "log_volatility")
    point = {k: x.item() for k, x in idata["posterior"].data_vars.items() if k not in implied}
    x = np.r_[idata["constant_data"]["realized"], X[2900:]]
    expected = reference.joint_filter(Y.to_numpy(), x=x, **point)["returns"]
    np.testing.assert_allclose(
        gg.compute_log_likelihood(idata)["y"][0, 0], expected[:2900], atol=1e-9
    )
    later = gg.filter_states(idata, Y[2900:], realized=X)
    np.testing.assert_allclose(later["log_predictive"], expected[2900:], atol=1e-9)
    with pytest.raises(ValueError, match="Pass realized="):
        gg.value_at_risk(idata, returns=Y[2900:])


def test_forecasts_and_replicas_follow_the_fit(joint):
    risk = gg.value_at_risk(joint, 0.1)["value_at_risk"]
    returns = gg.forecast(joint, 3, random_seed=1)["returns"][..., 0]
    assert float((returns < -risk).mean()) == pytest.approx(0.1, abs=4 * 0.3 / 4000**0.5)
    replicas = gg.sample_posterior_predictive(joint.sel(draw=slice(9)), random_seed=1)
    ratio = np.log(replicas["realized"] / abs(replicas["y"])).median()
    assert float(ratio) == pytest.approx(np.log(X / Y.abs()).median(), abs=0.08)


def test_a_measure_helps_the_backtest_and_is_not_seen_early():
    options = {"start": 2000, "estimate": "mode", "components": 2, "progressbar": False}
    alone, measured = (gg.backtest(Y, realized=x, **options) for x in (None, X))
    gain = gg.compare_backtests(measured, alone).sel(score="log_score")
    assert gain["difference"] > 2 * gain["standard_error"]
    with pytest.warns(UserWarning, match=r"\d: The realised measure seems to be in another unit"):
        changed = gg.backtest(Y, realized=X.mask(X.index >= DATES[2500], 9.0), **options)
    xr.testing.assert_equal(changed["variance"][:501], measured["variance"][:501])
    assert changed["variance"][501] > measured["variance"][501]


def test_fit_many_gives_each_series_its_measure():
    frame, measures = (pd.DataFrame({"a": x[:400], "b": 3 * x[400:800]}) for x in (Y, X))
    fits = gg.fit_many(frame, realized=measures[["b", "a"]], cores=1, progressbar=False)
    np.testing.assert_allclose(fits["b"]["constant_data"]["realized"], 3 * X[400:800])
    with pytest.raises(ValueError, match="lacks 'b'"):
        gg.fit_many(frame, realized=measures[["a"]])


def test_a_variance_is_noticed():
    with pytest.warns(UserWarning, match="looks like a variance"):
        gg.find_mode(Y, realized=X**2)


def test_refusals(joint):
    for options in ({"components": 2}, {"realized": X, "errors": "t"}):
        with pytest.raises(ValueError, match="covers one component"):
            fit(Y, method="exact", **options)
    with pytest.raises(ValueError, match="different realised measures"):
        gg.bayes_factor(fit(Y[:300], realized=X), fit(Y[:300]))
    for measure, message in [
        (-X, "positive"),
        (X[:5], "at least 20"),
        (X.shift(1, "h"), "no date"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(Y, realized=measure)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["GBP", "CAD", "CHF", "DEM", "JPY"])
def test_sampler_agrees_with_a_long_nuts_run(name):
    returns = gg.log_returns(gg.load_exchange_rates()[name])
    ours = fit(returns, **BEST, zeros="gap", draws=2500)
    nuts = fit(returns, **BEST, zeros="gap", sampler="nuts", draws=1500, target_accept=0.95)
    names = list(ours["posterior"].data_vars)
    sizes = [
        min(float(az.ess(x["posterior"][k].to_numpy(), method="tail", prob=0.05)) for k in names)
        for x in (ours, nuts)
    ]
    gap = max(
        abs(draws(ours, k).mean() - draws(nuts, k).mean()) / draws(nuts, k).std() for k in names
    )
    print(f"{name}: means differ by at most {gap:.3f} sd")
    assert_same_law(ours, nuts, names, 1 / (1 / sizes[0] + 1 / sizes[1]))
