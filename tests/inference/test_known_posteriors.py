"""Posteriors with known answers. Most must be right without a word, and the rest may be doubted.

Each model is a prior with no data, so forward draws are its reference.
"""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_gedgamma as gg
from pymc_gedgamma.inference import sampling
from pymc_gedgamma.inference.budget import Budget


def mixture(name, centres, deviations, weights=None, **options):
    weights = np.full(len(centres), 1 / len(centres)) if weights is None else weights
    return pm.NormalMixture(name, weights, np.array(centres), np.array(deviations), **options)


def correlated_normal(size=8):
    scales = np.logspace(-2, 2, size)
    pm.MvNormal("x", scales, cov=(0.9 + 0.1 * np.eye(size)) * np.outer(scales, scales))


def skewed_and_bounded():
    pm.Gamma("scale", 2, 3)
    pm.Beta("share", 20, 1.5)
    pm.HalfNormal("width", 1, shape=2)
    pm.Uniform("place", -3, 5)
    pm.Dirichlet("shares", np.array([2.0, 3, 5]))


def non_centred_hierarchy():
    scale = pm.HalfNormal("scale", 1)
    pm.Deterministic("x", pm.Normal("mean", 0, 2) + scale * pm.Normal("z", shape=6))


def mild_hierarchy():
    pm.Normal("x", pm.Normal("mean", 0, 1), pm.LogNormal("scale", 0, 0.2), shape=3)


def students():
    pm.StudentT("x", 5, shape=3)
    pm.StudentT("y", 3)


def separate_modes():
    for number in range(4):
        mixture(f"x{number}", [-2, 2], [0.05, 0.05], initval=2.0)


def funnel(size=9):
    pm.Normal("x", 0, pt.exp(pm.Normal("v", 0, 3) / 2), shape=size)


def centred_hierarchy():
    pm.Normal("x", pm.Normal("mean", 0, 2), pm.HalfNormal("scale", 0.5), shape=6)


def curved_ridge():
    a = pm.Normal("a", 0, 3)
    b = pm.Normal("b", a**2, 0.02)
    pm.Normal("c", a * b / 5, 0.02)


def banana(width=0.02):
    pm.Normal("b", pm.Normal("a", 0, 3) ** 2, width)


def wave():
    pm.Normal("b", pt.sin(2 * pm.Normal("a", 0, 2)), 0.05)


def exponential_ridge():
    pm.Normal("b", pt.exp(pm.Normal("a", 0, 1)), 0.05)


def modes_of_a_vector(size=4):
    mixture("x", [-2, 2], [0.3, 0.3], shape=size)


def unequal_modes():
    pm.Normal("y", mixture("x", [-4, 0, 5], [0.1, 1, 0.3], [0.2, 0.5, 0.3]), 0.5)


def spike_and_slab():
    mixture("x", [0, 0], [0.01, 3], shape=2)


def narrow_distant_mode():
    mixture("x", [0, 8], [1, 0.02], [0.7, 0.3])


def modes_off_the_axes():
    near = pm.MvNormal.dist(np.array([-2.0, 2, -2]), np.eye(3))
    far = pm.MvNormal.dist(np.array([6.0, -6, 6]), 0.1 * np.eye(3))
    pm.Mixture("x", [0.7, 0.3], [near, far])


def cauchy():
    pm.Cauchy("x", 0, 1, shape=3)


def horseshoe():
    pm.Normal("x", 0, pm.HalfCauchy("scale", 1))


EASY = {
    "correlated normal": correlated_normal,
    "skewed and bounded": skewed_and_bounded,
    "non-centred hierarchy": non_centred_hierarchy,
    "separate modes": separate_modes,
    "mild hierarchy": mild_hierarchy,
    "Student-t": students,
    "25 correlated normals": lambda: correlated_normal(25),
    "one normal": lambda: pm.Normal("x", 1000, 0.01),
    "one exponential": lambda: pm.Exponential("x", 1),
}
HARD = {
    "modes of a vector": modes_of_a_vector,
    "narrow distant mode": narrow_distant_mode,
    "modes off the axes": modes_off_the_axes,
    "light distant mode": lambda: mixture("x", [0, 25], [1, 0.5], [0.85, 0.15]),
    "cubic ridge": lambda: pm.Normal("b", pm.Normal("a") ** 3, 0.1),
    "short funnel": lambda: funnel(1),
    "thick banana": lambda: banana(0.5),
    "wave": wave,
    "exponential ridge": exponential_ridge,
    "unequal modes": unequal_modes,
    "spike and slab": spike_and_slab,
    "Cauchy": cauchy,
    "horseshoe": horseshoe,
}
# Metropolis may give up on these, but must not be wrong in silence.
MAY_BE_DOUBTED = {
    "curved ridge": curved_ridge,
    "funnel": funnel,
    "needle in a slab": lambda: pm.Normal("y", mixture("x", [0, 0], [0.001, 10]), 1),
    "128 modes": lambda: modes_of_a_vector(7),
    "funnel of three": lambda: funnel(3),
    "centred hierarchy": centred_hierarchy,
    "thin banana": banana,
}


def cases(models, quick):
    for number, name in enumerate(models):
        for seed in range(4):
            marks = [] if number < quick and seed == 0 else [pytest.mark.slow]
            yield pytest.param(name, seed, marks=marks)


def sampled(build, seed):
    with pm.Model() as model:
        build()
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # So that pm.sample never starts.
        return model, gg.sample(model=model, random_seed=seed, progressbar=False, cores=1)


def assert_right(model, idata):
    variables = [*model.free_RVs, *model.deterministics]
    with model:
        forward = pm.draw(variables, 4000, random_seed=0, mode="FAST_COMPILE")
    posterior = idata["posterior"]
    assert posterior.attrs["pareto_k"] <= 0.7
    for variable, reference in zip(variables, forward, strict=True):
        ours = posterior[variable.name].to_numpy().reshape(4000, -1)
        for one, other in zip(ours.T, reference.reshape(4000, -1).T, strict=True):
            for share in (0.02, 0.25, 0.5, 0.75, 0.98):
                # A run that passes its checks is worth at least 800 independent draws.
                error = np.sqrt(share * (1 - share) * (1 / 800 + 1 / 4000))
                below = np.mean(one < np.quantile(other, share))
                assert below == pytest.approx(share, abs=3.5 * error), (variable.name, share)


@pytest.mark.parametrize(("name", "seed"), list(cases(EASY, quick=4)))
def test_an_easy_posterior_is_right_without_a_word(name, seed):
    assert_right(*sampled(EASY[name], seed))


@pytest.mark.parametrize(("name", "seed"), list(cases(HARD, quick=3)))
def test_a_hard_posterior_is_right_without_a_word(name, seed):
    assert_right(*sampled(HARD[name], seed))


@pytest.mark.parametrize(("name", "seed"), list(cases(MAY_BE_DOUBTED, quick=2)))
def test_the_hardest_posteriors_are_right_or_doubted(name, seed):
    try:
        model, idata = sampled(MAY_BE_DOUBTED[name], seed)
    except UserWarning as doubt:
        assert "non-centred" in str(doubt)
        print("doubted", end=" ")
    else:
        assert_right(model, idata)


@pytest.mark.parametrize("swapped", [False, True])
def test_mirrored_modes_get_equal_mass(swapped):
    def build():
        x = pm.Normal("x", 0, 2, shape=2)
        if swapped:
            pm.NormalMixture("y", [0.5, 0.5], x, 0.3, observed=np.repeat([1.0, 3.0], 20))
        else:
            pm.Normal("y", pt.stack([x[0] * x[1], x[0] ** 2]), 0.1, observed=[2.0, 4.0])

    x = sampled(build, 1)[1]["posterior"]["x"].to_numpy()
    assert np.mean(x[..., 0] > x[..., 1]) == pytest.approx(0.5, abs=0.06)


def test_a_mixture_prior_keeps_both_modes_beside_a_series(mark):
    def build():
        # The likelihood is flat over so small a range, so each mode keeps its prior mass.
        mu = 1e-5 * mixture("x", [0, 8], [1, 0.02], [0.7, 0.3])
        sigma = pm.HalfNormal("sigma")
        gg.GEDGammaSV("y", -0.05, 0.95, sigma**2, mu=mu, observed=mark)

    x = sampled(build, 1)[1]["posterior"]["x"].to_numpy()
    assert np.mean(x > 7) == pytest.approx(0.3, abs=0.06)


def test_a_prior_that_cannot_be_drawn_from_is_no_obstacle():
    x = sampled(lambda: pm.Normal("y", pm.Flat("x"), 2, observed=3.0), 1)[1]["posterior"]["x"]
    assert (float(x.mean()), float(x.std())) == pytest.approx((3, 2), abs=0.2)


def test_the_budget_ends_a_hopeless_run_and_spares_an_easy_one(monkeypatch):
    monkeypatch.setattr(sampling, "_SPARE_WORK", 0.0)
    spent = []
    spend = Budget.spend

    def spy(budget, work):
        spent.append(budget.share_spent)
        spend(budget, work)

    monkeypatch.setattr(Budget, "spend", spy)
    assert_right(*sampled(non_centred_hierarchy, 0))
    assert max(spent) < 1
    with pytest.raises(UserWarning, match="pm.sample takes over"):
        sampled(funnel, 0)
    assert 0.3 < max(spent) <= 1
