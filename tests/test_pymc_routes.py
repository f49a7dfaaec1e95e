"""`GEDGammaSV` by each route that PyMC offers: right, or clearly refused."""

import itertools
import subprocess
import sys
import time

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import reference
import xarray as xr
from helpers import draws, quietly
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_gedgamma as gg

RATES = gg.log_returns(gg.load_exchange_rates()[["CAD", "DEM", "JPY"]])[-300:]
Y = RATES["DEM"]
QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
POINT = {"level": -0.5}


def block(observed, **options):
    return gg.GEDGammaSV(
        "y", 0.1 * pm.Normal("level", 0, 2), 0.9, 0.04, observed=observed, **options
    )


def through_data(series):
    with pm.Model(coords={"time": series.index}) as model:
        block(pm.Data("returns", series, dims="time"), dims="time")
    return model


def test_dates_in_rows_are_refused_by_every_route():
    coords = {"day": RATES.index, "series": RATES.columns}
    dims = ("day", "series")
    routes = [
        lambda: block(pm.Data("returns", RATES, dims=dims), dims=dims),
        lambda: block(pm.Data("returns", RATES, dims=dims)),
        lambda: block(RATES.to_numpy(), dims=dims),
        lambda: block(xr.DataArray(RATES, dims=dims)),
        lambda: block(RATES),
    ]
    for route in routes:
        with pm.Model(coords=coords), pytest.raises(ValueError, match="dates in rows"):
            route()
    with pm.Model(), pytest.warns(UserWarning, match="300 series of 3 steps"):
        block(pm.Data("returns", RATES))
    with pm.Model(coords=coords):
        quietly(block, pm.Data("returns", RATES, dims=dims).T, dims=dims[::-1])


def test_newest_first_is_refused_when_made_and_after_set_data():
    with pytest.raises(ValueError, match="date order"):
        through_data(Y[::-1])
    with pm.Model(), pytest.raises(ValueError, match="date order"):
        block(RATES[::-1].T)
    with through_data(Y):
        pm.set_data({"returns": Y[::-1].to_numpy()}, coords={"time": Y.index[::-1]})
        for use in (gg.sample, lambda: gg.value_at_risk(POINT), lambda: gg.debias(POINT)):
            with pytest.raises(ValueError, match="date order"):
                use()
        pm.set_data({"returns": np.full(300, np.inf)}, coords={"time": Y.index})
        with pytest.raises(ValueError, match="finite returns"):
            gg.smooth(POINT)


def test_a_minibatch_is_refused():
    batch = pm.Minibatch(Y.to_numpy(), batch_size=50)
    for options in ({"observed": batch}, {"observed": Y, "total_size": 3000}):
        with pm.Model(), pytest.raises(ValueError, match="in order"):
            block(**options)
    with pm.Model() as model:
        block(None, steps=50)
    with pytest.raises(ValueError, match="in order"):
        pm.observe(model, {"y": batch}).logp()


@pytest.mark.thorough
def test_results_and_future_paths_are_matched_by_label():
    with pm.Model(coords={"series": RATES.columns, "time": RATES.index}):
        level = pm.Normal("level", 0, 3, dims="series")
        gg.GEDGammaSV("y", 0.1 * level, 0.9, 0.04, observed=RATES.T, dims=("series", "time"))
        idata = gg.sample(**QUIET)
        order = ["JPY", "CAD", "DEM"]
        risk = gg.value_at_risk(idata)["value_at_risk"]
        xr.testing.assert_equal(gg.value_at_risk(idata.sel(series=order))["value_at_risk"], risk)
        latent = gg.debias(idata.sel(series=order), **QUIET)["posterior"]["level"]
        shifts = (latent - idata["posterior"]["level"]).mean(["chain", "draw"])
        assert abs(shifts).max() < 0.5
        with pytest.raises(ValueError, match="along 'series'"):
            gg.value_at_risk(idata.sel(series=["DEM"]))
        scale = pd.Series([3.0, 1.0, 2.0], pd.Index(order, name="series"))
        for given in (scale, scale.to_xarray(), scale.to_frame().T.reset_index(drop=True)):
            scaled = gg.value_at_risk(idata, scale=given)["value_at_risk"]
            np.testing.assert_allclose(scaled / risk, [1, 2, 3])
        with pytest.raises(ValueError, match="lacks 'DEM'"):
            gg.value_at_risk(idata, scale=scale[:2])


@pytest.mark.thorough
def test_pickled_models_work_in_a_process_that_has_imported_nothing():
    models = [through_data(Y), gg.build_model(Y, components=2, arma=(1, 0), zeros="keep")]
    logp = "[float(m.compile_logp(mode='FAST_COMPILE')(m.initial_point())) for m in models]"
    code = f"import pickle, sys; models = pickle.load(sys.stdin.buffer); print({logp})"
    done = subprocess.run(
        [sys.executable, "-c", code], input=cloudpickle.dumps(models), capture_output=True
    )
    assert done.stdout.decode().strip() == str(eval(logp, {"models": models})), done.stderr[-2000:]


@pytest.mark.thorough
def test_a_slow_graph_is_handed_over_at_once():
    def recursion(x):
        return pytensor.scan(lambda y: y / 2, outputs_info=x, n_steps=300, return_updates=False)

    def laborious(x):
        return pt.cos(x * np.arange(1e6)).mean()

    for function, reason in ((recursion, "holds a scan"), (laborious, "operations for each draw")):
        with pm.Model(), pytest.raises(UserWarning, match=f"{reason}.*pm.sample takes over"):
            block(Y, mu=function(pm.Normal("x")))
            quietly(gg.sample, **QUIET)


def test_a_slow_machine_gives_the_same_draws(monkeypatch):
    model = through_data(Y)
    quick = gg.sample(model=model, **QUIET)
    seconds = itertools.count()
    for clock in ("thread_time", "process_time", "perf_counter"):
        monkeypatch.setattr(time, clock, lambda: float(next(seconds)))
    slow = quietly(gg.sample, model=model, **QUIET)
    np.testing.assert_array_equal(draws(slow, "level"), draws(quick, "level"))


@pytest.mark.thorough
@pytest.mark.parametrize("neighbour", [False, True])
def test_the_log_likelihood_has_no_terms_for_gaps(neighbour):
    with pm.Model(coords={"time": Y.index}):
        block(Y.mask(np.arange(300) // 30 == 3), dims="time")
        if neighbour:
            pm.Normal("other", pm.Normal("x"), observed=RATES["JPY"], dims="time")
        idata = gg.sample(idata_kwargs={"log_likelihood": True}, **QUIET)
        expected = gg.compute_log_likelihood(idata)["y"]
    np.testing.assert_allclose(idata["log_likelihood"]["y"], expected)
    assert np.isfinite(az.loo(idata, var_name="y", pointwise=True).pareto_k).all()
    assert not neighbour or idata["log_likelihood"]["other"].shape == (4, 1000, 300)


def test_the_random_walks_offset_is_no_drift_after_debias(sp500):
    means = []
    for share in (-0.5, 0.0):
        with pm.Model():
            sigma = pm.HalfNormal("sigma", 0.5)
            gg.GEDGammaSV("y", share * sigma**2, 1, sigma**2, a0=2, b0=3, observed=sp500[:2000])
            latent = draws(gg.debias(gg.sample(**QUIET), **QUIET), "sigma")
        means.append(latent.mean())
    assert means[0] == pytest.approx(means[1], abs=0.1 * latent.std())


def test_a_mean_with_its_own_lags_is_sent_to_the_recipe():
    with pm.Model(), pytest.raises(ValueError, match="own lags.*Recursive forecasts"):
        block(Y[1:], mu=0.5 * Y[:-1].to_numpy())
        gg.forecast(POINT, 5)


def unobserved():
    with pm.Model(coords={"time": Y.index}) as model:
        block(None, dims="time")
    return model


def nested():
    with pm.Model() as model, pm.Model("inner"):
        block(Y)
    return model


ROUTES = {
    "observe": lambda: pm.observe(unobserved(), {"y": Y.to_numpy()}),
    "do": lambda: pm.do(through_data(0 * Y + 1), {"returns": Y.to_numpy()}),
    "freeze": lambda: freeze_dims_and_data(through_data(Y)),
    "copy": lambda: through_data(Y).copy(),
    "nested": nested,
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_derived_model_has_the_density_and_the_posterior_of_a_plain_one(route):
    model = ROUTES[route]()
    (level,) = model.free_RVs
    logp = model.compile_logp(model.observed_RVs, mode="FAST_COMPILE")({level.name: -0.5})
    assert logp == pytest.approx(
        reference.gamma_logp(Y.to_numpy(), alpha=-0.05, phi=0.9, sigma2=0.04, r=2).sum()
    )
    plain = through_data(Y)
    risks = [gg.value_at_risk(gg.sample(model=x, **QUIET), model=x) for x in (model, plain)]
    xr.testing.assert_allclose(*risks)


def test_an_intervention_on_a_parameter_outranks_its_draws():
    model = through_data(Y)
    fixed = gg.value_at_risk({"level": 3.0}, model=pm.do(model, {"level": -0.5}))
    xr.testing.assert_allclose(fixed, gg.value_at_risk(POINT, model=model))


@pytest.mark.parametrize("wrapper", [pm.Censored, pm.Truncated])
def test_censoring_and_truncation_are_refused(wrapper):
    series = gg.GEDGammaSV.dist(0, 0.9, 0.04, steps=300)
    with pm.Model(), pytest.raises(NotImplementedError, match="(?i)multivariate"):
        wrapper("y", series, lower=-1, upper=1, observed=Y)


@pytest.mark.slow
def test_smc_runs_in_spawned_processes():
    code = """
import multiprocessing, pymc as pm, pymc_gedgamma as gg
multiprocessing.set_start_method("spawn")
y = gg.log_returns(gg.load_exchange_rates()["DEM"])[-300:]
with pm.Model():
    gg.GEDGammaSV("y", 0.1 * pm.Normal("level", 0, 2), 0.9, 0.04, observed=y)
    idata = pm.sample_smc(1000, chains=2, cores=2, random_seed=1, progressbar=False)
print(float(idata["posterior"]["level"].mean()))
"""
    theirs = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    ours = draws(gg.sample(model=through_data(Y), **QUIET), "level")
    assert float(theirs.split()[-1]) == pytest.approx(ours.mean(), abs=0.2 * ours.std())


def after_predictive_draws():
    """A model on which PyMC has drawn replicas, which in PyMC 5 lists its data twice."""
    with pm.Model() as model:
        block(Y.to_numpy())
        pm.Normal("survey", model["level"], 1, observed=0.3)
        idata = gg.sample(**QUIET)
        expected = gg.log_marginal_likelihood(idata, random_seed=1)
        few = idata.sel(draw=slice(4))
        uncompiled = {"mode": "FAST_COMPILE"}
        pm.sample_posterior_predictive(few, compile_kwargs=uncompiled, progressbar=False)
    return model, idata, expected


def test_predictive_draws_do_not_make_the_data_count_twice():
    model, idata, expected = after_predictive_draws()
    xr.testing.assert_identical(
        gg.log_marginal_likelihood(idata, model=model, random_seed=1), expected
    )
    assert [rv.name for rv in model.observed_RVs] == ["y", "survey"]


@pytest.mark.thorough
def test_pm_sample_can_take_over_after_predictive_draws():
    model, idata, _ = after_predictive_draws()
    only_pymc_takes = {"include_transformed": True}
    with model, pytest.warns(UserWarning, match="pm.sample takes over"):
        again = gg.sample(500, chains=2, tune=300, idata_kwargs=only_pymc_takes, **QUIET)
    level = draws(idata, "level")
    assert draws(again, "level").mean() == pytest.approx(level.mean(), abs=0.3 * level.std())
