"""`gg.sample` on a user's own model."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference
import xarray as xr
from helpers import assert_same_law, draws, quietly, short_chains
from numba.core import event
from scipy import special

import pymc_gedgamma as gg
from pymc_gedgamma.blocks.target import ModelTarget
from pymc_gedgamma.fitting.single import refuse_interrupted

RATES = gg.log_returns(gg.load_exchange_rates())[-400:]
QUIET = {"random_seed": 1, "progressbar": False}


def regression():
    with pm.Model(coords={"time": RATES.index, "rate": ["DEM", "JPY"]}) as model:
        x = pm.Data("x", RATES[["DEM", "JPY"]], dims=("time", "rate"))
        hedge, level = pm.Normal("hedge", 0.5, 1, dims="rate"), pm.Normal("level", -2, 2)
        phi, sigma = pm.Beta("phi", 20, 1.5), pm.HalfNormal("sigma", 0.5)
        alpha = pm.Deterministic("alpha", level * (1 - phi))
        gg.GEDGammaSV("y", alpha, phi, sigma**2, mu=x @ hedge, observed=RATES["CHF"], dims="time")
        pm.Normal("survey", hedge[0], 0.1, observed=[1.0, 0.9])
    return model


def hierarchy():
    with pm.Model(coords={"rate": ["DEM", "JPY", "CAD"]}) as model:
        phi, typical = pm.Beta("phi", 20, 1.5), pm.Normal("typical", -1.5, 1)
        width, own = pm.Gamma("width", 3, 10), pm.Normal("own", dims="rate")
        sigma = pm.Deterministic("sigma", pt.exp(typical + width * own), dims="rate")
        level = pm.Normal("level", -1, 1, dims="rate")
        gg.GEDGammaSV(
            "y",
            level * (1 - phi),
            phi,
            sigma**2,
            observed=RATES[["DEM", "JPY", "CAD"]].T.to_numpy(),
        )
    return model


def awkward():
    with pm.Model() as model:
        alpha, phi = pm.Normal("alpha", 0, 1), pm.Beta("phi", 20, 1.5)
        sigma2 = pm.Mixture("sigma2", [0.5, 0.5], pm.LogNormal.dist([-4.5, -2.5], 0.5))
        r = pm.Uniform("r", 1, 1 + 2 * phi)
        pm.Potential("penalty", -3 * pt.abs(r - 1.5))
        gg.GEDGammaSV("y", alpha, phi, sigma2, r, observed=RATES["DEM"])
    return model


def assorted():
    with pm.Model() as model:
        shares = pm.Dirichlet("shares", np.ones(3))
        pair = pm.MvNormal("pair", np.zeros(2), cov=np.array([[1, 0.5], [0.5, 2]]))
        phi = pm.Truncated("phi", pm.StudentT.dist(4, mu=0.9, sigma=0.1), lower=0, upper=1)
        y = RATES["DEM"].mask(np.arange(400) == 3).to_numpy()
        scale = pt.exp(0.1 * pair[np.arange(400) % 2])
        gg.GEDGammaSV("a", 0.0, phi, shares[0], scale=scale, method="exact", observed=y)
        value = np.stack([y, np.abs(y) + 0.3])
        options = {"xi": pair[0], "sigma_u": shares[1], "sigma2_fast": shares.cumsum()[1]}
        gg.RealizedGEDGammaSV("b", 0.0, phi, 0.02, **options, observed=value)
    return model


def whole_numbers():
    with pm.Model() as model:
        sigma2, phi = pm.Gamma("sigma2", 4, 200), pm.Beta("phi", 20, 2)
        alpha, r = pm.Laplace("alpha", 0, 3), 1 + pm.Exponential("excess", 2)
        gg.GEDGammaSV("y", alpha / 100, phi, sigma2, r, observed=RATES["DEM"])
    return model


def bounded_by_a_parent():
    with pm.Model() as model:
        phi = pm.Uniform("phi", 0.5, 1)
        fast = pm.Uniform("fast", 0, phi, shape=2).mean()
        gg.GEDGammaSV("y", 0.0, phi, 0.02, phi_fast=fast, sigma2_fast=0.1, observed=RATES["DEM"])
    return model


@pytest.mark.thorough
@pytest.mark.parametrize(
    "build", [regression, hierarchy, awkward, assorted, whole_numbers, bounded_by_a_parent]
)
def test_density_is_pymcs(build):
    model = build()
    point = model.initial_point()
    target = ModelTarget(model, [point[x.name] for x in model.value_vars])
    z = target.start + 0.3 * np.random.default_rng(0).normal(size=(3, len(target.start)))
    logp, names = model.compile_logp(mode="FAST_COMPILE"), [x.name for x in model.value_vars]
    expected = [logp(dict(zip(names, x, strict=True))) for x in zip(*target._split(z), strict=True)]
    np.testing.assert_allclose(target.logp(z), expected, rtol=1e-8)


@pytest.mark.thorough
def test_posterior_agrees_with_quadrature_of_the_plain_filter(sterling):
    with pm.Model():
        level, sigma = pm.Normal("level", -1, 1), pm.HalfNormal("sigma", 0.3)
        gg.GEDGammaSV("y", 0.04 * level, 0.96, sigma**2, observed=sterling[:200])
        idata = quietly(gg.sample, **QUIET)
    levels, sigmas = np.meshgrid(np.linspace(-3, 0.5, 20), np.linspace(0.01, 0.45, 14))
    terms = [
        reference.joint_filter(sterling[:200].to_numpy(), 0.04 * a, 0.96, b**2)["returns"].sum()
        for a, b in zip(levels.ravel(), sigmas.ravel(), strict=True)
    ]
    weights = special.softmax(terms - (levels.ravel() + 1) ** 2 / 2 - sigmas.ravel() ** 2 / 0.18)
    for name, values in {"level": levels, "sigma": sigmas}.items():
        own = draws(idata, name)
        assert own.mean() == pytest.approx(weights @ values.ravel(), abs=0.1 * own.std())


@pytest.mark.thorough
@short_chains
@pytest.mark.filterwarnings("ignore:(Found chain dimension|More chains):UserWarning")  # ArviZ's.
def test_result_is_what_pm_sample_returns_and_nothing_is_compiled():
    model = regression()
    gg.sample(10, model=awkward(), **QUIET)  # Loads the kernels.
    with event.install_recorder("numba:compile") as recorder, model:
        ours = quietly(gg.sample, **QUIET)
    assert not recorder.buffer
    xr.testing.assert_equal(
        ours["posterior"]["phi"], gg.sample(model=model, cores=1, **QUIET)["posterior"]["phi"]
    )
    options = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "model": model, **QUIET}
    theirs = pm.sample_prior_predictive(2, model=model, compile_kwargs=options["compile_kwargs"])
    assert type(ours) is type(theirs)
    for group in ("observed_data", "constant_data"):
        xr.testing.assert_equal(*(xr.Dataset(dict(x[group].data_vars)) for x in (ours, theirs)))
    assert {k: x.dims for k, x in ours["posterior"].data_vars.items()} == {
        k: x.dims for k, x in theirs["prior"].data_vars.items()
    }
    replicas = pm.sample_posterior_predictive(ours.sel(draw=slice(2)), **options)
    assert replicas["posterior_predictive"]["y"].shape == (4, 3, 400)
    assert az.summary(ours)["r_hat"].astype(float).max() <= 1.01
    assert gg.log_marginal_likelihood(ours, model=model, random_seed=1)["reliable"]
    assert "No forecast" in repr(gg.summary(ours, model=model, check=False))


@pytest.mark.parametrize(("count", "message"), [(0, "'k' is discrete"), (40, "40 free values")])
def test_pm_sample_takes_over_and_says_why(monkeypatch, count, message):
    posterior = xr.Dataset({"k": (("chain", "draw"), np.arange(40.0).reshape(4, 10))})
    result = xr.DataTree.from_dict({"posterior": posterior})
    monkeypatch.setattr(pm, "sample", lambda *_, **__: result)
    with pm.Model(), pytest.warns(UserWarning, match=f"{message}.*pm.sample takes over"):
        pm.Normal("k", shape=count) if count else pm.Poisson("k", 3)
        assert gg.sample(10, **QUIET) is result
    assert result["posterior"].attrs["sampler"] == "pymc"


@pytest.mark.slow
@pytest.mark.parametrize("build", [regression, hierarchy, awkward])
def test_posterior_agrees_with_a_long_nuts_run(build):
    model = build()
    ours = quietly(gg.sample, 4000, model=model, **QUIET)
    nuts = pm.sample(5000, model=model, chains=4, target_accept=0.97, **QUIET)
    names = [x.name for x in model.free_RVs]
    sizes = [
        az.summary(x, var_names=names)[["ess_bulk", "ess_tail"]].astype(float).min(axis=None)
        for x in (ours, nuts)
    ]
    gap = max(
        abs(draws(ours, k).mean() - draws(nuts, k).mean()) / draws(nuts, k).std() for k in names
    )
    print(f"{build.__name__}: means differ by at most {gap:.3f} sd")
    assert_same_law(ours, nuts, names, 1 / (1 / sizes[0] + 1 / sizes[1]))


@pytest.mark.parametrize("chains", [1, 2])
def test_only_an_unfinished_run_counts_as_interrupted(chains):
    def result(**values):
        variables = {
            name: (("chain", "draw"), np.tile(x, (chains, 1))) for name, x in values.items()
        }
        return xr.DataTree.from_dict({"posterior": xr.Dataset(variables)})

    refuse_interrupted(result(count=[1, 2, 3]), 3, chains)
    refuse_interrupted(result(x=[0.1, 0.2, 0.3], root=[1.0, 2.0, np.nan]), 3, chains)
    for unfinished in (result(x=[0.1, 0.2, np.nan]), result(x=[0.1, 0.2])):
        with pytest.raises(KeyboardInterrupt):
            refuse_interrupted(unfinished, 3, chains)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*pm.sample takes over")
@pytest.mark.parametrize("size", [2, 31])
def test_idata_kwargs_hold_whichever_sampler_runs(size):
    labels = list(range(100, 100 + size))
    extras = {"log_likelihood": True, "coords": {"k": labels}, "dims": {"z": ["k"], "y": ["row"]}}
    with pm.Model():
        pm.Normal("y", pm.Normal("z", shape=size).sum(), 1, observed=[0.0, 1.0])
        idata = gg.sample(500, chains=2, idata_kwargs=extras, cores=1, **QUIET)
    assert idata["posterior"].attrs["sampler"] == ("pymc" if size > 30 else "metropolis")
    assert idata["posterior"]["z"]["k"].values.tolist() == labels
    assert idata["log_likelihood"]["y"].dims == ("chain", "draw", "row")
    assert idata["observed_data"]["y"].dims == ("row",)
