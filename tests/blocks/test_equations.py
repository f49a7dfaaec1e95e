"""Models of several equations, their evidence, and the long run of a model with a break."""

import numpy as np
import pymc as pm
import pytest
from helpers import constant_model, fit, quietly, repeated

import pymc_gedgamma as gg

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
SERIES = gg.simulate(200, 0, 0.95, 0.05, size=2, random_seed=1)["returns"].to_numpy()
DATA = {"a": SERIES[0], "b": np.where(np.arange(150) == 70, np.nan, SERIES[1, :150])}


def build(order="ab"):
    with pm.Model() as model:
        for name in order:
            level = pm.Normal(f"level_{name}", 0, 2, initval=0.1)
            gg.GEDGammaSV(name, 0.05 * level, 0.95, 0.05, observed=DATA[name])
    return model


@pytest.fixture(scope="module")
def idata():
    return gg.sample(500, model=build(), idata_kwargs={"log_likelihood": True}, **QUIET)


def test_one_seed_gives_each_equation_its_own_numbers(idata):
    def correlation(function, name, **options):
        results = [
            function(idata, model=build(), var_name=x, random_seed=1, **options) for x in "ab"
        ]
        values = [
            x[name or own].to_numpy()[..., -1].ravel() for x, own in zip(results, "ab", strict=True)
        ]
        return np.corrcoef(np.log(np.abs(values)))[0, 1]

    assert abs(correlation(gg.smooth, "volatility")) < 0.08
    assert abs(correlation(gg.forecast, "returns")) < 0.08
    assert abs(correlation(gg.sample_posterior_predictive, None)) < 0.08


def test_the_log_likelihood_covers_every_equation_and_is_pymcs(idata):
    terms = gg.compute_log_likelihood(idata, model=build())
    assert (terms["a"].shape[-1], terms["b"].shape[-1]) == (200, 149)
    copy = idata.copy()
    gg.compute_log_likelihood(copy, model=build(), var_name="b", extend_inferencedata=True)
    for name in "ab":
        np.testing.assert_allclose(terms[name], idata["log_likelihood"][name], atol=1e-9)
        np.testing.assert_allclose(copy["log_likelihood"][name], terms[name], atol=1e-9)


@pytest.mark.parametrize(
    ("function", "group"),
    [(gg.smooth, "posterior"), (gg.forecast, "predictions"), (gg.filter_states, "filtered")],
)
def test_a_result_does_not_replace_the_other_equations(idata, function, group):
    copy = idata.sel(draw=slice(9))
    found = {x: function(copy, model=build(), var_name=x, extend_inferencedata=True) for x in "aba"}
    for name, result in found.items():
        np.testing.assert_array_equal(copy[group][f"{name}_volatility"], result["volatility"])
    np.testing.assert_array_equal(copy[group]["volatility"], found["a"]["volatility"])


def test_a_bayes_factor_does_not_depend_on_the_order_of_the_equations(idata):
    other = gg.sample(500, model=build("ba"), **QUIET)
    found = gg.bayes_factor(idata, other, model_a=build(), model_b=build("ba"), random_seed=1)
    assert abs(found["log_bayes_factor"]) < 0.05


def test_fits_to_different_returns_are_not_sent_to_az_compare(mark, mark_fit):
    with pytest.raises(ValueError, match="different returns") as refusal:
        gg.bayes_factor(mark_fit, fit(mark / 100))
    assert "az.compare" not in str(refusal.value)


def evidence_of(prior):
    with pm.Model():
        low, high = prior()
        gg.GEDGammaSV("y", 0.1 * (low + high - 1), 0.9, 0.1 * high, observed=DATA["a"])
        return gg.log_marginal_likelihood(gg.sample(**QUIET), random_seed=1)


def ordered():
    order = pm.distributions.transforms.ordered
    both = pm.Uniform("both", shape=2, transform=order, initval=[0.3, 0.9])
    return both[0], both[1]


def constrained():
    low, high = pm.Uniform("low", initval=0.3), pm.Uniform("high", initval=0.9)
    pm.Potential("order", pm.math.switch(low < high, 0, -np.inf))
    return low, high


@pytest.mark.thorough
@pytest.mark.parametrize("prior", [ordered, constrained])
def test_a_prior_that_is_cut_is_normalised(prior):
    def triangle():
        high = pm.Beta("high", 2, 1)
        return pm.Uniform("low", 0, high), high

    found = gg.bayes_factor(evidence_of(prior), evidence_of(triangle))
    assert found["reliable"] and abs(found["log_bayes_factor"]) < 3 * found["standard_error"] < 0.1


def test_a_potential_that_may_be_a_prior_makes_the_evidence_unreliable():
    def penalised():
        low, high = pm.Uniform("low"), pm.Uniform("high")
        pm.Potential("closeness", -5 * (low - high) ** 2)
        return low, high

    with pytest.warns(UserWarning, match="'closeness' may leave the prior unnormalised"):
        assert not evidence_of(penalised)["reliable"]


STEP = np.arange(1000)
AFTER = STEP >= 800


@pytest.mark.parametrize(
    ("paths", "ratio"),
    [
        ({"scale": np.where(AFTER, 0.25, 1)}, 0.25),
        ({"drift": np.where(AFTER, 0.2 * np.log(0.25), 0)}, 0.25),
        ({"scale": np.where(AFTER, 0.25, 1) * np.where(STEP % 5, 1, 1.2)}, 0.25 * 1.088**0.5),
        ({"scale": np.where((STEP > 300) & (STEP < 500), 3, 1)}, 1),
        ({"scale": np.where(STEP % 5, 1, 2)}, 1.6**0.5),
    ],
    ids=["scale", "drift", "with a pattern", "a past crisis", "a pattern alone"],
)
def test_the_long_run_is_that_of_the_last_regime(paths, ratio):
    point = {"alpha": 0, "phi": 0.9, "sigma2": 0.02}
    y = gg.simulate(1000, **point, **paths, random_seed=1)["returns"].to_numpy()
    with constant_model(y, **point, **paths, method="lognormal"):
        report = quietly(gg.summary, repeated(1))
    assert report["volatility_long_run"] == pytest.approx(ratio * np.exp(0.02 / 0.19 / 4), rel=0.01)
    assert not report["data_failed"].sel(data_check="long run")


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:Poor convergence")
def test_nuts_reports_its_tree_depth_under_arvizs_name(mark):
    stats = fit(mark, sampler="nuts", draws=20, tune=100, chains=1)["sample_stats"]
    np.testing.assert_array_equal(stats["reached_max_treedepth"], stats["tree_depth"] >= 10)
