"""What can be done with the result of `debias`."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import draws, fit

import pymc_gedgamma as gg

QUIET = {"random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def latent(mark_fit):
    return gg.debias(mark_fit, **QUIET)


def coverage(states, series):
    truth = series["volatility"].to_numpy()
    return np.mean(
        (states["volatility_lower"].values < truth) & (truth < states["volatility_upper"].values)
    )


@pytest.mark.parametrize(
    ("process", "options"),
    [
        ({"phi": 0.9, "sigma2": 0.36}, {}),
        ({"phi": 0.98, "sigma2": 0.02, "r": 1.4}, {}),
        ({"phi": 0.9, "sigma2": 0.36, "rho": -0.7}, {"leverage": True}),
        pytest.param(
            {"phi": 0.98, "sigma2": 0.02, "phi_fast": 0.6, "sigma2_fast": 0.3, "rho_fast": -0.5},
            {"components": 2, "leverage": True},
            marks=pytest.mark.thorough,
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:The log-normal method's parameters may still be off")
def test_the_bands_cover_the_true_volatility(process, options):
    series = gg.simulate(8000, alpha=0, **process, random_seed=1)
    priors = {"r": process.get("r", 2.0)}
    idata = fit(series["returns"], mean="zero", priors=priors, draws=250, **options)
    states = gg.smooth(gg.debias(idata, draws=250, **QUIET), paths=False)
    assert 0.93 < coverage(states, series) < 0.97


@pytest.mark.parametrize("leverage", [0.0, -0.6])
def test_states_and_terms_are_close_to_the_exact_methods(sterling, leverage):
    y = sterling.mask(np.arange(len(sterling)) % 97 == 5)
    point = xr.Dataset({"unused": 0.0})
    found = {}
    for method, marks in (("exact", {}), ("gamma", {"gedgamma_debiased": 1})):
        with pm.Model():
            gg.GEDGammaSV("y", -0.03, 0.96, 0.05, 1.7, rho=leverage, method=method, observed=y)
            given = point.assign_attrs(marks)
            found[method] = gg.smooth(given, paths=False).merge(
                gg.compute_log_likelihood(given).rename(time="seen")
            )
    exact, normal = found.values()
    assert abs(normal["y"] - exact["y"]).mean() < 0.01
    for name in ("volatility", "volatility_lower", "volatility_upper"):
        assert abs(np.log(normal[name] / exact[name])).mean() < 0.02


def test_paths_have_the_smoothed_moments(latent):
    paths = gg.smooth(latent, random_seed=1)["volatility"]
    states = gg.smooth(latent, paths=False)
    np.testing.assert_allclose(paths.mean(["chain", "draw"]), states["volatility"], rtol=0.02)
    upper = paths.quantile(0.975, ["chain", "draw"])
    np.testing.assert_allclose(upper, states["volatility_upper"], rtol=0.06)


@pytest.mark.thorough
def test_the_evidence_is_the_exact_methods(mark, mark_fit, latent):
    exact = gg.log_marginal_likelihood(fit(mark, method="exact"), random_seed=1)
    ours = gg.bayes_factor(latent, exact, random_seed=1)["log_bayes_factor"]
    with pytest.warns(UserWarning, match="also compares the methods"):
        gamma = gg.bayes_factor(mark_fit, exact, random_seed=1)["log_bayes_factor"]
    assert abs(ours) < min(0.3, abs(gamma))


def test_it_survives_saving_and_extraction(latent, tmp_path):
    latent.to_netcdf(str(tmp_path / "latent.nc"))
    expected = gg.smooth(latent, paths=False)["volatility"]
    for copy in (az.from_netcdf(tmp_path / "latent.nc"), az.extract(latent)):
        np.testing.assert_allclose(gg.smooth(copy, paths=False)["volatility"], expected)


def test_its_summary_has_its_parameters_and_its_risk(latent, mark):
    report = gg.summary(latent)
    assert report["sd"].sel(parameter="sigma") == pytest.approx(draws(latent, "sigma").std())
    last = gg.smooth(latent, paths=False)["volatility"][-1]
    assert report["volatility_now"] == pytest.approx(float(last), rel=0.02)
    assert report["volatility_long_run"] == pytest.approx(mark.std(), rel=0.15)
    text = " ".join(repr(report).split())
    assert "95% interval" in text and "value at risk" in text and "gamma filter" not in text
    assert gg.plot_volatility(latent).lines


@pytest.mark.thorough
def test_a_measures_terms_are_left_out_of_the_log_likelihood(sp500):
    from arch.data import sp500 as prices

    y = sp500[-400:]
    measure = gg.range_volatility(prices.load())[y.index]
    idata = fit(y, realized=measure)
    latent = gg.debias(idata, **QUIET)
    ours, gamma = (
        gg.compute_log_likelihood(x)["y"].mean(["chain", "draw"]) for x in (latent, idata)
    )
    assert abs(ours - gamma).mean() < 0.05


@pytest.mark.thorough
def test_a_portfolio_and_a_block_have_the_states_of_a_single_fit():
    table = gg.log_returns(gg.load_exchange_rates()[["DEM", "JPY"]])[-400:]
    priors = {"level": pm.Normal.dist(0, 2), "phi": 0.9, "sigma": pm.HalfNormal.dist(0.5)}
    options = {"mean": "zero", "errors": "normal", "priors": priors}
    expected = gg.smooth(gg.debias(fit(table["DEM"], **options), **QUIET), paths=False)[
        "volatility"
    ]
    whole = gg.fit_portfolio(table, **options, cores=1, **QUIET)
    latent = gg.debias(whole, **QUIET)
    assert "copula_a" in repr(gg.summary(latent))
    found = [
        gg.smooth(latent, paths=False).sel(series="DEM"),
        gg.smooth(gg.debias(whole.sel(series="DEM"), **QUIET), paths=False),
    ]
    with pm.Model():
        alpha = 0.1 * pm.Normal("level", 0, 2)
        gg.GEDGammaSV("y", alpha, 0.9, pm.HalfNormal("sigma", 0.5) ** 2, observed=table["DEM"])
        latent = gg.debias(gg.sample(**QUIET), **QUIET)
        found.append(gg.smooth(latent, paths=False))
        assert gg.log_marginal_likelihood(latent, random_seed=1)["reliable"]
    for states in found:
        np.testing.assert_allclose(states["volatility"], expected, rtol=0.02)
