"""The gradient of one step of the normal filter: each formula of `step`, differentiated backwards.

It is the gradient of the value that is computed, so the nodes' centre and width move too. ``d_x``
is the gradient in x. The array `d` gathers it for the fields of a `Model`. The nodes always lie in
vectors, so their share is gathered apart, in `d_nodes`.

With the nodes' probabilities p, each moment is a sum of ``p_j`` times a function of node j. Its
slope in that node's log integrand is ``p_j`` times the function's distance from the moment.
"""

from typing import Any, NamedTuple

from ..._types import Array
from ..common import helper
from ..gamma import adjoint as gamma_adjoint
from ..gamma import step as gamma
from ..gamma.adjoint import (
    IN_MEAN,
    KAPPA,
    LEVERAGE,
    LEVERAGE_FAST,
    LOG_C,
    LOG_PSI,
    NOISE_U,
    PHI,
    PHI_FAST,
    TAU1,
    TAU2,
    XI,
    K,
    Later,
    R,
)
from ..gamma.step import Coefficients, if_measured, if_seen
from ..vectors import lanes
from ..vectors.lanes import if_less
from . import step
from .step import MAX_MOVE, MODEL_SIZE, Flags, Model, Placement, Prediction, Rule, Seen, Update

POWER = MODEL_SIZE - 1


class Slopes(NamedTuple):
    """The gradient in a step's log density, and in the moments of its `Update`."""

    logp: Any
    shift: Any
    v: Any
    eps: Any
    eps_variance: Any
    covariance: Any


class Inputs(NamedTuple):
    """The gradient in what a quadrature reads."""

    m: Any
    vp: Any
    log_load: Any
    e: Any
    measure: Any


@helper
def _added(one: Inputs, other: Inputs) -> Inputs:
    return Inputs(
        one.m + other.m,
        one.vp + other.vp,
        one.log_load + other.log_load,
        one.e + other.e,
        one.measure + other.measure,
    )


@helper
def _through_size(coefs: Coefficients, d: Array, value: Any, log_size: Any, d_log_load: Any) -> Any:
    """Go back through ``ln psi + r ln z(value)``. A value of 0 has no load, and so no slope."""
    size = lanes.absolute(value)
    d[LOG_PSI] += d_log_load
    d[R] += d_log_load * if_less(0.0, size, log_size, 0.0)
    d[KAPPA] -= d_log_load * if_less(0.0, value, coefs.up, coefs.down)
    return if_less(0.0, size, d_log_load * coefs.r / value, 0.0)


@helper
def _through_innovation(
    coefs: Coefficients, d: Array, x: Any, eps: Any, d_innovation: Any
) -> tuple[Any, Any]:
    """Return the gradient in x and in eps, from that in the measure's innovation."""
    d[XI] -= d_innovation
    d[K] -= d_innovation * x
    d[TAU1] -= d_innovation * eps
    d[TAU2] -= d_innovation * lanes.absolute(eps)
    return -d_innovation * coefs.k, -d_innovation * step.response_at(coefs, eps)


@helper
def _through_pressure(model: Model, d: Array, d_log_pressure: Any, flags: Flags) -> None:
    if flags.student:
        d[POWER] += if_less(0.0, model.power, d_log_pressure / model.power, 0.0)


@helper
def _through_nodes(
    model: Model,
    d_nodes: Array,
    now: Prediction,
    seen: Seen,
    taped: tuple[Placement, Update, Array],
    slopes: Slopes,
    rule: Rule,
    flags: Flags,
) -> tuple[Inputs, Any, Any]:
    """Return the gradient in the nodes' inputs, and in their centre and width."""
    coefs = model.coefs
    placed, update, weights = taped
    m = now.m
    per_vp = 1.0 / now.vp
    d_m = d_vp = d_log_load = d_e = d_measure = d_centre = d_width = lanes.splat(0.0)
    for turn in range(step.rounds(rule, m)):
        z, _ = step.nodes_of(rule, turn, m)
        offset = placed.centre + z * placed.width
        node = step.node_at(model, m, now.vp, seen, placed.log_load, offset, flags)
        p = lanes.read(weights, turn, z) * update.share
        a = offset - update.shift
        by_term = slopes.logp + slopes.shift * a + slopes.v * (a * a - update.v)
        by_offset = slopes.shift + 2.0 * slopes.v * a
        d_eps = lanes.splat(0.0)
        if flags.levered:
            b = node.eps - update.eps
            by_term += slopes.eps * b + slopes.eps_variance * (b * b - update.eps_variance)
            by_term += slopes.covariance * (a * b - update.covariance)
            by_offset += slopes.covariance * b
            d_eps = p * (slopes.eps + 2.0 * slopes.eps_variance * b + slopes.covariance * a)
        d_term = p * by_term
        d_offset = p * by_offset - d_term * (offset * per_vp + coefs.k)
        d_vp += d_term * offset * offset
        d_nodes[K] -= d_term * offset
        _through_pressure(model, d_nodes, -d_term * node.penalty, flags)
        d_exponent = -d_term * step.pressure_at(model, node.load, flags)[0]
        if flags.in_mean:
            d_eps += _through_size(coefs, d_nodes, node.eps, node.log_size, d_exponent)
        else:
            d_log_load += d_exponent
            d_offset -= d_exponent
        if flags.with_error:
            x = m + offset
            d_x = lanes.splat(0.0)
            if flags.measured:
                innovation = seen.measure - gamma.expected_measure(coefs, x, node.eps)
                pull = innovation * step.measure_precision(coefs, seen.kind)
                d_nodes[NOISE_U] += 0.5 * d_term * pull * pull
                d_measure -= d_term * pull
                d_x, extra = _through_innovation(coefs, d_nodes, x, node.eps, -d_term * pull)
                d_eps += extra
            d_log_unit = d_eps * seen.e * node.unit
            d_nodes[IN_MEAN] -= d_eps
            d_nodes[K] -= d_log_unit * x
            d_e += d_eps * node.unit
            d_x -= d_log_unit * coefs.k
            d_m += d_x
            d_offset += d_x
        d_centre += d_offset
        d_width += d_offset * z
    inputs = Inputs(
        lanes.gathered(m, d_m),
        lanes.gathered(m, d_vp) * (0.5 * per_vp * per_vp),
        lanes.gathered(m, d_log_load),
        lanes.gathered(m, d_e),
        lanes.gathered(m, d_measure),
    )
    return inputs, lanes.gathered(m, d_centre), lanes.gathered(m, d_width)


@helper
def _through_newton(
    model: Model,
    d: Array,
    now: Prediction,
    seen: Seen,
    start: tuple[Any, Any],
    later: tuple[Any, Any],
    flags: Flags,
) -> tuple[Inputs, Any]:
    """Return the gradient in the inputs of a `Move`, and in the offset at which it began.

    `start` is that offset and L there. `later` is the gradient in the move's length, and in the
    curvature after it.
    """
    coefs = model.coefs
    at, load = start
    d_length, d_after = later
    move = step.newton(model, now.m, now.vp, seen, at, load, flags)
    length = move.length
    pressure, damping = step.pressure_at(model, load * (2.0 - length) / (2.0 + length), flags)
    d_log_pressure = d_after * pressure * damping
    d_log_load = d_log_pressure * (2.0 * damping - 1.0)
    d_length = d_length - d_log_load * 4.0 / (4.0 - length * length)
    d_slope = if_less(lanes.absolute(length), MAX_MOVE, d_length / move.before, 0.0)
    d_before = -d_slope * length
    pressure, damping = step.pressure_at(model, load, flags)
    d_log_load += pressure * damping * (d_slope + d_before * (2.0 * damping - 1.0))
    d_log_pressure += pressure * (d_slope + d_before * damping)
    _through_pressure(model, d, d_log_pressure, flags)
    d[K] -= d_slope
    per_vp = 1.0 / now.vp
    d_precision = d_after + d_before
    d_vp = (d_slope * at - d_precision) * per_vp * per_vp
    d_x = d_e = d_innovation = lanes.like(at, 0.0)
    if flags.measured:
        x = now.m + at
        unit = lanes.exp((0.0 - coefs.k) * x)
        raw = seen.e * unit
        eps = raw - coefs.in_mean
        response = step.response_at(coefs, eps)
        innovation = seen.measure - gamma.expected_measure(coefs, x, eps)
        rise = coefs.k * (1.0 - response * raw)
        precision = step.measure_precision(coefs, seen.kind)
        d_innovation = d_slope * rise * precision
        d_rise = precision * (d_slope * innovation + 2.0 * d_precision * rise)
        d[NOISE_U] -= precision * precision * rise * (d_slope * innovation + d_precision * rise)
        d_response = -d_rise * coefs.k * raw
        d[TAU1] += d_response
        d[TAU2] += if_less(eps, 0.0, -d_response, d_response)
        d_x, d_eps = _through_innovation(coefs, d, x, eps, d_innovation)
        d[IN_MEAN] -= d_eps
        d_raw = d_eps - d_rise * coefs.k * response
        d[K] += d_rise * (1.0 - response * raw) - d_raw * raw * x
        d_e = d_raw * unit
        d_x -= d_raw * raw * coefs.k
    d_at = d_x - d_slope * per_vp - d_log_load
    return Inputs(d_x, d_vp, d_log_load, d_e, d_innovation), d_at


@helper
def _through_placement(
    model: Model,
    d: Array,
    now: Prediction,
    seen: Seen,
    placed: Placement,
    later: tuple[Any, Any],
    flags: Flags,
) -> Inputs:
    """Go back through `place_nodes`, from the gradient in the centre and the width."""
    d_at, d_width = later
    zero = lanes.like(d_at, 0.0)
    inputs = Inputs(zero, zero, zero, zero, zero)
    start = placed.moved_twice, placed.last_load
    by_move = d_at, -0.5 * d_width * placed.width * placed.width * placed.width
    for turn in range(3 if flags.measured else 1):
        if turn:
            at = placed.moved_once if turn == 1 else placed.guess
            start = at, lanes.exp(placed.log_load - at)
            by_move = if_measured(seen.kind, d_at, 0.0), zero
        found, extra = _through_newton(model, d, now, seen, start, by_move, flags)
        inputs = _added(inputs, found)
        d_at = d_at + extra
    k = model.coefs.k
    pressure, damping = step.pressure_at(model, placed.load, flags)
    by_rise = d_at / (1.0 + now.vp * pressure)
    by_fall = d_at / (1.0 + now.vp * k)
    d_log_pressure = by_rise * now.vp * pressure
    _through_pressure(model, d, d_log_pressure, flags)
    d[K] -= by_fall * now.vp
    d_vp = by_rise * pressure - by_fall * k
    return _added(inputs, Inputs(zero, d_vp, d_log_pressure * damping, zero, zero))


@helper
def through_observation(
    model: Model,
    gradients: tuple[Array, Array],
    now: Prediction,
    seen: Seen,
    taped: tuple[Placement, Update, Array],
    slopes: Slopes,
    rule: Rule,
    flags: Flags,
) -> Inputs:
    """Go back through `observe`. `gradients` are `d` and `d_nodes`; at a gap, `slopes` are 0."""
    d, d_nodes = gradients
    coefs = model.coefs
    placed = taped[0]
    weight = slopes.logp
    inputs, d_centre, d_width = _through_nodes(
        model, d_nodes, now, seen, taped, slopes, rule, flags
    )
    later = d_centre, d_width + weight / placed.width
    inputs = _added(inputs, _through_placement(model, d, now, seen, placed, later, flags))
    d[LOG_C] += weight
    d[K] -= weight * now.m
    if flags.measured:
        d[NOISE_U] -= 0.5 * weight * step.measure_precision(coefs, seen.kind)
    residual = step.residual_at(coefs, now.m, seen.e, flags)
    d_residual = _through_size(coefs, d, residual, placed.log_size, inputs.log_load)
    d_m = inputs.m - inputs.log_load - weight * coefs.k
    if flags.in_mean:
        size = lanes.exp(coefs.k * now.m)
        d[IN_MEAN] -= d_residual * size
        d[K] -= d_residual * coefs.in_mean * size * now.m
        d_m -= d_residual * coefs.in_mean * size * coefs.k
    d_vp = inputs.vp - 0.5 * weight / now.vp
    return Inputs(d_m, d_vp, inputs.log_load, inputs.e + d_residual, inputs.measure)


@helper
def through_prediction(
    coefs: Coefficients,
    d: Array,
    now: Prediction,
    update: Update,
    kind: Any,
    later: Later,
    weight: Any,
    flags: Flags,
) -> tuple[Later, Slopes]:
    """Go back through `predict`, for a step whose log density has a `weight`.

    The first result is the gradient in `now`, as far as it does not pass through the quadrature.
    """
    state = step.state_after(now, update)
    (d_s, d_f, d_eps), (d_v, d_g, d_rest) = gamma_adjoint.through_prediction(
        coefs, d, state, (update.v, now.g, now.rest), kind, later, flags.fast
    )
    d_vp = later.d_vp
    d_c = d_fast = lanes.like(d_vp, 0.0)
    if flags.fast:
        d_vp, d_c, d_fast = gamma_adjoint.through_regression(later)
    slope, slope_fast = step.slopes_of(coefs, now.g)
    # The gradient in the covariances of eps with the next total and the next fast component.
    d_total = 2.0 * d_vp * coefs.leverage + d_c * coefs.leverage_fast
    d_part = 2.0 * d_fast * coefs.leverage_fast + d_c * coefs.leverage
    d[LEVERAGE] += update.covariance * (2.0 * d_vp * slope + d_c * slope_fast)
    d[LEVERAGE] += update.eps_variance * d_total
    d[LEVERAGE_FAST] += update.covariance * (2.0 * d_fast * slope_fast + d_c * slope)
    d[LEVERAGE_FAST] += update.eps_variance * d_part
    d[PHI] += update.covariance * d_total * (1.0 - now.g)
    d_shift = d_s
    if flags.fast:
        d[PHI_FAST] += update.covariance * (d_total + d_part) * now.g
        d_g += update.covariance * (
            d_total * (coefs.phi_fast - coefs.phi) + d_part * coefs.phi_fast
        )
        d_g += d_f * update.shift
        d_shift = d_s + d_f * now.g
    d_variance = 0.5 * (d_total * coefs.leverage + d_part * coefs.leverage_fast)
    slopes = Slopes(
        logp=if_seen(kind, weight, 0.0),
        shift=if_seen(kind, d_shift, 0.0),
        v=if_seen(kind, d_v, 0.0),
        eps=if_seen(kind, d_eps, 0.0),
        eps_variance=if_seen(kind, d_variance, 0.0),
        covariance=if_seen(kind, d_total * slope + d_part * slope_fast, 0.0),
    )
    return Later(now.vp, now.g, d_s, d_f, if_seen(kind, 0.0, d_v), d_g, d_rest), slopes
