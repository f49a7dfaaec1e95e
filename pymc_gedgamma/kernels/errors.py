"""The error laws: unit-variance GED or Student-t, stretched by ``1 +- kappa`` on either side.

With ``z = |eps| / (1 + kappa sign(eps))`` the density is ``C exp(-psi z^r)`` for the GED, and
``C (1 + psi z^2)^(-(nu + 1) / 2)`` with ``psi = 1 / (nu - 2)`` for Student-t.
"""

import math

import numpy as np

from . import lanes
from .common import KAPPA, NU, Array, R, helper, kernel
from .special import digamma, log_gamma_ratio


@kernel
def constants(theta: Array) -> tuple[float, float, float, float]:
    """Return ``ln C`` and ``ln psi``, then their slopes in r (GED) or nu (Student-t)."""
    r, nu = theta[R], theta[NU]
    if nu < math.inf:
        ratio, by_v, _ = log_gamma_ratio(2.0 / nu, 0.5)
        log_c = ratio - 0.5 * (math.log(2.0 * math.pi) + math.log1p(-2.0 / nu))
        c_slope = -2.0 * by_v / nu**2 - 1.0 / (nu * (nu - 2.0))
        return log_c, -math.log(nu - 2.0), c_slope, -1.0 / (nu - 2.0)
    one, three = math.lgamma(1.0 / r), math.lgamma(3.0 / r)
    one_slope, three_slope = -digamma(1.0 / r) / r**2, -3.0 * digamma(3.0 / r) / r**2
    return (
        math.log(0.5 * r) + 0.5 * three - 1.5 * one,
        0.5 * r * (three - one),
        1.0 / r + 0.5 * three_slope - 1.5 * one_slope,
        0.5 * (three - one) + 0.5 * r * (three_slope - one_slope),
    )


@kernel
def log_sizes(e: Array, kappa: float, out: Array) -> None:
    """Write ``ln z`` of each residual to a padded vector; zeros give minus infinity."""
    up, down = 1.0 / (1.0 + kappa), -1.0 / (1.0 - kappa)
    for t in range(len(e)):
        out[t] = e[t] * (up if e[t] > 0.0 else down)
    for t in range(len(e), lanes.padded(len(e))):
        out[t] = 1.0
    for t in range(0, len(e), lanes.WIDTH):
        z = lanes.load(out, t)
        lanes.store(out, t, lanes.if_less(0.0, z, lanes.log(z), -math.inf))


@helper
def size_slope_in_kappa(e: float, kappa: float) -> float:
    """Return the slope of ``ln z`` in kappa."""
    return (-1.0 / (1.0 + kappa)) if e > 0.0 else (1.0 / (1.0 - kappa))


@kernel
def draw(theta: Array, log_psi: float, rng: np.random.Generator) -> tuple[float, float]:
    """Draw an error, and return it with its ``psi z^r``."""
    load = rng.standard_gamma(1.0 / theta[R])
    if theta[NU] < math.inf:
        load /= rng.standard_gamma(0.5 * theta[NU])
    z = math.exp((math.log(load) - log_psi) / theta[R])
    kappa = theta[KAPPA]
    return z * (kappa + 1.0 if 2.0 * rng.random() < 1.0 + kappa else kappa - 1.0), load


@kernel
def describe(theta: Array) -> Array:
    """Return ``ln psi``, the mean and the standard deviation of the error for each row."""
    out = np.empty((len(theta), 3))
    for i in range(len(theta)):
        r, nu, kappa = theta[i, R], theta[i, NU], theta[i, KAPPA]
        log_c, log_psi, _, _ = constants(theta[i])
        if nu < math.inf:
            mean_size = 2.0 * math.exp(log_c) * (nu - 2.0) / (nu - 1.0)
        else:
            mean_size = math.exp(math.lgamma(2.0 / r) - math.lgamma(1.0 / r) - log_psi / r)
        out[i, 0] = log_psi
        out[i, 1] = 2.0 * kappa * mean_size
        out[i, 2] = math.sqrt(1.0 + 3.0 * kappa**2 - out[i, 1] ** 2)
    return out
