"""The gamma filter's smoother, and the pooling of smoothed moments, for draws side by side.

The smoother reads the filter's state as normal; digamma moments would bias it, because the filter
itself uses s and v. It works on two deviations that are independent under the filter:
``u = ln h - s`` with variance v, and the fast component's residual w with variance `rest`. The
next step's, measured from its prediction, are independent too, with variances vp and ``rest'``:

    u' = b u + delta w + noise
    w' = (phi_fast g - g' b) u + (phi_fast - g' delta) w + noise

So each slope of the backward regression is a forward slope times a ratio of variances.

Under the normal filter the error eps is uncertain too, and leverage carries it into the next step.
Its covariance with u, times the leverage, then adds to the covariances of u with u' and with w'.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._types import Array
from ..common import (
    MISMATCH,
    PHI,
    PHI_FAST,
    RHO,
    RHO_FAST,
    SIGMA2,
    SIGMA2_FAST,
    SIZE,
    helper,
    kernel,
)
from ..vectors import lanes
from ..vectors.lanes import WIDTH, load, load_record, store, store_record
from .sweep import EPS, REST, ROWS, VP, F, G, M, S, V

# The rows of the tape over which the results are written. SLOW is the slow component by itself.
MEAN = S
VARIANCE = V
SLOW_MEAN = F
SLOW_VARIANCE = REST
COVARIANCE = EPS  # The row in which the normal filter keeps that of ln h and eps.


class _Later(NamedTuple):
    """The next step's (u', w'): their means, their covariance less that predicted, and its g."""

    u: Any
    w: Any
    uu: Any
    uw: Any
    ww: Any
    per_vp: Any
    per_rest: Any
    g: Any


_LIKE = _Later(*[0.0] * len(_Later._fields))
_FIELDS = len(_LIKE)


@helper
def _regress(
    later: _Later, v: Any, g: Any, rest: Any, phi: Any, phi_fast: Any, by_leverage: Any
) -> tuple[Any, ...]:
    """Return the means of u and w, and the three entries of their covariance.

    `by_leverage` is what leverage adds to u's covariances with the next total and fast component.
    """
    with_total, with_fast = by_leverage
    delta = phi_fast - phi
    b = phi + delta * g
    u_u = (v * b + with_total) * later.per_vp
    u_w = (v * (phi_fast * g - later.g * b) + (with_fast - later.g * with_total)) * later.per_rest
    w_u = rest * delta * later.per_vp
    w_w = rest * (phi_fast - later.g * delta) * later.per_rest
    first = u_u * later.uu + u_w * later.uw
    second = u_u * later.uw + u_w * later.ww
    return (
        u_u * later.u + u_w * later.w,
        w_u * later.u + w_w * later.w,
        v + first * u_u + second * u_w,
        first * w_u + second * w_w,
        rest + w_u * w_u * later.uu + w_w * (2.0 * w_u * later.uw + w_w * later.ww),
    )


@helper
def _leverage(columns: Array, rho: int, sigma2: int, draw: int) -> Any:
    count = columns.shape[1]
    return load(columns, rho * count + draw) * lanes.sqrt(load(columns, sigma2 * count + draw))


@kernel
def backward(tape: Array, columns: Array, noise: Array, fast: bool, correlated: bool) -> None:
    """Write smoothed moments over a tape, or with standard normal `noise` a path as the means.

    `columns` holds the parameters, a draw to a column; `noise` is (components or 0, time, draws).
    `correlated` says that the tape holds the `COVARIANCE`.
    """
    _, steps, count = tape.shape
    plane = steps * count
    drawn = len(noise) > 0
    if len(tape) != ROWS or columns.shape != (SIZE, count) or count % WIDTH:
        raise ValueError(MISMATCH)
    if drawn and noise.shape != (1 + fast, steps, count):
        raise ValueError(MISMATCH)
    memory = lanes.aligned(_FIELDS * count)
    zero = lanes.splat(0.0)
    for j in range(0, len(memory), WIDTH):
        store(memory, j, zero)
    for t in range(steps - 1, -1, -1):
        for j in range(count - WIDTH, -1, -WIDTH):  # One direction, for the prefetcher.
            cell = t * count + j
            later = load_record(memory, _FIELDS * j, _LIKE)
            s = load(tape, S * plane + cell)
            v = load(tape, V * plane + cell)
            vp = load(tape, VP * plane + cell)
            phi = load(columns, PHI * count + j)
            g = zero
            rest = zero
            per_rest = zero
            with_total = with_fast = zero
            if correlated:
                covariance = load(tape, COVARIANCE * plane + cell)
                with_fast = covariance * _leverage(columns, RHO_FAST, SIGMA2_FAST, j)
                with_total = covariance * _leverage(columns, RHO, SIGMA2, j) + with_fast
            if fast:
                g = load(tape, G * plane + cell)
                rest = load(tape, REST * plane + cell)
                per_rest = lanes.if_less(1e-14 * vp, rest, 1.0 / rest, 0.0)
                u, w, uu, uw, ww = _regress(
                    later,
                    v,
                    g,
                    rest,
                    phi,
                    load(columns, PHI_FAST * count + j),
                    (with_total, with_fast),
                )
            else:
                slope = (v * phi + with_total) * later.per_vp
                u = slope * later.u
                w = zero
                uu = v + slope * slope * later.uu
                uw = zero
                ww = zero
            uu = lanes.maximum(uu, 1e-300)
            if drawn:
                shock = load(noise, cell) * lanes.sqrt(uu)
                if fast:
                    left = lanes.sqrt(lanes.maximum(ww - uw * uw / uu, 0.0))
                    w += shock * uw / uu + left * load(noise, plane + cell)
                u = u + shock
                uu = zero
                uw = zero
                ww = zero
            ahead = u + s - load(tape, M * plane + cell)
            store_record(
                memory, _FIELDS * j, _Later(ahead, w, uu - vp, uw, ww - rest, 1.0 / vp, per_rest, g)
            )
            store(tape, MEAN * plane + cell, s + u)
            store(tape, VARIANCE * plane + cell, uu)
            if fast:
                slow_share = 1.0 - g
                store(
                    tape,
                    SLOW_MEAN * plane + cell,
                    s - load(tape, F * plane + cell) + slow_share * u - w,
                )
                store(
                    tape,
                    SLOW_VARIANCE * plane + cell,
                    slow_share * (slow_share * uu - 2.0 * uw) + ww,
                )


@helper
def _add_raw(
    sums: tuple[Any, ...], weight: Any, mean: Any, variance: Any, third: Any
) -> tuple[Any, ...]:
    second = mean * mean + variance
    cube = mean * (second + 2.0 * variance) + third
    return sums[0] + weight * mean, sums[1] + weight * second, sums[2] + weight * cube


class PooledMoments(NamedTuple):
    """The result of `pool`, by name."""

    log_h: Array  # Three raw moments, on the first axis.
    log_volatility: Array  # Likewise.
    volatility: Array

    @classmethod
    def from_rows(cls, rows: Array) -> "PooledMoments":
        """Split the seven rows that `pool` fills."""
        log_h, log_volatility, (volatility,) = np.split(rows, [3, 6])
        return cls(log_h, log_volatility, volatility)


@kernel
def pool(moments: tuple[Array, ...], k: Array, log_unit: Array, draws: int) -> Array:
    """Sum over the first draws: three raw moments of ``ln h``, of log volatility, and volatility.

    `moments` are the mean, variance, third moment and ``ln E h^k`` of ``ln h`` over (time, draws).
    The last two are empty if it is normal. Log volatility is ``k ln h + log_unit``.
    """
    means, variances, thirds, powers = moments
    steps, count = moments[0].shape
    skewed = len(thirds) > 0
    rows = len(log_unit)
    if variances.shape != means.shape or len(k) != count or count % WIDTH:
        raise ValueError(MISMATCH)
    if log_unit.shape[1] != count or (rows != 1 and rows != steps):
        raise ValueError(MISMATCH)
    if skewed and not thirds.shape == powers.shape == means.shape:
        raise ValueError(MISMATCH)
    out = np.empty((7, steps))
    zero = lanes.splat(0.0)
    for t in range(steps):
        raw_moments = (zero, zero, zero)
        logs = (zero, zero, zero)
        volatility = zero
        for j in range(0, count, WIDTH):
            cell = t * count + j
            weight = lanes.if_less(lanes.count_from(j), draws, 1.0, 0.0)
            mean = load(means, cell)
            variance = load(variances, cell)
            slope = load(k, j)
            third = load(thirds, cell) if skewed else zero
            power = load(powers, cell) if skewed else slope * (mean + 0.5 * slope * variance)
            unit = load(log_unit, min(t, rows - 1) * count + j)
            square = slope * slope
            raw_moments = _add_raw(raw_moments, weight, mean, variance, third)
            logs = _add_raw(
                logs, weight, slope * mean + unit, square * variance, square * slope * third
            )
            volatility += weight * lanes.exp(power + unit)
        for i in range(3):
            out[i, t] = lanes.total(raw_moments[i])
            out[3 + i, t] = lanes.total(logs[i])
        out[6, t] = lanes.total(volatility)
    return out
