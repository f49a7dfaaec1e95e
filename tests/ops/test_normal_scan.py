"""The log-normal method's scan and kernels give the same values and gradient on every backend."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import reference
from reference import FAST, LEVERED, MEASURE, P

import pymc_gedgamma as gg

STEPS = 25
SERIES = gg.simulate(STEPS, **P, **MEASURE, random_seed=1)
Y, X = SERIES["returns"].to_numpy(), SERIES["realized"].to_numpy()
Y[[0, 12]], Y[5], X[[3, 4]] = np.nan, 0.0, np.nan
WAVE = np.cos(np.arange(STEPS))
WEIGHTS = np.random.default_rng(0).uniform(0.5, 1.5, (2, STEPS))
PLAIN = P | {"kappa": 0.15, "rho": -0.5, "scale": 1.1 + 0.1 * WAVE, "drift": 0.05 * WAVE}
WHOLE = {"alpha": 0.0, "phi": 0.97, "sigma2": 0.02, "nu": 6.0, "a0": 2.0, "b0": 1.5, "mu": 0.02}
WHOLE |= FAST | LEVERED | MEASURE | {"in_mean": 0.1}


def evaluated(point, mode, engine="kernel"):
    inputs = {name: pt.tensor(name, shape=np.shape(value)) for name, value in point.items()}
    measured = "xi" in point
    family = gg.RealizedGEDGammaSV if measured else gg.GEDGammaSV
    dist = family.dist(**inputs, steps=STEPS, method="lognormal", engine=engine)
    terms = pm.logp(dist, np.stack([Y, X]) if measured else Y)
    total = (terms * (WEIGHTS if measured else WEIGHTS[0])).sum()
    outputs = [terms, *pt.grad(total, list(inputs.values()))]
    return pytensor.function(list(inputs.values()), outputs, mode=mode)(*point.values())


@pytest.mark.parametrize("point", [PLAIN, WHOLE], ids=["plain", "whole"])
def test_the_distribution_agrees_with_the_reference(point):
    expected = reference.normal_steps(
        Y, x=X if "xi" in point else None, **point, follows_drift=True
    )
    terms = np.atleast_2d(evaluated(point, "FAST_COMPILE")[0])
    for found, name in zip(terms, ("returns", "measure"), strict=False):
        np.testing.assert_allclose(found, expected[name], atol=0.003)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("point", "mode", "engine"),
    [
        (PLAIN, "NUMBA", "kernel"),
        (PLAIN, "JAX", "kernel"),
        pytest.param(WHOLE, "JAX", "kernel", marks=pytest.mark.slow),
        (P | {"phi": np.array([0.9, 0.95, 0.99])}, "JAX", "kernel"),
        pytest.param(PLAIN, None, "scan", marks=pytest.mark.slow),
    ],
)
def test_every_backend_gives_the_kernels_values_and_gradient(point, mode, engine):
    expected = evaluated(point, "FAST_COMPILE")
    for name, one, other in zip(
        ["logp", *point], evaluated(point, mode, engine), expected, strict=True
    ):
        np.testing.assert_allclose(one, other, rtol=1e-8, atol=1e-9, err_msg=name)
