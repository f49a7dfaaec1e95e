"""Filtered, smoothed and future states under the gamma filter.

The smoother reads the filter's ``s`` and ``v`` as the mean and variance of a normal ``ln h``.
Digamma moments in their place would bias it, because the filter itself uses these.
"""

import math

import numpy as np

from . import common, errors, gamma
from .common import ALPHA, PHI, RHO, SIGMA2, Array, R, helper, kernel
from .gamma import VP, M, S, V
from .special import log_gamma_ratio


@helper
def _backward_step(tape: Array, t: int, e: float, theta: Array) -> tuple[float, float]:
    """Return the slope of ``ln h_t`` on ``ln h_{t+1}``, and the variance left."""
    noise = theta[SIGMA2] * (1.0 if math.isnan(e) else 1.0 - theta[RHO] ** 2)
    share = tape[V, t] / tape[VP, t + 1]
    return theta[PHI] * share, noise * share


@kernel
def smoothed_path(e: Array, drift: Array, theta: Array, rng: np.random.Generator) -> Array:
    """Draw one joint path of ``ln h``."""
    tape, path, last = gamma.new_tape(len(e)), np.empty(len(e)), len(e) - 1
    gamma.forward(e, drift, theta, path, tape)
    path[last] = log_h = tape[S, last] + math.sqrt(tape[V, last]) * rng.standard_normal()
    for t in range(last - 1, -1, -1):
        slope, variance = _backward_step(tape, t, e[t], theta)
        noise = math.sqrt(variance) * rng.standard_normal()
        path[t] = log_h = tape[S, t] + noise + slope * (log_h - tape[M, t + 1])
    return path


@kernel
def smoothed_moments(e: Array, drift: Array, theta: Array) -> Array:
    """Return the moments of each ``ln h`` given all the data."""
    tape, out, k = gamma.new_tape(len(e)), np.empty((4, len(e))), 1.0 / theta[R]
    variance, mean, _, _ = gamma.forward(e, drift, theta, out[0], tape)
    for t in range(len(e) - 1, -1, -1):
        if t + 1 < len(e):
            slope, left = _backward_step(tape, t, e[t], theta)
            mean, variance = (
                tape[S, t] + slope * (mean - tape[M, t + 1]),
                left + slope**2 * variance,
            )
        out[common.MEAN, t], out[common.VARIANCE, t], out[common.THIRD, t] = mean, variance, 0.0
        out[common.POWER, t] = math.exp(k * (mean + 0.5 * k * variance))
    return out


@kernel
def _powers(means: Array, variances: Array, k: float, out: Array) -> None:
    """Fill ``E h^k = b^k G(a - k) / G(a)``, which is infinite unless ``a > k``."""
    settled, factor = -1.0, 0.0
    for t in range(len(out)):
        v = variances[t]
        if v != settled:
            settled, factor = v, math.inf
            if k * v < 1.0:
                factor = -log_gamma_ratio(v / (1.0 - k * v), k)[0] - k * math.log1p(-k * v)
        out[t] = math.exp(k * means[t] + factor)


@kernel
def filtered_moments(e: Array, drift: Array, theta: Array) -> Array:
    """Return the moments of each ``ln h`` after and before its observation."""
    tape, out, k = gamma.new_tape(len(e)), np.empty((8, len(e))), 1.0 / theta[R]
    gamma.forward(e, drift, theta, out[common.LOGP], tape)
    for t in range(len(e)):
        out[common.FILTERED_MEAN, t], out[common.FILTERED_VAR, t] = tape[S, t], tape[V, t]
        out[common.PREDICTED_MEAN, t], out[common.PREDICTED_VAR, t] = tape[M, t], tape[VP, t]
    _powers(tape[S], tape[V], k, out[common.FILTERED_POWER])
    _powers(tape[M], tape[VP], k, out[common.PREDICTED_POWER])
    _powers(tape[M], tape[VP], 2.0 * k, out[common.PREDICTED_SQUARE])
    return out


@kernel
def _advance(
    state: gamma.State, drift: Array, theta: Array, rng: np.random.Generator, e: Array, path: Array
) -> None:
    """Fill residuals and ``ln h`` from the law that the filter's densities define.

    Given the data so far, ``b lambda`` is Gamma(a, 1) and independent of them. Handing part of it
    on to the next step gives the path its persistence and leaves the returns' law as it is.
    """
    phi, k, log_psi = theta[PHI], 1.0 / theta[R], errors.constants(theta)[1]
    held = rng.standard_gamma(1.0 / state[0])
    for t in range(len(e)):
        vp, m = gamma.predict(state, theta[ALPHA] + drift[t], phi)
        a, ap = 1.0 / state[0], 1.0 / vp
        kept = min(max(phi, 0.0) * ap, a)
        if kept < a:
            held *= rng.beta(kept, a - kept) if kept > 0.0 else 0.0
        held = max(held + rng.standard_gamma(ap - kept), 1e-300)
        error, load = errors.draw(theta, log_psi, rng)
        path[t] = m - math.log(held * vp)
        e[t] = error * math.exp(k * path[t])
        s = m + math.log1p(load / held) - math.log1p(k * vp)
        state = gamma.update(vp / (1.0 + k * vp), s, e[t], k, theta[SIGMA2], theta[RHO])
        held += load


@kernel
def simulate(drift: Array, theta: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return residuals and ``ln h`` from the start."""
    e, path = np.empty(len(drift)), np.empty(len(drift))
    _advance(gamma.start(theta), drift, theta, rng, e, path)
    return e, path


@kernel
def future(
    e: Array, drift: Array, theta: Array, ahead: Array, count: int, rng: np.random.Generator
) -> Array:
    """Return `count` continuations, as residuals and ``ln h``, under the drift `ahead`."""
    state = gamma.forward(e, drift, theta, np.empty(len(e)), gamma.new_tape(len(e)))
    out = np.empty((2, count, len(ahead)))
    for i in range(count):
        _advance(state, ahead, theta, rng, out[0, i], out[1, i])
    return out


def predictions(e: Array, drift: Array, theta: Array, start: int) -> tuple[Array, ...]:
    """Return each prediction from `start` on as one component: count, weight, ``m`` and ``vp``."""
    moments = filtered_moments(e, drift, theta)[:, start:]
    ones = np.ones(len(e) - start)
    return ones.astype(int), ones, *moments[[common.PREDICTED_MEAN, common.PREDICTED_VAR]]
