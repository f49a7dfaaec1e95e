"""Filtered, smoothed and future states under the exact likelihood.

Each kernel takes one draw, and returns an empty array where the lattice cannot hold its accuracy.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..._types import Array
from ..chunk import Chunk, Points, side_by_side
from ..common import PHI, RHO, SIGMA2, R, helper, kernel
from ..vectors import lanes
from ..vectors.lanes import WIDTH, load, store
from . import adjoint, process
from . import forward as exact
from .forward import GRID_FAILURE, HELD, MEAN, SPACING, field, window
from .transition import ORIGIN

_NEGLIGIBLE = 1e-12  # Weight under which a point is left out of a prediction.


@helper
def _pitch(tape: Array, theta: Array) -> float:
    return math.sqrt(theta[SIGMA2]) * tape[SPACING]


@kernel
def _draw_place(
    tape: Array,
    t: int,
    after: float,
    e: float,
    theta: Array,
    vectors: tuple[Array, ...],
    rng: np.random.Generator,
) -> float:
    """Draw step t's distance from the origin, given the next step's (NaN at the end).

    The draw is from a lattice moved by a uniform offset, with the smooth log of the filtered
    distribution interpolated onto it. Averaged over the offset that is the continuous distribution
    itself.
    """
    logs, weights, _, _, _ = vectors
    low, high, ahead_at, factor_at = window(tape, t)
    if low < WIDTH or high > 2 * ORIGIN - WIDTH:
        low = max(low, WIDTH)
        high = min(high, 2 * ORIGIN - WIDTH)
    store(logs, low - WIDTH, -709.0)
    store(logs, high, -709.0)
    for j in range(low, high, WIDTH):
        store(logs, j, lanes.log(load(tape, ahead_at + j) * load(tape, factor_at + j)))
    rho = 0.0 if math.isnan(e) else theta[RHO]
    k = 1.0 / theta[R]
    spacing = tape[SPACING]
    precision = spacing**2 / (1.0 - rho * rho)
    # Leverage can make the backward distribution narrower than one spacing.
    size = high - low
    copies = 2 if rho != 0.0 and high - low <= ORIGIN else 1
    first = rng.random() / copies
    best = lanes.splat(-math.inf)
    for copy in range(copies):
        u = first + copy / copies
        w0 = -u * (u - 1) * (u - 2) / 6
        w1 = (u + 1) * (u - 1) * (u - 2) / 2
        w2 = -(u + 1) * u * (u - 2) / 2
        w3 = (u + 1) * u * (u - 1) / 6
        for j in range(low, high, WIDTH):
            before = load(logs, j - 1)
            beyond = load(logs, j + 2)
            value = w0 * before + w1 * load(logs, j) + w2 * load(logs, j + 1) + w3 * beyond
            value = lanes.if_less(lanes.if_less(before, beyond, before, beyond), -700, -1e9, value)
            if not math.isnan(after):
                place = lanes.count_from(j - ORIGIN + u)
                miss = after - theta[PHI] * place
                if rho != 0.0:
                    log_h = field(tape, t, MEAN) + _pitch(tape, theta) * place
                    miss -= (rho * e / spacing) * lanes.exp(-k * log_h)
                value -= (0.5 * precision) * miss * miss
            best = lanes.maximum(best, value)
            store(weights, copy * size + j - low, value)
    top = lanes.largest(best)
    mass = lanes.splat(0.0)
    for j in range(0, copies * size, WIDTH):
        store(weights, j, lanes.exp(load(weights, j) - top))
        mass += load(weights, j)
    left = rng.random() * lanes.total(mass) - weights[0]
    chosen = 0
    while left > 0.0 and chosen + 1 < copies * size:
        chosen += 1
        left -= weights[chosen]
    return low - ORIGIN + chosen % size + first + (chosen // size) / copies


@kernel
def _path(e: Array, drift: Array, theta: Array, rng: np.random.Generator) -> Array:
    """Draw one joint path of ``ln h``.

    `e` and `drift` are over time, and `theta` is one parameter vector. It samples backwards through
    the filtered probabilities (Carter and Kohn, 1994). The result is over time.
    """
    path = np.empty(len(e))
    tape = exact.forward(e, drift, theta, True, path)
    if not len(tape):
        return tape
    vectors = exact.new_vectors()
    place = math.nan
    for t in range(len(e) - 1, -1, -1):
        place = _draw_place(tape, t, place, e[t], theta, vectors, rng)
        path[t] = field(tape, t, MEAN) + _pitch(tape, theta) * place
    return path


@kernel
def _moments(
    tape: Array, t: int, theta: Array, ahead: bool, factor: bool
) -> tuple[float, float, float, float, float]:
    """Return three moments of ``ln h`` and two of ``h^(1/r)``, weighted by one or both rows.

    The weights at step `t` are the tape's predicted probabilities if `ahead` is set, times its
    update factors if `factor` is. So both together give the filtered moments.
    """
    low, high, ahead_at, factor_at = window(tape, t)
    pitch = _pitch(tape, theta)
    k = 1.0 / theta[R]
    middle = field(tape, t, MEAN) + pitch * ((low + high) // 2 - ORIGIN)
    m0 = m1 = m2 = m3 = power = square = lanes.splat(0.0)
    for j in range(low, high, WIDTH):
        weight = load(tape, ahead_at + j) if ahead else lanes.splat(1.0)
        if factor:
            weight *= load(tape, factor_at + j)
        x = pitch * lanes.count_from(j - (low + high) // 2)
        size = lanes.exp(k * (middle + x))
        m0 = m0 + weight
        m1 = m1 + weight * x
        m2 = m2 + weight * x * x
        m3 = m3 + weight * x * x * x
        power = power + weight * size
        square = square + weight * size * size
    norm = lanes.total(m0)
    mean = lanes.total(m1) / norm
    variance = lanes.total(m2) / norm - mean**2
    third = lanes.total(m3) / norm - mean * (3.0 * variance + mean**2)
    return middle + mean, variance, third, lanes.total(power) / norm, lanes.total(square) / norm


@kernel
def _smooth(e: Array, theta: Array, tape: Array) -> None:
    """Write each point's smoothed probability over its update factor on the tape.

    `e` is over time. With unit weights, the backward pass of the gradient gives those
    probabilities; see `adjoint`.
    """
    vectors = exact.new_vectors()
    after = (0, 0)
    for t in range(len(e) - 1, -1, -1):
        low, high, _, factor_at = window(tape, t)
        moves = adjoint.through_transition(tape, t, e[t], theta, after, vectors)
        adjoint.through_update(tape, t, 1.0 - moves.average, vectors)
        for j in range(low, high, WIDTH):
            store(tape, factor_at + j, load(vectors[2], j))
        after = (low, high)


@kernel
def _smoothed(e: Array, drift: Array, theta: Array) -> Array:
    """Return the moments of each ``ln h`` given all the data.

    `e` and `drift` are over time, and `theta` is one parameter vector. The result is over (4,
    time): the mean, variance and third central moment, and ``E h^(1/r)``.
    """
    out = np.empty((4, len(e)))
    tape = exact.forward(e, drift, theta, True, out[0])
    if not len(tape):
        return np.empty((0, 0))
    _smooth(e, theta, tape)
    for t in range(len(e)):
        out[0, t], out[1, t], out[2, t], out[3, t], _ = _moments(tape, t, theta, False, True)
    return out


@kernel
def _filtered(e: Array, drift: Array, theta: Array) -> Array:
    """Return the moments of each ``ln h`` after and before its observation.

    `e` and `drift` are over time, and `theta` is one parameter vector. The result is over (6,
    time): ``E ln h`` and ``E h^(1/r)`` after the observation, the same two and ``E h^(2/r)`` before
    it, and the log density.
    """
    out = np.empty((6, len(e)))
    tape = exact.forward(e, drift, theta, True, out[5])
    if not len(tape):
        return np.empty((0, 0))
    for t in range(len(e)):
        out[0, t], _, _, out[1, t], _ = _moments(tape, t, theta, True, True)
        out[2, t], _, _, out[3, t], out[4, t] = _moments(tape, t, theta, True, False)
    return out


@kernel
def _future(
    e: Array, drift: Array, theta: Array, ahead: Array, count: int, rng: np.random.Generator
) -> Array:
    """Return `count` continuations, as residuals and ``ln h``, under the drift `ahead`.

    `e` and `drift` are over time, and `theta` is one parameter vector. Each path starts from a draw
    of the last filtered state. The result is over (2, path, horizon).
    """
    tape = exact.forward(e, drift, theta, True, np.empty(len(e)))
    last = len(e) - 1
    if not len(tape):
        return np.empty((0, 0, 0))
    out = np.empty((2, count, len(ahead)))
    vectors = exact.new_vectors()
    for i in range(count):
        place = _draw_place(tape, last, math.nan, math.nan, theta, vectors, rng)
        log_h = field(tape, last, MEAN) + _pitch(tape, theta) * place
        error = e[last] * math.exp(-log_h / theta[R])
        path = process.advance(log_h, 0.0, error, ahead, theta, rng)
        for t in range(len(ahead)):
            out[0, i, t] = path[0, t]
            out[1, i, t] = path[1, t]
    return out


@kernel
def _points(tape: Array, theta: Array, start: int) -> tuple[Array, Array, Array]:
    """Return the lattice points that have predicted probability.

    The results are the number of points at each step from `start` on, and then the weights and the
    values of ``ln h`` of all those points, step after step.
    """
    stop = max(int(tape[HELD]), start)
    room = 0
    for t in range(start, stop):
        room += window(tape, t)[1] - window(tape, t)[0]
    counts = np.zeros(stop - start, np.int64)
    weights = np.empty(room)
    log_h = np.empty(room)
    used = 0
    for t in range(start, stop):
        low, high, ahead_at, _ = window(tape, t)
        for j in range(low, high):
            if tape[ahead_at + j] > _NEGLIGIBLE:
                weights[used] = tape[ahead_at + j]
                log_h[used] = field(tape, t, MEAN) + _pitch(tape, theta) * (j - ORIGIN)
                counts[t - start] += 1
                used += 1
    return counts, weights[:used], log_h[:used]


def _each(chunk: Chunk, function: Callable[..., Array], *arguments: Any) -> Array:
    """Stack a kernel's results for each draw on a last axis."""
    return np.stack(
        [_checked(function(*chunk.single(i), *arguments)) for i in range(len(chunk))], -1
    )


def _checked(result: Array) -> Array:
    if not result.size:
        raise ValueError(GRID_FAILURE)
    return result


def _log_scales(chunk: Chunk, start: int) -> Array:
    return np.log(
        np.where(np.isnan(chunk.y[start:, None]), 1.0, chunk.since("predictive_scale", start))
    )


def terms(chunk: Chunk, start: int) -> Array:
    """Return the log densities from `start` on, over (time, draws); minus infinity on failure."""
    out = np.empty((len(chunk), len(chunk.y)))
    for i, of_draw in enumerate(out):
        exact.forward(*chunk.single(i), False, of_draw)
    return out[:, start:].T - _log_scales(chunk, start)


def log_likelihoods(chunk: Chunk) -> Array:
    """Return each draw's log density of all the data."""
    return terms(chunk, 0).sum(axis=0)


def filtered(chunk: Chunk, start: int) -> dict[str, Array]:
    """Return means of ``ln h`` and powers of ``h^(1/r)``, after and before each observation."""
    names = ("mean", "power", "predicted_mean", "predicted_power", "predicted_square", "logp")
    moments = dict(zip(names, _each(chunk, _filtered)[:, start:], strict=True))
    moments["logp"] -= _log_scales(chunk, start)
    return moments


def smoothed(chunk: Chunk) -> dict[str, Array]:
    """Return the moments of each ``ln h`` given all the data, with the draws padded."""
    mean, variance, third, power = (side_by_side(x.T, len(chunk)) for x in _each(chunk, _smoothed))
    return {"mean": mean, "variance": variance, "third": third, "log_power": np.log(power)}


def paths(chunk: Chunk, rng: np.random.Generator) -> Array:
    """Draw joint paths of ``ln h``, over (1, draws, time)."""
    return _each(chunk, _path, rng).T[None]


def continuations(
    chunk: Chunk, origins: range, horizon: int, count: int, rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Yield paths from each origin on: residuals and ``ln h`` over (draws, count, horizon)."""
    for origin in origins:
        out = np.empty((2, len(chunk), count, horizon))
        for i in range(len(chunk)):
            e, drift, theta = chunk.single(i)
            ahead = drift[origin : origin + horizon]
            out[:, i] = _checked(_future(e[:origin], drift[:origin], theta, ahead, count, rng))
        yield out[0], out[1]


def predictions(chunk: Chunk, start: int) -> Iterator[Points]:
    """Yield the distribution of each ``ln h`` from `start` on, a draw at a time.

    A step's prediction comes from the first pass that reaches it, so it cannot depend on that
    step's observation. A draw's predictions end early if the lattice fails.
    """
    for i in range(len(chunk)):
        e, drift, theta = chunk.single(i)
        parts = []
        reached = start
        depth = exact.FIRST_DEPTH
        refinement = 1.0
        again = True
        while again:
            tape, _, outcome = exact.attempt(e, drift, theta, depth, refinement, True, 0 * drift)
            parts.append(_points(tape, theta, reached))
            reached += len(parts[-1][0])
            depth, refinement, again = exact.escalate(depth, refinement, outcome)
        counts, weights, log_h = map(np.concatenate, zip(*parts, strict=True))
        day = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        draw = np.broadcast_to(i, day.shape)
        variance = np.broadcast_to(0.0, day.shape)
        yield Points(day, draw, weights, log_h, variance)


def predicted_states(chunk: Chunk, steps: range) -> Array:
    """Do as `lognormal.states.predicted_states`, with the mean and variance on the grid."""
    states = np.zeros((len(steps), len(chunk), 5))
    for draw, points in enumerate(predictions(chunk.until(steps.stop), steps.start)):
        if points.days < len(steps):
            raise ValueError(GRID_FAILURE)
        means = np.bincount(points.day, points.weight * points.log_h)
        squares = (points.log_h - means[points.day]) ** 2
        states[:, draw, 0] = means
        states[:, draw, 2] = np.bincount(points.day, points.weight * squares)
    return states
