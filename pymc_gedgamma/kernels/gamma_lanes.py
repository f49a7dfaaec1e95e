"""The gamma filter and its smoother for many draws at once, side by side in the vector lanes.

The loop over vectors is inside the loop over time, so that the processor can work on one while
another waits for its logarithm. Results are over (time, draws).

**The smoother** reads the filter's state as normal; digamma moments would bias it, because the
filter itself uses s and v. It works on two deviations that are independent under the filter:
``u = ln h - s`` with variance v, and the fast component's residual w with variance `rest`. The
next step's, measured from its prediction, are independent too, with variances vp and ``rest'``:

    u' = b u + delta w + noise
    w' = (phi_fast g - g' b) u + (phi_fast - g' delta) w + noise

So each slope of the backward regression is a forward slope times a ratio of variances.
"""

import math
from typing import Any

import numpy as np

from . import errors, lanes
from . import gamma_step as step
from .common import KAPPA, MISMATCH, PHI, PHI_FAST, SIZE, Array, helper, in_domain, kernel
from .gamma_step import BOTH, GAP, Law, Spread, State
from .lanes import WIDTH, load, load_record, store, store_record

# Rows of the tape. SCORE is the measure's surprise in standard deviations.
M, VP, S, V, LOGP, EPS, F, G, REST, SCORE = range(10)
ROWS = 10
# Rows of what `backward` returns. SLOW is the slow component by itself.
MEAN, VARIANCE, SLOW_MEAN, SLOW_VARIANCE = range(4)

# Where a vector's records lie in its stretch of the working memory.
_STATE = WIDTH * len(Law._fields)
_SPREAD = _STATE + WIDTH * len(State._fields)
_STRIDE = _SPREAD + WIDTH * len(Spread._fields)


@helper
def _place(memory: Array, at: int, record: Any) -> None:
    for i in range(len(record)):
        memory[at + WIDTH * i] = record[i]


@helper
def _path_at(path: Array, t: int, j: int) -> Any:
    return load(path, min(t, len(path) - 1) * path.shape[1] + j)


@helper
def _check(path: Array, steps: int, count: int) -> None:
    if (len(path) != 1 and len(path) != steps) or path.shape[1] != count or count % WIDTH:
        raise ValueError(MISMATCH)


@kernel
def sweep(
    y: Array, measure: Array, theta: Array, mu: Array, scale: Array, drift: Array, tape: Array
) -> Array:
    """Return each draw's log likelihood, and fill the tape for as many last steps as it holds."""
    steps, count, kept = len(y), len(theta), tape.shape[1]
    for path in (mu, scale, drift):
        _check(path, steps, count)
    if (len(measure) and len(measure) != steps) or theta.shape[1] != SIZE or not count:
        raise ValueError(MISMATCH)
    if len(tape) != ROWS or kept > steps or tape.shape[2] != count:
        raise ValueError(MISMATCH)
    memory, totals = lanes.aligned(count // WIDTH * _STRIDE), lanes.aligned(count)
    settled = np.zeros(count // WIDTH, np.bool_)
    fast, levered, scaled = False, False, len(scale) > 1
    shared = len(mu) == 1  # Whether all draws see the same sizes, whose logarithm is costly.
    for i in range(count):
        a_law, (a_state, a_spread) = step.law_of(theta[i]), step.start(theta[i])
        at = i // WIDTH * _STRIDE + i % WIDTH
        _place(memory, at, a_law)
        _place(memory, at + _STATE, a_state)
        _place(memory, at + _SPREAD, a_spread)
        totals[i] = 0.0 if in_domain(theta[i]) else -math.inf
        fast |= a_law.free_noise_fast > 0.0
        levered |= a_law.pull != 0.0 or a_law.pull_fast != 0.0
        scaled |= scale[0, i] != 1.0
        shared &= not scaled and mu[0, i] == mu[0, 0] and a_law.kappa == theta[0, KAPPA]
    before, zero, plane = GAP, lanes.splat(0.0), kept * count
    log_size = zero
    for t in range(steps):
        kind = step.observed_at(y, measure, t)
        for group in range(count // WIDTH):
            j, at = group * WIDTH, group * _STRIDE
            if kind != before or not settled[group]:
                law, old = (
                    load_record(memory, at, a_law),
                    load_record(memory, at + _SPREAD, a_spread),
                )
                new, settled[group] = step.next_spread(law, old, before, kind)
                store_record(memory, at + _SPREAD, new)
            law, spread = (
                load_record(memory, at, a_law),
                load_record(memory, at + _SPREAD, a_spread),
            )
            state = load_record(memory, at + _STATE, a_state)
            m, f = step.predict(law, state, _path_at(drift, t, j), fast, levered)
            s, eps, logp, surprise, log_scale = m, zero, zero, zero, zero
            if kind != GAP:
                e = y[t] - _path_at(mu, t, j)
                if scaled:
                    e, log_scale = e / _path_at(scale, t, j), lanes.log(_path_at(scale, t, j))
                if not (shared and group):
                    log_size = errors.log_size(e, law.up, law.down)
                s, logp, _, _ = step.see_return(law, spread, m, log_size)
                joint = logp = logp - log_scale
                if kind == BOTH:
                    s, term, surprise = step.see_measure(law, spread, s, e, measure[t] - log_scale)
                    joint += term - measure[t]
                if levered:
                    eps = step.error_at(law, s, e)
                store(totals, j, load(totals, j) + joint)
            if fast:
                f += spread.g * (s - m)
            store_record(memory, at + _STATE, State(s, f, eps))
            if t >= steps - kept:
                cell = (t - steps + kept) * count + j
                store(tape, M * plane + cell, m)
                store(tape, VP * plane + cell, spread.vp)
                store(tape, S * plane + cell, s)
                store(tape, V * plane + cell, spread.v)
                store(tape, LOGP * plane + cell, logp)
                if levered:  # Writing is slow, so rows of zeros are left as they are.
                    store(tape, EPS * plane + cell, eps)
                if fast:
                    store(tape, F * plane + cell, f)
                    store(tape, G * plane + cell, spread.g)
                    store(tape, REST * plane + cell, spread.rest)
                if kind == BOTH:
                    store(tape, SCORE * plane + cell, surprise / lanes.sqrt(spread.width))
        before = kind
    return totals


@helper
def _through(slopes: Any, uu: Any, uw: Any, ww: Any) -> tuple[Any, Any, Any]:
    """Return the covariance of a linear map of (u, w)."""
    a, b, c, d = slopes
    first, second = a * uu + b * uw, a * uw + b * ww
    return first * a + second * b, first * c + second * d, c * c * uu + d * (2.0 * c * uw + d * ww)


@kernel
def backward(tape: Array, columns: Array, noise: Array, fast: bool) -> Array:
    """Return smoothed moments of ``ln h``, or with standard normal `noise` a path as the mean.

    `columns` holds the parameters, a draw to a column; `noise` is (components or 0, time, draws).
    """
    _, steps, count = tape.shape
    plane, drawn = steps * count, len(noise) > 0
    if len(tape) != ROWS or columns.shape != (SIZE, count) or count % WIDTH:
        raise ValueError(MISMATCH)
    if drawn and noise.shape != (1 + fast, steps, count):
        raise ValueError(MISMATCH)
    out, zero = np.empty((4 if fast else 2, steps, count)), lanes.splat(0.0)
    # The next step's (u', w'): means, covariance less that predicted, and inverse variances.
    later = np.zeros((8, count))
    for t in range(steps - 1, -1, -1):
        for j in range(0, count, WIDTH):
            cell = t * count + j
            s, v, vp = (
                load(tape, S * plane + cell),
                load(tape, V * plane + cell),
                load(tape, VP * plane + cell),
            )
            g = load(tape, G * plane + cell) if fast else zero
            rest = load(tape, REST * plane + cell) if fast else zero
            phi, phi_fast = load(columns, PHI * count + j), load(columns, PHI_FAST * count + j)
            u, w, uu, uw, ww, per_vp, per_rest, next_g = (
                load(later, j), load(later, count + j), load(later, 2 * count + j),
                load(later, 3 * count + j), load(later, 4 * count + j), load(later, 5 * count + j),
                load(later, 6 * count + j), load(later, 7 * count + j),
            )  # fmt: skip
            delta = phi_fast - phi
            b = phi + delta * g
            slopes = (
                v * b * per_vp,
                v * (phi_fast * g - next_g * b) * per_rest,
                rest * delta * per_vp,
                rest * (phi_fast - next_g * delta) * per_rest,
            )
            u, w = slopes[0] * u + slopes[1] * w, slopes[2] * u + slopes[3] * w
            uu, uw, ww = _through(slopes, uu, uw, ww)
            uu, ww = lanes.maximum(uu + v, 1e-300), ww + rest
            if drawn:
                shock = load(noise, cell) * lanes.sqrt(uu)
                u += shock
                if fast:
                    left = lanes.sqrt(lanes.maximum(ww - uw * uw / uu, 0.0))
                    w += shock * uw / uu + left * load(noise, plane + cell)
                uu, uw, ww = zero, zero, zero
            store(out, MEAN * plane + cell, s + u)
            store(out, VARIANCE * plane + cell, uu)
            store(later, j, u + s - load(tape, M * plane + cell))
            store(later, 2 * count + j, uu - vp)
            store(later, 5 * count + j, 1.0 / vp)
            if fast:
                own = 1.0 - g
                store(out, SLOW_MEAN * plane + cell, s - load(tape, F * plane + cell) + own * u - w)
                store(out, SLOW_VARIANCE * plane + cell, own * (own * uu - 2.0 * uw) + ww)
                store(later, count + j, w)
                store(later, 3 * count + j, uw)
                store(later, 4 * count + j, ww - rest)
                store(later, 6 * count + j, lanes.if_less(1e-14 * vp, rest, 1.0 / rest, 0.0))
                store(later, 7 * count + j, g)
    return out
