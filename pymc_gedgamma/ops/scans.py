"""The gamma filter and the exact likelihood as scans. The kernels' modules explain the notation.

Both take residuals and drift of shape (..., time) and parameters of shape (..., parameter). Every
``where`` also guards its unused branch, whose NaN would otherwise leak into the gradient.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from ..kernels.errors import has_student_errors
from ..kernels.exact.forward import squared_resolution
from ..kernels.methods import Features
from ..kernels.special import SERIES_FROM, SMALL, stirling_remainder
from ..parameters import NAMES

Tensor = Any
Named = dict[str, Tensor]
GRID_POINTS = 201
_MAX_EDGE_MASS = 1e-7


class Form(NamedTuple):
    """What is fixed about a likelihood when its graph is built."""

    method: str
    points: int  # Of the exact scan's lattice.
    features: Features
    in_doubt: tuple[str, ...] = ()  # The parameters whose range must be checked.
    lagged: bool = False  # Whether the mean has ARMA lags.
    follows_drift: bool = True  # Whether the stationary start does; see `kernels.start`.

    @property
    def fast(self) -> bool:
        """Whether there is a fast component."""
        return self.features.fast

    @property
    def measured(self) -> bool:
        """Whether log measures follow the residuals on the last axis."""
        return self.features.measured


def columns(theta: Tensor, *names: str) -> list[Tensor]:
    """Pick parameters from their vector by name."""
    return [theta[..., NAMES.index(name)] for name in names]


def _log_gamma(x: Tensor) -> Tensor:
    # PyTensor 2's digamma has nine digits, and the constants' error adds up over the steps.
    shifted = x + SERIES_FROM
    stirling = (shifted - 0.5) * pt.log(shifted) - shifted + math.log(2 * math.pi) / 2
    steps = pt.log(x[..., None] + np.arange(SERIES_FROM)).sum(axis=-1)
    return stirling + stirling_remainder(1 / shifted) - steps


def _ged_constants(r: Tensor) -> tuple[Tensor, Tensor]:
    one = _log_gamma(1 / r)
    three = _log_gamma(3 / r)
    return pt.log(r / 2) + three / 2 - 1.5 * one, r / 2 * (three - one)


class ErrorConstants(NamedTuple):
    """The errors' distribution, which is Student-t where `student` says so and else the GED."""

    student: Tensor
    r: Tensor
    power: Tensor  # ``(nu + 1) / 2``.
    log_c: Tensor
    log_psi: Tensor


def error_constants(r: Tensor, nu: Tensor) -> ErrorConstants:
    """Return the constants of `kernels.errors`."""
    student = has_student_errors(nu)
    nu = pt.where(student, nu, 3.0)
    r = pt.where(student, 2.0, r)
    log_c, log_psi = _ged_constants(r)
    log_t = _log_gamma_ratio(2 / nu, 0.5) - (math.log(2 * math.pi) + pt.log1p(-2 / nu)) / 2
    log_c = pt.where(student, log_t, log_c)
    log_psi = pt.where(student, -pt.log(nu - 2), log_psi)
    return ErrorConstants(student, r, (nu + 1) / 2, log_c, log_psi)


def sizes_of(e: Tensor, kappa: Tensor) -> tuple[Tensor, Tensor]:
    """Return whether each residual is not zero, and ``ln z``."""
    moved = pt.neq(e, 0.0)
    return moved, pt.log(pt.where(moved, pt.abs(e), 1.0) / pt.where(e > 0, 1 + kappa, 1 - kappa))


def _residuals(e: Tensor, kappa: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return, with time first: observed, the residual, not zero, and ``ln z``."""
    e = pt.moveaxis(e, -1, 0)
    seen = ~pt.isnan(e)
    e = pt.where(seen, e, 0.0)
    return seen, e, *sizes_of(e, kappa)


def _log1p_ratio(x: Tensor) -> Tensor:
    """Return ``log1p(x) / x``, with a gradient that stays accurate near 0."""
    small = pt.where(x < SMALL, x, 0.0)
    large = pt.where(x < SMALL, 1.0, x)
    series = 1 - small * (1 / 2 - small * (1 / 3 - small * (1 / 4 - small * (1 / 5 - small / 6))))
    return pt.where(x < SMALL, series, pt.log1p(large) / large)


def _log_gamma_ratio(v: Tensor, k: Tensor) -> Tensor:
    direct = v * SERIES_FROM > 1
    a = 1 / pt.where(direct, v, 1.0)
    v = pt.where(direct, 0.1, v)
    series = k * (_log1p_ratio(k * v) - 1) + (k - 0.5) * pt.log1p(k * v)
    series += stirling_remainder(v / (1 + k * v)) - stirling_remainder(v)
    return pt.where(direct, pt.gammaln(a + k) - pt.gammaln(a) - k * pt.log(a), series)


def _see_return(p: Named, m: Tensor, vp: Tensor, day: Named) -> tuple[Tensor, Tensor, Tensor]:
    """Return s, v and the log density without its constant."""
    log_x = day["log_load"] - m + pt.log(vp)
    growth = pt.where(day["moved"], pt.softplus(log_x), 0.0)
    small = day["moved"] & (log_x < math.log(SMALL))
    load = pt.exp(pt.where(small, day["log_load"] - m, 0.0))
    scaled_growth = pt.where(small, load * _log1p_ratio(load * vp), growth / vp)
    logp = _log_gamma_ratio(vp, p["k"]) - p["k"] * (m + growth) - scaled_growth
    gain = pt.where(day["seen"], p["k"] * vp, 0.0)
    return m + growth - pt.log1p(gain), vp / (1 + gain), logp


def _error(p: Named, s: Tensor, day: Named) -> Tensor:
    return day["e"] * pt.exp(-p["k"] * pt.where(day["seen"], s, 0.0))


def _see_measure(p: Named, s: Tensor, v: Tensor, day: Named) -> tuple[Tensor, Tensor, Tensor]:
    """Return s, v and the log density of the log measure."""
    k = p["k"]
    eps = _error(p, s, day)
    known = day["measured"]
    innovation = day["measure"] - p["xi"] - k * s - p["tau1"] * eps - p["tau2"] * pt.abs(eps)
    innovation = pt.where(known, innovation, 0.0)
    width = k**2 * v + p["sigma_u"] ** 2
    logp = pt.where(known, -0.5 * (pt.log(2 * math.pi * width) + innovation**2 / width), 0.0)
    return s + k * v * innovation / width, pt.where(known, v * p["sigma_u"] ** 2 / width, v), logp


def _gamma_step(form: Form, p: Named, old: Named, day: Named) -> tuple[Named, list[Tensor]]:
    """Return the next state, and the step's log densities."""
    phi = p["phi"]
    new = {}
    m = day["intercept"] + phi * old["s"] + p["leverage"] * old["eps"]
    noise = p["sigma2"] * (1 - old["seen"] * p["rho"] ** 2)
    vp = phi**2 * old["v"] + noise
    if form.fast:
        phi_fast = p["phi_fast"]
        delta = p["phi_fast"] - phi
        g = old["g"]
        rest = old["rest"]
        shift = p["leverage_fast"] * old["eps"]
        b = phi + delta * g
        noise_fast = p["sigma2_fast"] * (1 - old["seen"] * p["rho_fast"] ** 2)
        m += delta * old["f"] + shift
        vp = b**2 * old["v"] + delta**2 * rest + noise + noise_fast
        c = phi_fast * (g * b * old["v"] + delta * rest) + noise_fast
        new = {"g": c / vp, "rest": phi_fast**2 * (g**2 * old["v"] + rest) + noise_fast - c**2 / vp}
    if form.features.in_mean:
        premium = p["in_mean"] * pt.exp(p["k"] * pt.where(day["seen"], m, 0.0))
        e = day["e"] - pt.where(day["seen"], premium, 0.0)
        moved, log_size = sizes_of(e, p["kappa"])
        day = day | {"e": e, "moved": moved, "log_load": p["log_psi"] + log_size / p["k"]}
    s, v, *terms = _see_return(p, m, vp, day)
    if form.measured:
        s, v, term = _see_measure(p, s, v, day)
        terms.append(term)
    if form.fast:
        new["f"] = p["phi_fast"] * old["f"] + shift + new["g"] * (s - m)
    seen = pt.zeros_like(s) + day["seen"]
    return new | {"s": s, "v": v, "eps": _error(p, s, day), "seen": seen}, terms


def first_state(form: Form, p: Named) -> Named:
    """Return the state before the first step, in the gamma filter's terms."""
    given = p["a0"] > 0
    phi = pt.where(given, 0.0, p["phi"])  # At 1, the branch not taken would spoil the gradient.
    a0 = pt.where(given, p["a0"], 1.0)
    b0 = pt.where(given, p["b0"], 1.0)
    v = pt.where(given, 1 / a0, p["sigma2"] / ((1 - phi) * (1 + phi)))
    s = pt.where(given, pt.log(b0 / a0), p["alpha"] / (1 - phi))
    state = {"s": s, "v": v, "eps": pt.zeros_like(s), "seen": pt.zeros_like(s)}
    if form.fast:
        fast = p["sigma2_fast"] / (1 - p["phi_fast"] ** 2)
        g = fast / (v + fast)
        state |= {"v": v + fast, "f": pt.zeros_like(s), "g": g, "rest": g * v}
    return state


def split_days(form: Form, observed: Tensor, drift: Tensor) -> Named:
    """Return, with time first, the residuals and any measures, and where each is known."""
    steps = drift.shape[-1]
    e = pt.moveaxis(observed[..., :steps] if form.measured else observed, -1, 0)
    seen = ~pt.isnan(e)
    days = {"seen": seen, "e": pt.where(seen, e, 0.0)}
    if form.measured:
        measure = pt.moveaxis(observed[..., steps:], -1, 0)
        days["measured"] = known = seen & ~pt.isnan(measure)
        days["measure"] = pt.where(known, measure, 0.0)
    return days


def named_scan(
    advance: Callable[[Form, Named, Named, Named], tuple[Named, list[Tensor]]],
    form: Form,
    days: Named,
    start: Named,
    fixed: Named,
) -> list[Tensor]:
    """Scan a filter's step over the days, and return its log densities with time first."""

    def step(*inputs: Tensor) -> list[Tensor]:
        rest = iter(inputs)
        day, old, constants = (
            {name: next(rest) for name in group} for group in (days, start, fixed)
        )
        new, terms = advance(form, constants, old, day)
        return [*(new[name] for name in start), *terms]

    outputs = pytensor.scan(
        step,
        sequences=list(days.values()),
        outputs_info=[*start.values(), *[None] * (1 + form.measured)],
        non_sequences=list(fixed.values()),
        strict=True,
        return_updates=False,
    )
    return outputs[len(start) :]


def gamma_scan(form: Form, observed: Tensor, drift: Tensor, theta: Tensor) -> Tensor:
    """Return the gamma filter's one-step log densities."""
    p = dict(zip(NAMES, columns(theta, *NAMES), strict=True))
    log_c, log_psi = _ged_constants(p["r"])
    days = split_days(form, observed, drift)
    days["moved"], log_size = sizes_of(days["e"], p["kappa"])
    days["log_load"] = log_psi + p["r"] * log_size
    days["intercept"] = p["alpha"] + pt.moveaxis(drift, -1, 0)
    fixed = {name: p[name] for name in ("phi", "sigma2", "rho")}
    fixed |= {"k": 1 / p["r"], "leverage": p["rho"] * pt.sqrt(p["sigma2"])}
    if form.fast:
        fixed |= {name: p[name] for name in ("phi_fast", "sigma2_fast", "rho_fast")}
        fixed["leverage_fast"] = p["rho_fast"] * pt.sqrt(p["sigma2_fast"])
    if form.measured:
        fixed |= {name: p[name] for name in ("xi", "sigma_u", "tau1", "tau2")}
    if form.features.in_mean:
        fixed |= {"in_mean": p["in_mean"], "kappa": p["kappa"], "log_psi": log_psi}
    logp, *measure_logp = named_scan(_gamma_step, form, days, first_state(form, p), fixed)
    logp = pt.where(days["seen"], logp + log_c, 0.0)
    return pt.moveaxis(pt.concatenate([logp, *measure_logp]), 0, -1)


def _normal(distance: Tensor, deviation: Tensor) -> Tensor:
    return pt.exp(-0.5 * pt.minimum(pt.abs(distance / deviation), 100.0) ** 2) / (
        deviation * math.sqrt(2 * math.pi)
    )


def exact_scan(e: Tensor, drift: Tensor, theta: Tensor, points: int = GRID_POINTS) -> Tensor:
    """Return the exact one-step log densities, on a fixed number of the kernel's lattice points.

    JAX needs fixed shapes, so there is no live window here. A step whose distribution reaches the
    edge of the lattice gives minus infinity.
    """
    alpha, phi, sigma2 = columns(theta, "alpha", "phi", "sigma2")
    r, nu, kappa, rho = columns(theta, "r", "nu", "kappa", "rho")
    student, r, power, log_c, log_psi = error_constants(r, nu)
    seen, e, moved, log_size = _residuals(e, kappa)
    spacing = disconnected_grad(squared_resolution(sigma2, r, rho) ** -0.5)[..., None]
    index = np.arange(points, dtype=float) - points // 2

    def step(*inputs: Tensor) -> list[Tensor]:
        seen, e, moved, log_load, intercept, ahead, mean, *fixed = inputs
        spacing, pitch, phi, k, rho, power, student = fixed
        mean = intercept + phi * mean
        log_h = mean + pitch * index
        load = pt.where(moved, pt.exp(pt.minimum(log_load - log_h, 600.0)), 0.0)
        density = -k * log_h - pt.where(student, power * pt.log1p(load), load)
        density = pt.where(seen, density, 0.0)
        joint = density + pt.log(pt.maximum(ahead, 1e-300))
        shift = disconnected_grad(joint.max(axis=-1, keepdims=True))
        mass = ahead * pt.exp(density - shift)
        norm = mass.sum(axis=-1, keepdims=True)
        mass /= norm
        logp = pt.where(seen, shift + pt.log(norm), 0.0)[..., 0]
        logp = pt.where(mass[..., 0] + mass[..., -1] < _MAX_EDGE_MASS, logp, -np.inf)
        centre = phi * index + rho * e / spacing * pt.exp(pt.minimum(-k * log_h, 300.0))
        deviation = pt.where(seen, pt.sqrt(1 - rho**2), 1.0) / spacing
        move = _normal(index - centre[..., None], deviation[..., None])
        return [(mass[..., None] * move).sum(axis=-2), mean, logp]

    sequences = [seen, e, moved, log_psi + r * log_size, alpha + pt.moveaxis(drift, -1, 0)]
    fixed = [phi, 1 / r, rho, power, student]
    stationary = 1 / (spacing * pt.sqrt((1 - phi) * (1 + phi))[..., None])
    *_, logp = pytensor.scan(
        step,
        sequences=[x[..., None] for x in sequences],
        outputs_info=[_normal(index, stationary), (alpha / (1 - phi))[..., None], None],
        non_sequences=[spacing, pt.sqrt(sigma2)[..., None] * spacing]
        + [x[..., None] for x in fixed],
        strict=True,
        return_updates=False,
    )
    return pt.moveaxis(logp + pt.where(seen, log_c, 0.0), 0, -1)
