"""The gamma filter and its adjoint.

The precision is Gamma(a, b) at every step. The filter carries ``v = 1 / a`` and
``s = ln(b / a)``, which are to first order the variance and mean of ``ln h``. With ``k = 1 / r``:

    predict   vp = phi^2 v + noise          m = alpha + drift + shift + phi s
    observe   L = log1p(vp psi z^r / e^m)
    update    v = vp / (1 + k vp)           s = m + L - log1p(k vp)
    density   lnG(1/vp + k) - lnG(1/vp) + k ln vp - k m - (1/vp + k) L + ln C

``vp`` ignores the data's values and settles, so its special functions are recomputed only when
it moves. The forward pass leaves a tape that spares the adjoint and the smoother all of them.
"""

import math

import numpy as np

from . import errors, lanes
from .common import (
    A0,
    ALPHA,
    B0,
    KAPPA,
    PHI,
    RHO,
    SIGMA2,
    Array,
    R,
    checked_steps,
    helper,
    in_domain,
    kernel,
    row,
)
from .special import log1p_excess, log_gamma_ratio, softplus

# Rows of the tape. SHARE is 1 - exp(-L); BY_V and BY_K are slopes of the log-gamma terms.
LOG_SIZE, VP, M, V, S, L, SHARE, BY_V, BY_K = range(9)
ROWS = 9

State = tuple[float, float, float, float]  # v, s, and the next step's shift and noise.


@helper
def new_tape(steps: int) -> Array:
    """Allocate the tape of one series."""
    return np.empty((ROWS, lanes.padded(steps)))


@helper
def start(theta: Array) -> State:
    """Return the state before the first step."""
    phi, sigma2 = theta[PHI], theta[SIGMA2]
    if theta[A0] > 0.0:
        return 1.0 / theta[A0], math.log(theta[B0] / theta[A0]), 0.0, sigma2
    return sigma2 / ((1.0 - phi) * (1.0 + phi)), theta[ALPHA] / (1.0 - phi), 0.0, sigma2


@helper
def predict(state: State, intercept: float, phi: float) -> tuple[float, float]:
    """Return ``vp`` and ``m``."""
    v, s, shift, noise = state
    return phi * phi * v + noise, (intercept + shift) + phi * s


@helper
def update(v: float, s: float, e: float, k: float, sigma2: float, rho: float) -> State:
    """Complete the state after an observation with the leverage that it exerts."""
    if rho == 0.0:
        return v, s, 0.0, sigma2
    return v, s, rho * math.sqrt(sigma2) * e * math.exp(-k * s), sigma2 * (1.0 - rho * rho)


@kernel
def forward(e: Array, drift: Array, theta: Array, logp: Array, tape: Array) -> State:
    """Filter one series, fill its log densities and tape, and return the last state."""
    state = start(theta)
    if not in_domain(theta):
        logp[:] = -math.inf
        return state
    alpha, phi, sigma2, r, rho = theta[ALPHA], theta[PHI], theta[SIGMA2], theta[R], theta[RHO]
    k = 1.0 / r
    log_c, log_psi, _, _ = errors.constants(theta)
    errors.log_sizes(e, theta[KAPPA], tape[LOG_SIZE])
    settled = -1.0
    v = a = offset = gain = constant = by_v = by_k = 0.0
    for t in range(len(e)):
        vp, m = predict(state, alpha + drift[t], phi)
        if math.isnan(e[t]):
            state = (vp, m, 0.0, sigma2)
            logp[t] = 0.0
        else:
            if abs(vp - settled) > 1e-15 * vp:
                settled = vp
                ratio, by_v, by_k = log_gamma_ratio(vp, k)
                constant, offset, gain = ratio + log_c, log_psi + math.log(vp), math.log1p(k * vp)
                v, a = vp / (1.0 + k * vp), 1.0 / vp + k
            jump, share = softplus((offset + r * tape[LOG_SIZE, t]) - m)
            state = update(v, (m - gain) + jump, e[t], k, sigma2, rho)
            logp[t] = constant - k * m - a * jump
            tape[L, t], tape[SHARE, t] = jump, share
            tape[BY_V, t], tape[BY_K, t] = by_v, by_k
        tape[VP, t], tape[M, t], tape[V, t], tape[S, t] = vp, m, state[0], state[1]
    return state


@kernel
def backward(
    e: Array, theta: Array, tape: Array, weight: Array, by_e: Array, by_drift: Array, out: Array
) -> None:
    """Fill the gradient of ``sum(weight * logp)`` in the residuals, drift and parameters."""
    phi, sigma2, r, kappa, rho = theta[PHI], theta[SIGMA2], theta[R], theta[KAPPA], theta[RHO]
    k, sigma = 1.0 / r, math.sqrt(sigma2)
    v0, s0, _, _ = start(theta)
    unit, filtered = np.empty(tape.shape[1]), tape[S]
    for t in range(0, len(e), lanes.WIDTH):
        lanes.store(unit, t, lanes.exp(-k * lanes.load(filtered, t)))
    # d_x is the gradient in x; d_m and d_vp belong to the step after t.
    d_m = d_vp = d_alpha = d_phi = d_k = d_r = d_kappa = d_log_c = d_log_psi = 0.0
    d_pull = d_noise = d_noise_after_gap = 0.0
    for t in range(len(e) - 1, -1, -1):
        v, s = tape[V, t], tape[S, t]
        d_phi += d_m * s + 2.0 * phi * v * d_vp
        d_s, d_v = phi * d_m, phi * phi * d_vp
        if math.isnan(e[t]):
            d_noise_after_gap += d_vp
            d_m, d_vp, by_e[t] = d_s, d_v, 0.0
        else:
            g, jump, share, ap = weight[t], tape[L, t], tape[SHARE, t], 1.0 / tape[VP, t]
            d_noise += d_vp
            d_pull += d_m * e[t] * unit[t]
            d_e = d_m * (rho * sigma * unit[t])
            if rho != 0.0:
                d_s -= k * e[t] * d_e
                d_k -= s * e[t] * d_e
            d_k += g * (tape[BY_K, t] - tape[M, t] - jump) - v * (d_v * v + d_s)
            d_load = (d_s - g * (ap + k)) * share
            d_m = d_s - g * k - d_load
            d_vp = (
                d_v * (v * ap) ** 2
                + ap * ((d_s - g * k) * share - d_s * k * v)
                + g * (log1p_excess(jump, share) * ap * ap + tape[BY_V, t])
            )
            d_log_c += g
            if e[t] != 0.0:
                d_log_psi += d_load
                d_r += d_load * tape[LOG_SIZE, t]
                d_kappa += d_load * errors.size_slope_in_kappa(e[t], kappa)
                d_e += d_load * r / e[t]
            by_e[t] = d_e
        by_drift[t] = d_m
        d_alpha += d_m
    _, _, c_slope, psi_slope = errors.constants(theta)
    d_s, d_v = phi * d_m, phi * phi * d_vp
    out[ALPHA] = d_alpha
    out[PHI] = d_phi + d_m * s0 + 2.0 * phi * v0 * d_vp
    out[SIGMA2] = d_vp + d_noise_after_gap + d_noise * (1 - rho**2) + d_pull * rho / (2 * sigma)
    out[R] = d_r - d_k * k * k + d_log_c * c_slope + d_log_psi * psi_slope
    out[KAPPA] = r * d_kappa
    out[RHO] = d_pull * sigma - 2.0 * rho * sigma2 * d_noise
    if theta[A0] > 0.0:
        out[A0] = -(d_v * v0 + d_s) * v0
        out[B0] = d_s / theta[B0]
    else:
        out[ALPHA] += d_s / (1.0 - phi)
        out[PHI] += d_s * s0 / (1.0 - phi) + d_v * v0 * 2.0 * phi * v0 / sigma2
        out[SIGMA2] += d_v * v0 / sigma2


@kernel
def log_densities(e: Array, drift: Array, theta: Array, keep: bool) -> tuple[Array, Array]:
    """Return each row's one-step log densities and, if kept, the tape for `gradient`."""
    logp = np.empty((len(theta), checked_steps(e, drift, theta)))
    tapes = np.empty((len(theta) if keep else 1, ROWS, lanes.padded(e.shape[1])))
    for i in range(len(theta)):
        forward(row(e, i), row(drift, i), theta[i], logp[i], row(tapes, i))
    return logp, tapes.reshape(-1)


@kernel
def gradient(
    e: Array, drift: Array, theta: Array, tape: Array, weight: Array
) -> tuple[Array, Array, Array]:
    """Return the gradient of ``sum(weight * logp)``; it is zero outside the domain."""
    by_e, by_drift, by_theta = np.zeros(e.shape), np.zeros(e.shape), np.zeros(theta.shape)
    tapes = tape.reshape((len(theta), ROWS, lanes.padded(e.shape[1])))
    for i in range(len(theta)):
        if in_domain(theta[i]):
            backward(e[i], theta[i], tapes[i], weight[i], by_e[i], by_drift[i], by_theta[i])
    return by_e, by_drift, by_theta
