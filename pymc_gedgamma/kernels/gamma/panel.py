"""The gamma filter and its gradient for a panel, with the series side by side in the vector lanes.

One series is a chain of steps that each wait for the last. Here a vector holds `WIDTH` series,
each with its own parameters and gaps, and the formulas are those of `step` and `adjoint`. All the
vectors take a step before any takes the next, so that the processor overlaps them.

The arrays that come and go have a row per series. They are turned `WIDTH` steps at a time, into
a tile that has a vector for each step. Lanes beyond the last series repeat it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array
from .. import errors
from ..common import (
    MISMATCH,
    checked_steps,
    helper,
    in_domain,
    kernel,
    usable_rows,
)
from ..special import log_gamma_terms, softplus
from ..vectors import lanes, memory
from ..vectors.lanes import WIDTH, load, load_record, store, store_record
from . import adjoint, forward, step
from .adjoint import Flags, Later, Start, Taped
from .step import BOTH, GAP, RETURN, Coefficients, State, Variances


class _Means(NamedTuple):
    """The part of the tape that every step writes."""

    m: Any
    s: Any
    growth: Any
    share: Any
    e: Any  # Less any volatility in the mean, and NaN at a gap.
    log_size: Any


class _Settled(NamedTuple):
    """The part that is written only while the variances move."""

    vp: Any
    v: Any
    by_v: Any
    by_k: Any
    g: Any
    rest: Any


_COEFFICIENTS_LIKE, _STATE_LIKE, _VARIANCES_LIKE, _MEANS_LIKE, _SETTLED_LIKE = (
    x(*[0.0] * len(x._fields)) for x in (Coefficients, State, Variances, _Means, _Settled)
)
_TILE = WIDTH * WIDTH
_MEANS = WIDTH * len(_Means._fields)
_SETTLED = WIDTH * len(_Settled._fields)
_FIELDS = len(Coefficients._fields)
# Places in a vector's stretch of the working memory: three records, the last kind, and tiles.
_STATE = WIDTH * _FIELDS
_VARIANCES = _STATE + WIDTH * len(State._fields)
_BEFORE = _VARIANCES + WIDTH * len(Variances._fields)
_E, _MEASURE, _DRIFT, _KIND, _LOG_SIZE, _TERM, _MEASURE_TERM, _STRIDE = (
    _BEFORE + WIDTH + i * _TILE for i in range(8)
)
# The backward pass uses the same tiles for its own values.
_WEIGHT, _MEASURE_WEIGHT, _UNIT = _E, _MEASURE_TERM, _LOG_SIZE
_BY_E, _BY_MEASURE, _BY_DRIFT = _E, _TERM, _DRIFT
_S = WIDTH * _Means._fields.index("s")
# A panel with more values outgrows a core's cache, and has more rows than the processor can follow.
_CACHED = 20_000
_AHEAD = 2 * WIDTH  # So its steps are fetched this far ahead.
_FEWEST = 3  # Fewer series would leave too many lanes empty to gain from them.
# Constant flags let the compiler drop the code that would crowd the registers.
_PLAIN = Flags(False, False, False, False)


class _Layout(NamedTuple):
    """Where the parts of one vector's tape begin, after its `_Means`, and its whole length."""

    f: int
    settled: int
    source: int  # For each step, the place of its `_Settled`.
    length: int


@helper
def _layout(steps: int) -> _Layout:
    f = steps * _MEANS
    settled = f + steps * WIDTH
    source = settled + steps * _SETTLED
    return _Layout(f, settled, source, source + lanes.padded(steps))


@helper
def _read_tile(rows: Array, first: int, column: int, count: int, work: Array, at: int) -> None:
    """Copy `count` columns of the series from `first` on into a tile; one row may stand for all."""
    last = len(rows) - 1
    width = rows.shape[1]
    if count < WIDTH:
        for lane in range(WIDTH):
            for t in range(count):
                work[at + t * WIDTH + lane] = rows[min(first + lane, last), column + t]
        return
    square = (
        load(rows, min(first, last) * width + column),
        load(rows, min(first + 1, last) * width + column),
        load(rows, min(first + 2, last) * width + column),
        load(rows, min(first + 3, last) * width + column),
        load(rows, min(first + 4, last) * width + column),
        load(rows, min(first + 5, last) * width + column),
        load(rows, min(first + 6, last) * width + column),
        load(rows, min(first + 7, last) * width + column),
    )
    store_record(work, at, lanes.transpose(square))


@helper
def _write_tile(rows: Array, first: int, column: int, count: int, work: Array, at: int) -> None:
    """Copy a tile back."""
    series = min(len(rows) - first, WIDTH)
    if count < WIDTH:
        for lane in range(series):
            for t in range(count):
                rows[first + lane, column + t] = work[at + t * WIDTH + lane]
        return
    square = (
        load(work, at),
        load(work, at + WIDTH),
        load(work, at + 2 * WIDTH),
        load(work, at + 3 * WIDTH),
        load(work, at + 4 * WIDTH),
        load(work, at + 5 * WIDTH),
        load(work, at + 6 * WIDTH),
        load(work, at + 7 * WIDTH),
    )
    store_record(work, at, lanes.transpose(square))
    for lane in range(series):
        store(rows, (first + lane) * rows.shape[1] + column, load(work, at + lane * WIDTH))


@helper
def _prefetch_tile(arrays: tuple[Array, Array, Array], first: int, column: int) -> None:
    """Ask for a later tile of the series from `first` on."""
    for rows in arrays:
        for series in range(first, min(first + WIDTH, len(rows))):
            lanes.prefetch(rows, series * rows.shape[1] + column)


@helper
def _prefetch_means(tape: Array, cell: int) -> None:
    for at in range(0, _MEANS, WIDTH):
        lanes.prefetch(tape, cell + at)


@helper
def _begin(work: Array, theta: Array, measured: bool) -> Flags:
    """Put each series' coefficients and first state into its lane."""
    fast = levered = in_mean = False
    for i in range(len(theta)):
        coefs = step.coefficients_of(theta[i])
        state, variances = step.start(theta[i])
        at = i // WIDTH * _STRIDE + i % WIDTH
        lanes.place(work, at, coefs)
        lanes.place(work, at + _STATE, state)
        lanes.place(work, at + _VARIANCES, variances)
        work[at + _BEFORE] = GAP
        fast |= coefs.free_noise_fast > 0.0
        levered |= coefs.leverage != 0.0 or coefs.leverage_fast != 0.0
        in_mean |= coefs.in_mean != 0.0
    return Flags(fast, levered, in_mean, measured)


@helper
def _is_plain(flags: Flags) -> bool:
    return not (flags.fast or flags.levered or flags.in_mean or flags.measured)


@helper
def _kinds(e: Any, measure: Any, measured: bool) -> Any:
    """Do as `step.observed_at` for each lane."""
    kind = lanes.splat(RETURN)
    if measured:
        kind = lanes.if_less(-1.0, lanes.absolute(measure), BOTH, RETURN)
    return lanes.if_less(-1.0, lanes.absolute(e), kind, GAP)


@helper
def _same_kinds(work: Array, at: int, kind: Any) -> bool:
    """Tell whether each lane of one vector observes what it did at the last step."""
    return not lanes.any_less(0.0, lanes.absolute(kind - load(work, at + _BEFORE)))


@helper
def _move_variances(work: Array, at: int, kind: Any, tape: Array, cell: int) -> bool:
    """Take one vector's variances a step on, tape them, and tell whether they have settled."""
    coefs = load_record(work, at, _COEFFICIENTS_LIKE)
    old = load_record(work, at + _VARIANCES, _VARIANCES_LIKE)
    new, settled = step.next_variances(coefs, old, load(work, at + _BEFORE), kind)
    _, by_v, by_k = log_gamma_terms(new.vp, coefs.k)
    store_record(work, at + _VARIANCES, new)
    store(work, at + _BEFORE, kind)
    store_record(tape, cell, _Settled(new.vp, new.v, by_v, by_k, new.g, new.rest))
    return settled


@helper
def _follow_variances(work: Array, t: int, tape: Array, layout: _Layout, progress: Array) -> None:
    """Move the variances of each vector in which they have not settled, or a gap begins or ends."""
    for group in range(len(progress)):
        at = group * _STRIDE
        base = group * layout.length
        kind = load(work, at + t % WIDTH * WIDTH + _KIND)
        if not (progress[group, 0] and _same_kinds(work, at, kind)):
            cell = base + layout.settled + t * _SETTLED
            progress[group, 0] = _move_variances(work, at, kind, tape, cell)
            progress[group, 1] = cell
        tape[base + layout.source + t] = progress[group, 1]


@helper
def _prepare_tile(work: Array, at: int, flags: Flags) -> bool:
    """Work out for one vector's next steps all that need not wait for the state.

    Tell whether they all observe what the last step did.
    """
    coefs = load_record(work, at, _COEFFICIENTS_LIKE)
    alike = True
    for turn in range(at, at + _TILE, WIDTH):
        e = load(work, turn + _E)
        kind = _kinds(e, load(work, turn + _MEASURE), flags.measured)
        store(work, turn + _KIND, kind)
        alike &= _same_kinds(work, at, kind)
        log_size = errors.log_size(step.if_seen(kind, e, 1.0), coefs.up, coefs.down)
        store(work, turn + _LOG_SIZE, log_size)
    return alike


@helper
def _filter_step(work: Array, at: int, turn: int, flags: Flags) -> tuple[_Means, Any]:
    """Take one vector through the step at `turn` in its tiles; return its means and its f."""
    coefs = load_record(work, at, _COEFFICIENTS_LIKE)
    state = load_record(work, at + _STATE, _STATE_LIKE)
    variances = load_record(work, at + _VARIANCES, _VARIANCES_LIKE)
    kind = load(work, turn + _KIND)
    e = load(work, turn + _E)
    log_size = load(work, turn + _LOG_SIZE)
    m, f = step.predict(coefs, state, load(work, turn + _DRIFT), flags.fast, flags.levered)
    if flags.in_mean:
        e -= step.premium_at(coefs, m)
        log_size = errors.log_size(step.if_seen(kind, e, 1.0), coefs.up, coefs.down)
    growth, share = softplus(step.log_load(coefs, variances, m, log_size))
    s, term = step.see_return(coefs, variances, m, growth)
    s = step.if_seen(kind, s, m)
    store(work, turn + _TERM, step.if_seen(kind, term, 0.0))
    if flags.measured:
        later, term, _ = step.see_measure(coefs, variances, s, e, load(work, turn + _MEASURE))
        s = step.if_measured(kind, later, s)
        store(work, turn + _MEASURE_TERM, step.if_measured(kind, term, 0.0))
    eps = state.eps
    if flags.levered:
        eps = step.if_seen(kind, step.error_at(coefs, s, e), 0.0)
    if flags.fast:
        f += variances.g * (s - m)
    store_record(work, at + _STATE, State(s, f, eps))
    return _Means(m, s, growth, share, e, log_size), f


@helper
def _forward(
    e: Array, drift: Array, logp: Array, tape: Array, work: Array, progress: Array, flags: Flags
) -> None:
    """Filter all the series.

    `progress` is over (vector, 2): whether its variances have settled, and the place of the last.
    """
    steps = drift.shape[1]
    layout = _layout(steps)
    is_large = logp.size > _CACHED
    for start in range(0, steps, WIDTH):
        count = min(steps - start, WIDTH)
        steady = True
        for group in range(len(progress)):
            at = group * _STRIDE
            if is_large:
                _prefetch_tile((e, drift, logp), group * WIDTH, start + _AHEAD)
            _read_tile(e, group * WIDTH, start, count, work, at + _E)
            _read_tile(drift, group * WIDTH, start, count, work, at + _DRIFT)
            if flags.measured:
                _read_tile(e, group * WIDTH, steps + start, count, work, at + _MEASURE)
            steady &= _prepare_tile(work, at, flags) and progress[group, 0] > 0
            store(tape, group * layout.length + layout.source + start, progress[group, 1])
        for t in range(start, start + count):
            turn = (t - start) * WIDTH
            if not steady:
                _follow_variances(work, t, tape, layout, progress)
            for group in range(len(progress)):
                at = group * _STRIDE
                base = group * layout.length
                means, f = _filter_step(work, at, at + turn, flags)
                store_record(tape, base + t * _MEANS, means)
                if is_large:
                    _prefetch_means(tape, base + (t + _AHEAD) * _MEANS)
                if flags.fast:
                    store(tape, base + layout.f + t * WIDTH, f)
        for group in range(len(progress)):
            at = group * _STRIDE
            _write_tile(logp, group * WIDTH, start, count, work, at + _TERM)
            if flags.measured:
                _write_tile(logp, group * WIDTH, steps + start, count, work, at + _MEASURE_TERM)


@kernel
def log_densities(e: Array, drift: Array, theta: Array, keep: bool) -> tuple[Array, Array]:
    """Do as `forward.log_densities`, with a tape that only this module's `gradient` reads."""
    if len(theta) < _FEWEST:
        return forward.log_densities(e, drift, theta, keep)
    steps = checked_steps(e, drift, theta)
    measured = e.shape[1] > steps
    usable = usable_rows(theta, measured, WIDTH)
    groups = len(usable) // WIDTH
    logp = memory.empty((len(theta), e.shape[1]))
    tape = lanes.line_up(memory.empty((groups * _layout(steps).length + WIDTH,)))
    work = lanes.aligned(groups * _STRIDE)
    flags = _begin(work, usable, measured)
    progress = np.zeros((groups, 2))
    if _is_plain(flags):
        _forward(e, drift, logp, tape, work, progress, _PLAIN)
    else:
        _forward(e, drift, logp, tape, work, progress, flags)
    for i in range(len(theta)):
        if not in_domain(theta[i]):
            logp[i] = -math.inf
    return logp, tape


@helper
def _taped(
    coefs: Coefficients, tape: Array, base: int, t: int, layout: _Layout, tiles: Any, flags: Flags
) -> tuple[Taped, Any]:
    """Return what the forward pass found at one step of one vector, and that step's kinds.

    `tiles` holds the step's measure and unit.
    """
    measure, unit = tiles
    means = load_record(tape, base + t * _MEANS, _MEANS_LIKE)
    settled = load_record(tape, int(tape[np.uint64(base + layout.source + t)]), _SETTLED_LIKE)
    kind = _kinds(means.e, measure, flags.measured)
    zero = lanes.splat(0.0)
    f = load(tape, base + layout.f + t * WIDTH) if flags.fast else zero
    size = lanes.exp(coefs.k * means.m) if flags.in_mean else zero
    taped = Taped(
        m=means.m,
        vp=settled.vp,
        s=means.s,
        v=settled.v,
        growth=means.growth,
        share=means.share,
        by_v=settled.by_v,
        by_k=settled.by_k,
        f=f,
        g=settled.g,
        rest=settled.rest,
        e=step.if_seen(kind, means.e, 1.0),
        log_size=means.log_size,
        unit=unit,
        size=size,
        measure=measure,
    )
    return taped, kind


@helper
def _backward(
    group: int,
    e: Array,
    tape: Array,
    weight: Array,
    outputs: tuple[Array, Array],
    work: Array,
    flags: Flags,
) -> None:
    """Fill one vector's gradient in the observations and the drift.

    That in its coefficients, its first s and its first variances replaces them in `work`.
    """
    by_e, by_drift = outputs
    steps = by_drift.shape[1]
    layout = _layout(steps)
    is_large = weight.size > _CACHED
    first = group * WIDTH
    at = group * _STRIDE
    coefs = load_record(work, at, _COEFFICIENTS_LIKE)
    zero = lanes.splat(0.0)
    d = lanes.scratch(zero)
    later = Later(zero + 1.0, zero, zero, zero, zero, zero, zero)
    for start in range((steps - 1) // WIDTH * WIDTH, -1, -WIDTH):
        count = min(steps - start, WIDTH)
        if is_large:
            _prefetch_tile((weight, by_e, by_drift), first, start - _AHEAD)
        _read_tile(weight, first, start, count, work, at + _WEIGHT)
        if flags.measured:
            _read_tile(e, first, steps + start, count, work, at + _MEASURE)
            _read_tile(weight, first, steps + start, count, work, at + _MEASURE_WEIGHT)
        for t in range(start, start + count):  # Leverage has a slope even where it is 0.
            s = load(tape, group * layout.length + t * _MEANS + _S)
            store(work, at + (t - start) * WIDTH + _UNIT, lanes.exp(-coefs.k * s))
        for t in range(start + count - 1, start - 1, -1):
            if is_large:
                _prefetch_means(tape, group * layout.length + (t - _AHEAD) * _MEANS)
            turn = at + (t - start) * WIDTH
            tiles = load(work, turn + _MEASURE), load(work, turn + _UNIT)
            now, kind = _taped(coefs, tape, group * layout.length, t, layout, tiles, flags)
            weights = load(work, turn + _WEIGHT), load(work, turn + _MEASURE_WEIGHT)
            later, d_e, d_measure = adjoint.through_step(coefs, d, now, kind, later, weights, flags)
            store(work, turn + _BY_E, d_e)
            store(work, turn + _BY_DRIFT, later.d_m)
            store(work, turn + _BY_MEASURE, d_measure)
        _write_tile(by_e, first, start, count, work, at + _BY_E)
        _write_tile(by_drift, first, start, count, work, at + _BY_DRIFT)
        if flags.measured:
            _write_tile(by_e, first, steps + start, count, work, at + _BY_MEASURE)
    state = load_record(work, at + _STATE, _STATE_LIKE)
    variances = load_record(work, at + _VARIANCES, _VARIANCES_LIKE)
    old = variances.v, variances.g, variances.rest
    d_state, d_old = adjoint.through_prediction(coefs, d, state, old, zero, later, flags.fast)
    for field in range(_FIELDS):
        store(work, at + field * WIDTH, d[field])
    store(work, at + _STATE, d_state.s)
    store_record(work, at + _VARIANCES, d_old)


@kernel
def gradient(
    e: Array, drift: Array, theta: Array, tape: Array, weight: Array
) -> tuple[Array, Array, Array]:
    """Do as `adjoint.gradient`, from the tape of this module's `log_densities`."""
    if len(theta) < _FEWEST:
        return adjoint.gradient(e, drift, theta, tape, weight)
    steps = checked_steps(e, drift, theta)
    measured = e.shape[1] > steps
    usable = usable_rows(theta, measured, WIDTH)
    groups = len(usable) // WIDTH
    if weight.shape != e.shape or len(e) != len(theta):
        raise ValueError(MISMATCH)
    if len(tape) != groups * _layout(steps).length:
        raise ValueError(MISMATCH)
    outputs = memory.empty(e.shape), memory.empty((len(theta), steps))
    by_theta = np.zeros(theta.shape)
    work = lanes.aligned(groups * _STRIDE)
    flags = _begin(work, usable, measured)
    for group in range(groups if steps else 0):
        if _is_plain(flags):
            _backward(group, e, tape, weight, outputs, work, _PLAIN)
        else:
            _backward(group, e, tape, weight, outputs, work, flags)
    for i in range(len(theta) if steps else 0):
        if not in_domain(theta[i]):
            outputs[0][i] = 0.0
            outputs[1][i] = 0.0
            continue
        lane = work[i // WIDTH * _STRIDE + i % WIDTH :: WIDTH]
        at = _VARIANCES // WIDTH
        state, variances = step.start(theta[i])
        initial = Start(state, variances, *errors.constants(theta[i])[2:])
        d_start = lane[at], lane[at + 1], lane[at + 2]
        adjoint.to_parameters(theta[i], lane, initial, lane[_STATE // WIDTH], d_start, by_theta[i])
    return outputs[0], outputs[1], by_theta
