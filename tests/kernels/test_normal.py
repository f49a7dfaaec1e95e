import numpy as np
import pytest
import reference
from reference import FAST, LEVERED, MEASURE, P
from scipy import stats

import pymc_gedgamma as gg
from pymc_gedgamma.kernels.chunk import NO_MEASURE, Chunk
from pymc_gedgamma.kernels.common import pack
from pymc_gedgamma.kernels.lognormal import states as normal
from pymc_gedgamma.kernels.methods import CORRECTED, EXACT, METHODS

WHOLE = P | FAST | LEVERED | MEASURE
STUDENT = {"r": 2.0, "nu": 6.0}


def chunk(y, x, points, mu=0.0, scale=1.0, drift=0.0):
    theta = np.array([pack(point) for point in points])
    measure = NO_MEASURE if x is None else np.log(x)
    return Chunk(np.asarray(y), measure, theta, *map(np.atleast_2d, (mu, scale, drift)))


def test_published_log_likelihoods(pound):
    found = normal.log_likelihoods(chunk(pound, None, [P, P | {"rho": -0.4}]))
    # Five nodes agree with many to 0.001, so centring them otherwise may differ by twice that.
    np.testing.assert_allclose(found, [-920.987109, -924.024095], atol=0.002, rtol=0)


def test_the_correction_brings_the_filter_nearer_to_the_exact_likelihood(pound):
    # It is a first-order term: at 0.2, thirty nats below the mode, it overshoots.
    points = chunk(pound, None, [P | {"sigma2": x} for x in (0.02, 0.05, 0.1)])
    plain, exact = normal.log_likelihoods(points), EXACT.log_likelihoods(points)
    corrected = normal.corrected_log_likelihoods(points)
    assert (np.abs(corrected - exact) < np.abs(plain - exact)).all()


def test_the_correction_helps_on_average_on_the_bundled_rates(sterling):
    # At a single point, the plain filter's errors can cancel by chance.
    points = chunk(sterling, None, [P | {"sigma2": x} for x in (0.02, 0.05, 0.1)])
    plain, exact = normal.log_likelihoods(points), EXACT.log_likelihoods(points)
    corrected = normal.corrected_log_likelihoods(points)
    assert np.abs(corrected - exact).mean() < np.abs(plain - exact).mean()


@pytest.mark.parametrize(
    "point",
    [
        *(P, P | FAST | LEVERED, P | MEASURE, WHOLE, P | {"in_mean": 0.2}),
        *(WHOLE | {"in_mean": 0.2}, P | STUDENT, WHOLE | STUDENT | {"phi": 1, "a0": 2, "b0": 1}),
    ],
)
def test_agrees_with_a_plain_filter_on_a_dense_grid(point):
    series = gg.simulate(60, **WHOLE, random_seed=1)
    y, x = series["returns"].to_numpy(), series["realized"].to_numpy()
    y[[0, 20, 21]], x[[1, 2, 30]] = np.nan, np.nan
    x = x if "xi" in point else None
    wave = np.cos(np.arange(60))
    paths = {"mu": 0.02 * wave, "scale": 1.1 + 0.1 * wave, "drift": 0.05 * wave}
    beside = [point | {"phi": 0.9}] * 9
    found = normal.log_likelihoods(chunk(y, x, [*beside, point], **paths))[-1]
    assert found == pytest.approx(reference.normal_filter(y, x=x, **point, **paths), abs=0.02)


@pytest.mark.thorough
def test_two_components_and_a_measure_agree_with_a_particle_filter():
    series = gg.simulate(120, **WHOLE, random_seed=1)
    y, x = series["returns"].to_numpy(), series["realized"].to_numpy()
    points = [WHOLE, WHOLE | {"sigma2_fast": 0.2, "xi": -0.3}]
    expected = [reference.particle_filter(y, x, **point) for point in points]
    np.testing.assert_allclose(
        normal.log_likelihoods(chunk(y, x, points)), expected, atol=0.3, rtol=0
    )


@pytest.mark.parametrize("likelihood", [*METHODS.values(), CORRECTED])
def test_vanishing_shocks_give_constant_volatility(sterling, likelihood):
    # A mode search goes this far out, and would stay wherever rounding raised the density.
    variances = 10.0 ** -np.array([14, 22, 30, 34, 40, 160])
    points = [{"alpha": -0.25, "phi": 0.5, "sigma2": x, "r": 2.0} for x in variances]
    expected = stats.norm.logpdf(sterling, scale=np.exp(-0.25)).sum()
    found = likelihood.log_likelihoods(chunk(sterling, None, points))
    np.testing.assert_allclose(found, expected, atol=1e-4, rtol=0)


def test_outside_the_domain():
    assert not normal.log_likelihoods(chunk([1.0], None, [P | {"phi": 1.5}]))[0] > -np.inf
