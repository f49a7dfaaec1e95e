"""Draws from the law that the gamma filter's densities define.

Given the data so far, ``b lambda`` is Gamma(a, 1) and independent of them. Handing part of it on
to the next step gives the path its persistence and leaves the returns' law as it is.
"""

import math

import numpy as np

from .. import errors
from ..common import MISMATCH, SIGMA_U, SIZE, Array, allocator, check_lengths, kernel
from . import step
from .step import BOTH, GAP, RETURN, State, Variances
from .sweep import EPS, REST, ROWS, F, G, S, V

RESIDUAL, LOG_H, LOG_MEASURE = range(3)  # Rows of a simulated series.
MIN_START_SHAPE = 0.1  # A start with a smaller a0 is too diffuse to draw from.


@allocator
def _advance(
    state: State,
    variances: Variances,
    before: int,
    drift: Array,
    theta: Array,
    given: Array,
    rng: np.random.Generator,
    out: Array,
) -> None:
    """Fill `out`, which is (path, row, time). A value in `given` fixes a step's residual.

    It is the residual under a predicted ``ln h`` of zero; `given` is (path, time) or empty.
    """
    coefs, kind = step.coefficients_of(theta), BOTH if theta[SIGMA_U] > 0.0 else RETURN
    first = state, variances, before
    for path in range(len(out)):
        (state, variances, before), settled = first, False
        held = rng.standard_gamma(1.0 / variances.v)
        for t in range(len(drift)):
            a, persistence = (
                1.0 / variances.v,
                coefs.phi + (coefs.phi_fast - coefs.phi) * variances.g,
            )
            if not settled:
                variances, settled = step.next_variances(coefs, variances, before, kind)
            (m, f), vp, before = (
                step.predict(coefs, state, drift[t], True, True),
                variances.vp,
                kind,
            )
            kept = min(max(persistence, 0.0) * (1.0 / vp), a)
            if kept < a:
                held *= rng.beta(kept, a - kept) if kept > 0.0 else 0.0
            held = max(held + rng.standard_gamma(1.0 / vp - kept), 1e-300)
            error, load = errors.draw(theta, coefs.log_psi, rng)
            if len(given):  # Their ratio is independent of their sum, so it can be replaced.
                log_size = errors.log_size(given[path, t], coefs.up, coefs.down)
                ratio = vp * math.exp(coefs.log_psi + coefs.r * log_size)
                held = (held + load) / (1.0 + ratio)
                error, load = given[path, t] * (held * vp) ** coefs.k, held * ratio
            log_h = m - math.log(held * vp)
            e = error * math.exp(coefs.k * log_h)
            s, measure = m + math.log1p(load / held) - variances.gain, math.nan
            held += load
            if kind == BOTH:
                surprise = math.sqrt(variances.width) * rng.standard_normal()
                measure = step.expected_measure(coefs, s, step.error_at(coefs, s, e)) + surprise
                s += variances.kalman * surprise
                held += rng.standard_gamma(max(1.0 / variances.v - variances.a, 0.0))
            state = State(s, f + variances.g * (s - m), step.error_at(coefs, s, e))
            out[path, RESIDUAL, t], out[path, LOG_H, t], out[path, LOG_MEASURE, t] = (
                e,
                log_h,
                measure,
            )


@kernel
def simulate(drift: Array, theta: Array, rng: np.random.Generator) -> Array:
    """Return one series from the start."""
    check_lengths(len(drift), len(drift), len(theta))
    (state, variances), out = step.start(theta), np.empty((1, 3, len(drift)))
    _advance(state, variances, GAP, drift, theta, np.empty((0, 0)), rng, out)
    return out[0]


@kernel
def future(
    last: Array,
    before: int,
    drift: Array,
    theta: Array,
    given: Array,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """Continue from the last column of a tape; the result is (draw, path, row, time)."""
    draws, horizon = drift.shape
    if last.shape != (draws, ROWS) or theta.shape != (draws, SIZE) or len(given) != draws:
        raise ValueError(MISMATCH)
    if given.size and given.shape != (draws, count, horizon):
        raise ValueError(MISMATCH)
    out = np.empty((draws, count, 3, horizon))
    for i in range(draws):
        state = State(last[i, S], last[i, F], last[i, EPS])
        variances = step.resumed(last[i, V], last[i, G], last[i, REST])
        _advance(state, variances, before, drift[i], theta[i], given[i], rng, out[i])
    return out
