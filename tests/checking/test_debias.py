import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import draws, fit, quietly

import pymc_gedgamma as gg

QUIET = {"random_seed": 1, "progressbar": False}
TRUTH = {"alpha": 0.0, "phi": 0.98, "sigma2": 0.015, "phi_fast": 0.5, "sigma2_fast": 0.2}
TRUTH |= {"xi": -0.2, "sigma_u": 0.3, "tau1": -0.05, "tau2": 0.2}


def shift(one, other, name):
    return abs(draws(one, name).mean() - draws(other, name).mean()) / draws(other, name).std()


@pytest.fixture(scope="module")
def latent(mark_fit):
    return quietly(gg.debias, mark_fit, **QUIET)


def test_it_meets_the_exact_posterior_where_the_gamma_filter_does_not(mark, mark_fit, latent):
    exact = fit(mark, method="exact", draws=500)
    assert shift(mark_fit, exact, "level") > 1
    assert set(latent["posterior"].data_vars) == set(mark_fit["posterior"].data_vars)
    assert max(shift(latent, exact, name) for name in latent["posterior"].data_vars) < 0.25
    assert az.summary(latent)["r_hat"].astype(float).max() <= 1.01


@pytest.mark.thorough
def test_two_components_and_a_measure_are_recovered():
    series = gg.simulate(4000, **TRUTH, random_seed=1)
    idata = fit(series["returns"], realized=series["realized"], components=2, errors="normal")
    latent = quietly(gg.debias, idata, draws=400, **QUIET)
    errors = [
        {k: abs(draws(x, k).mean() - v) / draws(x, k).std() for k, v in TRUTH.items()}
        for x in (idata, latent)
    ]
    assert max(errors[0].values()) > 3 > max(errors[1].values())
    check = gg.check_approximation(idata, **QUIET)
    assert (check.attrs["method"], "exact_mean" in check) == ("normal", False)
    assert "normal filter" in check.attrs["verdict"]
    report = gg.summary(idata, **QUIET)
    assert "exact" not in repr(report) and "exact_mean" not in report
    assert float(report["debiased_mean"].sel(parameter="xi")) == pytest.approx(
        draws(latent, "xi").mean(), abs=0.01
    )


def test_its_result_forecasts_as_a_fit_by_the_log_normal_method_does(mark, latent, tmp_path):
    direct = fit(mark, method="lognormal")
    latent.to_netcdf(str(tmp_path / "latent.nc"))
    expected = gg.value_at_risk(direct)["value_at_risk"].item()
    for copy in (latent, az.from_netcdf(tmp_path / "latent.nc"), az.extract(latent)):
        assert gg.value_at_risk(copy)["value_at_risk"].item() == pytest.approx(expected, rel=0.01)
    assert shift(gg.debias(latent, **QUIET), direct, "sigma") < 0.15
    assert "is good" in gg.check_approximation(latent, **QUIET).attrs["verdict"]


@pytest.mark.thorough
def test_every_option_with_gaps_and_covariates(full_fit):
    if "exact" in full_fit["posterior"].attrs["gedgamma_model"]:
        with pytest.raises(ValueError, match="no debiasing"):
            gg.debias(full_fit)
        return
    latent = gg.debias(full_fit, **QUIET)
    assert latent["posterior"]["beta"].dims == full_fit["posterior"]["beta"].dims
    assert shift(latent, full_fit, "ar") < 0.5
    was_biased = "lognormal" not in full_fit["posterior"].attrs["gedgamma_model"]
    assert (shift(latent, full_fit, "level") > 0.5) == was_biased


@pytest.mark.thorough
def test_a_model_block_gives_what_fit_does(mark, latent):
    with gg.build_model(mark):
        block = gg.debias(gg.sample(**QUIET), **QUIET)
    assert max(shift(block, latent, name) for name in ("level", "phi", "sigma", "r")) < 0.15


def test_a_large_block_is_summarised_without_debiasing(mark):
    with pm.Model():
        gg.GEDGammaSV("y", 0, 0.9, 0.05, mu=pm.Normal("b", shape=70).mean(), observed=mark)
        b = np.random.default_rng(0).normal(size=(1, 40, 70))
        posterior = xr.Dataset({"b": (("chain", "draw", "i"), b)})
        assert "70 free values" in " ".join(repr(gg.summary(posterior)).split())


@pytest.mark.thorough
def test_a_portfolios_series(mark, latent):
    other = gg.log_returns(gg.load_exchange_rates()["CHF"])[-700:]
    book = gg.fit_portfolio({"CHF": other, "DEM": mark}, cores=1, **QUIET)
    joint = gg.debias(book, **QUIET)
    assert joint["posterior"]["phi"].dims == ("chain", "draw", "series")
    for found in (joint.sel(series="DEM"), gg.debias(book.sel(series="DEM"), **QUIET)):
        assert shift(found, latent, "level") < 0.15
    assert joint["sample_stats"]["estimated_error"].dims == ("chain", "draw", "series")
    risks = [
        gg.value_at_risk(x, horizon=5, weights={"CHF": 1, "DEM": 1}, **QUIET)[
            "value_at_risk"
        ].item()
        for x in (joint, book)
    ]
    assert risks[0] == pytest.approx(risks[1], rel=0.1)


def test_outliers_bring_a_warning():
    y = gg.simulate(3000, 0, 0.95, 0.08, random_seed=0)["returns"].to_numpy()
    y[::300] *= 25  # As a currency's devaluations.
    with pytest.warns(UserWarning, match="may still be off"):
        gg.debias(fit(y), **QUIET)


def test_too_few_nodes_bring_a_warning_and_student_errors_cure_it(reference_data):
    y = reference_data("dow30")["MRK"]
    options = {"method": "lognormal", "components": 2, "draws": 500}
    # A weak prior on r lets the fast component grow until five nodes and 21 part by 1.7 deviations.
    with pytest.warns(UserWarning, match="may still be off"):
        fit(y, priors={"r": 0.5 + pm.Gamma.dist(3, 2)}, **options)
    assert quietly(fit, y, errors="t", **options)["sample_stats"]["estimated_error"].max() < 0.5


def test_a_block_estimates_its_error_whichever_sampler_ran():
    y = gg.simulate(3000, 0, 0.95, 0.08, random_seed=0)["returns"].to_numpy()
    y[::300] *= 25
    with pm.Model():
        sigma = pm.HalfNormal("sigma")
        gg.GEDGammaSV("y", 0, pm.Beta("phi", 20, 1.5), sigma**2, method="lognormal", observed=y)
        with pytest.warns(UserWarning, match="may still be off"):
            idata = gg.sample(300, **QUIET)
        assert "may still be off" in gg.summary(idata, **QUIET).attrs["notes"]


def test_every_equation_of_a_block_is_debiased_and_the_model_is_left_alone():
    rates = gg.log_returns(gg.load_exchange_rates())[-500:]
    with pm.Model() as model:
        for name in ("DEM", "JPY"):
            level = pm.Normal(f"level_{name}", 0, 2, initval=-1)
            gg.GEDGammaSV(name, 0.05 * level, 0.95, 0.05, observed=rates[name])
        idata = gg.sample(**QUIET)
        shown = gg.summary(idata, var_name="DEM", **QUIET)["debiased_mean"]
        one = gg.debias(idata, var_name="DEM", **QUIET)
        both = gg.debias(one, **QUIET)
        methods = [gg.summary(one, var_name=x, check=False).attrs["method"] for x in ("DEM", "JPY")]
        assert gg.summary(both, var_name="DEM", check=False).attrs["method"] == "lognormal"
    assert methods == ["lognormal", "gamma"] and model["DEM"].owner.op.method == "gamma"
    assert shift(one, idata, "level_JPY") < 0.2 and shift(both, idata, "level_JPY") > 1
    expected = draws(both, "level_JPY")
    assert abs(shown.sel(parameter="level_JPY") - expected.mean()) < 0.3 * expected.std()


@pytest.mark.thorough
def test_a_block_above_the_limit_of_metropolis_is_debiased_by_nuts():
    y = gg.simulate(300, 0, 0.9, 0.2, size=70, random_seed=1)["returns"].to_numpy()
    start = xr.Dataset({"level": (("chain", "draw", "series"), np.full((1, 1, 70), -1.0))})
    with pm.Model():
        gg.GEDGammaSV("y", 0.1 * pm.Normal("level", 0, 2, shape=70), 0.9, 0.2, observed=y)
        latent = gg.debias(start, draws=200, tune=200, chains=2, cores=1, **QUIET)
        assert gg.value_at_risk(latent)["value_at_risk"].shape == (70,)
    assert latent["posterior"].attrs["sampler"] == "pymc"
    assert abs(draws(latent, "level").mean()) < 0.1  # The gamma filter's is near -1.


def test_a_bayes_factor_says_when_it_also_compares_methods(mark, mark_fit, latent):
    laplace = fit(mark, errors="laplace", method="lognormal")
    with pytest.warns(UserWarning, match="also compares the methods"):
        gg.bayes_factor(mark_fit, laplace, random_seed=1)
    assert quietly(gg.bayes_factor, latent, laplace, random_seed=1)["log_bayes_factor"] > 0


def test_a_random_walk_that_explodes_is_named_and_debias_cures_it():
    y = gg.simulate(200, 0, 1, 0.35, a0=1, b0=1, random_seed=1)["returns"].to_numpy()
    with pm.Model():
        sigma = pm.HalfNormal("sigma", 0.5)
        gg.GEDGammaSV("y", -(sigma**2) / 2, 1, sigma**2, a0=1, b0=1, observed=y)
        idata = gg.sample(**QUIET)
        quietly(gg.forecast_volatility, idata, 2)
        with pytest.warns(UserWarning, match='explode.*method="lognormal"'):
            gg.forecast(idata, 20)
        latent = gg.debias(idata, **QUIET)
        log_h = 2 * np.log(quietly(gg.forecast, latent, 20, random_seed=1)["volatility"])
    change = log_h.sel(horizon=20) - log_h.sel(horizon=1)
    assert abs(change.mean()) < 0.15
    assert change.var() == pytest.approx(19 * np.mean(draws(latent, "sigma") ** 2), rel=0.1)


def test_a_simulated_measure_follows_its_equation():
    series = gg.simulate(20_000, **TRUTH, scale=2.0, random_seed=1)
    eps = series["returns"] / series["volatility"]
    design = np.c_[np.ones(20_000), eps, abs(eps)]
    fitted, squares, *_ = np.linalg.lstsq(design, np.log(series["realized"] / series["volatility"]))
    np.testing.assert_allclose(
        [*fitted, (squares[0] / 20_000) ** 0.5], [-0.2, -0.05, 0.2, 0.3], atol=0.01
    )
