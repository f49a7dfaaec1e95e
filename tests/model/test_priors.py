import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy.integrate import quad

from pymc_gedgamma.model.priors import FAMILIES, Prior, as_prior

DISTRIBUTIONS = [
    lambda: pm.Normal.dist(0.2, 1.5),
    lambda: pm.StudentT.dist(4, mu=0.1, sigma=2),
    lambda: pm.Cauchy.dist(0.1, 2),
    lambda: pm.HalfNormal.dist(0.7),
    lambda: pm.HalfCauchy.dist(0.7),
    lambda: pm.LogNormal.dist(0.2, 0.4),
    lambda: pm.Exponential.dist(0.3),
    lambda: pm.Gamma.dist(3, 2),
    lambda: pm.InverseGamma.dist(2.5, 0.025),
    lambda: pm.Beta.dist(20, 1.5),
    lambda: pm.Uniform.dist(-1, 3),
    lambda: pm.TruncatedNormal.dist(2, 0.5, lower=0.25),
    lambda: 2 * pm.Beta.dist(20, 1.5) - 1,
    lambda: 1 - pm.Gamma.dist(2, 30) * 0.5,
]


@pytest.mark.parametrize("make", DISTRIBUTIONS)
def test_density_is_pymcs(make):
    x = np.array([0.3, 0.9])
    with pytensor.config.change_flags(cast_policy="numpy+floatX"):  # Or 1.5 is a float32.
        expected = [pm.logp(make(), value).eval(mode="FAST_COMPILE") for value in x]
        prior = as_prior("phi", make())
    np.testing.assert_allclose(prior.logpdf(x), expected, rtol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda: pm.Weibull.dist(1, 2),
        lambda: pm.Normal.dist(pm.Normal.dist(), 1),
        lambda: pm.math.exp(pm.Normal.dist()),
        lambda: pm.Normal.dist([0, 1], 1),
        lambda: "wide",
    ],
)
def test_other_priors_are_refused(make):
    with pytest.raises(ValueError, match="priors\\['phi'\\].*model block"):
        as_prior("phi", make())


@pytest.mark.parametrize("family", FAMILIES)
def test_mass_is_the_integral_of_the_density(family):
    args = {"StudentT": [3.0, 0.5, 1.5], "TruncatedNormal": [0.5, 1.5, -0.2, 3.0]}.get(family)
    prior = Prior(family, args or [0.5, 1.5][: len(FAMILIES[family].keywords)], 1.0, -0.5)
    expected = quad(lambda x: np.exp(prior.logpdf(x)), 0.55, 0.7)[0]
    assert prior.mass(0.55, 0.7) == pytest.approx(expected)
