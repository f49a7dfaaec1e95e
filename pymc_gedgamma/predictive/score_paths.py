"""Simulated normal scores of a portfolio's series, from the copula and any common volatility."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..kernels import copula
from ..kernels.common_volatility import market_direction, next_factors
from ..kernels.special import interpolate
from ..records.copula import Copula

GRID = np.linspace(-copula.MAX_SCORE, copula.MAX_SCORE, 513)  # Of scores, for interpolation.


class Fixed(NamedTuple):
    """Some series whose first variates a scenario sets, and those over (path, series)."""

    series: Array
    variates: Array

    def shocks(self, root: Array, nu: float, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw normals and a mixing variable such that ``mixing * root @ normals`` is as set.

        All the variates then have their conditional Student-t distribution.
        """
        count, size = self.variates.shape
        rows = root[self.series]
        precision = np.linalg.inv(rows @ rows.T)
        distance = _dot(self.variates @ precision, self.variates)
        mixing = np.sqrt((nu + distance) / rng.chisquare(nu + size, count))
        normals = rng.standard_normal((count, len(root)))
        misses = self.variates / mixing[:, None] - normals @ rows.T
        return normals + misses @ precision @ rows, mixing


def score_paths(
    q: Array,
    qbar: Array,
    theta: Array,
    count: int,
    horizon: int,
    rng: np.random.Generator,
    fixed: Fixed | None = None,
) -> Array:
    """Return scores over (path, horizon, series), from one Q.

    A later Q is a weighted sum of the first, of `qbar` and of each step's ``n n'``. So a sum of
    independent normals has it as covariance, and no path needs a matrix of its own.
    """
    a, b, nu = theta
    variates = variates_of(float(nu))
    out = np.empty((count, horizon, len(q)))
    diagonal = np.tile(q.diagonal(), (count, 1))
    for step in range(horizon):
        known = _known_part(q, qbar, a, b, step)
        z = rng.standard_normal((count, len(q))) @ np.linalg.cholesky(known).T
        if step:
            shocks = rng.standard_normal((count, 1, step)) * np.sqrt(a * b ** np.arange(step)[::-1])
            z += (shocks @ out[:, :step])[:, 0]
        z /= np.sqrt(diagonal * rng.chisquare(nu, (count, 1)) / nu)
        if fixed is not None and not step:
            root = np.linalg.cholesky(copula.to_correlations(q))
            normals, mixing = fixed.shocks(root, nu, rng)
            z = normals @ root.T * mixing[:, None]
        out[:, step] = interpolate(z, variates, GRID)
        diagonal = 1 - a - b + a * out[:, step] ** 2 + b * diagonal
    return out


@lru_cache(8)
def variates_of(nu: float) -> Array:
    """Return the Student-t variates of the scores in `GRID`."""
    return copula.t_variates(GRID, nu)


def _known_part(q: Array, qbar: Array, a: float, b: float, step: int) -> Array:
    """Return the part of a later Q that no simulated score has a say in."""
    return b**step * q + (1 - a - b) * (1 - b**step) / (1 - b) * qbar


class _Reduced(NamedTuple):
    """The series in hand and, as one more, the market-weighted sum of all the others."""

    q: Array
    qbar: Array
    direction: Array

    @classmethod
    def of(cls, joint: Copula, q: Array) -> "_Reduced":
        """Reduce one Q. The others reach the series in hand only through the market and h."""
        members = joint.members
        direction = market_direction(joint.qbar)
        if len(members) == len(q):
            block = np.ix_(members, members)
            return cls(q[block], joint.qbar[block], direction[members])
        others = direction + 1e-12
        others[members] = 0.0
        basis = np.column_stack([np.eye(len(q))[:, members], others])
        now = basis.T @ copula.to_correlations(q) @ basis
        deviations = np.sqrt(np.r_[q.diagonal()[members], 1.0])
        return cls(
            q=copula.to_correlations(now) * np.outer(deviations, deviations),
            qbar=copula.to_correlations(basis.T @ joint.qbar @ basis),
            direction=np.r_[direction[members], np.sqrt(now[-1, -1])],
        )

    def root(self, g: float, h: float) -> Array:
        """Return the matrix that turns the first step's normals into its scaled variates."""
        cholesky = np.linalg.cholesky(copula.to_correlations(self.q))
        market = self.direction @ cholesky
        along = np.outer(cholesky @ market, market) / (market @ market)
        return np.exp(h / 2) * (cholesky - along) + np.exp(g / 2) * along


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("pi,pi->p", left, right)


def scaled_score_paths(
    joint: Copula,
    q: Array,
    factors: Array,
    count: int,
    horizon: int,
    rng: np.random.Generator,
    fixed: Fixed | None = None,
) -> tuple[Array, Array]:
    """Do as `score_paths` under common volatility, from one Q and its g and h.

    It also returns the root of C's diagonal; both are over (path, horizon, series in hand).
    `kernels.common_volatility` has the formulas. Half of the paths take the other half's random
    numbers with the sign changed, and then run their own recursion; in a scenario none does.

    The squared length e is that of the normals behind the known part of Q. That has the right
    distribution, and is exact at the first step. Later, the small part of Q that the path itself
    has added is left out of it, which spares each path a matrix inverse.
    """
    assert joint.common is not None
    a, b, nu = joint.estimate
    size = len(joint.qbar)
    reduced = _Reduced.of(joint, q)
    width = len(reduced.q)
    half = -(-count // 2) if fixed is None else count

    def mirrored(values: Array, sign: int = -1) -> Array:
        return np.concatenate([values, sign * values])[:count]

    scores = np.empty((count, horizon, width))
    scales = np.empty(scores.shape)
    diagonal = reduced.q.diagonal()[None]
    g, h = factors[:, None]
    for step in range(horizon):
        known = _known_part(reduced.q, reduced.qbar, a, b, step)
        per_deviation = diagonal**-0.5
        weights = reduced.direction * per_deviation
        loadings = weights @ known
        normals = rng.standard_normal((half, width))
        first_mixing = None
        if fixed is not None and not step:
            normals, first_mixing = fixed.shocks(reduced.root(*factors), nu, rng)
        z = mirrored(normals @ np.linalg.cholesky(known).T)
        length = mirrored(_dot(normals, normals), 1)
        length -= np.sum(z * weights, axis=1) ** 2 / _dot(loadings, weights)
        if step:
            shares = a * b ** np.arange(step)[::-1]
            shocks = mirrored(rng.standard_normal((half, step))) * np.sqrt(shares)
            exposures = (scores[:, :step] @ weights[..., None])[..., 0] * shares
            added = np.stack([shocks, exposures], axis=1) @ scores[:, :step]
            z += added[:, 0]
            loadings += added[:, 1]
        deviation = np.sqrt(_dot(loadings, weights))
        market = np.sum(z * weights, axis=1) / deviation
        loadings *= per_deviation / deviation[:, None]
        mixing = mirrored(np.sqrt(nu / rng.chisquare(nu, half)), 1)
        mixing = mixing if first_mixing is None else first_mixing
        market_scale, specific_scale = np.exp(g / 2), np.exp(h / 2)
        z *= per_deviation * (specific_scale * mixing)[:, None]
        z += loadings * ((market_scale - specific_scale) * market * mixing)[:, None]
        scores[:, step] = interpolate(z, variates_of(float(nu)), GRID)
        excess = (market_scale**2 - specific_scale**2)[:, None]
        scales[:, step] = np.sqrt(specific_scale[:, None] ** 2 + excess * loadings**2)
        if step + 1 == horizon:
            break
        diagonal = 1 - a - b + a * scores[:, step] ** 2 + b * diagonal
        if size > width:
            length += rng.chisquare(size - width, count)
        m = market * mixing
        e = np.maximum(length, 0.0) * mixing**2
        k = (nu + size) / (nu + m**2 + e)
        specific_score = k * e / (size - 1) - 1
        g, h = next_factors(
            joint.common.estimate, g, h, np.sqrt(k) * m, k * m**2 - 1, specific_score
        )
    held = len(joint.members)
    return scores[..., :held], scales[..., :held]


def unscaled(scores: Array, scales: Array, nu: float) -> Array:
    """Take common volatility out of scores over (path, horizon, series), but for the first step.

    The `scales` then multiply the returns instead. A series' own filter thus does not count again
    the shocks that have raised g and h.
    """
    variates = variates_of(nu)
    later = interpolate(scores[:, 1:], GRID, variates) / scales[:, 1:]
    return np.concatenate([scores[:, :1], interpolate(later, variates, GRID)], axis=1)
