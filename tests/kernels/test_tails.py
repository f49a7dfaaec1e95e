import numpy as np
from scipy import special

from pymc_gedgamma.kernels import tails


def test_survival_agrees_with_scipy():
    rng = np.random.default_rng(0)
    k, v = rng.uniform(0.2, 4, 5001), np.exp(rng.uniform(-9, 4, 5001))
    u = np.r_[0.0, np.exp(rng.uniform(-20, 6, 5000))]
    expected = special.betaincc(k, 1 / v, u * v / (1 + u * v))
    np.testing.assert_allclose(tails.survival(k, special.gammaln(k), v, u), expected, rtol=1e-7)
    limit = tails.survival(k, special.gammaln(k), np.full(5001, tails.TINY), u)
    np.testing.assert_allclose(limit, special.gammaincc(k, u), rtol=1e-7)


def test_powers_are_inverse_gamma_moments():
    rng = np.random.default_rng(0)
    v, power = np.exp(rng.uniform(-6, 1, (50, 11))), rng.uniform(0.3, 2, 11)
    expected = np.exp(0.3 * power) * v**-power / special.poch(1 / v - power, power)
    found = tails.powers(np.full(v.shape, 0.3), v, power)
    np.testing.assert_allclose(found, np.where(power * v < 1, expected, np.inf), rtol=1e-9)
