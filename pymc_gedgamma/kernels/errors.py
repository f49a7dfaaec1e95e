"""The errors: unit-variance GED or Student-t, stretched by ``1 +- kappa`` on either side.

With ``z = |eps| / (1 + kappa sign(eps))`` the density is ``C exp(-psi z^r)`` for the GED, and
``C (1 + psi z^2)^(-(nu + 1) / 2)`` with ``psi = 1 / (nu - 2)`` for Student-t.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from .._types import Array
from .common import KAPPA, MISMATCH, NU, R, allocator, helper, kernel
from .special import digamma, log_gamma_ratio
from .vectors import lanes

TWO_TAILS = "nu and r both set the tails; leave r at 2 for Student-t errors."


def has_student_errors(nu: Any) -> Any:
    """Tell Student-t errors from the GED, for a float, an array or a tensor."""
    return nu < math.inf


is_student = helper(has_student_errors)


@kernel
def constants(theta: Array) -> tuple[float, float, float, float]:
    """Return ``ln C`` and ``ln psi``, then their slopes in r (GED) or nu (Student-t).

    `theta` is one parameter vector. For the GED, ``psi = (G(3/r) / G(1/r))^(r/2)`` and ``C = r
    G(3/r)^(1/2) / (2 G(1/r)^(3/2))``, where G is the gamma function.
    """
    r = theta[R]
    nu = theta[NU]
    if is_student(nu):
        ratio, by_v, _ = log_gamma_ratio(2.0 / nu, 0.5)
        log_c = ratio - 0.5 * (math.log(2.0 * math.pi) + math.log1p(-2.0 / nu))
        c_slope = -2.0 * by_v / nu**2 - 1.0 / (nu * (nu - 2.0))
        return log_c, -math.log(nu - 2.0), c_slope, -1.0 / (nu - 2.0)
    one = math.lgamma(1.0 / r)
    three = math.lgamma(3.0 / r)
    one_slope = -digamma(1.0 / r) / r**2
    three_slope = -3.0 * digamma(3.0 / r) / r**2
    return (
        math.log(0.5 * r) + 0.5 * three - 1.5 * one,
        0.5 * r * (three - one),
        1.0 / r + 0.5 * three_slope - 1.5 * one_slope,
        0.5 * (three - one) + 0.5 * r * (three_slope - one_slope),
    )


@helper
def sides(kappa: float) -> tuple[float, float]:
    """Return the factors that turn a positive and a negative residual into z."""
    return 1.0 / (1.0 + kappa), -1.0 / (1.0 - kappa)


@helper
def log_size(e: Any, up: Any, down: Any) -> Any:
    """Return ``ln z`` of a residual or a vector of them; zeros give minus infinity."""
    z = e * lanes.if_less(0.0, e, up, down)
    return lanes.if_less(0.0, z, lanes.log(z), -math.inf)


@helper
def log_sizes(e: Array, kappa: float, out: Array) -> None:
    """Write `log_size` of each residual."""
    if len(out) < len(e):
        raise ValueError(MISMATCH)
    last = len(e) - lanes.WIDTH
    up, down = sides(kappa)
    if last < 0:
        for t in range(len(e)):
            out[t] = lanes.pick(log_size(lanes.splat(e[t]), up, down), 0)
        return
    for t in range(0, len(e), lanes.WIDTH):
        lanes.store(out, min(t, last), log_size(lanes.load(e, min(t, last)), up, down))


@helper
def size_slope_in_kappa(e: float, kappa: float) -> float:
    """Return the slope of ``ln z`` in kappa."""
    return (-1.0 / (1.0 + kappa)) if e > 0.0 else (1.0 / (1.0 - kappa))


@allocator
def draw(theta: Array, log_psi: float, rng: np.random.Generator) -> tuple[float, float]:
    """Draw an error, and return it with its ``psi z^r``."""
    load = rng.standard_gamma(1.0 / theta[R])
    if is_student(theta[NU]):
        load /= rng.standard_gamma(0.5 * theta[NU])
    z = math.exp((math.log(load) - log_psi) / theta[R])
    kappa = theta[KAPPA]
    return z * (kappa + 1.0 if 2.0 * rng.random() < 1.0 + kappa else kappa - 1.0), load


def _skewed(kappa: Any, mean_size: Any) -> tuple[Any, Any]:
    mean = 2 * kappa * mean_size
    return mean, (1 + 3 * kappa**2 - mean**2) ** 0.5


def ged_moments(r: Any, kappa: Any, log_gamma: Callable[[Any], Any]) -> tuple[Any, Any]:
    """Return the mean and deviation of GED errors, for complex numbers and tensors too."""
    log_mean_size = log_gamma(2 / r) - (log_gamma(1 / r) + log_gamma(3 / r)) / 2
    return _skewed(kappa, math.e**log_mean_size)


def student_moments(nu: Any, kappa: Any, log_gamma: Callable[[Any], Any]) -> tuple[Any, Any]:
    """Do the same for Student-t errors."""
    ratio = math.e ** (log_gamma((nu - 1) / 2) - log_gamma(nu / 2))
    return _skewed(kappa, ((nu - 2) / math.pi) ** 0.5 * ratio)


class ErrorDistribution(NamedTuple):
    """The error of each draw."""

    k: Array  # 1 / r.
    kappa: Array
    log_psi: Array
    mean: Array
    sd: Array
    mixing: Array  # The variance of Student-t's mixing variable, which is 0 for the GED.

    @classmethod
    def of(cls, theta: Array) -> "ErrorDistribution":
        """Read parameter vectors, one a row."""
        k = 1 / theta[:, R]
        kappa = theta[:, KAPPA]
        student = has_student_errors(theta[:, NU])
        nu = np.where(student, theta[:, NU], 3.0)
        log_psi = np.where(student, -np.log(nu - 2), (gammaln(3 * k) - gammaln(k)) / (2 * k))
        log_mean_size = gammaln(2 * k) - gammaln(k) - k * log_psi
        log_mean_size += np.where(student, gammaln(nu / 2 - 0.5) - gammaln(nu / 2), 0.0)
        mean, sd = _skewed(kappa, np.exp(log_mean_size))
        return cls(k, kappa, log_psi, mean, sd, 2 / theta[:, NU])

    @property
    def unit(self) -> Array:
        """The z at which the variable u of `tails` is 1."""
        return np.exp(-self.k * self.log_psi) * np.where(self.mixing > 0, self.mixing, 1) ** self.k

    def has_exponential_moment(self, rate: Array) -> Array:
        """Tell whether ``E exp(rate * z)`` is finite."""
        laplace = (self.k == 1) & (rate < np.exp(self.log_psi))
        return (self.mixing == 0) & ((self.k < 1) | laplace)
