"""One step of the gamma filter, for a single draw or for a vector of draws.

The precision is Gamma(a, b) at every step. The filter carries ``v = 1 / a`` and
``s = ln(b / a)``, which are to first order the variance and mean of ``ln h``. With ``k = 1 / r``:

    predict   vp = phi^2 v + noise          m = alpha + drift + phi s + leverage eps
    observe   L = log1p(vp psi z^r / e^m)
    update    v = vp / (1 + k vp)           s = m + L - log1p(k vp)         eps = e exp(-k s)
    density   lnG(1/vp + k) - lnG(1/vp) + k ln vp - k m - (1/vp + k) L + ln C

**The fast component** is carried as a regression on the total: given ``ln h`` it has the mean
``f + g (ln h - s)`` and the variance `rest`. Observations see only the total, so they leave g and
`rest` alone and move f by ``g (s - m)``. The next total is ``phi ln h + delta fast + noise`` with
``delta = phi_fast - phi``, so its slope on this total is ``b = phi + delta g``, and

    vp = b^2 v + delta^2 rest + noise
    c  = phi_fast (g b v + delta rest) + noise_fast                 (covariance with the total)
    g  = c / vp         rest = phi_fast^2 (g^2 v + rest) + noise_fast - c^2 / vp

This is the 2 by 2 filter of the manual in other coordinates. Without a fast component f, g and
`rest` are zero. **A realised measure** adds a normal update of s and v after the return's.
**Volatility in the mean** is taken off the residual at the predicted m, before all else.

The `Variances` ignore the data's values and settle, so they are recomputed only while they move.
"""

import math
from typing import Any, NamedTuple

from ..._types import Array
from .. import errors
from ..common import (
    A0,
    ALPHA,
    B0,
    IN_MEAN,
    KAPPA,
    PHI,
    PHI_FAST,
    RHO,
    RHO_FAST,
    SIGMA2,
    SIGMA2_FAST,
    SIGMA_U,
    TAU1,
    TAU2,
    XI,
    R,
    helper,
)
from ..special import log_gamma_ratio_value
from ..vectors.lanes import absolute, any_less, exp, if_less, log, log1p

GAP, RETURN, BOTH = range(3)  # What a step observes. In a panel, each lane has its own kind.
_SETTLED = 1e-14


class Coefficients(NamedTuple):
    """The parameters as a step uses them.

    Noise and leverage, which is ``rho * sigma``, belong to the total or to the fast part.
    """

    alpha: Any
    phi: Any
    phi_fast: Any
    r: Any
    k: Any
    kappa: Any
    up: Any
    down: Any
    log_c: Any
    log_psi: Any
    leverage: Any
    leverage_fast: Any
    noise: Any  # After a return,
    noise_fast: Any
    free_noise: Any  # and after a gap.
    free_noise_fast: Any
    xi: Any
    noise_u: Any
    tau1: Any
    tau2: Any
    in_mean: Any


class State(NamedTuple):
    """The means after a step, and its error, which is 0 at a gap."""

    s: Any
    f: Any
    eps: Any


class Variances(NamedTuple):
    """A step's variances, and the constants that follow from them."""

    vp: Any
    g: Any
    rest: Any
    v: Any  # At the end of the step.
    a: Any  # After the return.
    offset: Any
    gain: Any
    constant: Any
    width: Any  # The log measure's variance,
    kalman: Any  # and the weight of its innovation in s.


@helper
def coefficients_of(theta: Array) -> Coefficients:
    """Read a parameter vector."""
    slow = theta[SIGMA2]
    fast = theta[SIGMA2_FAST]
    rho = theta[RHO]
    rho_fast = theta[RHO_FAST]
    log_c, log_psi, _, _ = errors.constants(theta)
    up, down = errors.sides(theta[KAPPA])
    leverage_fast = rho_fast * math.sqrt(fast)
    noise_fast = fast * (1.0 - rho_fast * rho_fast)
    return Coefficients(
        alpha=theta[ALPHA],
        phi=theta[PHI],
        phi_fast=theta[PHI_FAST],
        r=theta[R],
        k=1.0 / theta[R],
        kappa=theta[KAPPA],
        up=up,
        down=down,
        log_c=log_c,
        log_psi=log_psi,
        leverage=rho * math.sqrt(slow) + leverage_fast,
        leverage_fast=leverage_fast,
        noise=slow * (1.0 - rho * rho) + noise_fast,
        noise_fast=noise_fast,
        free_noise=slow + fast,
        free_noise_fast=fast,
        xi=theta[XI],
        noise_u=theta[SIGMA_U] * theta[SIGMA_U],
        tau1=theta[TAU1],
        tau2=theta[TAU2],
        in_mean=theta[IN_MEAN],
    )


@helper
def resumed(v: float, g: float, rest: float) -> Variances:
    """Return as much of the variances as the next step reads."""
    return Variances(-1.0, g, rest, v, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


@helper
def start(theta: Array) -> tuple[State, Variances]:
    """Return the state and variances before the first step."""
    phi = theta[PHI]
    phi_fast = theta[PHI_FAST]
    slow = theta[SIGMA2] / ((1.0 - phi) * (1.0 + phi))
    s = theta[ALPHA] / (1.0 - phi)
    if theta[A0] > 0.0:
        slow = 1.0 / theta[A0]
        s = math.log(theta[B0] / theta[A0])
    fast = theta[SIGMA2_FAST] / ((1.0 - phi_fast) * (1.0 + phi_fast))
    g = fast / (slow + fast)
    return State(s, 0.0, 0.0), resumed(slow + fast, g, g * slow)


@helper
def observed_at(e: Array, measure: Array, t: Any) -> int:
    """Return what step t observes; `measure` is empty in a model without one."""
    if math.isnan(e[t]):
        return GAP
    return BOTH if len(measure) and not math.isnan(measure[t]) else RETURN


@helper
def if_seen(kind: Any, then: Any, otherwise: Any) -> Any:
    """Choose `then` where a step of some kind has a return."""
    return if_less(GAP, kind, then, otherwise)


@helper
def if_measured(kind: Any, then: Any, otherwise: Any) -> Any:
    """Choose `then` where it has a measure too."""
    return if_less(RETURN, kind, then, otherwise)


@helper
def predict_covariance(
    coefs: Coefficients, v: Any, g: Any, rest: Any, before: Any
) -> tuple[Any, Any, Any]:
    """Return vp, c and the fast component's variance, after a step that observed `before`."""
    noise = if_seen(before, coefs.noise, coefs.free_noise)
    noise_fast = if_seen(before, coefs.noise_fast, coefs.free_noise_fast)
    delta = coefs.phi_fast - coefs.phi
    b = coefs.phi + delta * g
    vp = b * b * v + (delta * delta * rest + noise)
    c = coefs.phi_fast * (g * b * v + delta * rest) + noise_fast
    fast = coefs.phi_fast * coefs.phi_fast * (g * g * v + rest) + noise_fast
    return vp, c, fast


@helper
def predict_variances(
    coefs: Coefficients, v: Any, g: Any, rest: Any, before: Any
) -> tuple[Any, Any, Any]:
    """Return the same as vp, g and `rest`."""
    vp, c, fast = predict_covariance(coefs, v, g, rest, before)
    return vp, c / vp, fast - c * (c / vp)


@helper
def next_variances(
    coefs: Coefficients, old: Variances, before: Any, kind: Any
) -> tuple[Variances, bool]:
    """Return a step's variances, and whether more steps of its kind will have the same."""
    vp, g, rest = predict_variances(coefs, old.v, old.g, old.rest, before)
    change = absolute(vp - old.vp) + absolute(g - old.g) * vp + absolute(rest - old.rest)
    # Each draw stops by itself, so its bits do not depend on its neighbours in the vector.
    small = _SETTLED * vp
    settled = not any_less(0.0, absolute(kind - before)) and not any_less(small, change)
    g = if_less(small, change, g, old.g)
    rest = if_less(small, change, rest, old.rest)
    vp = if_less(small, change, vp, old.vp)
    zero = 0.0 * vp
    v = vp
    a = zero
    offset = zero
    gain = zero
    constant = zero
    width = zero
    kalman = zero
    if any_less(GAP, kind):
        v = if_seen(kind, vp / (1.0 + coefs.k * vp), v)
        a = 1.0 / vp + coefs.k
        gain = log1p(coefs.k * vp)
        offset = coefs.log_psi + log(vp)
        constant = log_gamma_ratio_value(vp, coefs.k) + coefs.log_c
    if any_less(RETURN, kind):
        width = coefs.k * coefs.k * v + coefs.noise_u
        kalman = coefs.k * v / width
        v = if_measured(kind, v * coefs.noise_u / width, v)
    return Variances(vp, g, rest, v, a, offset, gain, constant, width, kalman), settled


@helper
def predict(
    coefs: Coefficients, state: State, drift: Any, fast: bool, levered: bool
) -> tuple[Any, Any]:
    """Return the next means of the total and of the fast component; flags skip zero terms."""
    m = (coefs.alpha + drift) + coefs.phi * state.s
    f = state.f
    if fast:
        m += (coefs.phi_fast - coefs.phi) * f
        f = coefs.phi_fast * f + coefs.leverage_fast * state.eps
    if levered:
        m += coefs.leverage * state.eps
    return m, f


@helper
def premium_at(coefs: Coefficients, m: Any) -> Any:
    """Return the part of a residual that is volatility in the mean."""
    return coefs.in_mean * exp(coefs.k * m)


@helper
def log_load(coefs: Coefficients, variances: Variances, m: Any, log_size: Any) -> Any:
    """Return the x for which ``L = log1p(exp(x))``."""
    return (variances.offset + coefs.r * log_size) - m


@helper
def see_return(coefs: Coefficients, variances: Variances, m: Any, growth: Any) -> tuple[Any, Any]:
    """Return s and the log density, given L."""
    return (m - variances.gain) + growth, variances.constant - coefs.k * m - variances.a * growth


@helper
def error_at(coefs: Coefficients, s: Any, e: Any) -> Any:
    """Return the error that a residual implies."""
    return e * exp((0.0 - coefs.k) * s)


@helper
def expected_measure(coefs: Coefficients, s: Any, eps: Any) -> Any:
    """Return the mean of the log measure, given the day's return."""
    return coefs.xi + coefs.k * s + coefs.tau1 * eps + coefs.tau2 * absolute(eps)


@helper
def see_measure(
    coefs: Coefficients, variances: Variances, s: Any, e: Any, measure: Any
) -> tuple[Any, Any, Any]:
    """Return s, the log density of the log measure, and its innovation."""
    innovation = measure - expected_measure(coefs, s, error_at(coefs, s, e))
    logp = -0.5 * (log(2.0 * math.pi * variances.width) + innovation * innovation / variances.width)
    return s + variances.kalman * innovation, logp, innovation
