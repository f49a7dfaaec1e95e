"""One step of the normal filter, for a single parameter vector or for a vector of them.

Before a step, ``x = ln h`` is normal with mean m and variance vp, and any fast component is a
regression on it, as in `gamma.step`. The step's integral over x is done by quadrature:

1. Newton's method finds the mode of x, given the step's data, and the curvature there.
2. Gauss-Hermite nodes about that mode give the step's density, and the means, variances and
   covariance of x and of the error ``eps(x) = e exp(-k x) - in_mean``.
3. Given x the fast component is normal, so both next components are linear in x and eps.

Places on the axis of x are offsets from m, so that nothing cancels when vp is small. With the load
``L = psi z(eps)^r`` of `kernels.errors`, the return's log density is ``ln C - k x - penalty``. The
penalty is L for the GED, and ``power * ln(1 + L)`` with ``power = (nu + 1) / 2`` for Student-t
errors. Its slope in ``ln L`` is the pressure, with which the return pushes x up.

A vector of parameters visits the nodes in turn. A single one has all its nodes side by side in one
vector, and the same formulas serve both.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from ..._types import Array
from .. import errors
from ..common import IN_MEAN, NU, RHO, RHO_FAST, SIGMA2_FAST, helper
from ..gamma import step as gamma
from ..gamma.step import GAP, RETURN, Coefficients, State, if_measured, if_seen
from ..vectors import lanes
from ..vectors.lanes import WIDTH, if_less

MAX_MOVE = 1.5  # Of one step of Newton's method, in ln h.
# Far below this variance of ln h, volatility is constant for any practical purpose.
MIN_VARIANCE = 1e-14


class Rule(NamedTuple):
    """Gauss-Hermite nodes, the middle one first, padded to at least one vector."""

    nodes: Array
    log_weights: Array  # Each weight is divided by the normal density at its node.
    size: int


def rule_of(size: int) -> Rule:
    """Return the rule with an odd number of nodes."""
    nodes, weights = hermegauss(size)
    order = np.argsort(np.abs(nodes), kind="stable")
    log_weights = np.log(weights / weights.sum()) + nodes**2 / 2
    padding = (0, max(WIDTH - size, 0))
    return Rule(
        np.pad(nodes[order], padding),
        np.pad(log_weights[order], padding, constant_values=-1e300),
        size,
    )


FIVE_NODES = rule_of(5)


class Flags(NamedTuple):
    """The parts of the model that are in use, so that the rest is skipped."""

    fast: bool
    levered: bool
    in_mean: bool
    measured: bool
    student: bool
    with_error: bool  # Whether the moments of eps are wanted.


class Model(NamedTuple):
    """The parameters as a step uses them."""

    coefs: Coefficients
    power: Any  # It is 0 for the GED.


class Prediction(NamedTuple):
    """The state before a step: the means of x and of the fast component, and their variances."""

    m: Any
    f: Any
    vp: Any
    g: Any
    rest: Any


class Seen(NamedTuple):
    """What a step observes. A value that is absent has a harmless stand-in."""

    kind: Any
    e: Any
    measure: Any  # Its logarithm, less that of the scale.


class Placement(NamedTuple):
    """Where the nodes lie, and the way there."""

    log_size: Any  # ``ln z`` of the residual, less any premium at m.
    log_load: Any  # ``ln L`` at m.
    load: Any
    guess: Any
    moved_once: Any  # A measure takes two more steps of Newton's method.
    moved_twice: Any
    last_load: Any  # L where the last step begins.
    centre: Any
    width: Any


class Move(NamedTuple):
    """A step of Newton's method, and the curvature of the log posterior before and after it."""

    length: Any
    before: Any
    after: Any


class Node(NamedTuple):
    """The integrand at a node, without the terms that all nodes share."""

    log_density: Any
    unit: Any  # ``exp(-k x)``.
    eps: Any
    log_size: Any  # With `in_mean`, ``ln z`` of eps.
    load: Any
    penalty: Any


class Sums(NamedTuple):
    """Sums of the nodes' weights, times powers of their distance u from the centre and of eps."""

    mass: Any
    u: Any
    uu: Any
    uuu: Any
    eps: Any
    eps_eps: Any
    u_eps: Any


class Update(NamedTuple):
    """What the quadrature finds."""

    share: Any  # The middle node's probability.
    shift: Any  # The mean of x, less m.
    v: Any
    third: Any  # The third cumulant of x.
    eps: Any
    eps_variance: Any
    covariance: Any


MODEL_SIZE = len(Coefficients._fields) + 1
COEFFICIENTS_LIKE, PREDICTION_LIKE, PLACEMENT_LIKE, UPDATE_LIKE = (
    x(*[0.0] * len(x._fields)) for x in (Coefficients, Prediction, Placement, Update)
)


@helper
def flags_of(theta: Array, measured: bool, with_error: bool) -> Flags:
    """Say which parts of the model any of some parameter vectors uses."""
    fast = levered = in_mean = student = False
    for i in range(len(theta)):
        fast |= theta[i, SIGMA2_FAST] > 0.0
        levered |= theta[i, RHO] != 0.0 or theta[i, RHO_FAST] != 0.0
        in_mean |= theta[i, IN_MEAN] != 0.0
        student |= errors.is_student(theta[i, NU])
    with_error |= levered or in_mean or measured
    return Flags(fast, levered, in_mean, measured, student, with_error)


@helper
def begin(theta: Array, memory: Array, at: int, stride: int) -> None:
    """Write a `Model` and then its first `Prediction`, with `stride` places between the fields."""
    coefs = gamma.coefficients_of(theta)
    state, start = gamma.start(theta)
    m, f = gamma.predict(coefs, state, 0.0, True, False)
    vp, g, rest = gamma.predict_variances(coefs, start.v, start.g, start.rest, GAP)
    power = 0.5 * (theta[NU] + 1.0) if errors.is_student(theta[NU]) else 0.0
    for i in range(len(coefs)):
        memory[at + stride * i] = coefs[i]
    others = (power, m, f, max(vp, MIN_VARIANCE), g, rest)
    for i in range(len(others)):
        memory[at + stride * (len(coefs) + i)] = others[i]


@helper
def read_model(memory: Array, at: int, like: Any) -> Model:
    """Read what `begin` wrote; `at` counts floats or vectors, as `like` is one or the other."""
    coefs = lanes.read_record(memory, at, COEFFICIENTS_LIKE, like)
    return Model(coefs, lanes.read(memory, at + MODEL_SIZE - 1, like))


@helper
def seen_of(e: Any, measure: Any) -> Seen:
    """Describe a step from its residual and measure, which are NaN where absent."""
    has_return = if_less(lanes.absolute(e), math.inf, 1.0, 0.0)
    kind = has_return + if_less(lanes.absolute(measure), math.inf, has_return, 0.0)
    return Seen(kind, if_seen(kind, e, 0.0), if_measured(kind, measure, 0.0))


@helper
def return_alone(seen: Seen) -> Seen:
    """Return the same step without its measure."""
    return Seen(if_seen(seen.kind, RETURN, GAP), seen.e, seen.measure)


@helper
def pressure_at(model: Model, load: Any, flags: Flags) -> tuple[Any, Any]:
    """Return the pressure, and the slope of its logarithm in ``ln L``."""
    if not flags.student:
        return load, lanes.like(load, 1.0)
    damping = if_less(0.0, model.power, 1.0 / (1.0 + load), 1.0)
    return if_less(0.0, model.power, model.power, 1.0) * load * damping, damping


@helper
def measure_precision(coefs: Coefficients, kind: Any) -> Any:
    """Return the precision of the log measure, which is 0 where there is none."""
    return if_measured(kind, 1.0 / coefs.noise_u, 0.0)


@helper
def response_at(coefs: Coefficients, eps: Any) -> Any:
    """Return the slope of the expected log measure in eps."""
    return coefs.tau1 + if_less(eps, 0.0, 0.0 - coefs.tau2, coefs.tau2)


@helper
def newton(model: Model, m: Any, vp: Any, seen: Seen, at: Any, load: Any, flags: Flags) -> Move:
    """Take a step towards the mode from the offset `at`, where L is `load`."""
    coefs = model.coefs
    pressure, damping = pressure_at(model, load, flags)
    precision = 1.0 / vp
    slope = pressure - coefs.k - at * precision
    if flags.measured:
        raw = gamma.error_at(coefs, m + at, seen.e)
        eps = raw - coefs.in_mean
        innovation = seen.measure - gamma.expected_measure(coefs, m + at, eps)
        rise = coefs.k * (1.0 - response_at(coefs, eps) * raw)  # Of the expected measure, with x.
        pull = rise * measure_precision(coefs, seen.kind)
        slope += pull * innovation
        precision = precision + pull * rise
    before = precision + pressure * damping
    length = lanes.maximum(slope * (1.0 / before), -MAX_MOVE)  # The division need not wait.
    length = if_less(MAX_MOVE, length, MAX_MOVE, length)
    # A Padé form of the exponential gives L at the end of the step.
    pressure, damping = pressure_at(model, load * (2.0 - length) / (2.0 + length), flags)
    return Move(length, before, precision + pressure * damping)


@helper
def residual_at(coefs: Coefficients, m: Any, e: Any, flags: Flags) -> Any:
    """Return a residual less the premium at the predicted volatility."""
    return e - gamma.premium_at(coefs, m) if flags.in_mean else e


@helper
def load_at_prediction(model: Model, m: Any, e: Any, flags: Flags) -> tuple[Any, Any, Any]:
    """Return the first three fields of a `Placement`."""
    coefs = model.coefs
    log_size = errors.log_size(residual_at(coefs, m, e, flags), coefs.up, coefs.down)
    log_load = (coefs.log_psi + coefs.r * log_size) - m
    return log_size, log_load, lanes.exp(log_load)


@helper
def place_nodes(
    model: Model, m: Any, vp: Any, seen: Seen, loads: tuple[Any, Any, Any], flags: Flags
) -> Placement:
    """Centre the nodes, given `load_at_prediction`. The first guess is the gamma filter's s."""
    log_size, log_load, load = loads
    pressure, _ = pressure_at(model, load, flags)
    growth = (1.0 + vp * pressure) * (1.0 / (1.0 + model.coefs.k * vp))
    guess = lanes.log(growth)
    earlier = at = guess
    last_load = load / growth
    for _ in range(2 if flags.measured else 0):
        earlier = at
        length = newton(model, m, vp, seen, at, last_load, flags).length
        at = at + if_measured(seen.kind, length, 0.0)
        last_load = lanes.exp(log_load - at)
    move = newton(model, m, vp, seen, at, last_load, flags)
    width = 1.0 / lanes.sqrt(move.after)
    return Placement(
        log_size, log_load, load, guess, earlier, at, last_load, at + move.length, width
    )


@helper
def rounds(rule: Rule, like: Any) -> int:
    """Return how many vectors it takes to visit the nodes."""
    return rule.size if lanes.width_of(like) == WIDTH else 1


@helper
def nodes_of(rule: Rule, turn: int, like: Any) -> tuple[Any, Any]:
    """Return one of those vectors of nodes, and its log weights."""
    if lanes.width_of(like) == WIDTH:
        return lanes.splat(rule.nodes[turn]), lanes.splat(rule.log_weights[turn])
    return lanes.load(rule.nodes, 0), lanes.load(rule.log_weights, 0)


@helper
def node_at(
    model: Model, m: Any, vp: Any, seen: Seen, log_load: Any, offset: Any, flags: Flags
) -> Node:
    """Evaluate the integrand at a vector of offsets; `log_load` is ``ln L`` at m."""
    coefs = model.coefs
    unit = eps = log_size = lanes.splat(0.0)
    if flags.with_error:
        unit = lanes.exp((0.0 - coefs.k) * (m + offset))
        eps = seen.e * unit - coefs.in_mean
    exponent = log_load - offset
    if flags.in_mean:
        log_size = errors.log_size(eps, coefs.up, coefs.down)
        exponent = coefs.log_psi + coefs.r * log_size
    load = penalty = lanes.exp(exponent)
    if flags.student:
        penalty = if_less(0.0, model.power, model.power * lanes.log1p(load), load)
    log_density = offset * (offset * (-0.5 / vp) - coefs.k)
    if flags.measured:
        innovation = seen.measure - gamma.expected_measure(coefs, m + offset, eps)
        log_density -= (0.5 * measure_precision(coefs, seen.kind)) * innovation * innovation
    return Node(log_density - penalty, unit, eps, log_size, load, penalty)


@helper
def add_node(sums: Sums, weight: Any, u: Any, eps: Any, flags: Flags) -> Sums:
    """Add a vector of nodes to the sums."""
    moved = weight * u
    mass, first, second = sums.mass + weight, sums.u + moved, sums.uu + moved * u
    third = sums.uuu + moved * u * u
    if not flags.with_error:
        return Sums(mass, first, second, third, sums.eps, sums.eps_eps, sums.u_eps)
    weighted = weight * eps
    with_error = sums.eps + weighted, sums.eps_eps + weighted * eps, sums.u_eps + moved * eps
    return Sums(mass, first, second, third, *with_error)


@helper
def no_sums() -> Sums:
    """Return the sums before any node."""
    zero = lanes.splat(0.0)
    return Sums(zero, zero, zero, zero, zero, zero, zero)


@helper
def conclude(
    model: Model, now: Prediction, kind: Any, placed: Placement, top: Any, sums: Sums, flags: Flags
) -> tuple[Update, Any]:
    """Return the update and the step's log density; a gap changes nothing.

    `top` is the log of the middle node's term, which is the unit of the `sums`.
    """
    m, vp = now.m, now.vp
    total = lanes.gathered(m, sums.mass)
    share = 1.0 / total
    mean = lanes.gathered(m, sums.u) * share
    eps = lanes.gathered(m, sums.eps) * share
    v = lanes.gathered(m, sums.uu) * share - mean * mean
    update = Update(
        share=share,
        shift=if_seen(kind, placed.centre + mean, 0.0),
        v=if_seen(kind, v, vp),
        third=if_seen(
            kind, lanes.gathered(m, sums.uuu) * share - mean * (3.0 * v + mean * mean), 0.0
        ),
        eps=if_seen(kind, eps, 0.0),
        eps_variance=if_seen(kind, lanes.gathered(m, sums.eps_eps) * share - eps * eps, 0.0),
        covariance=if_seen(kind, lanes.gathered(m, sums.u_eps) * share - mean * eps, 0.0),
    )
    coefs = model.coefs
    square = (total * placed.width) * (total * placed.width) / vp
    if flags.measured:
        square = if_measured(kind, square / (2.0 * math.pi * coefs.noise_u), square)
    logp = top + (coefs.log_c - coefs.k * m) + 0.5 * lanes.log(square)
    # An overflow leaves NaN, which stands for a density too small to compute.
    return update, if_seen(kind, if_less(logp, math.inf, logp, -math.inf), 0.0)


@helper
def observe(
    model: Model, now: Prediction, seen: Seen, rule: Rule, weights: Array, flags: Flags
) -> tuple[Placement, Update, Any]:
    """Do a step's whole quadrature; the last result is its log density.

    `weights` receives those of the nodes, a vector for each of the `rounds`.
    """
    loads = load_at_prediction(model, now.m, seen.e, flags)
    placed = place_nodes(model, now.m, now.vp, seen, loads, flags)
    top = lanes.like(now.m, 0.0)
    sums = no_sums()
    count = rounds(rule, now.m)
    for turn in range(count):
        z, log_weight = nodes_of(rule, turn, now.m)
        u = z * placed.width
        node = node_at(model, now.m, now.vp, seen, placed.log_load, placed.centre + u, flags)
        log_term = log_weight + node.log_density
        weight = lanes.splat(1.0)
        if turn == 0:
            top = lanes.leading(now.m, log_term)
        if turn > 0 or count == 1:
            weight = lanes.exp(log_term - top)
        lanes.write(weights, turn, weight)
        sums = add_node(sums, weight, u, node.eps, flags)
    update, logp = conclude(model, now, seen.kind, placed, top, sums, flags)
    return placed, update, logp


@helper
def state_after(now: Prediction, update: Update) -> State:
    """Return the means of x, of the fast component and of eps, after a step."""
    return State(now.m + update.shift, now.f + now.g * update.shift, update.eps)


@helper
def slopes_of(coefs: Coefficients, g: Any) -> tuple[Any, Any]:
    """Return the slopes on x of the next total and of the next fast component."""
    return coefs.phi + (coefs.phi_fast - coefs.phi) * g, coefs.phi_fast * g


@helper
def predict(
    coefs: Coefficients, now: Prediction, update: Update, kind: Any, flags: Flags
) -> Prediction:
    """Predict the next step, without its drift.

    It is the gamma filter's prediction, plus what the uncertainty of eps adds through leverage.
    """
    m, f = gamma.predict(coefs, state_after(now, update), 0.0, flags.fast, flags.levered)
    vp, c, fast = gamma.predict_covariance(coefs, update.v, now.g, now.rest, kind)
    if flags.levered:
        slope, slope_fast = slopes_of(coefs, now.g)
        # The covariances of eps with the next total and with the next fast component.
        with_total = slope * update.covariance + coefs.leverage * update.eps_variance
        with_fast = slope_fast * update.covariance + coefs.leverage_fast * update.eps_variance
        vp += coefs.leverage * (with_total + slope * update.covariance)
        c += coefs.leverage * with_fast + coefs.leverage_fast * slope * update.covariance
        fast += coefs.leverage_fast * (with_fast + slope_fast * update.covariance)
    vp = lanes.maximum(vp, MIN_VARIANCE)
    if not flags.fast:
        return Prediction(m, f, vp, now.g, now.rest)
    g = c / vp
    return Prediction(m, f, vp, g, fast - c * g)


@helper
def with_drift(now: Prediction, drift: Any) -> Prediction:
    """Add a step's drift to its prediction."""
    return Prediction(now.m + drift, now.f, now.vp, now.g, now.rest)


@helper
def measure_moments(coefs: Coefficients, now: Prediction, update: Update) -> tuple[Any, Any]:
    """Return the mean and the variance of the log measure, given the update by the return alone.

    The measure is taken as linear in x and eps, which holds unless eps changes its sign.
    """
    response = response_at(coefs, update.eps)
    variance = coefs.k * (coefs.k * update.v + 2.0 * response * update.covariance)
    variance += response * response * update.eps_variance + coefs.noise_u
    return gamma.expected_measure(coefs, now.m + update.shift, update.eps), variance
