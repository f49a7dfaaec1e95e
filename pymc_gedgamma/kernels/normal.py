"""A normal assumed-density filter: a likelihood whose parameters are the latent process's.

It carries the gamma filter's state, but matches moments by quadrature over the total ``x = ln h``:

1. Newton steps from the gamma filter's s find the mode of x and the curvature there.
2. Five Gauss-Hermite nodes about it give the step's density, and the means, variances and
   covariance of x and of the error ``eps(x) = e exp(-k x) - in_mean``.
3. Given x the fast component is normal, so both next components are linear in x and eps.

It computes no gradient, and takes draws side by side. Its tape has the gamma filter's rows and the
covariance of x and eps, so `gamma.smoother` smooths it too. Each part of a step runs over all the
vectors before the next starts, as in `gamma.sweep`.

**Its error.** The filter forgets that the distribution of x is skewed. Carrying the third cumulant
along gives the first term of an Edgeworth series for each step's density: the cumulant times ``E
He3(z) / 6``, where z is x in units of its predicted distribution. Their sum estimates what the log
likelihood misses.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from .._types import Array
from . import errors
from .chunk import Chunk
from .common import A0, ALPHA, MISMATCH, PHI, SIGMA2, helper, in_domain, kernel
from .gamma import step
from .gamma.draws import MIN_START_SHAPE
from .gamma.smoother import COVARIANCE
from .gamma.step import BOTH, GAP, RETURN, Coefficients, State
from .gamma.sweep import LOGP, REST, ROWS, VP, F, G, M, S, V, check_lanes
from .vectors import lanes
from .vectors.lanes import WIDTH, load, load_record, store, store_record

_NODES, _WEIGHTS = hermegauss(5)
# Each weight, over the normal density at its node.
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum()) + _NODES**2 / 2
_MAX_STEP = 1.5  # Of Newton's method, in ln h.
# Of the predicted ln h. Far below it, rounding would merge the nodes and inflate the density.
# At it, volatility is already constant for any practical purpose.
_MIN_VARIANCE = 1e-14


class _Prediction(NamedTuple):
    """The prediction for a step."""

    m: Any
    f: Any
    vp: Any
    g: Any
    rest: Any
    third: Any  # The cumulant of x.


class _Step(NamedTuple):
    """What a step has found so far."""

    e: Any
    log_load: Any  # ``ln(psi z^r)`` where x is 0; with `in_mean`, at the predicted premium.
    log_scale: Any
    centre: Any
    width: Any  # Of the nodes. Newton's steps leave the precision here.


class _Sums(NamedTuple):
    """Sums over the nodes of their weights, times powers of their offset u and their error."""

    weight: Any
    u: Any
    uu: Any
    uuu: Any
    eps: Any
    eps_eps: Any
    u_eps: Any


# Places in a vector's stretch of the working memory.
_PREDICTION = WIDTH * len(Coefficients._fields)
_STEP = _PREDICTION + WIDTH * len(_Prediction._fields)
_SUMS = _STEP + WIDTH * len(_Step._fields)
_NODE_WIDTH = _STEP + WIDTH * _Step._fields.index("width")
_TOP, _TOTAL, _MISSED, _STRIDE = (_SUMS + WIDTH * (len(_Sums._fields) + i) for i in range(4))
_COEFFICIENTS_LIKE, _PREDICTION_LIKE, _STEP_LIKE, _SUMS_LIKE = (
    x(*[0.0] * len(x._fields)) for x in (Coefficients, _Prediction, _Step, _Sums)
)


@helper
def _read(memory: Array, at: int) -> tuple[Coefficients, _Prediction, _Step]:
    return (
        load_record(memory, at, _COEFFICIENTS_LIKE),
        load_record(memory, at + _PREDICTION, _PREDICTION_LIKE),
        load_record(memory, at + _STEP, _STEP_LIKE),
    )


@helper
def _begin(memory: Array, theta: Array) -> tuple[bool, bool]:
    """Put each draw into its lane; return whether any has leverage, and any `in_mean`."""
    levered = in_mean = False
    for i in range(len(theta)):
        at = i // WIDTH * _STRIDE + i % WIDTH
        coefs = step.coefficients_of(theta[i])
        state, start = step.start(theta[i])
        m, f = step.predict(coefs, state, 0.0, True, False)
        vp, g, rest = step.predict_variances(coefs, start.v, start.g, start.rest, GAP)
        vp = max(vp, _MIN_VARIANCE)
        lanes.place(memory, at, coefs)
        lanes.place(memory, at + _PREDICTION, _Prediction(m, f, vp, g, rest, 0.0))
        memory[at + _TOTAL] = 0.0 if in_domain(theta[i]) else -math.inf
        memory[at + _MISSED] = 0.0
        levered |= coefs.leverage != 0.0 or coefs.leverage_fast != 0.0
        in_mean |= coefs.in_mean != 0.0
    return levered, in_mean


@helper
def _first_guess(
    memory: Array, y: float, mu: Array, scale: Array, scaled: bool, in_mean: bool
) -> None:
    """Store the residuals, and start Newton's method at the gamma filter's s.

    `mu` and `scale` are the step's values over the draws. The gamma filter's s is ``m + ln((1 + vp
    psi z^r / e^m) / (1 + vp / r))``.
    """
    for group in range(len(mu) // WIDTH):
        at = group * _STRIDE
        coefs, prediction, _ = _read(memory, at)
        e = y - load(mu, group * WIDTH)
        log_scale = lanes.splat(0.0)
        if scaled:
            unit = load(scale, min(group * WIDTH, len(scale) - WIDTH))
            e = e / unit
            log_scale = lanes.log(unit)
        residual = e - step.premium_at(coefs, prediction.m) if in_mean else e
        log_load = coefs.log_psi + coefs.r * errors.log_size(residual, coefs.up, coefs.down)
        store_record(memory, at + _STEP, (e, log_load, log_scale))
    for at in range(0, len(memory), _STRIDE):
        coefs, prediction, now = _read(memory, at)
        growth = (1.0 + prediction.vp * lanes.exp(now.log_load - prediction.m)) / (
            1.0 + coefs.k * prediction.vp
        )
        store_record(
            memory,
            at + _STEP,
            (now.e, now.log_load, now.log_scale, prediction.m + lanes.log(growth)),
        )


@helper
def _newton(memory: Array, measure: float, kind: int) -> None:
    for at in range(0, len(memory), _STRIDE):
        coefs, prediction, now = _read(memory, at)
        x = now.centre
        pressure = lanes.exp(now.log_load - x)
        per_vp = 1.0 / prediction.vp
        slope = pressure - coefs.k - (x - prediction.m) * per_vp
        precision = per_vp
        if kind == BOTH:
            raw = step.error_at(coefs, x, now.e)
            eps = raw - coefs.in_mean
            innovation = measure - now.log_scale - step.expected_measure(coefs, x, eps)
            response = coefs.tau1 + lanes.if_less(eps, 0.0, 0.0 - coefs.tau2, coefs.tau2)
            rise = coefs.k * (1.0 - response * raw)  # Of the expected measure, with x.
            slope += rise * innovation / coefs.noise_u
            precision = precision + rise * rise / coefs.noise_u
        move = lanes.maximum(slope / (precision + pressure), -_MAX_STEP)
        move = lanes.if_less(move, _MAX_STEP, move, _MAX_STEP)
        # The return's curvature at the new centre, from a Padé form of the exponential.
        precision = precision + pressure * (2.0 - move) / (2.0 + move)
        store_record(
            memory, at + _STEP, _Step(now.e, now.log_load, now.log_scale, x + move, precision)
        )


@helper
def _add_node(
    memory: Array, node: int, measure: float, kind: int, with_error: bool, in_mean: bool
) -> None:
    """Add one node to the sums. The middle one comes first, and its density is the unit."""
    for at in range(0, len(memory), _STRIDE):
        coefs, prediction, now = _read(memory, at)
        u = _NODES[node] * now.width
        x = now.centre + u
        eps = lanes.splat(0.0)
        if with_error:
            eps = step.error_at(coefs, x, now.e) - coefs.in_mean
        log_load = now.log_load - x
        if in_mean:
            log_load = coefs.log_psi + coefs.r * errors.log_size(eps, coefs.up, coefs.down)
        distance = x - prediction.m
        log_density = _LOG_WEIGHTS[node] - 0.5 * distance * distance / prediction.vp
        log_density -= coefs.k * x + lanes.exp(log_load)
        if kind == BOTH:
            innovation = measure - now.log_scale - step.expected_measure(coefs, x, eps)
            log_density -= 0.5 * innovation * innovation / coefs.noise_u
        if node == len(_NODES) // 2:
            store(memory, at + _TOP, log_density)
            store_record(memory, at + _SUMS, (1.0, 0.0, 0.0, 0.0, eps, eps * eps, 0.0))
            continue
        weight = lanes.exp(log_density - load(memory, at + _TOP))
        old = load_record(memory, at + _SUMS, _SUMS_LIKE)
        moved = weight * u
        new = _Sums(
            old.weight + weight,
            old.u + moved,
            old.uu + moved * u,
            old.uuu + moved * u * u,
            old.eps + weight * eps,
            old.eps_eps + weight * eps * eps,
            old.u_eps + moved * eps,
        )
        store_record(memory, at + _SUMS, new)


@helper
def _predicted(
    coefs: Coefficients,
    prediction: _Prediction,
    x: tuple[Any, Any, Any],
    eps: tuple[Any, Any, Any],
    kind: int,
) -> _Prediction:
    """Predict the next step from three cumulants of x, and eps's two and its covariance."""
    mean, variance, third = x
    eps_mean, eps_variance, covariance = eps
    state = State(mean, prediction.f + prediction.g * (mean - prediction.m), eps_mean)
    m, f = step.predict(coefs, state, 0.0, True, True)
    vp, c, fast = step.predict_covariance(coefs, variance, prediction.g, prediction.rest, kind)
    slope = coefs.phi + (coefs.phi_fast - coefs.phi) * prediction.g
    slope_fast = coefs.phi_fast * prediction.g
    # The covariances of eps with the next total and the next fast component.
    with_total = slope * covariance + coefs.leverage * eps_variance
    with_fast = slope_fast * covariance + coefs.leverage_fast * eps_variance
    vp += coefs.leverage * (with_total + slope * covariance)
    c += coefs.leverage * with_fast + coefs.leverage_fast * slope * covariance
    fast += coefs.leverage_fast * (with_fast + slope_fast * covariance)
    vp = lanes.maximum(vp, _MIN_VARIANCE)
    g = c / vp
    return _Prediction(m, f, vp, g, fast - c * g, slope * slope * slope * third)


@helper
def _log_density(memory: Array, at: int, measure: float, kind: int) -> Any:
    """Return the two parts of a step's log density: that at the middle node, and the rest."""
    coefs, prediction, now = _read(memory, at)
    mass = load_record(memory, at + _SUMS, _SUMS_LIKE).weight * now.width
    mass *= mass * (1.0 / prediction.vp)
    logp = load(memory, at + _TOP) + coefs.log_c - now.log_scale
    if kind == BOTH:
        mass = mass / (2.0 * math.pi * coefs.noise_u)
        logp -= measure
    return logp, 0.5 * lanes.log(mass)


@helper
def _write(tape: Array, row: int, column: int, at: int, value: Any) -> None:
    """Put a value of the vector whose stretch is `at` on the tape, unless that starts later."""
    if column >= 0:
        store(tape, (row * tape.shape[1] + column) * tape.shape[2] + at // _STRIDE * WIDTH, value)


@helper
def _record(
    tape: Array, column: int, at: int, prediction: _Prediction, x: Any, covariance: Any
) -> None:
    """Tape a step's prediction, the moments of x after it, and its covariance with eps."""
    mean, variance, _ = x
    _write(tape, M, column, at, prediction.m)
    _write(tape, VP, column, at, prediction.vp)
    _write(tape, S, column, at, mean)
    _write(tape, V, column, at, variance)
    _write(tape, F, column, at, prediction.f + prediction.g * (mean - prediction.m))
    _write(tape, G, column, at, prediction.g)
    _write(tape, REST, column, at, prediction.rest)
    _write(tape, COVARIANCE, column, at, covariance)


@helper
def _conclude(memory: Array, measure: float, kind: int, tape: Array, column: int) -> None:
    for at in range(0, len(memory), _STRIDE):
        coefs, prediction, now = _read(memory, at)
        sums = load_record(memory, at + _SUMS, _SUMS_LIKE)
        share = 1.0 / sums.weight
        per_vp = 1.0 / prediction.vp
        u = sums.u * share
        eps = sums.eps * share
        variance = sums.uu * share - u * u
        third = sums.uuu * share - u * (3.0 * variance + u * u)
        middle, rest = _log_density(memory, at, measure, kind)
        store(memory, at + _TOTAL, load(memory, at + _TOTAL) + middle + rest)
        shift = now.centre + u - prediction.m
        hermite = (third + shift * (3.0 * (variance - prediction.vp) + shift * shift)) * per_vp
        store(
            memory,
            at + _MISSED,
            load(memory, at + _MISSED) + prediction.third * hermite * per_vp * per_vp * (1 / 6),
        )
        kept = variance * per_vp
        x = now.centre + u, variance, third + kept * kept * kept * prediction.third
        moments = eps, sums.eps_eps * share - eps * eps, sums.u_eps * share - u * eps
        _record(tape, column, at, prediction, x, moments[2])
        store_record(memory, at + _PREDICTION, _predicted(coefs, prediction, x, moments, kind))


@helper
def _integrate(memory: Array, measure: float, kind: int, levered: bool, in_mean: bool) -> None:
    """Place the nodes, from the first guess, and add them up."""
    for _ in range(3 if kind == BOTH else 1):
        _newton(memory, measure, kind)
    for at in range(_NODE_WIDTH, len(memory), _STRIDE):
        store(memory, at, 1.0 / lanes.sqrt(load(memory, at)))
    for turn in range(len(_NODES)):
        node = (turn + len(_NODES) // 2) % len(_NODES)
        _add_node(memory, node, measure, kind, levered or in_mean or kind == BOTH, in_mean)


@helper
def _run(
    y: Array,
    measure: Array,
    theta: Array,
    paths: tuple[Array, ...],
    tape: Array,
    memory: Array,
    scaled: bool,
) -> None:
    """Filter all the steps.

    The arguments are those of `_sweep`, and `memory` has one stretch for each vector of draws.
    """
    mu, scale, drift = paths
    levered, in_mean = _begin(memory, theta)
    zero = lanes.splat(0.0)
    for t in range(len(y)):
        kind = step.observed_at(y, measure, t)
        column = t - (len(y) - tape.shape[1])
        for group in range(len(memory) // _STRIDE):
            at = group * _STRIDE + _PREDICTION
            store(memory, at, load(memory, at) + load(drift[min(t, len(drift) - 1)], group * WIDTH))
        if kind == GAP:
            for at in range(0, len(memory), _STRIDE):
                coefs, prediction, _ = _read(memory, at)
                x = prediction.m, prediction.vp, prediction.third
                _record(tape, column, at, prediction, x, zero)
                _write(tape, LOGP, column, at, zero)
                store_record(
                    memory,
                    at + _PREDICTION,
                    _predicted(coefs, prediction, x, (zero, zero, zero), GAP),
                )
            continue
        seen = measure[t] if kind == BOTH else 0.0
        location = mu[min(t, len(mu) - 1)]
        unit = scale[min(t, len(scale) - 1)]
        # The tape holds the density of the return alone, which takes a quadrature of its own.
        for used in range(RETURN if column >= 0 else kind, kind + 1):
            _first_guess(memory, y[t], location, unit, scaled, in_mean)
            _integrate(memory, seen, used, levered, in_mean)
            for at in range(0, len(memory) if column >= 0 and used == RETURN else 0, _STRIDE):
                middle, rest = _log_density(memory, at, seen, used)
                _write(tape, LOGP, column, at, middle + rest)
        _conclude(memory, seen, kind, tape, column)


@kernel
def _sweep(
    y: Array, measure: Array, theta: Array, mu: Array, scale: Array, drift: Array, tape: Array
) -> Array:
    """Return each draw's log likelihood, and the estimate of what it misses.

    `y` is over time, and so is the log `measure`, unless it is empty. `theta` is over (draw,
    parameter). `mu`, `scale` and `drift` are over (time or 1, draw), as `Chunk.in_lanes` gives
    them. The result is over (2, draw). `tape` is filled as `gamma.sweep` fills it.
    """
    check_lanes(y, measure, theta, (mu, scale, drift))
    if len(tape) != ROWS or tape.shape[1] > len(y) or tape.shape[2] != len(theta):
        raise ValueError(MISMATCH)
    memory = lanes.aligned(len(theta) // WIDTH * _STRIDE)
    _run(
        y, measure, theta, (mu, scale, drift), tape, memory, len(scale) > 1 or (scale != 1.0).any()
    )
    out = np.empty((2, len(theta)))
    for i in range(len(theta)):
        at = i // WIDTH * _STRIDE + i % WIDTH
        out[0, i] = memory[at + _TOTAL]
        out[1, i] = memory[at + _MISSED]
    return out


def _latent_parameters(theta: Array) -> Array:
    """Take out of some parameter vectors what only the gamma filter needs."""
    theta = theta.copy()
    # A start too diffuse to draw from gives way to the stationary one, as in the exact method.
    theta[(theta[:, A0] > 0) & (theta[:, A0] < MIN_START_SHAPE) & (theta[:, PHI] < 1), A0] = 0.0
    # In a random walk, alpha = -sigma2 / 2 only offsets a drift that the gamma filter adds.
    is_offset = np.abs(2 * theta[:, ALPHA] + theta[:, SIGMA2]) < 1e-6 * theta[:, SIGMA2]
    theta[(theta[:, PHI] == 1) & is_offset, ALPHA] = 0.0
    return theta


def sweep(
    y: Array, measure: Array, theta: Array, mu: Array, scale: Array, drift: Array, tape: Array
) -> Array:
    """Do as `gamma.sweep.sweep`, by this filter."""
    return _sweep(y, measure, _latent_parameters(theta), mu, scale, drift, tape)[0]


def _totals(chunk: Chunk) -> Array:
    y, measure, theta, mu, scale, drift = chunk.in_lanes()
    no_tape = np.empty((ROWS, 0, len(theta)))
    totals = _sweep(y, measure, _latent_parameters(theta), mu, scale, drift, no_tape)
    totals = totals[:, : len(chunk)]
    totals[0] -= chunk.total_log_inflation
    return totals


def log_likelihoods(chunk: Chunk) -> Array:
    """Return each draw's log density of all the data."""
    return _totals(chunk)[0]


def corrected_log_likelihoods(chunk: Chunk) -> Array:
    """Do the same, with the estimate of what the filter misses."""
    return _totals(chunk).sum(axis=0)
