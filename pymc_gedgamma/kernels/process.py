"""Simulation of the latent process, which the exact likelihood describes."""

import math

import numpy as np

from . import errors
from .common import ALPHA, PHI, RHO, SIGMA2, Array, R, kernel


@kernel
def advance(
    log_h: float,
    error: float,
    drift: Array,
    theta: Array,
    rng: np.random.Generator,
    e: Array,
    path: Array,
) -> None:
    """Fill residuals and ``ln h`` after a state and its error, which is NaN if unobserved."""
    rho, sigma = theta[RHO], math.sqrt(theta[SIGMA2])
    log_psi = errors.constants(theta)[1]
    for t in range(len(e)):
        noise = rng.standard_normal()
        if not math.isnan(error):
            noise = rho * error + math.sqrt(1.0 - rho * rho) * noise
        log_h = theta[ALPHA] + drift[t] + theta[PHI] * log_h + sigma * noise
        error = errors.draw(theta, log_psi, rng)[0]
        e[t], path[t] = error * math.exp(log_h / theta[R]), log_h


@kernel
def simulate(drift: Array, theta: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return residuals and ``ln h`` from the stationary start."""
    e, path, phi = np.empty(len(drift)), np.empty(len(drift)), theta[PHI]
    deviation = math.sqrt(theta[SIGMA2] / (1.0 - phi * phi))
    log_h = theta[ALPHA] / (1.0 - phi) + deviation * rng.standard_normal()
    advance(log_h, math.nan, drift, theta, rng, e, path)
    return e, path
