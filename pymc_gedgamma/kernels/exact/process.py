"""Simulation of the latent process, which the exact and the log-normal method describe."""

import math

import numpy as np

from ..._types import Array
from .. import errors
from ..common import (
    A0,
    ALPHA,
    B0,
    IN_MEAN,
    MISMATCH,
    PHI,
    PHI_FAST,
    RHO,
    RHO_FAST,
    SIGMA2,
    SIGMA2_FAST,
    SIGMA_U,
    SIZE,
    TAU1,
    TAU2,
    XI,
    R,
    allocator,
    check_lengths,
    helper,
    kernel,
)

Pair = tuple[float, float]


@helper
def _shock(sigma2: float, rho: float, error: float, rng: np.random.Generator) -> float:
    noise = rng.standard_normal()
    if not math.isnan(error):
        noise = rho * error + math.sqrt(1.0 - rho * rho) * noise
    return math.sqrt(sigma2) * noise


@allocator
def _observe(log_h: float, theta: Array, log_psi: float, rng: np.random.Generator) -> Pair:
    """Draw a step's error, and return it with the residual."""
    error = errors.draw(theta, log_psi, rng)[0]
    return error, (error + theta[IN_MEAN]) * math.exp(log_h / theta[R])


@allocator
def _follow(
    state: tuple[float, float, float],
    drift: Array,
    theta: Array,
    log_psi: float,
    rng: np.random.Generator,
    out: Array,
) -> None:
    """Do the work of `advance`, and fill as many last steps of `out` as `drift` has."""
    slow, fast, error = state
    skipped = out.shape[1] - len(drift)
    for t in range(len(drift)):
        shock = _shock(theta[SIGMA2], theta[RHO], error, rng)
        slow = theta[ALPHA] + drift[t] + theta[PHI] * slow + shock
        if theta[SIGMA2_FAST] > 0.0:
            fast = theta[PHI_FAST] * fast + _shock(theta[SIGMA2_FAST], theta[RHO_FAST], error, rng)
        error, out[0, skipped + t] = _observe(slow + fast, theta, log_psi, rng)
        out[1, skipped + t] = slow + fast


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
    _follow((slow, fast, error), drift, theta, errors.constants(theta)[1], rng, out)
    return out


@kernel
def from_predictions(
    first: Array, drift: Array, theta: Array, count: int, rng: np.random.Generator
) -> Array:
    """Return `count` paths for each draw, whose first state is normal.

    A row of `first` is that state's `lognormal.step.Prediction`, which includes the first drift.
    `drift` is over (draw, horizon) and `theta` over (draw, parameter). The result has residuals and
    ``ln h``, over (draw, path, 2, horizon).
    """
    draws, horizon = drift.shape
    if first.shape != (draws, 5) or theta.shape != (draws, SIZE) or horizon < 1:
        raise ValueError(MISMATCH)
    out = np.empty((draws, count, 2, horizon))
    for i in range(draws):
        m, f, vp, g, rest = first[i]
        log_psi = errors.constants(theta[i])[1]
        for path in out[i]:
            offset = math.sqrt(vp) * rng.standard_normal()
            fast = f + g * offset + math.sqrt(max(rest, 0.0)) * rng.standard_normal()
            error, path[0, 0] = _observe(m + offset, theta[i], log_psi, rng)
            path[1, 0] = m + offset
            _follow((m + offset - fast, fast, error), drift[i, 1:], theta[i], log_psi, rng, path)
    return out


@kernel
def from_start(drift: Array, theta: Array, rng: np.random.Generator) -> Array:
    """Return residuals and ``ln h`` from the stationary start, or from the one that is given.

    `drift` is over time and `theta` is one parameter vector. The result is over (2, time).
    """
    check_lengths(len(drift), len(drift), len(theta))
    phi = theta[PHI]
    fast = 0.0
    if theta[A0] > 0.0:
        slow = math.log(theta[B0] / theta[A0]) + rng.standard_normal() / math.sqrt(theta[A0])
    else:
        deviation = math.sqrt(theta[SIGMA2] / (1.0 - phi * phi))
        slow = theta[ALPHA] / (1.0 - phi) + deviation * rng.standard_normal()
    if theta[SIGMA2_FAST] > 0.0:
        fast = math.sqrt(theta[SIGMA2_FAST] / (1.0 - theta[PHI_FAST] ** 2)) * rng.standard_normal()
    return advance(slow, fast, math.nan, drift, theta, rng)


@kernel
def log_measures(path: Array, theta: Array, rng: np.random.Generator) -> Array:
    """Draw the log of a realised measure, for residuals and ``ln h`` over (2, time).

    It is ``xi + ln(h) / r + tau1 eps + tau2 |eps| + sigma_u u``.
    """
    check_lengths(len(path), 2, len(theta))
    out = np.empty(path.shape[1])
    for t in range(len(out)):
        log_volatility = path[1, t] / theta[R]
        eps = path[0, t] * math.exp(-log_volatility) - theta[IN_MEAN]
        out[t] = theta[XI] + log_volatility + theta[TAU1] * eps + theta[TAU2] * abs(eps)
        out[t] += theta[SIGMA_U] * rng.standard_normal()
    return out


@kernel
def simulate(drift: Array, theta: Array, rng: np.random.Generator) -> Array:
    """Do as `from_start`, and add a third row for any log measure."""
    path = from_start(drift, theta, rng)
    out = np.full((3, len(drift)), math.nan)
    measures = log_measures(path, theta, rng) if theta[SIGMA_U] > 0.0 else out[2]
    for t in range(len(drift)):
        out[0, t], out[1, t], out[2, t] = path[0, t], path[1, t], measures[t]
    return out
