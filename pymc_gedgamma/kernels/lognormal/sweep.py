"""The normal filter for many draws at once, side by side in the vector lanes.

Each part of a step runs over all the vectors before the next part starts, as in `gamma.sweep`. The
tape has that module's rows, with the covariance of x and eps in place of eps, so `gamma.smoother`
smooths it too.

**The filter's error.** It forgets that the distribution of x is skewed. Carrying the third cumulant
along gives the first term of an Edgeworth series for each step's density: the cumulant times ``E
He3(z) / 6``, where z is x in units of its predicted distribution. Their sum estimates what the log
likelihood misses.
"""

import math
from typing import Any

import numpy as np

from ..._types import Array
from ..common import MISMATCH, helper, in_domain, kernel
from ..gamma import sweep as gamma_sweep
from ..gamma.smoother import COVARIANCE
from ..gamma.step import BOTH, GAP, RETURN, observed_at
from ..gamma.sweep import LOGP, REST, SCORE, VP, F, G, M, S, V, check_lanes
from ..vectors import lanes
from ..vectors.lanes import WIDTH, load, read, read_record, store, write, write_record
from . import step
from .step import (
    MODEL_SIZE,
    PLACEMENT_LIKE,
    PREDICTION_LIKE,
    Flags,
    Model,
    Placement,
    Prediction,
    Rule,
    Seen,
    Sums,
    Update,
)

PREDICTED_F = gamma_sweep.ROWS  # One more row: the fast component's mean before the step.
ROWS = PREDICTED_F + 1

# Places in a vector's stretch of the working memory, counted in vectors.
_SUMS_LIKE = Sums(*[0.0] * len(Sums._fields))
_PREDICTION = MODEL_SIZE
_PLACEMENT = _PREDICTION + len(PREDICTION_LIKE)
_SUMS = _PLACEMENT + len(PLACEMENT_LIKE)
_E, _LOG_SCALE, _TOP, _THIRD, _TOTAL, _MISSED, _STRIDE = (
    _SUMS + len(_SUMS_LIKE) + i for i in range(7)
)


@helper
def _stretches(memory: Array) -> range:
    return range(0, len(memory) // WIDTH, _STRIDE)


@helper
def _get(memory: Array, place: int) -> Any:
    return read(memory, place, lanes.splat(0.0))


@helper
def _read(memory: Array, at: int) -> tuple[Model, Prediction, Placement]:
    vector = lanes.splat(0.0)
    return (
        step.read_model(memory, at, vector),
        read_record(memory, at + _PREDICTION, PREDICTION_LIKE, vector),
        read_record(memory, at + _PLACEMENT, PLACEMENT_LIKE, vector),
    )


@helper
def _seen(memory: Array, at: int, kind: int, measure: float) -> Seen:
    relative = measure - _get(memory, at + _LOG_SCALE)
    return Seen(float(kind), _get(memory, at + _E), relative)


@helper
def _residuals(
    memory: Array, y: float, mu: Array, scale: Array, scaled: bool, flags: Flags
) -> None:
    """Store each draw's residual and its load; `mu` and `scale` are the step's, over the draws."""
    for group in range(len(mu) // WIDTH):
        at = group * _STRIDE
        model, now, _ = _read(memory, at)
        e = y - load(mu, group * WIDTH)
        if scaled:
            unit = load(scale, min(group * WIDTH, len(scale) - WIDTH))
            e = e / unit
            write(memory, at + _LOG_SCALE, lanes.log(unit))
        write(memory, at + _E, e)
        write_record(memory, at + _PLACEMENT, step.load_at_prediction(model, now.m, e, flags))


@helper
def _integrate(memory: Array, kind: int, measure: float, rule: Rule, flags: Flags) -> None:
    """Place the nodes, and add them up."""
    for at in _stretches(memory):
        model, now, placed = _read(memory, at)
        loads = placed.log_size, placed.log_load, placed.load
        seen = _seen(memory, at, kind, measure)
        placed = step.place_nodes(model, now.m, now.vp, seen, loads, flags)
        write_record(memory, at + _PLACEMENT, placed)
    for turn in range(rule.size):
        z, log_weight = rule.nodes[turn], rule.log_weights[turn]
        for at in _stretches(memory):
            model, now, placed = _read(memory, at)
            seen = _seen(memory, at, kind, measure)
            u = z * placed.width
            offset = placed.centre + u
            node = step.node_at(model, now.m, now.vp, seen, placed.log_load, offset, flags)
            log_term = log_weight + node.log_density
            if turn == 0:
                write(memory, at + _TOP, log_term)
                sums = step.add_node(step.no_sums(), lanes.splat(1.0), u, node.eps, flags)
            else:
                weight = lanes.exp(log_term - _get(memory, at + _TOP))
                sums = read_record(memory, at + _SUMS, _SUMS_LIKE, u)
                sums = step.add_node(sums, weight, u, node.eps, flags)
            write_record(memory, at + _SUMS, sums)


@helper
def _put(tape: Array, row: int, column: int, at: int, value: Any) -> None:
    """Put a value of the vector whose stretch is `at` on the tape, unless that starts later."""
    if column >= 0:
        store(tape, (row * tape.shape[1] + column) * tape.shape[2] + at // _STRIDE * WIDTH, value)


@helper
def _add_missed(memory: Array, at: int, model: Model, now: Prediction, update: Update) -> None:
    """Add a step's Edgeworth term, and carry the third cumulant on to the next step."""
    third = _get(memory, at + _THIRD)
    per_vp = 1.0 / now.vp
    shift = update.shift
    hermite = (update.third + shift * (3.0 * (update.v - now.vp) + shift * shift)) * per_vp
    missed = third * hermite * per_vp * per_vp * (1 / 6)
    write(memory, at + _MISSED, _get(memory, at + _MISSED) + missed)
    kept = update.v * per_vp
    slope, _ = step.slopes_of(model.coefs, now.g)
    write(memory, at + _THIRD, slope * slope * slope * (update.third + kept * kept * kept * third))


@helper
def _conclude(
    memory: Array, kinds: tuple[int, int], measure: float, tape: Array, column: int, flags: Flags
) -> None:
    """Finish a quadrature. `kinds` say what it has used, and all that the step observes."""
    used, kind = kinds
    for at in _stretches(memory):
        model, now, placed = _read(memory, at)
        sums = read_record(memory, at + _SUMS, _SUMS_LIKE, now.m)
        top = _get(memory, at + _TOP)
        update, logp = step.conclude(model, now, float(used), placed, top, sums, flags)
        if used != GAP:
            logp -= _get(memory, at + _LOG_SCALE)
        if used != BOTH:
            _put(tape, LOGP, column, at, logp)
        if used != kind:
            mean, variance = step.measure_moments(model.coefs, now, update)
            innovation = _seen(memory, at, kind, measure).measure - mean
            _put(tape, SCORE, column, at, innovation / lanes.sqrt(variance))
            continue
        write(memory, at + _TOTAL, _get(memory, at + _TOTAL) + (logp - measure))
        _add_missed(memory, at, model, now, update)
        state = step.state_after(now, update)
        _put(tape, M, column, at, now.m)
        _put(tape, PREDICTED_F, column, at, now.f)
        _put(tape, VP, column, at, now.vp)
        _put(tape, G, column, at, now.g)
        _put(tape, REST, column, at, now.rest)
        _put(tape, S, column, at, state.s)
        _put(tape, F, column, at, state.f)
        _put(tape, V, column, at, update.v)
        _put(tape, COVARIANCE, column, at, update.covariance)
        later = step.predict(model.coefs, now, update, float(kind), flags)
        write_record(memory, at + _PREDICTION, later)


@helper
def _run(
    y: Array,
    measure: Array,
    paths: tuple[Array, ...],
    tape: Array,
    memory: Array,
    rule: Rule,
    flags: Flags,
    scaled: bool,
) -> None:
    """Filter all the steps.

    The arguments are those of `sweep`, and `memory` has one stretch for each vector of draws.
    """
    mu, scale, drift = paths
    for t in range(len(y)):
        kind = observed_at(y, measure, t)
        column = t - (len(y) - tape.shape[1])
        for group in range(drift.shape[1] // WIDTH):
            place = group * _STRIDE + _PREDICTION
            step_drift = load(drift[min(t, len(drift) - 1)], group * WIDTH)
            write(memory, place, _get(memory, place) + step_drift)
        log_measure = measure[t] if kind == BOTH else 0.0
        if kind != GAP:
            location = mu[min(t, len(mu) - 1)]
            _residuals(memory, y[t], location, scale[min(t, len(scale) - 1)], scaled, flags)
        # The tape holds the density of the return alone, which takes a quadrature of its own.
        for used in range(min(RETURN, kind) if column >= 0 else kind, kind + 1):
            own = Flags(
                flags.fast,
                flags.levered,
                flags.in_mean,
                used == BOTH,
                flags.student,
                flags.with_error,
            )
            if used != GAP:
                _integrate(memory, used, log_measure, rule, own)
            _conclude(memory, (used, kind), log_measure, tape, column, own)


@kernel
def sweep(
    y: Array,
    measure: Array,
    theta: Array,
    mu: Array,
    scale: Array,
    drift: Array,
    tape: Array,
    rule: Rule,
) -> Array:
    """Return each draw's log likelihood, and the estimate of what it misses, over (2, draw).

    The arguments are those of `gamma.sweep.sweep`, and the nodes. `tape` has `ROWS` rows.
    """
    check_lanes(y, measure, theta, (mu, scale, drift))
    if len(tape) != ROWS or tape.shape[1] > len(y) or tape.shape[2] != len(theta):
        raise ValueError(MISMATCH)
    memory = lanes.aligned(len(theta) * _STRIDE)
    memory.fill(0.0)
    for i in range(len(theta)):
        step.begin(theta[i], memory, i // WIDTH * _STRIDE * WIDTH + i % WIDTH, WIDTH)
    flags = step.flags_of(theta, len(measure) > 0, False)
    scaled = len(scale) > 1
    for unit in scale[0]:
        scaled |= unit != 1.0
    _run(y, measure, (mu, scale, drift), tape, memory, rule, flags, scaled)
    out = np.empty((2, len(theta)))
    for i in range(len(theta)):
        at = i // WIDTH * _STRIDE * WIDTH + i % WIDTH
        out[0, i] = memory[at + _TOTAL * WIDTH] if in_domain(theta[i]) else -math.inf
        out[1, i] = memory[at + _MISSED * WIDTH]
    return out
