"""One-step predictive distributions in closed form, as mixtures over draws and grid points.

A component is ``y = centre + side * unit * u^k`` with ``k = 1 / r``, where `side` is ``1 + kappa``
or ``kappa - 1`` with probability half its size, and u has the distribution of `kernels.tails`. Its
v is the filter's variance under the gamma method, ``2 / nu`` for Student-t errors, and 0 for the
GED on the grid. The components of many days lie in flat arrays, and `day` says whose each is.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy.special import gammaln, ndtri

from .._types import Array
from . import tails
from .chunk import Chunk, Points
from .common import IN_MEAN


def normal_score(below: Array, above: Array) -> Array:
    """Return the normal quantile of a probability, from whichever tail is the smaller."""
    return np.where(below < above, 1.0, -1.0) * ndtri(np.maximum(np.minimum(below, above), 1e-300))


def _at(path: Array, day: Array, draw: Array) -> Array:
    """Read a path over (steps or 1, draws or 1).

    `day` and `draw` have an entry for each component of the mixture, and so has the result.
    """
    return path[np.minimum(day, len(path) - 1), np.minimum(draw, path.shape[1] - 1)]


@dataclass(frozen=True)
class Mixtures:
    """Arrays with an entry per component. `join` scales each day's weights to sum to 1."""

    day: Array
    weight: Array
    centre: Array
    unit: Array
    k: Array
    v: Array
    kappa: Array
    log_gamma_k: Array  # And of twice and three times k:
    log_gamma_2k: Array
    log_gamma_3k: Array

    @classmethod
    def standard(cls, chunk: Chunk, points: Points) -> "Mixtures":
        """Combine predictions of ``ln h`` with the errors, to give the residuals' distributions."""
        draw = points.draw
        error = chunk.error
        k = error.k
        size = np.exp(k[draw] * points.log_h)
        unit = error.unit[draw] * size
        in_mean = chunk.theta[:, IN_MEAN]
        centre = in_mean[draw] * size if in_mean.any() else np.zeros(len(size))
        v = np.maximum(points.variance + error.mixing[draw], tails.TINY)
        log_gammas = (gammaln(multiple * k)[draw] for multiple in (1, 2, 3))
        kappa = error.kappa[draw]
        return cls(points.day, points.weight, centre, unit, k[draw], v, kappa, *log_gammas)

    @classmethod
    def build(cls, chunk: Chunk, points: Points, start: int) -> "Mixtures":
        """Return the distributions of the returns, for days counted from step `start`."""
        predictive = cls.standard(chunk, points)
        paths = (chunk.since(x, start) for x in ("mu", "predictive_scale"))
        mu, scale = (_at(path, points.day, points.draw) for path in paths)
        return replace(
            predictive, centre=mu + scale * predictive.centre, unit=scale * predictive.unit
        )

    @classmethod
    def join(cls, parts: list["Mixtures"]) -> "Mixtures":
        """Pool the components of several chunks, and scale each day's weights to sum to 1."""
        pooled = cls(*(np.concatenate([getattr(x, f.name) for x in parts]) for f in fields(cls)))
        day = (pooled.day - pooled.day.min()).astype(np.intp)
        return replace(pooled, day=day, weight=pooled.weight / np.bincount(day, pooled.weight)[day])

    def _sum(self, values: Array) -> Array:
        # It adds in order, so a day's bits do not depend on the other days.
        return np.bincount(self.day, self.weight * values)

    def locate(self, y: Array) -> tuple[Array, Array]:
        """Return the side on which each day's y lies, and its u."""
        offset = y[self.day] - self.centre
        side = self.kappa + np.where(offset > 0, 1.0, -1.0)
        with np.errstate(over="ignore"):
            return side, np.abs(offset / (side * self.unit)) ** (1 / self.k)

    def _below(self, side: Array, u: Array) -> tuple[Array, Array]:
        beyond = np.abs(side) / 2 * tails.survival(self.k, self.log_gamma_k, self.v, u)
        return np.where(side > 0, 1 - beyond, beyond), np.where(side > 0, beyond, 1 - beyond)

    def tails(self, y: Array) -> tuple[Array, Array]:
        """Return the weight below and above each day's y, each accurate when small."""
        below, above = self._below(*self.locate(np.nan_to_num(y)))
        gaps = 0 * y[: self.day.max() + 1]
        return self._sum(below) + gaps, self._sum(above) + gaps

    def _size(self, order: int) -> Array:
        """Return ``E (unit u^k)^order``."""
        log_gamma = self.log_gamma_2k if order == 1 else self.log_gamma_3k
        inverse = tails.powers(np.zeros((1, len(self.k))), self.v[None], order * self.k)[0]
        return self.unit**order * np.exp(log_gamma - self.log_gamma_k) * inverse

    def moments(self) -> tuple[Array, Array]:
        """Return each day's mean and variance; the variance may be infinite."""
        first = self._size(1)
        shift = 2 * self.kappa * np.where(np.isinf(first), 0.0, first)
        mean = self._sum(self.centre + shift)
        offset = self.centre - mean[self.day]
        squares = offset * (offset + 2 * shift) + (1 + 3 * self.kappa**2) * self._size(2)
        return mean, self._sum(squares)

    def finite_moments(self) -> Array:
        """Count how many of each day's first two moments exist."""
        return np.sum([self._sum(order * self.k * self.v >= 1) == 0 for order in (1, 2)], axis=0)

    def location(self) -> tuple[Array, Array]:
        """Return each day's centre and a size near its deviation, both of which always exist."""
        log_sizes = np.log(self.unit) + self.k * np.log(self.k)
        return self._sum(self.centre), np.exp(self._sum(log_sizes))

    def quantile(self, score: Any, tolerance: float = 1e-10) -> Array:
        """Return each day's quantile at a normal score, by secant steps kept in a bracket."""
        centre, unit = self.location()
        goal = score + np.zeros(len(centre))
        low = np.full(len(goal), -700.0)
        high = np.full(len(goal), 700.0)
        x = np.arcsinh(goal)
        last_x = 0 * goal
        last_miss = -goal
        for _ in range(200):
            miss = normal_score(*self.tails(centre + unit * np.sinh(x))) - goal
            if not (moving := np.abs(miss) >= tolerance).any():
                break
            low = np.where(miss < 0, x, low)
            high = np.where(miss < 0, high, x)
            with np.errstate(divide="ignore", invalid="ignore"):
                slope = np.where(x != last_x, (miss - last_miss) / (x - last_x), 1.0)
                step = x - miss / slope
            step = np.where(
                (low < step) & (step < high), step, np.clip((low + high) / 2, x - 1, x + 1)
            )
            last_x = x
            last_miss = miss
            x = np.where(moving, step, x)
        return centre + unit * np.sinh(x)

    def risk(self, level: float) -> tuple[Array, Array]:
        """Return value at risk and expected shortfall; the latter is infinite without a mean."""
        quantile = self.quantile(ndtri(level))
        size = self._size(1)
        side, u = self.locate(quantile)
        finite = np.isfinite(size)
        # Weighting the distribution of u by u^k gives that of shape 2k, with a smaller by k.
        shrink = np.where(finite, 1 - self.k * self.v, 1.0)
        share = tails.survival(2 * self.k, self.log_gamma_2k, self.v / shrink, u * shrink)
        beyond = side * np.abs(side) / 2 * share
        partial = np.where(finite, size, 0.0) * np.where(side > 0, 2 * self.kappa - beyond, beyond)
        total = self._sum(partial + self.centre * self._below(side, u)[0])
        return -quantile, np.where(self._sum(~finite) > 0, np.inf, -total / level)
