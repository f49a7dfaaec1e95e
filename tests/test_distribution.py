import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference
from helpers import constant_model, kernel_logp
from pymc.logprob.utils import ParameterValueError
from reference import P
from scipy import stats

import pymc_gedgamma as gg

Y = reference.process(40, **P)[0]
METHODS = ["gamma", "exact"]
QUICK = "FAST_COMPILE"


def terms(model):
    function = model.compile_fn(
        model.logp(model.observed_RVs, sum=False)[0],
        inputs=model.value_vars,
        on_unused_input="ignore",
        mode=QUICK,
    )
    return lambda: function(model.initial_point())


@pytest.mark.parametrize(
    ("arguments", "shape"),
    [
        ({"steps": 5}, (5,)),
        ({"shape": (3, 5)}, (3, 5)),
        ({"steps": 5, "size": 2}, (2, 5)),
        ({"steps": 5, "phi": [0.1, 0.2]}, (2, 5)),
        ({"steps": 5, "mu": np.zeros((4, 1)), "drift": np.zeros(5)}, (4, 5)),
    ],
)
def test_shapes(arguments, shape):
    dist = gg.GEDGammaSV.dist(**P | arguments)
    assert pm.draw(dist, mode=QUICK).shape == shape
    assert tuple(dist.shape.eval(mode=QUICK)) == shape


@pytest.mark.parametrize("method", METHODS)
def test_batch_has_each_series_own_terms(method):
    y, phis = np.stack([Y, Y[::-1], 2 * Y]), np.array([0.5, 0.9, 0.97])
    y[1, :3] = y[2, -2:] = np.nan
    means = np.array([0.0, 0.1, -0.1])
    model = constant_model(y, **P | {"phi": phis}, mu=means[:, None], method=method)
    expected = [kernel_logp(y[i], method, **P | {"phi": phis[i]}, mu=means[i]) for i in range(3)]
    np.testing.assert_allclose(terms(model)(), expected, rtol=1e-12)


GAPPED = np.where(np.isin(np.arange(40), [0, 17, 39]), np.nan, Y)


@pytest.mark.parametrize(
    "observed",
    [
        GAPPED,
        GAPPED.astype("float32"),
        np.ma.masked_array(Y, np.isnan(GAPPED)),
        pd.Series(GAPPED, dtype="Float64"),
        np.round(3 * Y).astype(int),
    ],
)
def test_gaps_and_dtypes(observed):
    model = constant_model(observed, **P)
    values = np.ma.filled(observed.astype(float), np.nan)
    assert not model.free_RVs
    np.testing.assert_allclose(terms(model)(), reference.gamma_logp(values, **P), rtol=1e-10)


def test_data_can_change_length_and_gain_gaps():
    with pm.Model(coords={"time": np.arange(40)}) as model:
        gg.GEDGammaSV("y", **P, observed=pm.Data("returns", Y, dims="time"), dims="time")
    function = terms(model)
    for y in (Y[:10], np.r_[GAPPED, Y]):
        model.set_data("returns", y, coords={"time": np.arange(len(y))})
        np.testing.assert_allclose(function(), reference.gamma_logp(y, **P), rtol=1e-10)
        assert pm.draw(model["y"], mode=QUICK).shape == y.shape


def test_unobserved_variable_has_a_start_and_can_be_observed():
    with pm.Model(coords={"asset": ["a", "b"], "time": range(40)}) as model:
        gg.GEDGammaSV("y", **P | {"phi": pm.Uniform("phi", 0.5, 1)}, dims=("asset", "time"))
    point = model.initial_point()
    assert point["y"].shape == (2, 40)
    assert np.isfinite(model.compile_logp(mode=QUICK)(point))
    observed = pm.observe(model, {"y": np.stack([Y, Y])})
    np.testing.assert_allclose(terms(observed)()[1], kernel_logp(Y, **P | {"phi": 0.75}))
    assert "GEDGammaSV" in pm.model_to_graphviz(observed).source


@pytest.mark.thorough
@pytest.mark.parametrize("method", METHODS)
def test_outside_the_domain(method):
    good = P | {"kappa": 0.0, "rho": 0.0, "scale": 1.0}
    with pm.Model() as model:
        free = {name: pm.Flat(name) for name in good}
        gg.GEDGammaSV("y", **free, method=method, observed=Y)
    logp = model.compile_logp()
    assert np.isfinite(logp(good))
    for name, value in [
        ("phi", 1.0),
        ("phi", -1.2),
        ("sigma2", 0.0),
        ("r", -1.0),
        ("kappa", 1.0),
        ("rho", -1.0),
        ("scale", 0.0),
        ("alpha", np.nan),
    ]:
        assert logp(good | {name: value}) == -np.inf
        with pytest.raises(ParameterValueError):
            pm.logp(gg.GEDGammaSV.dist(**good | {name: value}, method=method, steps=40), Y).eval(
                mode=QUICK
            )


DATED = pd.Series(Y, pd.bdate_range("2020", periods=40))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"nu": 5, "r": 2}, 'method="exact"'),
        ({"nu": 5, "method": "exact"}, "leave r at 2"),
        ({"a0": 1}, "both a0 and b0"),
        ({"a0": 1, "b0": 1, "method": "exact"}, "leave out a0"),
        ({"method": "grid"}, "'gamma', 'exact'"),
        ({"observed": None}, "steps, shape, dims or observed"),
        ({"observed": [1.0, np.inf]}, "finite"),
        ({"observed": ["a", "b"]}, "text"),
        ({"observed": DATED.to_frame()}, "time is the last axis"),
        ({"observed": DATED[::-1]}, "date order"),
        ({"mu": np.zeros(3)}, r"mu\[:, None\]"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message), pm.Model() as model:
        gg.GEDGammaSV("y", **P | {"observed": Y} | arguments)
        model.logp()


def test_a_mixture_is_one_of_whole_series():
    points = [P, P | {"alpha": 0.01}]
    each = [reference.gamma_logp(Y, **point).sum() for point in points]
    expected = np.logaddexp(np.log(0.3) + each[0], np.log(0.7) + each[1])

    def summed(value, alpha):
        return pm.logp(gg.GEDGammaSV.dist(**P | {"alpha": alpha[0]}, steps=40), value).sum(-1)

    alphas = np.array([point["alpha"] for point in points])
    for components in (
        [gg.GEDGammaSV.dist(**point, steps=40) for point in points],
        gg.GEDGammaSV.dist(**P | {"alpha": alphas}, steps=40),
        [pm.CustomDist.dist(np.full(40, x), logp=summed, signature="(t)->(t)") for x in alphas],
    ):
        found = pm.logp(pm.Mixture.dist([0.3, 0.7], components), Y).eval(mode="FAST_COMPILE")
        assert found == pytest.approx(expected)


def test_other_mixtures_are_left_alone():
    mixture = pm.Mixture.dist([0.3, 0.7], [pm.Normal.dist(0, 1), pm.Normal.dist(0, 2)])
    expected = np.log((0.3 + 0.7 / 2) / np.sqrt(2 * np.pi))
    assert pm.logp(mixture, 0.0).eval(mode="FAST_COMPILE") == pytest.approx(expected)


def test_a_symbolic_shape_and_a_dtype_are_taken():
    with pm.Model() as model:
        mu = pm.Data("x", np.zeros(40))
        gg.GEDGammaSV("y", **P, mu=mu, observed=Y, shape=mu.shape)
    assert model.logp().eval(mode="FAST_COMPILE") == pytest.approx(
        reference.gamma_logp(Y, **P).sum()
    )
    single = gg.GEDGammaSV.dist(**P, steps=10, dtype="float32")
    assert pm.draw(single, mode="FAST_COMPILE").dtype == "float32"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"alpha": np.zeros(40)}, r"alpha has the shape \(40,\).*drift=.*stacked groups"),
        ({"phi": np.full(40, 0.9)}, "phi has the shape.*Only mu, scale and drift"),
        ({"alpha": np.zeros(40), "observed": np.ones((3, 40))}, r"the data have \(3, 40\)"),
        ({"mu": np.zeros((40, 1))}, r"mu has the shape \(40, 1\).*mu\[:, 0\]"),
        ({"observed": pd.Series(Y, pd.MultiIndex.from_product([["a"], range(40)]))}, "MultiIndex"),
    ],
)
def test_an_input_of_the_wrong_shape_is_named(changes, message):
    with pytest.raises(ValueError, match=message), pm.Model():
        gg.GEDGammaSV("y", **P | {"observed": Y} | changes)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [
        {},
        {
            "r": 1.2,
            "kappa": 0.3,
            "rho": -0.6,
            "mu": 0.2,
            "scale": 1.5,
            "drift": 0.2 * np.cos(np.arange(50)),
        },
        {"method": "exact", "r": 1.2, "kappa": -0.3, "rho": -0.6},
        {"method": "exact", "r": 2, "nu": 5, "kappa": 0.2, "rho": 0.4},
    ],
)
def test_draws_follow_the_law_of_the_logp(options):
    # Noise this large sets the two methods' laws far apart.
    arguments = P | {"phi": 0.8, "sigma2": 0.4} | options
    y = pm.draw(gg.GEDGammaSV.dist(**arguments, shape=(300, 50)), random_seed=1)
    pit = gg.residuals({}, model=constant_model(y, **arguments))["pit"].to_numpy()
    assert stats.kstest(pit.ravel(), "uniform").pvalue > 0.001
    assert stats.kstest(pit[:, 0], "uniform").pvalue > 0.001
    size = np.abs(pit - 0.5)
    for lagged in (size, pit):
        assert abs(np.corrcoef(size[:, 1:].ravel(), lagged[:, :-1].ravel())[0, 1]) < 4 / np.sqrt(
            pit.size
        )


def test_draws_refuse_a_diffuse_start():
    with pytest.raises(ValueError, match="a0"):
        pm.draw(gg.GEDGammaSV.dist(**P, a0=0.001, b0=0.001, steps=5), mode=QUICK)


@pytest.mark.thorough
def test_gradient_flows_through_expressions():
    x = np.cos(np.arange(40))
    with pm.Model() as model:
        b = pm.Flat("b")
        paths = {"mu": b * x, "scale": pt.exp(b * x), "drift": b**2 * x}
        gg.GEDGammaSV("y", **P, **paths, kappa=pt.tanh(b), rho=-pt.tanh(b), observed=GAPPED)

    def total(b):
        paths = {"mu": b * x, "scale": np.exp(b * x), "drift": b**2 * x}
        return reference.gamma_logp(
            GAPPED, **P, **paths, kappa=np.tanh(b), rho=-np.tanh(b), follows_drift=True
        ).sum()

    slope = model.compile_dlogp()({"b": 0.2})
    assert slope == pytest.approx((total(0.2 + 1e-6) - total(0.2 - 1e-6)) / 2e-6, rel=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("steps", [30, 50, 80])
def test_a_drift_left_behind_by_set_data_is_refused(method, steps):
    with pm.Model() as model:
        drift = pm.Flat("b") * pm.Data("x", Y)
        gg.GEDGammaSV("y", **P, drift=drift, method=method, observed=pm.Data("returns", Y))
    logp = model.compile_logp()
    model.set_data("returns", np.resize(Y, steps))
    with pytest.raises((ValueError, AssertionError)):
        logp({"b": 0.1})
