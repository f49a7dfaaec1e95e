"""Draws that do not belong to the model in hand are noticed, and those that do bring no warning."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import quietly

import pymc_gedgamma as gg

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
X = np.random.default_rng(1).normal(size=300)
Y = gg.simulate(300, 0, 0.95, 0.03, scale=np.exp(0.5 * X), random_seed=1)["returns"].to_numpy()


def build(x=X, mutable=False, with_covariate=True, method="gamma"):
    with pm.Model() as model:
        x, y = (pm.Data("x", x), pm.Data("returns", Y)) if mutable else (x, Y)
        scale = pm.math.exp(pm.Normal("beta") * x) if with_covariate else 1
        alpha, sigma = 0.05 * pm.Normal("level", 0, 2), pm.HalfNormal("sigma", 0.5)
        gg.GEDGammaSV("y", alpha, 0.95, sigma**2, scale=scale, method=method, observed=y)
    return model


def smoothed(idata, model):
    return gg.smooth(idata, model=model, paths=False)


@pytest.fixture(scope="module")
def idata():
    return gg.sample(model=build(mutable=True), **QUIET)


def test_the_right_draws_are_taken_in_silence_in_every_form(idata):
    extended = idata.copy()
    gg.smooth(extended, model=build(), extend_inferencedata=True)
    forms = (idata.sel(draw=slice(5, None, 40)), az.extract(idata, num_samples=20), extended)
    for form in forms:
        for mutable in (False, True):
            quietly(smoothed, form, build(mutable=mutable))


def test_a_changed_covariate_is_named(idata):
    model = build(mutable=True)
    pm.set_data({"x": X[::-1]}, model=model)
    with pytest.warns(UserWarning, match="The data of 'x' are no longer"):
        smoothed(idata, model)
    with pytest.warns(UserWarning, match="nothing by which to check"):
        smoothed(az.extract(idata, num_samples=20), model)


@pytest.mark.parametrize("changes", [{"x": 0.9 * X}, {"method": "lognormal"}])
def test_a_model_that_was_built_otherwise_has_other_densities(idata, changes):
    with pytest.warns(UserWarning, match="recorded other log densities"):
        smoothed(idata, build(**changes))


def test_the_draws_of_a_larger_model_are_noticed(idata):
    for form in (idata, az.extract(idata, num_samples=20)):
        with pytest.warns(UserWarning, match="holds 'beta', which the model lacks"):
            smoothed(form, build(with_covariate=False))


def test_the_summary_says_when_nothing_could_be_checked(idata):
    forms = (idata, az.extract(idata, num_samples=20))
    notes = [quietly(gg.summary, x, model=build(), check=False).attrs["notes"] for x in forms]
    assert ["not checked" in text for text in notes] == [False, True]


@pytest.mark.thorough
def test_nutpies_own_result_is_checked_by_its_densities():
    import nutpie

    model = build(mutable=True)
    compiled = nutpie.compile_pymc_model(model).with_data(returns=4 * Y)
    trace = nutpie.sample(compiled, draws=50, tune=100, chains=1, seed=1, progress_bar=False)
    with pytest.warns(UserWarning, match="recorded other log densities|no longer those"):
        smoothed(trace, model)
    pm.set_data({"returns": 4 * Y}, model=model)
    quietly(smoothed, trace, model)


def test_a_scale_that_varies_under_any_draw_is_asked_for():
    included = np.r_[np.zeros(250), 1.0][None]
    with pm.Model():
        gg.GEDGammaSV("y", 0, 0.9, 0.03, scale=np.exp(pm.Normal("included") * X), observed=Y)
        with pytest.raises(ValueError, match="scale changes over time"):
            gg.value_at_risk(xr.Dataset({"included": (("chain", "draw"), included)}))
