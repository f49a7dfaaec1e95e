"""The gamma filter for many draws at once, side by side in the vector lanes.

Each part of a step runs over all the vectors before the next part starts. The loops are then
short enough for the processor to overlap their rounds, which doubles the speed. Between the
parts, a vector's values wait in its stretch of the working memory. Results are over (time, draws).
"""

import math
from typing import NamedTuple

import numpy as np

from ..._types import Array
from .. import errors
from ..common import KAPPA, MISMATCH, SIZE, helper, in_domain, kernel
from ..vectors import lanes
from ..vectors.lanes import WIDTH, load, load_record, store, store_record
from . import step
from .step import BOTH, GAP, Coefficients, State, Variances

# Rows of the tape. SCORE is the measure's innovation in standard deviations.
M, VP, S, V, LOGP, EPS, F, G, REST, SCORE = range(10)
ROWS = 10

# Places in a vector's stretch: three records, then single values.
_STATE = WIDTH * len(Coefficients._fields)
_VARIANCES = _STATE + WIDTH * len(State._fields)
_S, _F, _EPS = (_STATE + WIDTH * State._fields.index(name) for name in ("s", "f", "eps"))
_E, _LOG_SCALE, _SIZE, _M, _X, _LOAD, _LOGP, _SCORE, _TOTAL, _STRIDE = (
    _VARIANCES + WIDTH * (len(Variances._fields) + i) for i in range(10)
)
_COEFFICIENTS_LIKE, _STATE_LIKE, _VARIANCES_LIKE = (
    x(*[0.0] * len(x._fields)) for x in (Coefficients, State, Variances)
)


class _Options(NamedTuple):
    """What some draw makes use of; skipping the rest changes no bit."""

    fast: bool
    levered: bool
    scaled: bool
    in_mean: bool
    apart: bool  # Whether the draws differ in the residuals' sizes.


@helper
def _coefficients(memory: Array, at: int) -> Coefficients:
    return load_record(memory, at, _COEFFICIENTS_LIKE)


@helper
def _variances(memory: Array, at: int) -> Variances:
    return load_record(memory, at + _VARIANCES, _VARIANCES_LIKE)


@helper
def _begin(memory: Array, theta: Array, mu: Array, scale: Array) -> _Options:
    """Put each draw's coefficients and first state into its lane.

    `memory` has one stretch for each vector of draws. `theta` is over (draw, parameter), and `mu`
    and `scale` over (time or 1, draw). The result says which parts of the model any draw uses.
    """
    fast = False
    levered = False
    scaled = len(scale) > 1
    apart = len(mu) > 1
    in_mean = False
    for i in range(len(memory)):
        memory[i] = 0.0
    for i in range(len(theta)):
        coefs = step.coefficients_of(theta[i])
        state, variances = step.start(theta[i])
        at = i // WIDTH * _STRIDE + i % WIDTH
        lanes.place(memory, at, coefs)
        lanes.place(memory, at + _STATE, state)
        lanes.place(memory, at + _VARIANCES, variances)
        memory[at + _TOTAL] = 0.0 if in_domain(theta[i]) else -math.inf
        fast |= coefs.free_noise_fast > 0.0
        levered |= coefs.leverage != 0.0 or coefs.leverage_fast != 0.0
        in_mean |= coefs.in_mean != 0.0
        scaled |= scale[0, i % scale.shape[1]] != 1.0
        apart |= mu[0, i] != mu[0, 0] or coefs.kappa != theta[0, KAPPA]
    return _Options(fast, levered, scaled, in_mean, apart or scaled or in_mean)


@helper
def _residuals(memory: Array, y: float, mu: Array, scale: Array, options: _Options) -> None:
    """Store each draw's residual and the log of its skewed size.

    `mu` and `scale` are the step's values over the draws. The residual is ``(y - mu) / scale``,
    less any volatility in the mean.
    """
    size = log_scale = lanes.splat(0.0)
    for group in range(len(mu) // WIDTH):
        at = group * _STRIDE
        e = y - load(mu, group * WIDTH)
        if options.scaled:
            place = min(group * WIDTH, len(scale) - WIDTH)  # One vector may stand for all.
            if place == group * WIDTH:
                log_scale = lanes.log(load(scale, place))
            e = e / load(scale, place)
            store(memory, at + _LOG_SCALE, log_scale)
        if options.in_mean:
            e -= step.premium_at(_coefficients(memory, at), load(memory, at + _M))
        if options.apart or group == 0:
            coefs = _coefficients(memory, at)
            size = errors.log_size(e, coefs.up, coefs.down)
        store(memory, at + _E, e)
        store(memory, at + _SIZE, size)


@helper
def _predict(memory: Array, drift: Array, options: _Options) -> None:
    """Move the state on, as across a gap."""
    for group in range(len(drift) // WIDTH):
        at = group * _STRIDE
        step_drift = load(drift, group * WIDTH)
        state = load_record(memory, at + _STATE, _STATE_LIKE)
        m, f = step.predict(
            _coefficients(memory, at), state, step_drift, options.fast, options.levered
        )
        store_record(memory, at + _STATE, (m, f, 0.0))
        store(memory, at + _M, m)


@helper
def _see_return(memory: Array) -> None:
    for at in range(0, len(memory), _STRIDE):
        m = load(memory, at + _M)
        size = load(memory, at + _SIZE)
        x = step.log_load(_coefficients(memory, at), _variances(memory, at), m, size)
        store(memory, at + _X, x)
        store(memory, at + _LOAD, lanes.exp(x))
    for at in range(0, len(memory), _STRIDE):
        # The exponential stops growing where L has long been x.
        growth = lanes.maximum(lanes.log1p(load(memory, at + _LOAD)), load(memory, at + _X))
        s, logp = step.see_return(
            _coefficients(memory, at), _variances(memory, at), load(memory, at + _M), growth
        )
        logp -= load(memory, at + _LOG_SCALE)
        store(memory, at + _S, s)
        store(memory, at + _LOGP, logp)
        store(memory, at + _TOTAL, load(memory, at + _TOTAL) + logp)


@helper
def _see_measure(memory: Array, measure: float) -> None:
    for at in range(0, len(memory), _STRIDE):
        variances = _variances(memory, at)
        relative = measure - load(memory, at + _LOG_SCALE)
        s = load(memory, at + _S)
        e = load(memory, at + _E)
        s, logp, innovation = step.see_measure(_coefficients(memory, at), variances, s, e, relative)
        store(memory, at + _S, s)
        store(memory, at + _SCORE, innovation / lanes.sqrt(variances.width))
        store(memory, at + _TOTAL, load(memory, at + _TOTAL) + (logp - measure))


@helper
def _conclude(memory: Array, options: _Options) -> None:
    for at in range(0, len(memory), _STRIDE):
        s = load(memory, at + _S)
        if options.levered:
            store(
                memory,
                at + _EPS,
                step.error_at(_coefficients(memory, at), s, load(memory, at + _E)),
            )
        if options.fast:
            share = _variances(memory, at).g * (s - load(memory, at + _M))
            store(memory, at + _F, load(memory, at + _F) + share)


@helper
def _record(memory: Array, tape: Array, t: int, kind: int, options: _Options) -> None:
    """Fill a column of the tape. Writing is slow, so rows that would be zero are left alone."""
    plane = tape.shape[1] * tape.shape[2]
    for group in range(tape.shape[2] // WIDTH):
        at = group * _STRIDE
        cell = t * tape.shape[2] + group * WIDTH
        variances = _variances(memory, at)
        store(tape, M * plane + cell, load(memory, at + _M))
        store(tape, VP * plane + cell, variances.vp)
        store(tape, S * plane + cell, load(memory, at + _S))
        store(tape, V * plane + cell, variances.v)
        store(
            tape, LOGP * plane + cell, lanes.splat(0.0) if kind == GAP else load(memory, at + _LOGP)
        )
        if options.levered:
            store(tape, EPS * plane + cell, load(memory, at + _EPS))
        if options.fast:
            store(tape, F * plane + cell, load(memory, at + _F))
            store(tape, G * plane + cell, variances.g)
            store(tape, REST * plane + cell, variances.rest)
        if kind == BOTH:
            store(tape, SCORE * plane + cell, load(memory, at + _SCORE))


@helper
def _run(
    y: Array,
    measure: Array,
    theta: Array,
    paths: tuple[Array, ...],
    tape: Array,
    memory: Array,
    settled: Array,
) -> None:
    """Filter all the steps.

    The arguments are those of `sweep`. `settled` has an entry for each vector of draws, which says
    that its variances have reached their fixed point.
    """
    mu, scale, drift = paths
    before = GAP
    skipped = len(y) - tape.shape[1]
    options = _begin(memory, theta, mu, scale)
    for t in range(len(y)):
        kind = step.observed_at(y, measure, t)
        for group in range(len(settled)):
            if t == 0 or kind != before or not settled[group]:
                at = group * _STRIDE
                variances, settled[group] = step.next_variances(
                    _coefficients(memory, at), _variances(memory, at), before, kind
                )
                store_record(memory, at + _VARIANCES, variances)
        _predict(memory, drift[min(t, len(drift) - 1)], options)
        if kind != GAP:
            _residuals(
                memory, y[t], mu[min(t, len(mu) - 1)], scale[min(t, len(scale) - 1)], options
            )
            _see_return(memory)
            if kind == BOTH:
                _see_measure(memory, measure[t])
            if options.levered or options.fast:
                _conclude(memory, options)
        if t >= skipped:
            _record(memory, tape, t - skipped, kind, options)
        before = kind


@helper
def check_lanes(y: Array, measure: Array, theta: Array, paths: tuple[Array, ...]) -> None:
    """Refuse inputs that are not as `Chunk.in_lanes` gives them.

    `y` is over time, and so is the log `measure`, unless it is empty. `theta` is over (draw,
    parameter). `mu`, `scale` and `drift` are over (time or 1, draw), as `Chunk.in_lanes` gives
    them. The number of draws is a multiple of `WIDTH`.
    """
    mu, scale, drift = paths
    steps = len(y)
    count = len(theta)
    for path in paths:
        if len(path) != 1 and len(path) != steps:
            raise ValueError(MISMATCH)
    if mu.shape[1] != count or drift.shape[1] != count or scale.shape[1] not in (WIDTH, count):
        raise ValueError(MISMATCH)
    if (len(measure) and len(measure) != steps) or theta.shape[1] != SIZE or count % WIDTH:
        raise ValueError(MISMATCH)


@kernel
def sweep(
    y: Array, measure: Array, theta: Array, mu: Array, scale: Array, drift: Array, tape: Array
) -> Array:
    """Return each draw's log likelihood, and fill the tape for as many last steps as it holds.

    `y` is over time, and so is the log `measure`, unless it is empty. `theta` is over (draw,
    parameter). `mu`, `scale` and `drift` are over (time or 1, draw), as `Chunk.in_lanes` gives
    them. `tape` is over (`ROWS`, last steps, draw). `step` has the formulas.
    """
    steps = len(y)
    count = len(theta)
    check_lanes(y, measure, theta, (mu, scale, drift))
    if len(tape) != ROWS or tape.shape[1] > steps or tape.shape[2] != count:
        raise ValueError(MISMATCH)
    memory = lanes.aligned(count // WIDTH * _STRIDE)
    totals = np.empty(count)
    _run(y, measure, theta, (mu, scale, drift), tape, memory, np.empty(count // WIDTH))
    for i in range(count):
        totals[i] = memory[i // WIDTH * _STRIDE + i % WIDTH + _TOTAL]
    return totals
