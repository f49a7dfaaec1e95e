import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import reference
from arch.data import sp500
from reference import FAST, LEVERED, MEASURE, P
from scipy import stats

import pymc_gedgamma as gg

FULL = P | FAST | LEVERED | MEASURE


@pytest.mark.parametrize(
    ("fast", "expected"),
    [
        ({}, [-6729.246319, 19.315431]),
        ({"phi_fast": 0.8, "sigma2_fast": 0.05, "rho_fast": -0.6}, [-6681.743414, 298.415781]),
    ],
)
def test_published_log_likelihoods(fast, expected):
    logs = np.log(sp500.load()[["Open", "High", "Low", "Close", "Adj Close"]])
    body, span = logs["Close"] - logs["Open"], logs["High"] - logs["Low"]
    measure = np.sqrt(0.5 * span**2 - (2 * np.log(2) - 1) * body**2)
    value = 100 * np.stack([logs["Adj Close"].diff(), measure])[:, 1:]
    dist = gg.RealizedGEDGammaSV.dist(
        -0.002, 0.99, 0.01, 1.8, mu=0.1, kappa=-0.1, rho=-0.3, **MEASURE, **fast, steps=5030
    )
    found = pm.logp(dist, value).eval(mode="FAST_COMPILE").sum(axis=1)
    np.testing.assert_allclose(found, expected, atol=1e-6, rtol=0)


@pytest.mark.thorough
def test_scan_agrees_with_the_reference():
    rng = np.random.default_rng(0)
    y, x = rng.normal(size=20), rng.lognormal(size=20)
    y[4] = x[:3] = np.nan
    dist = gg.RealizedGEDGammaSV.dist(**FULL, steps=20, engine="scan")
    found = pm.logp(dist, np.stack([y, x])).eval(mode="JAX")
    expected = reference.joint_filter(y, x=x, **FULL)
    np.testing.assert_allclose(found, [expected["returns"], expected["measure"]], atol=1e-10)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "mode", ["FAST_COMPILE", "NUMBA", pytest.param("JAX", marks=pytest.mark.slow)]
)
def test_batched_values_and_gradients_agree_with_the_reference(mode):
    point, rng = FULL | {"mu": 0.1, "scale": 1.3, "drift": 0.02}, np.random.default_rng(0)
    value = np.stack([rng.normal(size=(2, 20)), rng.lognormal(size=(2, 20))], axis=1)
    value[0, 0, 4] = value[1, 1, :3] = np.nan
    at, vector, way = np.array([*point.values()]), pt.dvector(), rng.normal(size=len(point))
    dist = gg.RealizedGEDGammaSV.dist(**{k: vector[i] for i, k in enumerate(point)}, steps=20)
    terms = pm.logp(dist, value)
    found, slope = pytensor.function([vector], [terms, pt.grad(terms.sum(), vector)], mode=mode)(at)

    def plain(step):
        moved = dict(zip(point, at + step * way, strict=True))
        series = [reference.joint_filter(y, x=x, **moved, follows_drift=True) for y, x in value]
        return np.array([[own["returns"], own["measure"]] for own in series])

    np.testing.assert_allclose(found, plain(0), atol=1e-10)
    assert slope @ way == pytest.approx((plain(1e-7) - plain(-1e-7)).sum() / 2e-7, rel=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("mode", ["NUMBA", "FAST_COMPILE"])
def test_draws_follow_the_law_of_the_logp(mode):
    point = FULL | {"sigma2_fast": 0.5, "mu": 0.2, "scale": 1.5}
    dist = gg.RealizedGEDGammaSV.dist(**point, shape=(200, 2, 40))
    with pm.Model() as model:
        gg.RealizedGEDGammaSV("y", **point, observed=pm.draw(dist, random_seed=1, mode=mode))
    result = gg.residuals({}, model=model)
    scores = [result[name].to_numpy() for name in ("normal_score", "realized_normal_score")]
    for own in scores:
        assert stats.kstest(own.ravel(), "norm").pvalue > 0.001
    shifted = [x[:, lag:][:, :39].ravel() for x in (*scores, abs(scores[0])) for lag in (0, 1)]
    assert np.abs(np.triu(np.corrcoef(shifted), 1)).max() < 4 / np.sqrt(200 * 39)


def test_an_unobserved_variable_has_a_start():
    with pm.Model(coords={"kind": ["return", "measure"], "time": range(5)}) as model:
        gg.RealizedGEDGammaSV("y", **FULL, dims=("kind", "time"))
    assert np.isfinite(model.compile_logp(mode="FAST_COMPILE")(model.initial_point()))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observed": np.ones((5, 2))}, r"\(\.\.\., 2, time\)"),
        ({"observed": np.zeros((2, 5))}, "positive"),
        ({"observed": np.ones((2, 5)), "method": "exact"}, "one component"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message), pm.Model():
        gg.RealizedGEDGammaSV("y", **FULL, **arguments)


def test_the_exact_method_refuses_a_fast_component():
    with pytest.raises(ValueError, match="one component"):
        gg.GEDGammaSV.dist(**P | FAST, method="exact", steps=5)
