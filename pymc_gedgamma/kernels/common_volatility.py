"""Common volatility: two log scale factors that all the series of a portfolio share.

With R the day's correlations, w the market's direction, ``u = R w`` and ``v = w'R w``, the t
variates x have the scale matrix

    C = exp(g) F + exp(h) (R - F),        F = u u' / v

so g scales the market's move and h all the others. Of the observed series, a day enters only
through its `STATISTICS`. With R, u and x cut to those series, they are

    count     d, the number of series
    share     c = u' R^-1 u / v, which is 1 without gaps
    market    u' R^-1 x / sqrt(c v)
    rest      x' R^-1 x - market^2

By the Sherman-Morrison formula, ``V = c exp(g) + (1 - c) exp(h)`` then gives

    m = market / sqrt(V)        e = rest / exp(h)        x' C^-1 x = m^2 + e
    ln det C = ln det R + ln V + (d - 1) h

Each factor moves by the score of that density, and by the market's signed move. With
``k = (nu + d) / (nu + m^2 + e)``:

    g' = market_persistence g + c (market_reaction (k m^2 - 1) + market_leverage sqrt(k) m)
    h' = specific_persistence h + s specific_reaction (k e / (d - 1) - 1)
         + c specific_leverage sqrt(k) m

Here s is the root of ``d - 1`` over its value without gaps. So a day with gaps counts for less.
"""

import math
from typing import Any

import numpy as np

from .._types import Array
from .chunk import side_by_side
from .common import MISMATCH, helper, kernel, plain
from .vectors import lanes
from .vectors.lanes import WIDTH, load, store

STATISTICS = ("count", "share", "market", "rest")
COUNT, SHARE, MARKET, REST = range(4)


def next_factors(
    theta: Any, g: Any, h: Any, move: Any, market_score: Any, specific_score: Any
) -> tuple[Any, Any]:
    """Return g' and h' for floats, arrays or vectors; `move` is ``c sqrt(k) m``."""
    persistence, reaction, leverage, specific_persistence, specific_reaction, specific_leverage = (
        theta
    )
    return (
        persistence * g + reaction * market_score + leverage * move,
        specific_persistence * h + specific_reaction * specific_score + specific_leverage * move,
    )


_next_factors = helper(next_factors)


@kernel
def _sweep(statistics: Array, columns: Array, nu: float, size: int) -> tuple[Array, Array]:
    """Do the work of `run`, for parameters over (6, draw) and a portfolio of `size` series.

    The log ratios are over (time, draw), and the first draw's factors over (time + 1, 2).
    """
    steps = len(statistics)
    count = columns.shape[1]
    if statistics.shape[1] != len(STATISTICS) or len(columns) != 6 or count % WIDTH:
        raise ValueError(MISMATCH)
    terms = np.empty((steps, count))
    factors = np.zeros((steps + 1, 2))
    for first in range(0, count, WIDTH):
        theta = (
            load(columns, first),
            load(columns, count + first),
            load(columns, 2 * count + first),
            load(columns, 3 * count + first),
            load(columns, 4 * count + first),
            load(columns, 5 * count + first),
        )
        g = h = lanes.splat(0.0)
        for t in range(steps):
            seen = statistics[t, COUNT]
            share = statistics[t, SHARE]
            market = statistics[t, MARKET]
            rest = statistics[t, REST]
            specific = lanes.exp(h)
            variance = share * lanes.exp(g) + (1.0 - share) * specific
            m = market / lanes.sqrt(variance)
            e = rest / specific
            spread = nu + m * m + e
            k = (nu + seen) / spread
            log_det = lanes.log(variance) + (seen - 1.0) * h
            log_spread = lanes.log(spread / (nu + market * market + rest))
            store(terms, t * count + first, -0.5 * (log_det + (nu + seen) * log_spread))
            others = max(seen - 1.0, 0.0)
            specific_score = math.sqrt(others / (size - 1)) * (k * e / max(others, 1.0) - 1.0)
            move = share * lanes.sqrt(k) * m
            g, h = _next_factors(theta, g, h, move, share * (k * m * m - 1.0), specific_score)
            if first == 0:
                factors[t + 1, 0] = lanes.pick(g, 0)
                factors[t + 1, 1] = lanes.pick(h, 0)
    return terms, factors


def run(statistics: Array, theta: Array, nu: float, size: int) -> tuple[Array, Array]:
    """Filter `STATISTICS` over (time, 4) under the six parameters, which have a row per draw.

    Returns the log of each day's density over that with ``g = h = 0``, over (time, draw), and the
    first draw's g and h before each day and after the last, over (time + 1, 2).
    """
    terms, factors = _sweep(plain(statistics), side_by_side(theta, len(theta)), float(nu), size)
    return terms[:, : len(theta)], factors


def market_direction(qbar: Array) -> Array:
    """Return w, the leading eigenvector of the long-run correlations, with a positive sum."""
    leading = np.linalg.eigh(qbar)[1][:, -1]
    # Two series that move against each other have a sum of 0, up to rounding.
    return leading * np.sign(leading.sum() if abs(leading.sum()) > 1e-9 else leading[0])


def scale_matrices(correlations: Array, direction: Array, factors: Array) -> Array:
    """Return C from R over (time, series, series) and from g and h over (time, 2)."""
    u = correlations @ direction
    market = u[:, :, None] * u[:, None, :] / (u @ direction)[:, None, None]
    market_scale, specific_scale = np.exp(factors.T)[..., None, None]
    return market_scale * market + specific_scale * (correlations - market)
