"""The normal filter and its gradient for PyTensor's Ops, which pass a row for each series.

The same code takes the series one at a time as floats, or `WIDTH` at a time as vectors. The
argument `like` is a float or a vector, and says which. A group's rows are first interleaved, so
that each step's values lie together. Lanes beyond the last series repeat it.

With a measure, the return's own density takes a second quadrature. The measure's term is then what
the joint density adds to it.
"""

import math
from typing import Any

import numpy as np

from ..._types import Array
from .. import errors
from ..common import (
    MISMATCH,
    NU,
    SIGMA2_FAST,
    R,
    allocator,
    checked_steps,
    helper,
    in_domain,
    kernel,
    usable_rows,
)
from ..gamma import adjoint as gamma_adjoint
from ..gamma import step as gamma
from ..gamma.adjoint import LOG_C, LOG_PSI, Later, Start
from ..gamma.step import GAP, RETURN, State
from ..vectors import lanes, memory
from ..vectors.lanes import WIDTH, read, read_record, write, write_record
from . import adjoint, step
from .adjoint import POWER, Slopes
from .step import (
    FIVE_NODES,
    MODEL_SIZE,
    PLACEMENT_LIKE,
    PREDICTION_LIKE,
    UPDATE_LIKE,
    Flags,
    Seen,
)

# A step's part of the tape has its prediction, and then each quadrature's records and weights.
_PREDICTION = len(PREDICTION_LIKE)
_PLACEMENT = len(PLACEMENT_LIKE)
_RECORDS = _PLACEMENT + len(UPDATE_LIKE)
_QUADRATURE = _RECORDS + WIDTH
# After the model, the working memory has the first prediction, or else the gradient in it.
_WORK = MODEL_SIZE + _PREDICTION


@helper
def _is_plain(flags: Flags) -> bool:
    """Tell whether all is switched off. Constant flags then let the compiler drop that code."""
    return not (flags.fast or flags.levered or flags.in_mean or flags.measured or flags.student)


@helper
def _step_size(measured: bool) -> int:
    return _PREDICTION + (2 if measured else 1) * _QUADRATURE


@helper
def _interleave(rows: Array, first: int, width: int, out: Array) -> None:
    """Copy `width` rows from `first` on, column after column; one row may stand for all."""
    for lane in range(width):
        source = rows[min(first + lane, len(rows) - 1)]
        for t in range(len(source)):
            write(out, t * width + lane, source[t])


@helper
def _separate(values: Array, lane: int, width: int, out: Array) -> None:
    """Undo `_interleave` for one row."""
    for t in range(len(out)):
        out[t] = read(values, t * width + lane, 0.0)


@helper
def _seen_at(observed: Array, t: int, steps: int, flags: Flags, like: Any) -> Seen:
    measure = read(observed, steps + t, like) if flags.measured else lanes.like(like, math.nan)
    return step.seen_of(read(observed, t, like), measure)


@helper
def _forward(
    work: Array, observed: Array, drift: Array, terms: Array, tape: Array, flags: Flags, like: Any
) -> None:
    """Filter one group, and fill its log densities and its tape; all arrays are interleaved."""
    steps = len(drift) // lanes.width_of(like)
    model = step.read_model(work, 0, like)
    now = read_record(work, MODEL_SIZE, PREDICTION_LIKE, like)
    for t in range(steps):
        now = step.with_drift(now, read(drift, t, like))
        seen = _seen_at(observed, t, steps, flags, like)
        at = t * _step_size(flags.measured)
        write_record(tape, at, now)
        # The quadrature of all that the step observes comes last, and first on the tape.
        turn = 1 if flags.measured else 0
        while True:
            used = step.return_alone(seen) if turn else seen
            place = at + _PREDICTION + turn * _QUADRATURE
            weights = tape[(place + _RECORDS) * lanes.width_of(like) :]
            placed, update, logp = step.observe(model, now, used, FIVE_NODES, weights, flags)
            write_record(tape, place, placed)
            write_record(tape, place + _PLACEMENT, update)
            if turn == 0:
                break
            write(terms, t, logp)
            turn = 0
        if flags.measured:
            alone = read(terms, t, like)
            write(terms, steps + t, lanes.if_less(-math.inf, alone, logp - alone, alone))
        else:
            write(terms, t, logp)
        now = step.predict(model.coefs, now, update, seen.kind, flags)


@allocator
def _log_densities(e: Array, drift: Array, theta: Array, keep: bool, like: Any) -> Any:
    steps = checked_steps(e, drift, theta)
    width = lanes.width_of(like)
    measured = e.shape[1] > steps
    usable = usable_rows(theta, measured, width)
    length = steps * _step_size(measured) * width
    tapes = lanes.line_up(memory.empty((len(usable) // width if keep else 1) * length + WIDTH))
    logp = memory.empty((len(theta), e.shape[1]))
    work = lanes.aligned(_WORK * width)
    observed = lanes.aligned(e.shape[1] * width)
    terms = lanes.aligned(e.shape[1] * width)
    drifts = lanes.aligned(steps * width)
    for first in range(0, len(usable), width):
        for lane in range(width):
            step.begin(usable[first + lane], work, lane, width)
        _interleave(e, first, width, observed)
        _interleave(drift, first, width, drifts)
        # The gradient in rho needs the moments of eps even where rho is 0.
        flags = step.flags_of(usable[first : first + width], measured, True)
        tape = tapes[first // width * length if keep else 0 :]
        if _is_plain(flags):
            plain = Flags(False, False, False, False, False, True)
            _forward(work, observed, drifts, terms, tape, plain, like)
        else:
            _forward(work, observed, drifts, terms, tape, flags, like)
        for i in range(first, min(first + width, len(theta))):
            _separate(terms, i - first, width, logp[i])
            if not in_domain(theta[i]):
                logp[i] = -math.inf
    return logp, tapes


@helper
def _backward(
    work: Array,
    inputs: tuple[Array, Array, Array],
    outputs: tuple[Array, Array],
    flags: Flags,
    like: Any,
) -> None:
    """Go back through one group, and leave in `work` the gradient in its model and its start.

    `inputs` are the observations, their weights and the tape. `outputs` receive the gradient in the
    observations and in the drift. All are interleaved.
    """
    observed, weights, tape = inputs
    by_e, by_drift = outputs
    steps = len(by_drift) // lanes.width_of(like)
    model = step.read_model(work, 0, like)
    zero = lanes.like(like, 0.0)
    d = lanes.scratch(like)
    d_nodes = lanes.scratch(lanes.splat(0.0))
    later = Later(zero + 1.0, zero, zero, zero, zero, zero, zero)
    for t in range(steps - 1, -1, -1):
        at = t * _step_size(flags.measured)
        now = read_record(tape, at, PREDICTION_LIKE, like)
        update = read_record(tape, at + _PREDICTION + _PLACEMENT, UPDATE_LIKE, like)
        seen = _seen_at(observed, t, steps, flags, like)
        weight = joint_weight = read(weights, t, like)
        if flags.measured:
            joint_weight = gamma.if_measured(seen.kind, read(weights, steps + t, like), weight)
        later, slopes = adjoint.through_prediction(
            model.coefs, d, now, update, seen.kind, later, joint_weight, flags
        )
        d_m, d_vp, d_e, d_measure = later.d_m, later.d_vp, zero, zero
        # The return's own quadrature cancels where both terms have the same weight.
        own_weight = lanes.if_less(RETURN, seen.kind, weight - joint_weight, 0.0)
        for turn in range(2 if lanes.any_less(0.0, lanes.absolute(own_weight)) else 1):
            place = at + _PREDICTION + turn * _QUADRATURE
            taped = (
                read_record(tape, place, PLACEMENT_LIKE, like),
                read_record(tape, place + _PLACEMENT, UPDATE_LIKE, like),
                tape[(place + _RECORDS) * lanes.width_of(like) :],
            )
            if turn:
                seen = step.return_alone(seen)
                slopes = Slopes(own_weight, zero, zero, zero, zero, zero)
            found = adjoint.through_observation(
                model, (d, d_nodes), now, seen, taped, slopes, FIVE_NODES, flags
            )
            d_m = d_m + found.m
            d_vp = d_vp + found.vp
            d_e = d_e + found.e
            d_measure = d_measure + found.measure
        later = Later(now.vp, now.g, d_m, later.d_f, d_vp, later.d_g, later.d_rest)
        write(by_e, t, d_e)
        write(by_drift, t, d_m)
        if flags.measured:
            write(by_e, steps + t, d_measure)
    for field in range(MODEL_SIZE):
        write(work, field, d[field] + lanes.gathered(like, d_nodes[field]))
    write_record(work, MODEL_SIZE, (later.d_m, later.d_f, later.d_vp, later.d_g, later.d_rest))


@helper
def _to_parameters(theta: Array, d: Array, out: Array) -> None:
    """Go back through `step.begin`; `d` is one series' part of what `_backward` left."""
    coefs = gamma.coefficients_of(theta)
    state, variances = gamma.start(theta)
    old = variances.v, variances.g, variances.rest
    vp, g, _ = gamma.predict_variances(coefs, *old, GAP)
    d_m, d_f, d_vp, d_g, d_rest = d[MODEL_SIZE:_WORK]
    later = Later(max(vp, step.MIN_VARIANCE), g, d_m, d_f, d_vp, d_g, d_rest)
    d_state, d_start = gamma_adjoint.through_prediction(
        coefs, d, State(state.s, 0.0, 0.0), old, GAP, later, theta[SIGMA2_FAST] > 0.0
    )
    _, _, c_slope, psi_slope = errors.constants(theta)
    initial = Start(state, variances, c_slope, psi_slope)
    gamma_adjoint.to_parameters(theta, d, initial, d_state.s, d_start, out)
    if errors.is_student(theta[NU]):  # The constants' slopes are then those in nu.
        out[R] = 0.0
        out[NU] = d[LOG_C] * c_slope + d[LOG_PSI] * psi_slope + 0.5 * d[POWER]


@allocator
def _gradient(e: Array, drift: Array, theta: Array, tape: Array, weight: Array, like: Any) -> Any:
    steps = checked_steps(e, drift, theta)
    width = lanes.width_of(like)
    measured = e.shape[1] > steps
    usable = usable_rows(theta, measured, width)
    length = steps * _step_size(measured)
    if weight.shape != e.shape or len(e) != len(theta) or len(tape) != len(usable) * length:
        raise ValueError(MISMATCH)
    by_e = memory.zeros(e.shape)
    by_drift = memory.zeros((len(theta), steps))
    by_theta = np.zeros(theta.shape)
    work = lanes.aligned(_WORK * width)
    observed = lanes.aligned(e.shape[1] * width)
    weights = lanes.aligned(e.shape[1] * width)
    outputs = lanes.aligned(e.shape[1] * width), lanes.aligned(steps * width)
    for first in range(0, len(usable), width):
        for lane in range(width):
            step.begin(usable[first + lane], work, lane, width)
        _interleave(e, first, width, observed)
        _interleave(weight, first, width, weights)
        flags = step.flags_of(usable[first : first + width], measured, False)
        own_tape = tape[first * length : (first + width) * length]
        if _is_plain(flags):
            plain = Flags(False, False, False, False, False, False)
            _backward(work, (observed, weights, own_tape), outputs, plain, like)
        else:
            _backward(work, (observed, weights, own_tape), outputs, flags, like)
        for i in range(first, min(first + width, len(theta))):
            if not in_domain(theta[i]):
                continue
            lane = i - first
            _separate(outputs[0], lane, width, by_e[i])
            _separate(outputs[1], lane, width, by_drift[i])
            _to_parameters(theta[i], work[lane::width], by_theta[i])
    return by_e, by_drift, by_theta


@kernel
def log_densities(e: Array, drift: Array, theta: Array, keep: bool) -> tuple[Array, Array]:
    """Do as `gamma.forward.log_densities`, by the normal filter."""
    return _log_densities(e, drift, theta, keep, 0.0)


@kernel
def gradient(
    e: Array, drift: Array, theta: Array, tape: Array, weight: Array
) -> tuple[Array, Array, Array]:
    """Do as `gamma.adjoint.gradient`, from the tape of `log_densities`."""
    return _gradient(e, drift, theta, tape, weight, 0.0)


@kernel
def panel_log_densities(e: Array, drift: Array, theta: Array, keep: bool) -> tuple[Array, Array]:
    """Do as `log_densities`, with the series side by side."""
    return _log_densities(e, drift, theta, keep, lanes.splat(0.0))


@kernel
def panel_gradient(
    e: Array, drift: Array, theta: Array, tape: Array, weight: Array
) -> tuple[Array, Array, Array]:
    """Do as `gradient`, from the tape of `panel_log_densities`."""
    return _gradient(e, drift, theta, tape, weight, lanes.splat(0.0))
