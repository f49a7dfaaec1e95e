"""Moments and tails of ``u = Gamma(k) / (v Gamma(1 / v))``, which is Gamma(k) at v = 0.

Every one-step distribution here is a power of such a variable. With ``x = u v`` and ``w = x / (1 +
x)``, its distribution function is the incomplete beta function ``I_w(k, a)`` at ``a = 1 / v``:

    w^k (1 - w)^a G(a + k) / (G(a) G(k + 1)) * sum_n w^n (a + k)_n / (k + 1)_n

The series is summed in the lanes, many times faster than SciPy, which takes the far tail.
"""

import math

import numpy as np
from scipy.special import betainc, gammaincc

from .._types import Array
from .common import MISMATCH, kernel
from .special import log_gamma_ratio_value
from .vectors import lanes
from .vectors.lanes import WIDTH, load, store

TINY = 1e-30  # Stands for v = 0.
_FAR = 1e-5
_TERMS = 160


def _padded(values: Array) -> Array:
    """Extend the last axis to whole vectors."""
    if values.shape[-1] % WIDTH == 0:
        return np.require(values, float, ["C", "W"])
    out = np.ones((*values.shape[:-1], -(-values.shape[-1] // WIDTH) * WIDTH))
    out[..., : values.shape[-1]] = values
    return out


@kernel
def _powers(log_h: Array, v: Array, power: Array) -> Array:
    """Do the work of `powers`.

    The draws are padded to whole vectors. The log-gamma terms are computed again only when v
    changes.
    """
    steps, count = log_h.shape
    if v.shape != log_h.shape or len(power) != count or count % WIDTH:
        raise ValueError(MISMATCH)
    out = np.empty((steps, count))
    factors = np.empty(count)
    known = np.empty(count)
    for t in range(steps):
        for j in range(0, count, WIDTH):
            p = load(power, j)
            variance_now = load(v, t * count + j)
            if t == 0 or lanes.any_less(0.0, lanes.absolute(variance_now - load(known, j))):
                ratio = log_gamma_ratio_value(variance_now / (1.0 - p * variance_now), p)
                store(factors, j, 0.0 - ratio - p * lanes.log1p(0.0 - p * variance_now))
                store(known, j, variance_now)
            value = lanes.exp(p * load(log_h, t * count + j) + load(factors, j))
            store(out, t * count + j, lanes.if_less(p * variance_now, 1.0, value, math.inf))
    return out


def powers(log_h: Array, v: Array, power: Array) -> Array:
    """Return ``E h^p = b^p G(a - p) / G(a)`` over (time, draws); it is infinite unless a > p.

    `log_h` is ``ln(b / a)`` and `v` is ``1 / a``, both over (time, draws). `power` holds each
    draw's p.
    """
    return _powers(_padded(log_h), _padded(v), _padded(power))[:, : len(power)]


@kernel
def _series(k: Array, log_gamma_k: Array, v: Array, u: Array) -> Array:
    """Sum the module's series, and return the probability above each u.

    All four arrays are flat and of one length. An entry is -1 where the series is too slow.
    """
    if not len(k) == len(log_gamma_k) == len(v) == len(u) or len(u) % WIDTH:
        raise ValueError(MISMATCH)
    out = np.empty(len(u))
    for j in range(0, len(u), WIDTH):
        shape = load(k, j)
        variance = load(v, j)
        size = load(u, j)
        x = size * variance
        w = x / (1.0 + x)
        near = size / (1.0 + x)
        front = shape * lanes.log(near) - lanes.log1p(x) / variance - load(log_gamma_k, j)
        term = total = lanes.exp(front + log_gamma_ratio_value(variance, shape)) / shape
        # Where the series is slow it is not summed, and the result is marked negative.
        slowness = lanes.maximum(near * (1 / 14), w * (1 / 0.75))
        term = lanes.if_less(slowness, 1.0, term, 0.0)
        top = near + shape * w
        for n in range(_TERMS):
            term *= (top + n * w) / (shape + (n + 1.0))
            total += term
            if not lanes.any_less(3e-17 * total, term):
                break
        summed = lanes.if_less(3e-17 * total, term, -1.0, 1.0 - total)
        store(out, j, lanes.if_less(slowness, 1.0, summed, -1.0))
    return out


def survival(k: Array, log_gamma_k: Array, v: Array, u: Array) -> Array:
    """Return the probability above each u, accurate when small; v is at least `TINY`.

    All four arrays are flat and of one length. `k` and `v` are the parameters in the module's
    docstring, and `log_gamma_k` is ``lnG(k)``.
    """
    out = _series(*map(_padded, (k, log_gamma_k, v, u)))[: len(u)]
    far = np.flatnonzero(~(out > _FAR))
    # Beyond a shape of 1e8 the beta function loses digits, and the gamma distribution is as good.
    beta = far[v[far] > 1e-8]
    gamma = far[v[far] <= 1e-8]
    out[beta] = betainc(1 / v[beta], k[beta], 1 / (1 + u[beta] * v[beta]))
    out[gamma] = gammaincc(k[gamma], u[gamma])
    return out
