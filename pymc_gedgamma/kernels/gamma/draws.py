"""Draws from the distribution that the gamma filter's densities define.

Given the data so far, ``b lambda`` is Gamma(a, 1) and independent of them. Handing part of it on
to the next step gives the path its persistence and leaves the returns' distribution as it is.
"""

import math

import numpy as np

from ..._types import Array
from .. import errors
from ..common import MISMATCH, SIGMA_U, SIZE, allocator, check_lengths, helper, kernel
from . import step
from .step import BOTH, GAP, RETURN, State, Variances
from .sweep import EPS, REST, ROWS, F, G, S, V

RESIDUAL, LOG_H, LOG_MEASURE = range(3)  # Rows of a simulated series.
MIN_START_SHAPE = 0.1  # A start with a smaller a0 is too diffuse to draw from.


@helper
def kind_ahead(theta: Array, closed: Array, t: int) -> int:
    """Return what a simulated step observes; `closed` is empty if the market never shuts."""
    if len(closed) and closed[t]:
        return GAP
    return BOTH if theta[SIGMA_U] > 0.0 else RETURN


@allocator
def _advance(
    initial: tuple[State, Variances, int],
    drift: Array,
    theta: Array,
    closed: Array,
    rng: np.random.Generator,
    out: Array,
) -> None:
    """Fill `out`, which is (path, row, time), from a state, its variances and what it observed.

    `drift` and `closed` are over time, and `theta` is one parameter vector. The rows are
    `RESIDUAL`, `LOG_H` and `LOG_MEASURE`. At each step the precision is drawn from its predicted
    gamma distribution, the return is drawn given it, and the filter is updated by that return.
    """
    coefs = step.coefficients_of(theta)
    for path in range(len(out)):
        state, variances, before = initial
        settled = False
        held = rng.standard_gamma(1.0 / variances.v)
        for t in range(len(drift)):
            kind = kind_ahead(theta, closed, t)
            a = 1.0 / variances.v
            persistence = coefs.phi + (coefs.phi_fast - coefs.phi) * variances.g
            if kind != before or not settled:
                variances, settled = step.next_variances(coefs, variances, before, kind)
            m, f = step.predict(coefs, state, drift[t], True, True)
            vp = variances.vp
            before = kind
            kept = min(max(persistence, 0.0) * (1.0 / vp), a)
            if kept < a:
                held *= rng.beta(kept, a - kept) if kept > 0.0 else 0.0
            held = max(held + rng.standard_gamma(1.0 / vp - kept), 1e-300)
            log_h = m - math.log(held * vp)
            e = 0.0
            s = m
            measure = math.nan
            if kind != GAP:
                error, load = errors.draw(theta, coefs.log_psi, rng)
                e = error * math.exp(coefs.k * log_h)
                s = m + math.log1p(load / held) - variances.gain
                held += load
            if kind == BOTH:
                innovation = math.sqrt(variances.width) * rng.standard_normal()
                measure = step.expected_measure(coefs, s, step.error_at(coefs, s, e)) + innovation
                s += variances.kalman * innovation
                held += rng.standard_gamma(max(1.0 / variances.v - variances.a, 0.0))
            state = State(s, f + variances.g * (s - m), step.error_at(coefs, s, e))
            if coefs.in_mean != 0.0:
                e += step.premium_at(coefs, m)
            out[path, RESIDUAL, t] = e
            out[path, LOG_H, t] = log_h
            out[path, LOG_MEASURE, t] = measure


@kernel
def simulate(drift: Array, theta: Array, rng: np.random.Generator) -> Array:
    """Return one series from the start.

    `drift` is over time and `theta` is one parameter vector. The result is over (3, time), with the
    rows `RESIDUAL`, `LOG_H` and `LOG_MEASURE`.
    """
    check_lengths(len(drift), len(drift), len(theta))
    state, variances = step.start(theta)
    out = np.empty((1, 3, len(drift)))
    _advance((state, variances, GAP), drift, theta, np.empty(0, np.bool_), rng, out)
    return out[0]


@helper
def resume(column: Array) -> tuple[State, Variances]:
    """Read one draw's column of a tape."""
    state = State(column[S], column[F], column[EPS])
    return state, step.resumed(column[V], column[G], column[REST])


@kernel
def future(
    last: Array,
    before: int,
    drift: Array,
    theta: Array,
    closed: Array,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """Continue from the last column of a tape; the result is (draw, path, row, time).

    `last` is the filter's final state over (draw, tape row), and `before` says what that step
    observed. `drift` is over (draw, horizon), `theta` over (draw, parameter), and `closed` marks
    the steps of the horizon at which the market is shut.
    """
    draws, horizon = drift.shape
    if last.shape != (draws, ROWS) or theta.shape != (draws, SIZE) or len(closed) != horizon:
        raise ValueError(MISMATCH)
    out = np.empty((draws, count, 3, horizon))
    for i in range(draws):
        state, variances = resume(last[i])
        _advance((state, variances, before), drift[i], theta[i], closed, rng, out[i])
    return out


@kernel
def outlook(last: Array, before: int, drift: Array, theta: Array, closed: Array) -> Array:
    """Return what no later data change, over (4, time, draw): m without shocks, vp, g and v.

    `last` is the filter's final state over (draw, tape row), and `before` says what that step
    observed. `drift` is over (draw, horizon), `theta` over (draw, parameter), and `closed` marks
    the steps of the horizon at which the market is shut. `step` defines m, vp, g and v.
    """
    draws, horizon = drift.shape
    if last.shape != (draws, ROWS) or theta.shape != (draws, SIZE) or len(closed) != horizon:
        raise ValueError(MISMATCH)
    out = np.empty((4, horizon, draws))
    for i in range(draws):
        coefs = step.coefficients_of(theta[i])
        state, variances = resume(last[i])
        previous = before
        settled = False
        for t in range(horizon):
            kind = kind_ahead(theta[i], closed, t)
            if kind != previous or not settled:
                variances, settled = step.next_variances(coefs, variances, previous, kind)
            m, f = step.predict(coefs, state, drift[i, t], True, True)
            state = State(m, f, 0.0)
            previous = kind
            out[0, t, i] = m
            out[1, t, i] = variances.vp
            out[2, t, i] = variances.g
            out[3, t, i] = variances.v
    return out
