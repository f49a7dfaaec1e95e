import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import draws, fit, many_zeros, quietly, short_chains

import pymc_gedgamma as gg

STOCHVOL_PRIORS = {"level": pm.Normal.dist(0, 10)}


@pytest.mark.parametrize("name", ["sterling", "sp500"])
@pytest.mark.parametrize("errors", ["ged", "normal", "laplace"])
def test_defaults_converge(request, name, errors):
    idata = quietly(fit, request.getfixturevalue(name), errors=errors)
    assert {"alpha", "phi", "sigma2", "r", "level", "sigma", "mu"} <= set(
        idata["posterior"].data_vars
    )
    assert (
        max(float(az.rhat(idata["posterior"][x].to_numpy())) for x in ("alpha", "phi", "sigma"))
        < 1.01
    )
    if errors != "ged":
        assert set(draws(idata, "r")) == {2 if errors == "normal" else 1}


@pytest.mark.thorough
@short_chains
@pytest.mark.parametrize("method", ["gamma", "exact"])
def test_pymcs_nuts_agrees_without_divergences(sterling, method):
    y = sterling if method == "gamma" else sterling[:250]
    ours = fit(y, method=method, draws=2500)
    nuts = fit(
        y,
        method=method,
        nuts_sampler="nutpie",
        chains=2,
        draws=1000,
        tune=400,
        target_accept=0.95,
    )
    assert nuts["sample_stats"]["diverging"].sum() == 0
    for name in ("level", "phi", "sigma", "r", "mu"):
        ess = min(az.ess(x["posterior"][name].to_numpy(), method="bulk") for x in (ours, nuts)) / 2
        for p in (0.025, 0.5, 0.975):
            share = np.mean(draws(nuts, name) < np.quantile(draws(ours, name), p))
            assert share == pytest.approx(p, abs=4 * np.sqrt(p * (1 - p) / ess)), name
    assert gg.smooth(nuts, paths=False).indexes["time"].equals(y.index)


def test_units_do_not_matter(mark, weekday):
    options = {"skew": True, "leverage": True, "mean": "ar1"}
    small = fit(mark, covariates=weekday, **options)
    large = fit(100 * mark, covariates=weekday / 1000 + 5, **options)
    for name, factor in {"phi": 1, "r": 1, "rho": 1, "ar": 1, "mu": 100, "beta": 1000}.items():
        np.testing.assert_allclose(
            draws(large, name), factor * draws(small, name), rtol=1e-4, atol=1e-5 * factor
        )
    volatility = [gg.smooth(x, paths=False)["volatility"] for x in (small, large)]
    np.testing.assert_allclose(volatility[1], 100 * volatility[0], rtol=1e-5)


def test_paper_priors_give_the_published_posterior(pound):
    options = {"priors": "paper", "mean": "zero"}
    ged, normal = (gg.find_mode(pound, errors=x, **options) for x in ("ged", "normal"))
    names = ["alpha", "phi", "sigma2", "r"]
    np.testing.assert_allclose(
        [ged[x] for x in names], [-0.0288, 0.9767, 0.0179, 1.862], atol=6e-5, rtol=2e-4
    )
    np.testing.assert_allclose([normal[x] for x in names], [-0.0364, 0.9735, 0.0239, 2], atol=6e-5)
    idata = quietly(fit, pound, draws=4000, **options)
    for name, mean, sd in zip(
        names, [-0.054, 0.961, 0.037, 1.99], [0.029, 0.019, 0.021, 0.18], strict=True
    ):
        assert draws(idata, name).mean() == pytest.approx(mean, abs=0.08 * sd)
        assert draws(idata, name).std() == pytest.approx(sd, rel=0.08)
    model = gg.build_model(pound, **options)
    assert model.compile_logp(mode="FAST_COMPILE")(model.initial_point()) > -1000


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (
            {"errors": "normal"},
            {"level": (-0.912, 0.284), "phi": (0.9700, 0.0143), "sigma": (0.189, 0.041)},
        ),
        (
            {"errors": "t"},
            {
                "level": (-0.868, 0.352),
                "phi": (0.9757, 0.0132),
                "sigma": (0.164, 0.041),
                "nu": (21.9, 10.5),
            },
        ),
        (
            {"errors": "normal", "leverage": True},
            {
                "level": (-0.927, 0.320),
                "phi": (0.9727, 0.0146),
                "sigma": (0.184, 0.040),
                "rho": (-0.02, 0.13),
            },
        ),
    ],
)
def test_exact_method_gives_stochvols_posterior(pound, options, expected):
    idata = quietly(fit, pound, method="exact", mean="zero", priors=STOCHVOL_PRIORS, **options)
    for name, (mean, sd) in expected.items():
        # The reference runs have about 200 effective draws, so an error of 0.07 deviations.
        assert draws(idata, name).mean() == pytest.approx(mean, abs=0.22 * sd), name
        if name != "level":  # Its tails are too heavy for a deviation to settle.
            assert draws(idata, name).std() == pytest.approx(sd, rel=0.15), name


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["gamma", "exact"])
def test_extensions_are_recovered(method):
    x = np.random.default_rng(0).normal(size=4000)
    truth = {"kappa": -0.15, "rho": -0.5, "mu": 0.05}
    y = gg.simulate(4000, -0.02, 0.97, 0.02, 1.6, drift=0.1 * x, **truth, random_seed=1)["returns"]
    idata = fit(
        y,
        skew=True,
        leverage=True,
        covariates=pd.DataFrame({"news": x}),
        method=method,
        draws=300,
        tune=300,
    )
    assert list(idata["posterior"]["covariate"]) == ["news"]
    for name, value in (truth | {"beta": 0.1}).items():
        assert (
            abs(draws(idata, name).mean() - value) < 3 * draws(idata, name).std() < abs(value) * 1.5
        ), name


def test_equities_have_leverage(sp500):
    assert draws(quietly(fit, sp500, leverage=True), "rho").max() < -0.5


@pytest.mark.thorough
@pytest.mark.parametrize("tick", [0, 0.02])
def test_a_free_mean_converges_at_a_cusp(tick):
    y = gg.simulate(1500, 0.0, 0.95, 0.01, 0.7, random_seed=1)["returns"].to_numpy()
    y = np.round(y / tick) * tick if tick else y
    idata, mode = quietly(fit, y), gg.find_mode(y)
    held = gg.find_mode(y, priors={"mu": mode["mu"]})  # Without the cusp in its way.
    assert mode == pytest.approx(held, abs=1e-3)
    assert draws(idata, "r").mean() == pytest.approx(0.7, abs=0.08)
    assert abs(draws(idata, "mu").mean()) < 0.03


@pytest.mark.parametrize("centre", [0.0, 0.013])
def test_stale_prices_become_gaps(mark, centre):
    stale = np.random.default_rng(0).random(600) < 0.2
    with pytest.warns(UserWarning, match="treated as gaps"):
        idata = fit(mark.mask(stale, 0.0) - centre)
    assert np.quantile(draws(idata, "r"), 0.01) > 1
    assert np.isnan(idata["observed_data"]["y"][stale]).all()
    with pytest.warns(UserWarning, match="pull r down"):
        assert gg.find_mode(mark.mask(stale, 0.0), zeros="keep")["r"] >= 0.5


def test_few_draws_are_reported(mark):
    with pytest.warns(UserWarning, match="Poor convergence"):
        idata = fit(mark, draws=20, chains=1)
    assert "Poor convergence" in idata["posterior"].attrs["warnings"]


@many_zeros
def test_seed_decides_the_draws_and_cores_do_not(mark, mark_fit):
    fit(-3 * mark[:200], leverage=True)
    np.testing.assert_array_equal(draws(fit(mark, cores=1), "phi"), draws(mark_fit, "phi"))
    assert not np.array_equal(draws(fit(mark, random_seed=2), "phi"), draws(mark_fit, "phi"))


def test_priors_can_be_replaced_or_fixed(mark):
    idata = fit(
        mark,
        priors={
            "phi": 0.9,
            "sigma2": pm.Uniform.dist(0.1, 0.11),
            "alpha": pm.Uniform.dist(0.1, 0.2),
        },
    )
    assert set(draws(idata, "phi")) == {0.9}
    assert 0.1 < draws(idata, "sigma2").min() < draws(idata, "sigma2").max() < 0.11
    assert draws(idata, "alpha").min() > 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"errors": "cauchy"}, "errors='cauchy'.*'laplace'"),
        ({"mean": 0}, "mean=0"),
        ({"skew": 0.2}, "skew is True or False"),
        ({"priors": "flat"}, "priors must be"),
        ({"priors": {"psi": 1}}, "'psi'"),
        ({"priors": {"rho": 0.1}}, "leverage=True"),
        ({"priors": {"phi": 1.1}}, "between -1.0 and 1.0"),
        ({"priors": {"sigma": 0.1, "sigma2": 0.1}}, "give one"),
        ({"draws": 0}, "draws"),
        ({"cores": 0}, "cores"),
        ({"covariates": np.ones(600)}, "'x0' is constant"),
        ({"covariates": np.arange(10)}, "10 rows where 600"),
    ],
)
def test_bad_options(mark, options, message):
    with pytest.raises(ValueError, match=message):
        fit(mark, **options)


def test_a_misspelt_option_is_refused(mark):
    with pytest.raises(TypeError, match="'leverge'"):
        fit(mark, leverge=True)


def test_covariates_are_matched_by_date(mark, weekday):
    assert gg.find_mode(mark[50:], covariates=weekday[::-1]) == gg.find_mode(
        mark[50:], covariates=weekday[50:]
    )
    with pytest.raises(ValueError, match="lacks 1 of the dates needed, first 1987-05-21"):
        fit(mark, covariates=weekday[:-1])
    with pytest.raises(ValueError, match="'monday' is NaN at"):
        fit(mark, covariates=weekday.shift())


@pytest.mark.thorough
def test_pymc_computes_the_same_log_likelihood(mark, mark_fit):
    thin = mark_fit.sel(draw=slice(4))
    theirs = pm.compute_log_likelihood(
        thin, model=gg.build_model(mark), extend_inferencedata=False, progressbar=False
    )
    np.testing.assert_allclose(theirs["y"], gg.compute_log_likelihood(thin)["y"], rtol=1e-9)
