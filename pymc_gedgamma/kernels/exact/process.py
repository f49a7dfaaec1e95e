"""Simulation of the latent process, which the exact likelihood describes."""

import math

import numpy as np

from ..._types import Array
from .. import errors
from ..common import (
    ALPHA,
    IN_MEAN,
    PHI,
    PHI_FAST,
    RHO,
    RHO_FAST,
    SIGMA2,
    SIGMA2_FAST,
    R,
    check_lengths,
    helper,
    kernel,
)


@helper
def _shock(sigma2: float, rho: float, error: float, rng: np.random.Generator) -> float:
    noise = rng.standard_normal()
    if not math.isnan(error):
        noise = rho * error + math.sqrt(1.0 - rho * rho) * noise
    return math.sqrt(sigma2) * noise


@kernel
def advance(
    slow: float, fast: float, error: float, drift: Array, theta: Array, rng: np.random.Generator
) -> Array:
    """Return residuals and ``ln h`` after a state and its error, which is NaN if unobserved.

    `slow` and `fast` are the two components of ``ln h``, `drift` is over the steps to simulate, and
    the result is over (2, time). Each component is an AR(1) whose shock has the correlation rho
    with the previous error.
    """
    check_lengths(len(drift), len(drift), len(theta))
    out = np.empty((2, len(drift)))
    log_psi = errors.constants(theta)[1]
    for t in range(len(drift)):
        slow = (
            theta[ALPHA]
            + drift[t]
            + theta[PHI] * slow
            + _shock(theta[SIGMA2], theta[RHO], error, rng)
        )
        if theta[SIGMA2_FAST] > 0.0:
            fast = theta[PHI_FAST] * fast + _shock(theta[SIGMA2_FAST], theta[RHO_FAST], error, rng)
        error = errors.draw(theta, log_psi, rng)[0]
        out[0, t] = (error + theta[IN_MEAN]) * math.exp((slow + fast) / theta[R])
        out[1, t] = slow + fast
    return out


@kernel
def simulate(drift: Array, theta: Array, rng: np.random.Generator) -> Array:
    """Return residuals and ``ln h`` from the stationary start.

    `drift` is over time and `theta` is one parameter vector. The result is over (2, time).
    """
    check_lengths(len(drift), len(drift), len(theta))
    phi = theta[PHI]
    fast = 0.0
    deviation = math.sqrt(theta[SIGMA2] / (1.0 - phi * phi))
    slow = theta[ALPHA] / (1.0 - phi) + deviation * rng.standard_normal()
    if theta[SIGMA2_FAST] > 0.0:
        fast = math.sqrt(theta[SIGMA2_FAST] / (1.0 - theta[PHI_FAST] ** 2)) * rng.standard_normal()
    return advance(slow, fast, math.nan, drift, theta, rng)
