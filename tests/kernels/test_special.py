import mpmath as mp
import numba
import numpy as np
import pytest

from pymc_gedgamma.kernels import special
from pymc_gedgamma.kernels.vectors import lanes


@numba.njit
def _tabulate(x):
    out = np.empty((4, len(x)))
    for i in range(0, len(x), lanes.WIDTH):
        lanes.store(out[0], i, lanes.exp(lanes.load(x, i)))
        lanes.store(out[1], i, lanes.log(lanes.load(out[0], i)))
    for i in range(len(x)):
        out[2, i], out[3, i] = special.softplus(x[i])
    return out


def test_fast_functions_match_numpy():
    x = np.r_[np.linspace(-700, 699, 4000), np.linspace(-45, 45, 4000)]
    exp, log, softplus, slope = _tabulate(x)
    np.testing.assert_allclose(exp, np.exp(x), rtol=2e-15)
    np.testing.assert_allclose(log, np.log(exp), rtol=2e-15, atol=1e-16)
    np.testing.assert_allclose(softplus, np.logaddexp(0, x), rtol=1e-14)
    np.testing.assert_allclose(slope, 1 / (1 + np.exp(-x)), rtol=1e-12)


@pytest.mark.parametrize("v", [1e-13, 1e-5, 0.1, 0.17, 3.0, 1000.0])
@pytest.mark.parametrize("k", [0.3, 1.4])
def test_log_gamma_ratio_does_not_cancel(v, k):
    def ratio(v, k):
        return mp.loggamma(1 / v + k) - mp.loggamma(1 / v) + k * mp.log(v)

    with mp.workdps(60):
        point = mp.mpf(v), mp.mpf(k)
        expected = [float(mp.diff(ratio, point, order)) for order in ((0, 0), (1, 0), (0, 1))]
    np.testing.assert_allclose(special.log_gamma_ratio(v, k), expected, rtol=1e-10, atol=1e-12)
