"""The normal filter as a scan. `kernels.lognormal.step` explains the notation.

It takes the inputs of the scans in `scans`, and guards every unused branch as they do. The nodes
lie on a first axis, before those of the series.
"""

import math
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from ..kernels.lognormal.step import FIVE_NODES, MAX_MOVE, MIN_VARIANCE
from ..parameters import NAMES
from .scans import (
    Form,
    Named,
    Tensor,
    columns,
    error_constants,
    first_state,
    named_scan,
    sizes_of,
    split_days,
)


class _Update(NamedTuple):
    """A step's log density, and the moments of the offset of x and of eps after it."""

    logp: Tensor
    shift: Tensor
    v: Tensor
    eps: Tensor
    eps_variance: Tensor
    covariance: Tensor


def _pressure(form: Form, p: Named, load: Tensor) -> tuple[Tensor, Tensor]:
    """Return the first two derivatives of the penalty in ``ln L``."""
    if not form.features.student:
        return load, load
    damping = 1 / (1 + p["student"] * load)
    return p["power"] * load * damping, p["power"] * load * damping**2


def _load(p: Named, value: Tensor, x: Tensor) -> Tensor:
    """Return ``psi z(value)^r exp(-x)``."""
    moved, log_size = sizes_of(value, p["kappa"])
    return pt.exp(pt.where(moved, p["log_psi"] + p["r"] * log_size - x, 0.0)) * moved


def _innovation(p: Named, day: Named, x: Tensor, eps: Tensor) -> Tensor:
    return day["measure"] - p["xi"] - x / p["r"] - p["tau1"] * eps - p["tau2"] * pt.abs(eps)


def _newton(
    form: Form, p: Named, now: Named, day: Named, at: Tensor, load: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the move from an offset, and the curvature after it; `load` is L at m."""
    load = load * pt.exp(-at)
    pressure, curvature = _pressure(form, p, load)
    precision = 1 / now["vp"]
    slope = pressure - 1 / p["r"] - at * precision
    if "measured" in day:
        raw = day["e"] * pt.exp(-(now["m"] + at) / p["r"])
        eps = raw - p["in_mean"]
        rise = (1 - (p["tau1"] + pt.where(eps < 0, -p["tau2"], p["tau2"])) * raw) / p["r"]
        pull = rise * day["measured"] / p["sigma_u"] ** 2
        slope += pull * _innovation(p, day, now["m"] + at, eps)
        precision += pull * rise
    move = pt.clip(slope / (precision + curvature), -MAX_MOVE, MAX_MOVE)
    return move, precision + _pressure(form, p, load * (2 - move) / (2 + move))[1]


def _observe(form: Form, p: Named, now: Named, day: Named) -> _Update:
    """Do a step's quadrature; it uses a measure if `day` has the key "measured"."""
    m, vp, k = now["m"], now["vp"], 1 / p["r"]
    residual = day["e"] - p["in_mean"] * pt.exp(k * m) if form.features.in_mean else day["e"]
    load = _load(p, residual, m)
    at = pt.log1p(vp * _pressure(form, p, load)[0]) - pt.log1p(k * vp)
    for _ in range(2 if "measured" in day else 0):
        at += day["measured"] * _newton(form, p, now, day, at, load)[0]
    move, precision = _newton(form, p, now, day, at, load)
    nodes, log_weights = (
        x[: FIVE_NODES.size].reshape(-1, *[1] * m.ndim)
        for x in (FIVE_NODES.nodes, FIVE_NODES.log_weights)
    )
    offset = at + move + nodes / pt.sqrt(precision)
    x = m + offset
    eps = day["e"] * pt.exp(-k * x) - p["in_mean"]
    penalty = _load(p, eps, 0.0) if form.features.in_mean else load * pt.exp(-offset)
    if form.features.student:
        penalty = pt.where(p["student"], p["power"] * pt.log1p(penalty), penalty)
    terms = log_weights - offset**2 / (2 * vp) - k * x - penalty
    if "measured" in day:
        scaled = _innovation(p, day, x, eps) / p["sigma_u"]
        terms -= day["measured"] * (scaled**2 / 2 + pt.log(math.sqrt(2 * math.pi) * p["sigma_u"]))
    top = disconnected_grad(terms[0])
    mass = pt.exp(terms - top).sum(axis=0)
    weights = pt.exp(terms - top) / mass
    shift, mean = ((weights * value).sum(axis=0) for value in (offset, eps))
    a, b = offset - shift, eps - mean
    v, eps_variance, covariance = ((weights * value).sum(axis=0) for value in (a * a, b * b, a * b))
    logp = top + pt.log(mass) - pt.log(precision * vp) / 2 + p["log_c"]
    seen = _Update(logp, shift, v, mean, eps_variance, covariance)
    gap = _Update(0.0, 0.0, vp, 0.0, 0.0, 0.0)
    return _Update(*(pt.where(day["seen"], *pair) for pair in zip(seen, gap, strict=True)))


def _floored(variance: Tensor) -> Tensor:
    # The gradient of `maximum` tests a stored state for equality, which rounding can spoil.
    return pt.where(variance > MIN_VARIANCE, variance, MIN_VARIANCE)


def _predict(form: Form, p: Named, now: Named, update: _Update, seen: Tensor) -> Named:
    """Predict the next step, without its drift. Each component is linear in x, eps and noise."""

    def covariance(one: tuple[Tensor, Tensor], other: tuple[Tensor, Tensor]) -> Tensor:
        """Of two sums, each given by its slopes on x and on eps."""
        mixed = one[0] * other[1] + one[1] * other[0]
        both = one[0] * other[0] * update.v + one[1] * other[1] * update.eps_variance
        return both + mixed * update.covariance

    phi = p["phi"]
    leverage = p["rho"] * pt.sqrt(p["sigma2"])
    noise = p["sigma2"] * (1 - seen * p["rho"] ** 2)
    m = p["alpha"] + phi * (now["m"] + update.shift) + leverage * update.eps
    if not form.fast:
        vp = covariance((phi, leverage), (phi, leverage)) + noise
        return {"m": m, "vp": _floored(vp)}
    phi_fast, g, rest = p["phi_fast"], now["g"], now["rest"]
    delta = phi_fast - phi
    part = phi_fast * g, p["rho_fast"] * pt.sqrt(p["sigma2_fast"])
    total = phi + delta * g, leverage + part[1]
    noise_fast = p["sigma2_fast"] * (1 - seen * p["rho_fast"] ** 2)
    f = now["f"] + g * update.shift
    vp = _floored(covariance(total, total) + delta**2 * rest + noise + noise_fast)
    c = covariance(total, part) + delta * phi_fast * rest + noise_fast
    return {
        "m": m + delta * f + part[1] * update.eps,
        "f": phi_fast * f + part[1] * update.eps,
        "vp": vp,
        "g": c / vp,
        "rest": covariance(part, part) + phi_fast**2 * rest + noise_fast - c**2 / vp,
    }


def _step(form: Form, p: Named, old: Named, day: Named) -> tuple[Named, list[Tensor]]:
    """Return the next prediction, and the step's log densities."""
    now = old | {"m": old["m"] + day["drift"]}
    update = _observe(form, p, now, day)
    terms = [update.logp]
    if form.measured:
        alone = _observe(form, p, now, {"seen": day["seen"], "e": day["e"]}).logp
        terms = [alone, pt.where(day["measured"], update.logp - alone, 0.0)]
    return _predict(form, p, now, update, day["seen"]), terms


def normal_scan(form: Form, observed: Tensor, drift: Tensor, theta: Tensor) -> Tensor:
    """Return the normal filter's one-step log densities."""
    p = dict(zip(NAMES, columns(theta, *NAMES), strict=True))
    errors = error_constants(p["r"], p["nu"])
    power = pt.where(errors.student, errors.power, 1.0)
    p |= {"r": errors.r, "log_c": errors.log_c, "log_psi": errors.log_psi, "power": power}
    p["student"] = errors.student.astype("float64")
    before = first_state(form, p)
    zero = np.float64(0)
    no_update = _Update(zero, zero, before["v"], zero, zero, zero)
    start = _predict(form, p, before | {"m": before["s"]}, no_update, zero)
    days = split_days(form, observed, drift) | {"drift": pt.moveaxis(drift, -1, 0)}
    terms = named_scan(_step, form, days, start, p)
    return pt.moveaxis(pt.concatenate(terms), 0, -1)
