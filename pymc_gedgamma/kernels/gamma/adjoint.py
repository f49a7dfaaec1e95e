"""The gradient of the gamma filter: each formula of `step`, differentiated backwards.

``d_x`` is the gradient in x. The array `d` gathers it for the fields of a `Coefficients`. As in
`step`, one formula serves a float and a vector. A gradient is linear in the later ones, so a lane
skips an observation by passing zeros through its formulas.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array
from .. import common, errors
from ..common import MISMATCH, checked_steps, helper, in_domain, kernel
from ..special import log1p_excess
from ..vectors import lanes, memory
from . import step
from .forward import BY_K, BY_V, GROWTH, REST, SHARE, VP, F, G, M, S, V, tape_rows
from .step import GAP, RETURN, Coefficients, State, Variances

_at = Coefficients._fields.index
ALPHA, PHI, PHI_FAST, LEVERAGE, LEVERAGE_FAST = map(
    _at, ("alpha", "phi", "phi_fast", "leverage", "leverage_fast")
)
R, K, KAPPA, LOG_C, LOG_PSI = map(_at, ("r", "k", "kappa", "log_c", "log_psi"))
NOISE, NOISE_FAST = map(_at, ("noise", "noise_fast"))
FREE_NOISE, FREE_NOISE_FAST = map(_at, ("free_noise", "free_noise_fast"))
XI, NOISE_U, TAU1, TAU2 = map(_at, ("xi", "noise_u", "tau1", "tau2"))

IN_MEAN = _at("in_mean")

Triple = tuple[Any, Any, Any]


class Later(NamedTuple):
    """The next step's vp and g, and the gradient in all that was predicted for it."""

    vp: Any
    g: Any
    d_m: Any
    d_f: Any
    d_vp: Any
    d_g: Any
    d_rest: Any


class Taped(NamedTuple):
    """What the forward pass found at one step. The first eleven are the rows of its tape."""

    m: Any
    vp: Any
    s: Any
    v: Any
    growth: Any
    share: Any
    by_v: Any
    by_k: Any
    f: Any
    g: Any
    rest: Any
    e: Any  # Less any volatility in the mean.
    log_size: Any
    unit: Any  # ``exp(-k s)``.
    size: Any  # ``exp(k m)``.
    measure: Any


class Flags(NamedTuple):
    """The parts of the model that are in use, so that the rest is skipped."""

    fast: bool
    levered: bool
    in_mean: bool
    measured: bool


class Start(NamedTuple):
    """What precedes the first step, and the slopes of ``ln C`` and ``ln psi`` in r."""

    state: State
    variances: Variances
    c_slope: float
    psi_slope: float


@helper
def _through_measure(
    coefs: Coefficients, d: Array, s: Any, v: Any, e: Any, measure: Any, later: Triple
) -> tuple[Any, Any, Any, Any]:
    """Return the gradient in the s and v that the return left, in the residual and the measure."""
    d_s, d_v, weight = later
    k = coefs.k
    unit = lanes.exp(-coefs.k * s)
    eps = e * unit
    width = k * k * v + coefs.noise_u
    ratio = (measure - step.expected_measure(coefs, s, eps)) / width
    d_innovation = d_s * k * v / width - weight * ratio
    d_width = -(d_s * k * v * ratio + d_v * v * coefs.noise_u / width) / width
    d_width += 0.5 * weight * (ratio * ratio - 1.0 / width)
    sign = lanes.if_less(eps, 0.0, -1.0, lanes.if_less(0.0, eps, 1.0, 0.0))
    d_eps = -d_innovation * (coefs.tau1 + coefs.tau2 * sign)
    d_log_volatility = -d_innovation - d_eps * eps
    d[XI] -= d_innovation
    d[TAU1] -= d_innovation * eps
    d[TAU2] -= d_innovation * lanes.absolute(eps)
    d[NOISE_U] += d_width + d_v * v / width
    d[K] += d_s * v * ratio + 2.0 * k * v * d_width + d_log_volatility * s
    d_v = d_v * coefs.noise_u / width + d_s * k * ratio + d_width * k * k
    return d_s + k * d_log_volatility, d_v, d_eps * unit, d_innovation


@helper
def _to_noise(d: Array, before: Any, total: Any, fast: Any) -> None:
    if lanes.all_less(GAP, before):
        d[NOISE] += total
        d[NOISE_FAST] += fast
    else:
        d[NOISE] += step.if_seen(before, total, 0.0)
        d[NOISE_FAST] += step.if_seen(before, fast, 0.0)
        d[FREE_NOISE] += step.if_seen(before, 0.0, total)
        d[FREE_NOISE_FAST] += step.if_seen(before, 0.0, fast)


@helper
def through_regression(later: Later) -> Triple:
    """Return the gradient in the results of `predict_covariance`, from that in vp, g and rest."""
    d_c = later.d_g / later.vp - 2.0 * later.g * later.d_rest
    d_vp = later.d_vp + later.g * (later.g * later.d_rest - later.d_g / later.vp)
    return d_vp, d_c, later.d_rest


@helper
def _through_variances(
    coefs: Coefficients, d: Array, old: Triple, before: Any, later: Later
) -> Triple:
    """Return the gradient in the last v, g and rest, from that in vp and the new g and rest."""
    v, g, rest = old
    d_vp, d_c, d_fast = through_regression(later)
    phi_fast = coefs.phi_fast
    delta = coefs.phi_fast - coefs.phi
    b = coefs.phi + delta * g
    d_b = (2.0 * b * d_vp + d_c * phi_fast * g) * v
    d_delta = (2.0 * delta * d_vp + d_c * phi_fast) * rest + d_b * g
    d[PHI] += d_b - d_delta
    d[PHI_FAST] += d_delta + d_c * (g * b * v + delta * rest)
    d[PHI_FAST] += 2.0 * phi_fast * (g * g * v + rest) * d_fast
    _to_noise(d, before, d_vp, d_c + d_fast)
    d_c = phi_fast * d_c
    d_fast = phi_fast * phi_fast * d_fast
    return (
        b * b * d_vp + d_c * g * b + d_fast * g * g,
        d_b * delta + (d_c * b + 2.0 * g * d_fast) * v,
        delta * delta * d_vp + d_c * delta + d_fast,
    )


@helper
def to_parameters(
    theta: Array, d: Array, initial: Start, d_s: float, d_start: Triple, out: Array
) -> None:
    """Go back through `coefficients_of` and `start`.

    `d` is the gradient in the fields of `Coefficients`, and `d_s` and `d_start` are that in the
    first state and its variances. `out` receives the gradient in `theta`.
    """
    r = theta[common.R]
    d_v, d_g, d_rest = d_start
    state, variances, c_slope, psi_slope = initial
    out[common.ALPHA] = d[ALPHA]
    out[common.PHI] = d[PHI]
    out[common.PHI_FAST] = d[PHI_FAST]
    out[common.R] = d[R] - d[K] / r**2 + d[LOG_C] * c_slope + d[LOG_PSI] * psi_slope
    out[common.KAPPA] = r * d[KAPPA]
    out[common.XI] = d[XI]
    out[common.TAU1] = d[TAU1]
    out[common.TAU2] = d[TAU2]
    out[common.IN_MEAN] = d[IN_MEAN]
    out[common.SIGMA_U] = 2.0 * theta[common.SIGMA_U] * d[NOISE_U]
    for fast in (False, True):
        at_phi = common.PHI_FAST if fast else common.PHI
        at_sigma2 = common.SIGMA2_FAST if fast else common.SIGMA2
        at_rho = common.RHO_FAST if fast else common.RHO
        phi = theta[at_phi]
        sigma2 = theta[at_sigma2]
        rho = theta[at_rho]
        if sigma2 == 0.0:
            continue
        d_leverage = d[LEVERAGE] + fast * d[LEVERAGE_FAST]
        d_noise = d[NOISE] + fast * d[NOISE_FAST]
        out[at_rho] = d_leverage * math.sqrt(sigma2) - 2.0 * rho * sigma2 * d_noise
        out[at_sigma2] = d[FREE_NOISE] + fast * d[FREE_NOISE_FAST] + d_noise * (1.0 - rho * rho)
        out[at_sigma2] += d_leverage * rho / (2.0 * math.sqrt(sigma2))
        slope = fast - variances.g  # Of g in this component's first variance, times v.
        d_variance = d_v + d_g * slope / variances.v + d_rest * slope * slope
        if not fast and theta[common.A0] > 0.0:
            out[common.A0] = -(d_variance / theta[common.A0] + d_s) / theta[common.A0]
            out[common.B0] = d_s / theta[common.B0]
            continue
        per_noise = 1.0 / ((1.0 - phi) * (1.0 + phi))
        out[at_sigma2] += d_variance * per_noise
        out[at_phi] += d_variance * 2.0 * phi * sigma2 * per_noise * per_noise
        if not fast:
            out[common.ALPHA] += d_s / (1.0 - phi)
            out[at_phi] += d_s * state.s / (1.0 - phi)


@helper
def _units(filtered: Array, k: float, out: Array) -> None:
    """Write ``exp(-k s)``, which turns a residual into an error."""
    whole = len(out) & -lanes.WIDTH
    for t in range(0, whole, lanes.WIDTH):
        lanes.store(out, t, lanes.exp(-k * lanes.load(filtered, t)))
    for t in range(whole, len(out)):
        out[t] = math.exp(min(-k * filtered[t], 700.0))


@helper
def through_prediction(
    coefs: Coefficients,
    d: Array,
    state: State,
    old: Triple,
    before: Any,
    later: Later,
    fast: bool,
) -> tuple[State, Triple]:
    """Return the gradient in the state, and in the v, g and rest, that a step left."""
    d_m = later.d_m
    d_f = later.d_f
    d[ALPHA] += d_m
    d[LEVERAGE] += d_m * state.eps
    if not fast:
        zero = lanes.like(d_m, 0.0)
        _to_noise(d, before, later.d_vp, zero)
        d[PHI] += d_m * state.s + 2.0 * coefs.phi * old[0] * later.d_vp
        d_v = coefs.phi * coefs.phi * later.d_vp
        return State(coefs.phi * d_m, zero, coefs.leverage * d_m), (d_v, zero, zero)
    d[PHI] += d_m * (state.s - state.f)
    d[PHI_FAST] += (d_m + d_f) * state.f
    d[LEVERAGE_FAST] += d_f * state.eps
    d_state = State(
        s=coefs.phi * d_m,
        f=coefs.phi_fast * d_f + (coefs.phi_fast - coefs.phi) * d_m,
        eps=coefs.leverage * d_m + coefs.leverage_fast * d_f,
    )
    return d_state, _through_variances(coefs, d, old, before, later)


@helper
def _through_observations(
    coefs: Coefficients, d: Array, now: Taped, kind: Any, later: Triple, weights: Any, flags: Flags
) -> tuple[Any, Any, Any, Any]:
    """Return the gradient in a step's m, vp, residual and measure.

    `later` is the gradient in its s, v and eps, and `weights` are those of its two log densities.
    """
    d_s, d_v, d_eps = later
    w, measure_weight = weights
    k = coefs.k
    ap = 1.0 / now.vp
    v = now.v
    d_e = d_measure = lanes.like(w, 0.0)
    if flags.levered:
        d_e = d_eps * now.unit
        d_s -= k * now.e * d_e
        d[K] -= now.s * now.e * d_e
    if flags.measured and lanes.any_less(RETURN, kind):
        s = now.m + now.growth - lanes.log1p(k * now.vp)  # Before the measure,
        v = now.vp / (1.0 + k * now.vp)  # and so is this.
        known = (
            step.if_measured(kind, d_s, 0.0),
            step.if_measured(kind, d_v, 0.0),
            step.if_measured(kind, measure_weight, 0.0),
        )
        measure = step.if_measured(kind, now.measure, 0.0)
        by_s, by_v, extra, d_measure = _through_measure(coefs, d, s, v, now.e, measure, known)
        d_s = step.if_measured(kind, by_s, d_s)
        d_v = step.if_measured(kind, by_v, d_v)
        d_e += extra
    d[K] += w * (now.by_k - now.m - now.growth) - v * (d_v * v + d_s)
    d[LOG_C] += w
    d_load = (d_s - w * (ap + k)) * now.share
    d_m = d_s - w * k - d_load
    d_vp = d_v * ((v * ap) * (v * ap)) + ap * ((d_s - w * k) * now.share - d_s * k * v)
    d_vp += w * (log1p_excess(now.growth, now.share) * ap * ap + now.by_v)
    size = lanes.absolute(now.e)  # A residual of 0 has no share, and its logarithm no slope.
    d[LOG_PSI] += d_load
    d[R] += d_load * lanes.if_less(0.0, size, now.log_size, 0.0)
    d[KAPPA] += d_load * -lanes.if_less(0.0, now.e, coefs.up, coefs.down)
    d_e += lanes.if_less(0.0, size, d_load * coefs.r / now.e, 0.0)
    if flags.in_mean:
        d_log_size = -d_e * coefs.in_mean * now.size
        d[IN_MEAN] -= d_e * now.size
        d[K] += d_log_size * now.m
        d_m += d_log_size * k
    return d_m, d_vp, d_e, d_measure


@helper
def through_step(
    coefs: Coefficients, d: Array, now: Taped, kind: Any, later: Later, weights: Any, flags: Flags
) -> tuple[Later, Any, Any]:
    """Go back through one step; also return the gradient in its residual and its measure.

    `weights` are those of the log densities of its return and its measure.
    """
    state = State(now.s, now.f, step.if_seen(kind, now.e * now.unit, 0.0))
    (d_s, d_f, d_eps), (d_v, d_g, d_rest) = through_prediction(
        coefs, d, state, (now.v, now.g, now.rest), kind, later, flags.fast
    )
    if flags.fast:
        d_s = d_s + now.g * d_f
        d_g = d_g + (now.s - now.m) * d_f
    d_m = d_s
    d_vp = d_v
    d_e = d_measure = lanes.like(d_s, 0.0)
    if lanes.any_less(GAP, kind):
        seen = (
            step.if_seen(kind, d_s, 0.0),
            step.if_seen(kind, d_v, 0.0),
            step.if_seen(kind, d_eps, 0.0),
        )
        weights = step.if_seen(kind, weights[0], 0.0), weights[1]
        by_m, by_vp, d_e, d_measure = _through_observations(
            coefs, d, now, kind, seen, weights, flags
        )
        d_m = step.if_seen(kind, by_m, d_m)
        d_vp = step.if_seen(kind, by_vp, d_vp)
    if flags.fast:
        d_m -= now.g * d_f
    return Later(now.vp, now.g, d_m, d_f, d_vp, d_g, d_rest), d_e, d_measure


@helper
def _backward(
    observed: Array,
    theta: Array,
    tape: Array,
    weight: Array,
    outputs: tuple[Array, ...],
    sizes: Array,
    full: bool,
) -> None:
    """Fill the gradient of ``sum(weight * logp)`` in the observations, drift and parameters.

    With volatility in the mean, `sizes` holds ``exp(k m)``, and the residuals have lost its share.
    """
    by_e, by_drift, by_theta = outputs
    steps = tape.shape[1]
    coefs = step.coefficients_of(theta)
    e = observed[:steps]
    measure = observed[steps:] if full else observed[:0]
    fast = full and len(tape) > F
    levered = coefs.leverage != 0.0 or coefs.leverage_fast != 0.0
    flags = Flags(fast, levered, full and len(sizes) > 0, len(measure) > 0)
    log_size, unit = by_e, by_drift  # Borrowed: each entry is read before its result is written.
    errors.log_sizes(e, coefs.kappa, log_size)
    _units(tape[S], coefs.k, unit)
    first, variances = step.start(theta)
    # Made now, since a call after the loop would keep the loop's sums out of the registers.
    initial = Start(first, variances, *errors.constants(theta)[2:])
    d = lanes.scratch(0.0)
    later = Later(1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for left in range(steps, 0, -1):
        t = np.uint64(left - 1)  # An unsigned index needs no wrapping.
        kind = step.observed_at(e, measure, t)
        f, g, rest = (tape[F, t], tape[G, t], tape[REST, t]) if fast else (0.0, 0.0, 0.0)
        size = sizes[t] if flags.in_mean else 0.0
        log_measure = measure[t] if flags.measured else 0.0
        now = Taped(
            m=tape[M, t],
            vp=tape[VP, t],
            s=tape[S, t],
            v=tape[V, t],
            growth=tape[GROWTH, t],
            share=tape[SHARE, t],
            by_v=tape[BY_V, t],
            by_k=tape[BY_K, t],
            f=f,
            g=g,
            rest=rest,
            e=e[t],
            log_size=log_size[t],
            unit=unit[t],
            size=size,
            measure=log_measure,
        )
        weights = weight[t], weight[steps + left - 1] if flags.measured else 0.0
        later, by_e[t], d_measure = through_step(coefs, d, now, kind, later, weights, flags)
        by_drift[t] = later.d_m
        if flags.measured:
            by_e[steps + left - 1] = d_measure
    old = variances.v, variances.g, variances.rest
    d_first, d_variances = through_prediction(coefs, d, first, old, GAP, later, fast)
    to_parameters(theta, d, initial, d_first.s, d_variances, by_theta)


@kernel
def gradient(
    e: Array, drift: Array, theta: Array, tape: Array, weight: Array
) -> tuple[Array, Array, Array]:
    """Return the gradient of ``sum(weight * logp)``; it is zero outside the domain.

    `e` is over (series, time), `drift` likewise, and `theta` over (series, parameter). One row of
    `e` or `drift` may stand for all. `tape` is what `log_densities` kept, and `weight` has the
    shape of `e`. The three results have the shapes of `e`, `drift` and `theta`.
    """
    steps = checked_steps(e, drift, theta)
    count = len(theta)
    rows = tape_rows(theta)
    if weight.shape != e.shape or len(e) != count or len(tape) != count * rows * steps:
        raise ValueError(MISMATCH)
    by_e = memory.zeros(e.shape)
    by_drift = memory.zeros((count, steps))
    by_theta = np.zeros(theta.shape)
    tapes = tape.reshape((count, rows, steps))
    for i in range(count):
        if steps and in_domain(theta[i]):
            outputs = by_e[i], by_drift[i], by_theta[i]
            in_mean = theta[i, common.IN_MEAN]
            observed = e[i].copy() if in_mean != 0.0 else e[i]
            sizes = np.empty(steps if in_mean != 0.0 else 0)
            _units(tapes[i, M], -1.0 / theta[i, common.R], sizes)
            for t in range(len(sizes)):
                observed[t] -= in_mean * sizes[t]
            if rows > F or e.shape[1] > steps or len(sizes):
                _backward(observed, theta[i], tapes[i], weight[i], outputs, sizes, True)
            else:  # With a constant flag, the compiler drops all that one component has no use for.
                _backward(observed, theta[i], tapes[i], weight[i], outputs, sizes, False)
    return by_e, by_drift, by_theta
