"""One-step predictive laws in closed form, as mixtures over draws and grid points.

A component is ``y = centre + side * unit * x^k`` with ``k = 1 / r``, where `side` is ``1 + kappa``
or ``kappa - 1`` with probability half its size. x is BetaPrime(k, a): `a` is the filter's shape
under the gamma method and ``nu / 2`` for Student-t errors. For the GED on the grid, `a` is
infinite and x is Gamma(k).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betainc, gammaincc, gammaln, ndtri, poch

from ..kernels import errors
from ..kernels.common import KAPPA, NU, Array, R
from .fitted import Case, Fitted

_GAMMA_LIMIT = 1e8  # From this shape on, ``a x`` is Gamma(k) to within rounding.


def _survival(k: Array, a: Array, x: Array) -> Array:
    finite = np.isfinite(a)
    out = np.empty_like(x)
    out[finite] = betainc(a[finite], k[finite], 1 / (1 + x[finite]))
    out[~finite] = gammaincc(k[~finite], x[~finite])
    return out


@dataclass(frozen=True)
class Components:
    """Arrays with an entry per component."""

    weight: Array
    centre: Array
    unit: Array
    k: Array
    a: Array
    kappa: Array

    @classmethod
    def build(
        cls, weight: Array, log_h: Array, variance: Array, mu: Array, scale: Array, law: Array
    ) -> "Components":
        """Combine the kernels' predictions with rows from `error_law`."""
        k, nu, kappa, log_psi = np.broadcast_to(law, (len(weight), 4)).T
        spread = variance > 1 / _GAMMA_LIMIT
        shape = 1 / np.where(spread, variance, 1.0)
        unit = scale * np.exp(k * (log_h + np.log(shape) - log_psi))
        return cls(weight, mu, unit, k, np.where(spread, shape, nu / 2), kappa)

    def _load(self, y: Any) -> tuple[Array, Array]:
        side = np.where(y > self.centre, self.kappa + 1, self.kappa - 1)
        with np.errstate(over="ignore"):
            return side, (np.abs(y - self.centre) / np.abs(side * self.unit)) ** (1 / self.k)

    def tails(self, y: Any) -> tuple[Array, Array]:
        """Return the weighted probabilities below and above y, each accurate when small."""
        side, x = self._load(y)
        beyond = np.abs(side) / 2 * _survival(self.k, self.a, x)
        below, above = (
            np.where(side > 0, 1 - beyond, beyond),
            np.where(side > 0, beyond, 1 - beyond),
        )
        return self.weight * below, self.weight * above

    def _power(self, order: int) -> Array:
        """Return ``E (unit x^k)^order``."""
        power, finite = order * self.k, np.isfinite(self.a)
        shape = np.where(finite & (self.a > power), self.a, power + 1)
        factor = np.where(finite, 1 / poch(shape - power, power), 1.0)
        size = self.unit**order * np.exp(gammaln(self.k + power) - gammaln(self.k)) * factor
        return np.where(self.a > power, size, np.inf)

    def moments(self) -> tuple[float, float]:
        """Return the mixture's mean and variance; the variance may be infinite."""
        first = self._power(1)
        shift = 2 * self.kappa * np.where(np.isinf(first), 0.0, first)
        mean = float(np.sum(self.weight * (self.centre + shift)))
        offset = self.centre - mean
        squares = offset * (offset + 2 * shift) + (1 + 3 * self.kappa**2) * self._power(2)
        return mean, float(np.sum(self.weight * squares))

    def quantile(self, level: float) -> float:
        """Return the mixture's own quantile, by secant steps on the normal scale."""
        centre = float(np.sum(self.weight * self.centre))
        typical = self.unit * (self.k / np.where(np.isfinite(self.a), self.a, 1.0)) ** self.k
        unit, goal = float(np.exp(np.sum(self.weight * np.log(typical)))), float(ndtri(level))

        def miss(u: float) -> float:
            below = self.tails(centre + unit * np.sinh(u))[0].sum()
            return float(ndtri(np.clip(below, 1e-300, 1 - 1e-16))) - goal

        low, high, before, u = -700.0, 700.0, (0.0, -goal), float(np.arcsinh(goal))
        for _ in range(200):
            if abs(error := miss(u)) < 1e-10:
                break
            low, high = (u, high) if error < 0 else (low, u)
            slope = (error - before[1]) / (u - before[0]) if u != before[0] else 1.0
            before, u = (u, error), u - error / slope if slope > 0 else np.inf
            u = u if low < u < high else (low + high) / 2
        return centre + unit * float(np.sinh(u))

    def risk(self, level: float) -> tuple[float, float]:
        """Return value at risk and expected shortfall; the latter is infinite without a mean."""
        quantile, size = self.quantile(level), self._power(1)
        if np.isinf(size).any():
            return -quantile, np.inf
        side, x = self._load(quantile)
        share = _survival(2 * self.k, self.a - self.k, x)
        beyond = side * np.abs(side) / 2 * share
        partial = size * np.where(side > 0, 2 * self.kappa - beyond, beyond)
        total = np.sum(self.weight * partial + self.centre * self.tails(quantile)[0])
        return -quantile, -float(total) / level


def error_law(case: Case) -> Array:
    """Return k, nu, kappa and ``ln psi``."""
    theta = case.theta
    return np.array([1 / theta[R], theta[NU], theta[KAPPA], errors.constants(theta)[1]])


def daily_mixtures(fitted: Fitted, start: int, cores: int | None) -> Iterator[list[Components]]:
    """Yield, for each step from `start` on, each series' predictive law over all draws.

    A horizon of 1 adds the step after the data. The steps end early if the exact grid fails.
    """

    def predict(case: Case) -> tuple[Array, ...]:
        e, drift, theta = case.inputs
        e, drift = np.r_[e, np.full(len(case.ahead), np.nan)], np.r_[drift, case.ahead]
        counts, *points = fitted.kernels.predictions(e, drift, theta, start)
        paths = case.mu[start:].copy(), case.scale[start:].copy()
        return counts, *map(np.array, points), *paths, error_law(case)

    chunks = fitted.map(lambda _, cases: [predict(case) for case in cases], cores)
    parts, series = [part for chunk in chunks for part in chunk], len(fitted.rows)
    days = min(len(part[0]) for part in parts)
    counts, mu, scale = (np.stack([part[i][:days] for part in parts]) for i in (0, 4, 5))
    weight, log_h, variance = (np.concatenate([part[i] for part in parts]) for i in (1, 2, 3))
    laws, sizes = np.stack([part[6] for part in parts]), np.array([len(part[1]) for part in parts])
    del parts
    firsts = (np.cumsum(sizes) - sizes)[:, None] + np.cumsum(counts, axis=1) - counts

    def gather(day: int, rows: Array) -> Components:
        own = np.repeat(rows, lengths := counts[rows, day])
        at = np.repeat(firsts[rows, day] - (np.cumsum(lengths) - lengths), lengths) + np.arange(
            len(own)
        )
        shares = weight[at] / weight[at].sum()
        return Components.build(
            shares, log_h[at], variance[at], mu[own, day], scale[own, day], laws[own]
        )

    for day in range(days):
        yield [gather(day, np.arange(i, len(laws), series)) for i in range(series)]
