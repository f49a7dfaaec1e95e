"""The DCC t-copula (Engle, 2002), driven by normal scores, for draws side by side.

    Q' = (1 - a - b) Qbar + a n n' + b Q,        R = Q scaled to a unit diagonal

A missing series is integrated out of its day's density. In the recursion, ``n n'`` gives way to
its mean given the scores that are there, which leaves Q unbiased and positive definite. One
Cholesky factor serves both: with the observed series first, a missing one's row holds its
regression on them. The day's t variates and scores ride along as two more rows.

A score's t variate is ``n exp(g(|n|))``, and the smooth g is interpolated in a table per draw.
"""

import math
from typing import Any

import numpy as np
from scipy.special import betaincinv, gammaln, ndtr

from .._types import Array
from .chunk import side_by_side
from .common import MISMATCH, allocator, helper, kernel, plain
from .common_volatility import COUNT, MARKET, REST, SHARE, STATISTICS
from .vectors import lanes
from .vectors.lanes import WIDTH, load, store

MAX_SCORE = 8.0
_NO_STATISTICS = (np.empty(0), np.empty((0, len(STATISTICS))))
_PER_UNIT = 8
_NODES = np.abs(np.arange(MAX_SCORE * _PER_UNIT + 4) - 1.5) / _PER_UNIT


def t_variates(scores: Array, nu: Any) -> Array:
    """Return the Student-t quantiles at the probabilities of some normal scores."""
    inside = betaincinv(nu / 2, 0.5, 2 * ndtr(-np.abs(scores)))
    return np.sign(scores) * np.sqrt(nu * (1 / inside - 1))


@helper
def _t_variate(table: Array, first: int, score: float) -> Any:
    place = abs(score) * _PER_UNIT + 0.5
    cell = int(place)
    count = table.shape[1]
    u = place - cell
    at = cell * count + first
    outer = (u + 1) * load(table, at + 3 * count) - (u - 2) * load(table, at)
    inner = (u - 1) * load(table, at + count) - u * load(table, at + 2 * count)
    return score * lanes.exp(outer * (u * (u - 1) * (1 / 6)) + inner * ((u + 1) * (u - 2) / 2))


@helper
def _at(i: int, j: int) -> int:
    """Return the place of an entry of a symmetric matrix, stored as its lower triangle."""
    i, j = max(i, j), min(i, j)
    return WIDTH * (i * (i + 1) // 2 + j)


@helper
def _dot(factor: Array, i: int, j: int, length: int) -> Any:
    total = lanes.splat(0.0)
    stride = factor.shape[1]
    for k in range(0, WIDTH * length, WIDTH):
        total += load(factor, i * stride + k) * load(factor, j * stride + k)
    return total


@helper
def _day(
    scores: Array,
    order: Array,
    seen: int,
    q: Array,
    factor: Array,
    nu: Any,
    table: Array,
    first: int,
) -> Any:
    """Fill the factor's observed columns, and return the log density without its constant.

    `scores` are the day's normal scores, and `order` lists the `seen` series before the missing
    ones. `q` is the lower triangle of Q, and `factor` receives its Cholesky factor, each entry a
    vector of draws. With t variates x, the result is ``-ln det R / 2 - (nu + d) / 2 ln(1 + x' R^-1
    x / nu) + (nu + 1) / 2 sum ln(1 + x^2 / nu)``.
    """
    size = len(scores)
    stride = factor.shape[1]
    per_nu = 1.0 / nu
    rows = size + 1 if seen == size else size + 2
    logp = lanes.splat(0.0)
    volume = lanes.splat(1.0)
    margins = lanes.splat(1.0)
    for j in range(seen):
        diagonal = load(q, _at(order[j], order[j]))
        score = scores[order[j]]
        x = _t_variate(table, first, score)
        left = diagonal - _dot(factor, j, j, j)
        per_pivot = 1.0 / lanes.sqrt(left)
        deviation = lanes.sqrt(diagonal)
        for i in range(j + 1, rows):
            if i < size:
                entry = load(q, _at(order[i], order[j]))
            else:
                entry = deviation * x if i == size else deviation * score
            store(factor, i * stride + WIDTH * j, (entry - _dot(factor, i, j, j)) * per_pivot)
        volume = volume * (left / diagonal)
        margins = margins * (1.0 + x * x * per_nu)
        if j % 8 == 7 or j == seen - 1:  # Longer products could overflow.
            logp += 0.5 * ((nu + 1.0) * lanes.log(margins) - lanes.log(volume))
            volume = lanes.splat(1.0)
            margins = lanes.splat(1.0)
    return logp - 0.5 * (nu + seen) * lanes.log1p(_dot(factor, size, size, seen) / nu)


@allocator
def _market_statistics(
    order: Array, seen: int, q: Array, factor: Array, direction: Array, out: Array
) -> None:
    """Write a day's `common_volatility.STATISTICS`, from the first draw's Q and its `_day` factor.

    `direction` is the market's, over all the series.
    """
    size = len(direction)
    weights = np.empty(size)
    for i in range(size):
        weights[i] = direction[i] / math.sqrt(q[_at(i, i)])
    loadings = np.zeros(size)
    variance = 0.0
    for i in range(size):
        for j in range(size):
            loadings[i] += q[_at(i, j)] * weights[j]
        variance += weights[i] * loadings[i]
    white = np.empty(seen)
    explained = along = length = 0.0
    for i in range(seen):
        value = loadings[order[i]]
        pivot = q[_at(order[i], order[i])]
        for j in range(i):
            value -= factor[i, WIDTH * j] * white[j]
            pivot -= factor[i, WIDTH * j] ** 2
        white[i] = value / math.sqrt(pivot)
        explained += white[i] ** 2
        along += white[i] * factor[size, WIDTH * i]
        length += factor[size, WIDTH * i] ** 2
    out[COUNT] = seen
    out[SHARE] = min(explained / variance, 1.0)
    out[MARKET] = along / math.sqrt(explained) if explained > 0.0 else 0.0
    out[REST] = max(length - out[MARKET] ** 2, 0.0)


@kernel
def _sweep(
    scores: Array,
    qbar: Array,
    columns: Array,
    table: Array,
    history: Array,
    scored: bool,
    direction: Array,
    statistics: Array,
) -> tuple[Array, Array]:
    """Run the recursion of Q, and return the log densities and the Q after the data.

    `scores` is over (time, series), `columns` holds a, b and nu over (3, draw), and `table` is
    their `variate_table`. `history` receives the first draw's Q on as many last steps as it holds.
    The densities, over (time, draw), are computed only if `scored`. `statistics` receives
    `_market_statistics` along `direction` on as many last steps as it holds. The last Q is over
    (series, series, draw).
    """
    steps, size = scores.shape
    count = columns.shape[1]
    if qbar.shape != (size, size) or len(columns) != 3 or table.shape != (len(_NODES), count):
        raise ValueError(MISMATCH)
    if count % WIDTH or history.shape[1:] != (size, size) or len(history) > steps:
        raise ValueError(MISMATCH)
    if len(statistics) > steps or (len(statistics) and len(direction) != size):
        raise ValueError(MISMATCH)
    terms = np.empty((steps, count))
    last = np.empty((size, size, count))
    q = lanes.aligned(_at(size, 0))
    filled = lanes.aligned(WIDTH * size)
    factor = lanes.aligned((size + 2) * (size | 1) * WIDTH).reshape((size + 2, (size | 1) * WIDTH))
    order = np.empty(size, np.int64)
    news = lanes.aligned(_at(size, 0))
    for first in range(0, count, WIDTH):
        a = load(columns, first)
        b = load(columns, count + first)
        nu = load(columns, 2 * count + first)
        for i in range(size):
            for j in range(i + 1):
                store(q, _at(i, j), qbar[i, j])
        for t in range(steps):
            seen = 0
            missing = size
            for i in range(size):
                if math.isnan(scores[t, i]):
                    missing -= 1
                    order[missing] = i
                else:
                    order[seen] = i
                    seen = seen + 1
                    store(filled, WIDTH * i, scores[t, i])
            if first == 0 and t >= steps - len(history):
                for i in range(size):
                    for j in range(size):
                        history[t - steps + len(history), i, j] = q[_at(i, j)]
            row = t - steps + len(statistics)
            if scored or seen < size or row >= 0:  # Missing scores need the day's factor too.
                store(
                    terms,
                    t * count + first,
                    _day(scores[t], order, seen, q, factor, nu, table, first),
                )
            if row >= 0 and first == 0:
                _market_statistics(order, seen, q, factor, direction, statistics[row])
            for i in range(seen, size):
                diagonal = load(q, _at(order[i], order[i]))
                store(
                    filled, WIDTH * order[i], _dot(factor, i, size + 1, seen) / lanes.sqrt(diagonal)
                )
                for j in range(seen, i + 1):
                    at = _at(order[i], order[j])
                    other = load(q, _at(order[j], order[j]))
                    store(
                        news,
                        at,
                        (load(q, at) - _dot(factor, i, j, seen)) / lanes.sqrt(diagonal * other),
                    )
            at = 0
            rest = 1.0 - a - b
            for i in range(size):
                weighted = a * load(filled, WIDTH * i)
                absent = math.isnan(scores[t, i])
                for j in range(i + 1):
                    value = rest * qbar[i, j] + weighted * load(filled, WIDTH * j) + b * load(q, at)
                    if absent and math.isnan(scores[t, j]):
                        value += a * load(news, at)
                    store(q, at, value)
                    at += WIDTH
        for i in range(size):
            for j in range(size):
                store(last, (i * size + j) * count + first, load(q, _at(i, j)))
    return terms, last


def variate_table(theta: Array) -> Array:
    """Return g at the nodes, for rows of a, b and nu."""
    nu = side_by_side(theta, len(theta))[2]
    return np.log(t_variates(_NODES[:, None], nu) / _NODES[:, None])


def run(
    scores: Array, qbar: Array, theta: Array, kept: int = 0, table: Array | None = None
) -> tuple[Array, Array, Array]:
    """Filter scores over (time, series) under rows of a, b and nu, and their `variate_table`.

    Returns the log densities over (time, draws), each draw's Q for the step after the data, and
    the first draw's Q on the last `kept` steps.
    """
    count = len(theta)
    size = scores.shape[1]
    columns = side_by_side(theta, count)
    history = np.empty((kept, size, size))
    table = variate_table(theta) if table is None else table
    clipped = plain(np.clip(scores, -MAX_SCORE, MAX_SCORE))
    terms, last = _sweep(clipped, plain(qbar), columns, table, history, True, *_NO_STATISTICS)
    seen = np.arange(size + 1)[:, None]
    half = theta[:, 2] / 2
    constants = gammaln(half + seen / 2) + (seen - 1) * gammaln(half) - seen * gammaln(half + 0.5)
    terms = terms[:, :count] + constants[np.sum(~np.isnan(scores), axis=1)]
    return terms, np.moveaxis(last[..., :count], 2, 0), history


def predicted(scores: Array, qbar: Array, theta: Array, kept: int = 0) -> Array:
    """Return Q under one row of a, b and nu, on the last `kept` steps and the step after.

    `scores` is over (time, series), and the result over (kept + 1, series, series).
    """
    history = np.empty((kept, *qbar.shape))
    clipped = plain(np.clip(scores, -MAX_SCORE, MAX_SCORE))
    columns = side_by_side(theta[None], 1)
    last = _sweep(
        clipped, plain(qbar), columns, variate_table(theta[None]), history, False, *_NO_STATISTICS
    )[1]
    return np.concatenate([history, last[None, ..., 0]])


def market_statistics(
    scores: Array, qbar: Array, theta: Array, direction: Array, days: int
) -> Array:
    """Return the `common_volatility.STATISTICS` of the last `days`, under one row of a, b and nu.

    `scores` is over (time, series), and the result over (day, statistic).
    """
    statistics = np.empty((days, len(STATISTICS)))
    clipped = plain(np.clip(scores, -MAX_SCORE, MAX_SCORE))
    columns = side_by_side(theta[None], 1)
    no_history = np.empty((0, *qbar.shape))
    table = variate_table(theta[None])
    _sweep(clipped, plain(qbar), columns, table, no_history, False, plain(direction), statistics)
    return statistics


def to_correlations(q: Array) -> Array:
    """Scale matrices to a unit diagonal."""
    deviations = np.sqrt(q.diagonal(0, -2, -1))
    return q / deviations[..., None] / deviations[..., None, :]
