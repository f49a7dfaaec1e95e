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


def test_its_result_is_refused_for_forecasts(latent, tmp_path):
    latent.to_netcdf(str(tmp_path / "latent.nc"))
    for copy in (latent, az.from_netcdf(tmp_path / "latent.nc"), az.extract(latent)):
        for function in (gg.forecast, gg.value_at_risk, gg.forecast_volatility, gg.debias):
            with pytest.raises(ValueError, match="pass the original fit"):
                function(copy)


@pytest.mark.thorough
def test_every_option_with_gaps_and_covariates(full_fit):
    if "exact" in full_fit["posterior"].attrs["gedgamma_model"]:
        with pytest.raises(ValueError, match="no debiasing"):
            gg.debias(full_fit)
        return
    if "lognormal" in full_fit["posterior"].attrs["gedgamma_model"]:
        return
    latent = gg.debias(full_fit, **QUIET)
    assert latent["posterior"]["beta"].dims == full_fit["posterior"]["beta"].dims
    assert shift(latent, full_fit, "ar") < 0.5 < shift(latent, full_fit, "level")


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


def test_outliers_bring_a_warning():
    y = gg.simulate(3000, 0, 0.95, 0.08, random_seed=0)["returns"].to_numpy()
    y[::300] *= 25  # As a currency's devaluations.
    with pytest.warns(UserWarning, match="may still be off"):
        gg.debias(fit(y), **QUIET)


def test_a_simulated_measure_follows_its_equation():
    series = gg.simulate(20_000, **TRUTH, scale=2.0, random_seed=1)
    eps = series["returns"] / series["volatility"]
    design = np.c_[np.ones(20_000), eps, abs(eps)]
    fitted, squares, *_ = np.linalg.lstsq(design, np.log(series["realized"] / series["volatility"]))
    np.testing.assert_allclose(
        [*fitted, (squares[0] / 20_000) ** 0.5], [-0.2, -0.05, 0.2, 0.3], atol=0.01
    )
