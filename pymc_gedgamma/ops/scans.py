"""The two likelihoods as scans. `kernels.gamma` and `kernels.exact` explain the notation.

Both take residuals and drift of shape (..., time) and parameters of shape (..., parameter). Every
``where`` also guards its unused branch, whose NaN would otherwise leak into the gradient.
"""

import math
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from ..kernels.exact import squared_resolution
from ..kernels.special import SERIES_FROM, SMALL, stirling_remainder
from ..parameters import NAMES

Tensor = Any
GRID_POINTS = 201
_MAX_EDGE_MASS = 1e-7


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
    one, three = _log_gamma(1 / r), _log_gamma(3 / r)
    return pt.log(r / 2) + three / 2 - 1.5 * one, r / 2 * (three - one)


def _residuals(e: Tensor, kappa: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return, with time first: observed, the residual, not zero, and ``ln z``."""
    e = pt.moveaxis(e, -1, 0)
    seen = ~pt.isnan(e)
    e = pt.where(seen, e, 0.0)
    moved = pt.neq(e, 0.0)
    size = pt.where(moved, pt.abs(e), 1.0) / pt.where(e > 0, 1 + kappa, 1 - kappa)
    return seen, e, moved, pt.log(size)


def _log1p_ratio(x: Tensor) -> Tensor:
    """Return ``log1p(x) / x``, with a gradient that stays accurate near 0."""
    small, large = pt.where(x < SMALL, x, 0.0), pt.where(x < SMALL, 1.0, x)
    series = 1 - small * (1 / 2 - small * (1 / 3 - small * (1 / 4 - small * (1 / 5 - small / 6))))
    return pt.where(x < SMALL, series, pt.log1p(large) / large)


def _log_gamma_ratio(v: Tensor, k: Tensor) -> Tensor:
    direct = v * SERIES_FROM > 1
    a, v = 1 / pt.where(direct, v, 1.0), pt.where(direct, 0.1, v)
    series = k * (_log1p_ratio(k * v) - 1) + (k - 0.5) * pt.log1p(k * v)
    series += stirling_remainder(v / (1 + k * v)) - stirling_remainder(v)
    return pt.where(direct, pt.gammaln(a + k) - pt.gammaln(a) - k * pt.log(a), series)


def gamma_scan(e: Tensor, drift: Tensor, theta: Tensor) -> Tensor:
    """Return the gamma filter's one-step log densities."""
    alpha, phi, sigma2, a0, b0 = columns(theta, "alpha", "phi", "sigma2", "a0", "b0")
    r, kappa, rho = columns(theta, "r", "kappa", "rho")
    log_c, log_psi = _ged_constants(r)
    seen, e, moved, log_size = _residuals(e, kappa)

    def step(*inputs: Tensor) -> list[Tensor]:
        seen, e, moved, log_load, intercept, v, s, shift, noise, phi, sigma2, k, rho = inputs
        vp = phi**2 * v + noise
        m = intercept + shift + phi * s
        log_x = log_load - m + pt.log(vp)
        jump = pt.where(moved, pt.softplus(log_x), 0.0)
        small = moved & (log_x < math.log(SMALL))
        load = pt.exp(pt.where(small, log_load - m, 0.0))
        scaled_jump = pt.where(small, load * _log1p_ratio(load * vp), jump / vp)
        logp = _log_gamma_ratio(vp, k) - k * (m + jump) - scaled_jump
        gain = pt.where(seen, k * vp, 0.0)
        s = m + jump - pt.log1p(gain)
        shift = rho * pt.sqrt(sigma2) * e * pt.exp(-k * pt.where(seen, s, 0.0))
        return [vp / (1 + gain), s, shift, sigma2 * pt.where(seen, 1 - rho**2, 1.0), logp]

    given = a0 > 0
    a0, b0 = pt.where(given, a0, 1.0), pt.where(given, b0, 1.0)
    v0 = pt.where(given, 1 / a0, sigma2 / ((1 - phi) * (1 + phi)))
    s0 = pt.where(given, pt.log(b0 / a0), alpha / (1 - phi))
    *_, logp = pytensor.scan(
        step,
        sequences=[seen, e, moved, log_psi + r * log_size, alpha + pt.moveaxis(drift, -1, 0)],
        outputs_info=[v0, s0, pt.zeros_like(s0), sigma2, None],
        non_sequences=[phi, sigma2, 1 / r, rho],
        strict=True,
        return_updates=False,
    )
    return pt.moveaxis(pt.where(seen, logp + log_c, 0.0), 0, -1)


def _normal(distance: Tensor, spread: Tensor) -> Tensor:
    return pt.exp(-0.5 * pt.minimum(pt.abs(distance / spread), 100.0) ** 2) / (
        spread * math.sqrt(2 * math.pi)
    )


def exact_scan(e: Tensor, drift: Tensor, theta: Tensor, points: int = GRID_POINTS) -> Tensor:
    """Return the exact one-step log densities, on a fixed number of the kernel's lattice points.

    JAX needs fixed shapes, so there is no live window here. A step whose law reaches the edge
    of the lattice gives minus infinity.
    """
    alpha, phi, sigma2 = columns(theta, "alpha", "phi", "sigma2")
    r, nu, kappa, rho = columns(theta, "r", "nu", "kappa", "rho")
    student = ~pt.isinf(nu)
    nu, r = pt.where(student, nu, 3.0), pt.where(student, 2.0, r)
    log_c, log_psi = _ged_constants(r)
    log_t = _log_gamma_ratio(2 / nu, 0.5) - (math.log(2 * math.pi) + pt.log1p(-2 / nu)) / 2
    log_c, log_psi = pt.where(student, log_t, log_c), pt.where(student, -pt.log(nu - 2), log_psi)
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
        spread = pt.where(seen, pt.sqrt(1 - rho**2), 1.0) / spacing
        move = _normal(index - centre[..., None], spread[..., None])
        return [(mass[..., None] * move).sum(axis=-2), mean, logp]

    sequences = [seen, e, moved, log_psi + r * log_size, alpha + pt.moveaxis(drift, -1, 0)]
    fixed = [phi, 1 / r, rho, (nu + 1) / 2, student]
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


def scan(method: str, points: int, e: Tensor, drift: Tensor, theta: Tensor) -> Tensor:
    """Return the one-step log densities of either method."""
    return gamma_scan(e, drift, theta) if method == "gamma" else exact_scan(e, drift, theta, points)
