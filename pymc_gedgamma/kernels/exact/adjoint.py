"""The gradient of the exact likelihood, with the lattice held fixed.

A step of `exact.attempt` takes predicted probabilities ``ahead_j``, updates them to
``mass_j = ahead_j f_j / sum(ahead f)`` with the error densities ``f_j``, and spreads each
``mass_j`` over a normal band. Going backwards, with ``d_x`` the gradient in x and g the weight:

    transition   d_mass_j = sum_i band_j(i) d_ahead'_i
    update       share_j = mass_j (d_mass_j + g - sum(mass d_mass)),  d_ahead_j = share_j / ahead_j

``share_j`` is the gradient in ``ln f_j``. With unit weights it is the smoothed probability of j.
A band's centre is ``phi j + leverage * unit_j``, where ``unit = h^(-1/r)`` turns a residual into
an error. At a distance z, the log band's slope is ``z / deviation^2`` in its centre and
``(z / deviation)^2 - 1`` in its log deviation.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._types import Array
from .. import errors
from ..common import ALPHA, KAPPA, MISMATCH, NU, PHI, RHO, SIGMA2, R, checked_steps, helper, kernel
from ..vectors import lanes
from ..vectors.lanes import WIDTH, load, store, total
from . import transition
from .forward import DEPTH, HELD, MEAN, SPACING, field, fill_decay, new_vectors, window
from .transition import ORIGIN

Vectors = tuple[Array, Array, Array, Array, Array]  # d_ahead, d_mass, share, mass and scratch.


class Moves(NamedTuple):
    """Sums over a step's bands."""

    average: float  # Of d_mass, under the mass.
    by_log_spread: float
    by_phi: float  # The gradient in each centre, times its index;
    by_leverage: float  # times its unit;
    by_leverage_indexed: float  # and times both.


class Densities(NamedTuple):
    """Sums over a step's points, each weighted by its share."""

    place: float  # The index.
    stress: float  # Minus the slope of ``ln f`` in ``ln(psi z^r)``;
    placed_stress: float  # and that times the index.
    log_tail: float  # ``log1p(psi z^2)``, for Student-t errors.


@kernel
def through_transition(
    tape: Array, t: int, e: float, theta: Array, after: tuple[int, int], vectors: Vectors
) -> Moves:
    """Fill mass and d_mass from d_ahead on the next step's window, which is empty at the end.

    `e` is the residual of step `t`, `after` the lattice range of the next step, and `vectors` the
    five work arrays over the lattice. This is the line 'transition' of the module's formulas. The
    result holds the sums that the gradient in phi, rho and the spacing needs.
    """
    d_ahead, d_mass, _, mass, unit = vectors
    low, high, ahead_at, factor_at = window(tape, t)
    for j in range(low, high, WIDTH):
        store(mass, j, load(tape, ahead_at + j) * load(tape, factor_at + j))
    k = 1.0 / theta[R]
    spacing = tape[SPACING]
    depth = tape[DEPTH]
    rho, leverage = (0.0, 0.0) if math.isnan(e) else (theta[RHO], theta[RHO] * e / spacing)
    deviation = math.sqrt(1.0 - rho * rho) / spacing
    cut = math.exp(-depth)
    reach = math.sqrt(2.0 * depth) * deviation
    pitch = math.sqrt(theta[SIGMA2]) * spacing
    fill_decay(unit, low, high, -k * field(tape, t, MEAN), k * pitch)
    average = squares = by_phi = by_leverage = by_leverage_indexed = lanes.splat(0.0)
    for j in range(low, high, WIDTH):
        level, distance, square = transition.transpose_transition(
            d_ahead, after[0], after[1], j, mass, unit, theta[PHI], leverage, deviation, reach, cut
        )
        store(d_mass, j, level)
        p = load(mass, j)
        index = lanes.count_from(j - ORIGIN)
        average += p * level
        squares += p * square
        by_phi += p * distance * index
        by_leverage += p * distance * load(unit, j)
        by_leverage_indexed += p * distance * load(unit, j) * index
    precision = 1.0 / deviation**2
    return Moves(
        total(average),
        precision * total(squares) - total(average),
        precision * total(by_phi),
        precision * total(by_leverage),
        precision * total(by_leverage_indexed),
    )


@helper
def through_update(tape: Array, t: int, surplus: float, vectors: Vectors) -> None:
    """Fill the shares and d_ahead; `surplus` is the step's weight less the average d_mass."""
    d_ahead, d_mass, share, mass, _ = vectors
    low, high, _, factor_at = window(tape, t)
    for j in range(low, high, WIDTH):
        excess = load(d_mass, j) + surplus
        store(d_ahead, j, excess * load(tape, factor_at + j))
        store(share, j, excess * load(mass, j))


@helper
def _through_densities(share: Array, loads: Array, low: int, high: int, nu: float) -> Densities:
    """Sum over the points, where `loads` holds each one's ``psi z^r``."""
    place = stress = placed_stress = log_tail = lanes.splat(0.0)
    for j in range(low, high, WIDTH):
        weight = load(share, j)
        slope = load(loads, j)
        index = lanes.count_from(j - ORIGIN)
        if errors.is_student(nu):
            log_tail += weight * lanes.log(1.0 + slope)
            slope = 0.5 * (nu + 1.0) * slope / (1.0 + slope)
        place += weight * index
        stress += weight * slope
        placed_stress += weight * slope * index
    return Densities(total(place), total(stress), total(placed_stress), total(log_tail))


@helper
def _through_start(tape: Array, share: Array, weight: float, phi: float) -> float:
    """Return the gradient in phi through the stationary distribution of the first step."""
    low, high, _, _ = window(tape, 0)
    square = 0.0
    for j in range(low, high):
        square += share[j] * ((j - ORIGIN) * tape[SPACING]) ** 2
    return phi * (square - weight / ((1.0 - phi) * (1.0 + phi)))


@kernel
def backward(
    e: Array, theta: Array, tape: Array, weight: Array, by_e: Array, by_drift: Array, out: Array
) -> None:
    """Fill the gradient of ``sum(weight * logp)`` in the residuals, drift and parameters.

    For one series: `e`, `weight`, `by_e` and `by_drift` are over time, `theta` and `out` are
    parameter vectors, and `tape` comes from `forward`. The module's docstring has the recursion.
    """
    phi = theta[PHI]
    r = theta[R]
    kappa = theta[KAPPA]
    rho = theta[RHO]
    nu = theta[NU]
    k = 1.0 / r
    sigma = math.sqrt(theta[SIGMA2])
    spacing = tape[SPACING]
    pitch = sigma * spacing  # The distance between points in ln h.
    _, log_psi, c_slope, psi_slope = errors.constants(theta)
    log_size = np.empty(lanes.padded(len(e)))
    errors.log_sizes(e, kappa, log_size)
    vectors = new_vectors()
    after = (0, 0)
    _, _, share, _, loads = vectors
    d_mean = d_alpha = d_phi = d_pitch = d_k = d_r = d_kappa = d_rho = 0.0
    d_log_c = d_log_psi = d_nu = g = 0.0
    for t in range(len(e) - 1, -1, -1):
        low, high, _, _ = window(tape, t)
        mean = field(tape, t, MEAN)
        seen = not math.isnan(e[t])
        moves = through_transition(tape, t, e[t], theta, after, vectors)
        g = weight[t] if seen else 0.0
        after = (low, high)
        through_update(tape, t, g - moves.average, vectors)
        d_phi += d_mean * mean + moves.by_phi
        d_mean = phi * d_mean
        d_e = 0.0
        if seen:
            # Leverage.
            leverage = rho * e[t] / spacing
            d_e = moves.by_leverage * rho / spacing
            d_rho += moves.by_leverage * e[t] / spacing - moves.by_log_spread * rho / (
                1.0 - rho * rho
            )
            d_mean -= k * leverage * moves.by_leverage
            d_pitch -= k * leverage * moves.by_leverage_indexed
            d_k -= leverage * (mean * moves.by_leverage + pitch * moves.by_leverage_indexed)
            # The error's density.
            fill_decay(loads, low, high, log_psi + r * log_size[t] - mean, pitch)
            sums = _through_densities(share, loads, low, high, nu)
            d_log_c += g
            d_mean += sums.stress - k * g
            d_pitch += sums.placed_stress - k * sums.place
            d_k -= mean * g + pitch * sums.place
            d_nu -= 0.5 * sums.log_tail
            if e[t] != 0.0:
                d_log_psi -= sums.stress
                d_r -= sums.stress * log_size[t]
                d_kappa -= sums.stress * errors.size_slope_in_kappa(e[t], kappa)
                d_e -= sums.stress * r / e[t]
        by_e[t] = d_e
        by_drift[t] = d_mean
        d_alpha += d_mean
    out[ALPHA] = d_alpha + d_mean * phi / (1.0 - phi)
    out[PHI] = (
        d_phi + d_mean * theta[ALPHA] / (1.0 - phi) ** 2 + _through_start(tape, share, g, phi)
    )
    out[SIGMA2] = d_pitch * spacing / (2.0 * sigma)
    out[KAPPA] = r * d_kappa
    out[RHO] = d_rho
    d_shape = d_log_c * c_slope + d_log_psi * psi_slope
    if errors.is_student(nu):
        out[NU] = d_shape + d_nu
    else:
        out[R] = d_shape + d_r - d_k * k * k


@kernel
def gradient(
    e: Array, drift: Array, theta: Array, tape: Array, weight: Array
) -> tuple[Array, Array, Array]:
    """Return the gradient of ``sum(weight * logp)``; it is zero where the grid failed.

    `e` is over (series, time), `drift` likewise, and `theta` over (series, parameter). One row of
    `e` or `drift` may stand for all. `tape` is what `log_densities` kept, and `weight` has the
    shape of `e`. The three results have the shapes of `e`, `drift` and `theta`.
    """
    steps = checked_steps(e, drift, theta)
    count = len(theta)
    if weight.shape != e.shape or len(e) != count or (count > 1 and len(tape) <= count):
        raise ValueError(MISMATCH)
    by_e = np.zeros(e.shape)
    by_drift = np.zeros(e.shape)
    by_theta = np.zeros(theta.shape)
    for i in range(count):
        series_tape = tape if count == 1 else tape[int(tape[i]) : int(tape[i + 1])]
        if len(series_tape) and steps:
            if series_tape[HELD] != steps:
                raise ValueError(MISMATCH)
            backward(e[i], theta[i], series_tape, weight[i], by_e[i], by_drift[i], by_theta[i])
    return by_e, by_drift, by_theta
