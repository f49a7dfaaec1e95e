"""Special functions: a quick softplus, and log-gamma differences that do not cancel."""

import math
from typing import Any

import numpy as np

from .._types import Array
from .common import MISMATCH, helper, kernel, plain
from .vectors import lanes

SERIES_FROM = 6.0  # Stirling's series below is good to 1e-13 from this argument on.
SMALL = 1e-3
_REACH = 40
_PER_UNIT = 16
_TERMS = lanes.WIDTH


def _softplus_table() -> Array:
    """Return Taylor coefficients at each node, from ``p' = p (1 - p)`` for the logistic p."""
    nodes = np.arange(-_REACH * _PER_UNIT, _REACH * _PER_UNIT + 1) / _PER_UNIT
    p: list[Any] = [1.0 / (1.0 + np.exp(-nodes))]
    q: list[Any] = [1.0 / (1.0 + np.exp(nodes))]
    for n in range(1, _TERMS - 1):
        p.append(sum(p[i] * q[n - 1 - i] for i in range(n)) / n)
        q.append(-p[-1])
    terms = [np.logaddexp(0.0, nodes), *(term / (n + 1) for n, term in enumerate(p))]
    return np.stack(terms, axis=1)


_SOFTPLUS = _softplus_table()


@helper
def _softplus_in_reach(x: Any) -> tuple[Any, Any]:
    node = lanes.rint(x * _PER_UNIT)
    z = x - node * (1.0 / _PER_UNIT)
    c0, c1, c2, c3, c4, c5, c6, c7 = lanes.table_row(_SOFTPLUS, node, _REACH * _PER_UNIT)
    w = z * z
    value = (c0 + c1 * z) + w * (c2 + c3 * z) + (w * w) * ((c4 + c5 * z) + w * (c6 + c7 * z))
    slope = c1 + z * (
        2 * c2 + z * (3 * c3 + z * (4 * c4 + z * (5 * c5 + z * (6 * c6 + z * 7 * c7))))
    )
    return value, slope


@helper
def softplus(x: Any) -> tuple[Any, Any]:
    """Return ``log1p(exp(x))`` and its slope, for a float or a vector.

    Every filter step waits for this, and one table look-up takes half as long as the two calls.
    """
    size = lanes.absolute(x)
    if lanes.all_less(size, _REACH):
        return _softplus_in_reach(x)
    value, slope = _softplus_in_reach(lanes.if_less(size, _REACH, x, 0.0))
    small = lanes.exp(x)
    return (
        lanes.if_less(size, _REACH, value, lanes.if_less(0.0, x, x, small)),
        lanes.if_less(size, _REACH, slope, lanes.if_less(0.0, x, 1.0, small)),
    )


def stirling_remainder(v: Any) -> Any:
    """Return what Stirling's formula leaves out of ``lnG(1 / v)``; takes tensors too."""
    w = v * v
    tail = 1 / 1188 + w * (-691 / 360360 + w * (1 / 156))
    return v * (1 / 12 + w * (-1 / 360 + w * (1 / 1260 + w * (-1 / 1680 + w * tail))))


_remainder = helper(stirling_remainder)


@helper
def _remainder_slope(v: Any) -> Any:
    w = v * v
    tail = 1 / 132 + w * (-691 / 32760 + w * (1 / 12))
    return 1 / 12 + w * (-1 / 120 + w * (1 / 252 + w * (-1 / 240 + w * tail)))


@helper
def log1p_excess(log1p: Any, share: Any) -> Any:
    """Return ``log1p(x) - share`` for ``share = x / (1 + x)``, without cancellation."""
    series = share * share * (1 / 2 + share * (1 / 3 + share * (1 / 4 + share * (1 / 5))))
    return lanes.if_less(share, SMALL, series, log1p - share)


@helper
def log_gamma_terms(v: Any, k: Any) -> tuple[Any, Any, Any]:
    """Return ``lnG(a + k) - lnG(a) - k ln a`` at ``a = 1 / v``, and its slopes in v and k.

    G is the gamma function, and v and k are floats or vectors. The difference tends to 0 with v,
    and is computed so that it does not cancel away.
    """
    value = by_v = by_k = 0.0 * k
    chain = value + 1.0
    size = v * SERIES_FROM
    if lanes.any_less(1.0, size):  # Then a is lifted until the series holds.
        a = lanes.if_less(1.0, size, 1.0 / v, SERIES_FROM)
        product = chain
        while lanes.any_less(a, SERIES_FROM):
            inverse = lanes.if_less(a, SERIES_FROM, 1.0 / (a * (a + k)), 0.0)
            product = product * lanes.if_less(a, SERIES_FROM, a * a * inverse, 1.0)
            by_v -= k * inverse
            by_k -= a * inverse
            a = lanes.if_less(a, SERIES_FROM, a + 1.0, a)
        stretch = lanes.if_less(1.0, size, a * v, 1.0)
        lifted = lanes.if_less(1.0, size, 1.0 / a, v)
        growth = lanes.log(stretch)
        value = k * growth + lanes.log(product)
        by_v = (by_v + k * (v - lifted)) / (v * v)
        by_k += growth
        chain = 1.0 / (stretch * stretch)
        v = lifted
    step = lanes.log1p(k * v)
    shrink = 1.0 / (1.0 + k * v)
    after = v * shrink
    value += (1.0 / v + k - 0.5) * step - k + _remainder(after) - _remainder(v)
    by_v += chain * (
        (k - 0.5) * k * shrink
        - log1p_excess(step, k * after) / (v * v)
        + _remainder_slope(after) * shrink * shrink
        - _remainder_slope(v)
    )
    by_k += step - after * (0.5 + after * _remainder_slope(after))
    return value, by_v, by_k


@kernel
def log_gamma_ratio(v: float, k: float) -> tuple[float, float, float]:
    """Do as `log_gamma_terms` for floats."""
    return log_gamma_terms(v, k)


@helper
def log_gamma_ratio_value(v: Any, k: Any) -> Any:
    """Return the first result of `log_gamma_ratio`, for a float or a vector."""
    lifted = 0.0 * v
    if lanes.any_less(1.0 / SERIES_FROM, v):
        a = 1.0 / v
        below = lifted + 1.0
        above = lifted + 1.0
        for i in range(int(SERIES_FROM)):
            below = below * (a + i)
            above = above * (a + k + i)
        lift = k * lanes.log1p(SERIES_FROM * v) + lanes.log(below / above)
        lifted = lanes.if_less(1.0 / SERIES_FROM, v, lift, 0.0)
        v = lanes.if_less(1.0 / SERIES_FROM, v, 1.0 / (a + SERIES_FROM), v)
    series = (1.0 / v + k - 0.5) * lanes.log1p(k * v) - k
    return lifted + series + _remainder(v / (1.0 + k * v)) - _remainder(v)


@helper
def digamma(x: float) -> float:
    """Return the derivative of the log-gamma function."""
    return log_gamma_ratio(1.0 / x, 0.0)[2] + math.log(x)


@kernel
def _interpolate(x: Array, nodes: Array, values: Array) -> Array:
    """Interpolate linearly.

    `x` is flat, `nodes` rise, and `values` has an entry for each node.
    """
    if len(nodes) != len(values) or len(nodes) < 2:
        raise ValueError(MISMATCH)
    out = np.empty(len(x))
    for i in range(len(x)):
        at = min(max(x[i], nodes[0]), nodes[-1])
        cell = 0
        width = len(nodes) - 1
        while width > 1:  # A bisection without branches, which random points would mispredict.
            half = width >> 1
            cell += half * (nodes[np.uint64(cell + half)] <= at)
            width -= half
        share = (at - nodes[cell]) / max(nodes[cell + 1] - nodes[cell], 1e-300)
        out[i] = values[cell] + share * (values[cell + 1] - values[cell])
    return out


def interpolate(x: Array, nodes: Array, values: Array) -> Array:
    """Do as ``np.interp``, several times faster on points in random order.

    `nodes` rise, and `values` has an entry for each. The result has the shape of `x`.
    """
    return _interpolate(plain(x).ravel(), plain(nodes), plain(values)).reshape(x.shape)
