"""One step of the gamma filter, for a single draw or for a vector of draws.

The precision is Gamma(a, b) at every step. The filter carries ``v = 1 / a`` and
``s = ln(b / a)``, which are to first order the variance and mean of ``ln h``. With ``k = 1 / r``:

    predict   vp = phi^2 v + noise          m = alpha + drift + phi s + pull eps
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

All in a `Spread` ignores the data's values and settles, so it is recomputed only while it moves.
"""

import math
from typing import Any, NamedTuple

from .. import errors
from ..common import (
    A0,
    ALPHA,
    B0,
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
    Array,
    R,
    helper,
)
from ..lanes import absolute, any_less, exp, if_less, log, log1p
from ..special import log_gamma_ratio_value

GAP, RETURN, BOTH = range(3)  # What a step observes.
_SETTLED = 1e-14


class Law(NamedTuple):
    """The parameters as a step uses them. Noise and pull are the total's, or the fast part's."""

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
    pull: Any
    pull_fast: Any
    noise: Any  # After a return,
    noise_fast: Any
    free_noise: Any  # and after a gap.
    free_noise_fast: Any
    xi: Any
    noise_u: Any
    tau1: Any
    tau2: Any


class State(NamedTuple):
    """The means after a step, and its error, which is 0 at a gap."""

    s: Any
    f: Any
    eps: Any


class Spread(NamedTuple):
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
    kalman: Any  # and the weight of its surprise in s.


@helper
def law_of(theta: Array) -> Law:
    """Read a parameter vector."""
    slow, fast, rho, rho_fast = theta[SIGMA2], theta[SIGMA2_FAST], theta[RHO], theta[RHO_FAST]
    log_c, log_psi, _, _ = errors.constants(theta)
    up, down = errors.sides(theta[KAPPA])
    pull_fast, noise_fast = rho_fast * math.sqrt(fast), fast * (1.0 - rho_fast * rho_fast)
    return Law(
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
        pull=rho * math.sqrt(slow) + pull_fast,
        pull_fast=pull_fast,
        noise=slow * (1.0 - rho * rho) + noise_fast,
        noise_fast=noise_fast,
        free_noise=slow + fast,
        free_noise_fast=fast,
        xi=theta[XI],
        noise_u=theta[SIGMA_U] * theta[SIGMA_U],
        tau1=theta[TAU1],
        tau2=theta[TAU2],
    )


@helper
def resumed(v: float, g: float, rest: float) -> Spread:
    """Return as much of a spread as the next step reads."""
    return Spread(-1.0, g, rest, v, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


@helper
def start(theta: Array) -> tuple[State, Spread]:
    """Return the state and spread before the first step."""
    phi, phi_fast = theta[PHI], theta[PHI_FAST]
    slow, s = theta[SIGMA2] / ((1.0 - phi) * (1.0 + phi)), theta[ALPHA] / (1.0 - phi)
    if theta[A0] > 0.0:
        slow, s = 1.0 / theta[A0], math.log(theta[B0] / theta[A0])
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
def predict_spread(law: Law, v: Any, g: Any, rest: Any, before: int) -> tuple[Any, Any, Any]:
    """Return vp, g and `rest`, after a step that observed `before`."""
    noise = law.free_noise if before == GAP else law.noise
    noise_fast = law.free_noise_fast if before == GAP else law.noise_fast
    delta = law.phi_fast - law.phi
    b = law.phi + delta * g
    vp = b * b * v + (delta * delta * rest + noise)
    c = law.phi_fast * (g * b * v + delta * rest) + noise_fast
    fast = law.phi_fast * law.phi_fast * (g * g * v + rest) + noise_fast
    return vp, c / vp, fast - c * (c / vp)


@helper
def next_spread(law: Law, old: Spread, before: int, kind: int) -> tuple[Spread, bool]:
    """Return a step's spread, and whether more steps of its kind will have the same."""
    vp, g, rest = predict_spread(law, old.v, old.g, old.rest, before)
    change = absolute(vp - old.vp) + absolute(g - old.g) * vp + absolute(rest - old.rest)
    # Each draw stops by itself, so its bits do not depend on its neighbours in the vector.
    small = _SETTLED * vp
    settled = kind == before and not any_less(small, change)
    g, rest = if_less(small, change, g, old.g), if_less(small, change, rest, old.rest)
    vp = if_less(small, change, vp, old.vp)
    zero = 0.0 * vp
    v, a, offset, gain, constant, width, kalman = vp, zero, zero, zero, zero, zero, zero
    if kind != GAP:
        v, a, gain = vp / (1.0 + law.k * vp), 1.0 / vp + law.k, log1p(law.k * vp)
        offset, constant = law.log_psi + log(vp), log_gamma_ratio_value(vp, law.k) + law.log_c
    if kind == BOTH:
        width = law.k * law.k * v + law.noise_u
        kalman, v = law.k * v / width, v * law.noise_u / width
    return Spread(vp, g, rest, v, a, offset, gain, constant, width, kalman), settled


@helper
def predict(law: Law, state: State, drift: Any, fast: bool, levered: bool) -> tuple[Any, Any]:
    """Return the next means of the total and of the fast component; flags skip zero terms."""
    m, f = (law.alpha + drift) + law.phi * state.s, state.f
    if fast:
        m += (law.phi_fast - law.phi) * f
        f = law.phi_fast * f + law.pull_fast * state.eps
    if levered:
        m += law.pull * state.eps
    return m, f


@helper
def log_load(law: Law, spread: Spread, m: Any, log_size: Any) -> Any:
    """Return the x for which ``L = log1p(exp(x))``."""
    return (spread.offset + law.r * log_size) - m


@helper
def see_return(law: Law, spread: Spread, m: Any, jump: Any) -> tuple[Any, Any]:
    """Return s and the log density, given L."""
    return (m - spread.gain) + jump, spread.constant - law.k * m - spread.a * jump


@helper
def error_at(law: Law, s: Any, e: Any) -> Any:
    """Return the error that a residual implies."""
    return e * exp((0.0 - law.k) * s)


@helper
def expected_measure(law: Law, s: Any, eps: Any) -> Any:
    """Return the mean of the log measure, given the day's return."""
    return law.xi + law.k * s + law.tau1 * eps + law.tau2 * absolute(eps)


@helper
def see_measure(law: Law, spread: Spread, s: Any, e: Any, measure: Any) -> tuple[Any, Any, Any]:
    """Return s, the log density of the log measure, and its surprise."""
    surprise = measure - expected_measure(law, s, error_at(law, s, e))
    logp = -0.5 * (log(2.0 * math.pi * spread.width) + surprise * surprise / spread.width)
    return s + spread.kalman * surprise, logp, surprise
