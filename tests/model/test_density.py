import numpy as np
import pymc as pm
import pytest

import pymc_gedgamma as gg
from pymc_gedgamma.model.density import KernelTarget
from pymc_gedgamma.model.exogenous import Exogenous
from pymc_gedgamma.model.options import Options
from pymc_gedgamma.model.problem import prepare

CASES = {
    "everything": {"mean": "ar1", "skew": True, "leverage": True},
    "joint": {"components": 2, "leverage": True, "mean": "ar1"},
    "paper": {"priors": "paper", "mean": "zero"},
    "student": {
        "errors": "t",
        "priors": {"level": pm.Normal.dist(0, 3), "phi": pm.Normal.dist(0.9, 0.1), "sigma2": 0.03},
    },
}


@pytest.mark.thorough
@pytest.mark.parametrize("case", CASES)
def test_density_is_that_of_the_pymc_model(mark, weekday, case):
    returns = mark.mask(np.arange(600) % 97 == 0)
    covariates = weekday if case == "everything" else None
    inputs = {"scale_covariates": weekday, "mean_covariates": weekday[["wave"]]}
    inputs = inputs | {"realized": mark.abs().rolling(9).mean()} if case == "joint" else {}
    target = KernelTarget(
        prepare(returns, Options(**CASES[case]), Exogenous(**inputs, covariates=covariates))
    )
    model = gg.build_model(returns, covariates=covariates, **inputs, **CASES[case])
    z = target.start + target.width * np.random.default_rng(0).normal(size=len(target.start))
    values = target.values(z[None])
    plain = pm.model.transform.conditioning.remove_value_transforms(model)
    expected = plain.compile_logp(mode="FAST_COMPILE")(
        {x.name: values[x.name][0] for x in model.free_RVs}
    )
    assert target.logp_and_gradient(z, jacobian=False)[0] == pytest.approx(expected, abs=1e-6)

    steps = 1e-6 * np.eye(len(z))
    ends = [
        np.column_stack([target.values(z + s)[name] for name in target.free])
        for s in (steps, -steps)
    ]
    volume = np.linalg.slogdet((ends[0] - ends[1]) / 2e-6)[1]
    logp, gradient = target.logp_and_gradient(z)
    assert logp == pytest.approx(expected + volume, abs=1e-4)
    assert target.logp(z[None])[0] == pytest.approx(logp, abs=1e-9)
    differences = (target.logp(z + steps) - target.logp(z - steps)) / 2e-6
    np.testing.assert_allclose(gradient, differences, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(target.coordinates(values)[0], z, atol=1e-9)
