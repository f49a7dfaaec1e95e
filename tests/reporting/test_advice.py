"""Output that could mislead: series of levels, changed data, and advice that cannot be followed."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import fit, quietly
from statsmodels.datasets import macrodata

import pymc_gedgamma as gg


@pytest.fixture(scope="module")
def inflation():
    return fit(
        macrodata.load_pandas().data["infl"][1:], arma=(1, 1), priors={"phi": 1}, kind="returns"
    )


def test_a_series_of_levels_gets_intervals_and_no_risk(inflation):
    with pytest.warns(UserWarning, match="forecasts explode: in 22 steps"):
        report = gg.summary(inflation, random_seed=1)
    text = " ".join(repr(report).split())
    assert "value at risk" not in text and "97.5%" in text
    paths = gg.forecast(inflation, 5, random_seed=1)["returns"].sel(horizon=5)
    bounds = [float(report[f"forecast_{x}"].sel(horizon=5)) for x in ("lower", "median", "upper")]
    np.testing.assert_allclose(
        bounds, paths.quantile([0.025, 0.5, 0.975]), atol=0.3 * float(paths.std())
    )
    sigma = report.sel(parameter="sigma")
    assert f"sigma by {abs(sigma['debiased_mean'] - sigma['mean']) / sigma['sd']:.1f}" in text


def test_the_bars_of_such_a_series_are_its_innovations(inflation, mark_fit):
    ax = gg.plot_volatility(inflation)
    bars = np.array([segment[1, 1] for segment in ax.collections[0].get_segments()])
    assert ax.collections[0].get_label() == "Absolute innovation"
    assert np.mean(bars / ax.lines[0].get_ydata()) == pytest.approx(0.8, abs=0.15)
    assert gg.plot_volatility(mark_fit).collections[0].get_label() == "Absolute return"


def test_changed_data_are_warned_of_and_longer_data_are_not(mark):
    y = mark.to_numpy()
    with pm.Model():
        data = pm.Data("returns", y[:500])
        gg.GEDGammaSV("y", 0.05 * pm.Normal("level"), 0.95, 0.03, observed=data)
        idata = gg.sample(random_seed=1, progressbar=False)
        pm.set_data({"returns": y})
        assert quietly(gg.smooth, idata, paths=False).sizes["time"] == 600
        pm.set_data({"returns": np.zeros(20)})
        with pytest.warns(UserWarning, match="no longer those that idata was fitted to"):
            gg.smooth(idata, paths=False)


@pytest.mark.parametrize("process", [{"phi": 1, "a0": 2, "b0": 2}, {"phi": 0.9}])
def test_a_large_model_is_advised_to_debias(mark, process):
    trend = 0.01 * np.random.default_rng(0).normal(size=(1, 30, 100))
    posterior = xr.Dataset({"trend": (("chain", "draw", "step"), trend)})
    with pm.Model():
        mu = pm.Normal("trend", shape=100)
        gg.GEDGammaSV("y", alpha=0, sigma2=0.04, **process, mu=mu, observed=mark[:100].to_numpy())
        text = " ".join(repr(gg.summary(posterior)).split())
    assert "pass the fit to debias" in text and "100 free values" in text


def test_the_log_prior_is_pymcs_and_serves_arviz(mark, weekday):
    options = {"leverage": True, "covariates": weekday, "priors": {"sigma": pm.Normal.dist(0, 1)}}
    idata = fit(mark, log_prior=True, **options)
    model = gg.build_model(mark, **options)
    for rv in model.free_RVs:
        values = idata["posterior"][rv.name][0, 0].to_numpy()
        expected = pm.logp(rv, values).eval(mode="FAST_COMPILE")
        np.testing.assert_allclose(idata["log_prior"][rv.name][0, 0], expected, rtol=1e-5)
    if hasattr(az, "psense_summary"):
        table = az.psense_summary(idata, var_names=["phi", "mu"])
        assert table.loc["phi", "prior"] > 5 * table.loc["mu", "prior"]
