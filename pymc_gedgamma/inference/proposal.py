"""A mixture of multivariate Student-t laws over warped coordinates, fitted to weighted points.

Products over the points use einsum, because BLAS would start threads of its own.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from ..kernels.common import Array

_FREEDOM, _GUARD_FREEDOM, _GUARD_WEIGHT, _GUARD_WIDTH = 20.0, 4.0, 0.05, 1.3
_AXIS_WEIGHT, _AXIS_WIDTH = 0.15, 1.7
_POWERS = np.linspace(0.4, 1.6, 13)


def _log_sum(terms: Array) -> Array:
    top = terms.max(axis=0)
    return top + np.log(np.exp(terms - top).sum(axis=0))


def _mean(columns: Array, weights: Array) -> Array:
    return np.einsum("...n,n->...", columns, weights)[..., None]


def effective_count(weights: Array) -> float:
    """Return how many equally weighted points the weighted ones are worth."""
    return float(weights.sum() ** 2 / np.square(weights).sum())


@dataclass(frozen=True)
class Warp:
    """A Yeo-Johnson map of each coordinate; it draws in the long tail that a bound leaves."""

    centre: Array
    spread: Array
    power: Array

    @classmethod
    def fit(cls, columns: Array, weights: Array) -> "Warp":
        """Choose the powers under which each coordinate is most nearly normal."""
        centre = _mean(columns, weights)
        spread = np.sqrt(_mean((columns - centre) ** 2, weights))
        warped, log_slope = cls(centre, spread, _POWERS[:, None, None]).forward(columns)
        variance = _mean(warped**2, weights) - _mean(warped, weights) ** 2
        scores = _mean(log_slope, weights) - np.log(variance) / 2
        return cls(centre, spread, _POWERS[scores.argmax(axis=0)])

    def forward(self, columns: Array) -> tuple[Array, Array]:
        """Return the warped coordinates and the log slopes."""
        u = (columns - self.centre) / self.spread
        sign, size = np.sign(u), np.log1p(np.abs(u))
        power = 1 + sign * (self.power - 1)
        return sign * np.expm1(power * size) / power, (power - 1) * size - np.log(self.spread)

    def backward(self, warped: Array) -> Array:
        """Invert `forward`."""
        power = 1 + np.sign(warped) * (self.power - 1)
        u = np.sign(warped) * np.expm1(np.log1p(power * np.abs(warped)) / power)
        return self.centre + self.spread * u


@dataclass(frozen=True)
class Proposal:
    """Weights, centres, Cholesky factors of the scale matrices, and degrees of freedom."""

    weights: Array
    centres: Array
    roots: Array
    freedom: Array
    warp: Warp

    @classmethod
    def around(cls, centre: Array, covariance: Array) -> "Proposal":
        """Return a single heavy-tailed component."""
        root, identity = np.linalg.cholesky(covariance), Warp(np.zeros(1), np.ones(1), np.ones(1))
        return cls(np.ones(1), centre[None], root[None], np.full(1, _GUARD_FREEDOM), identity)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return independent draws, one a row."""
        chosen = rng.choice(len(self.weights), count, p=self.weights)
        z = rng.standard_normal((count, self.centres.shape[1]))
        z *= np.sqrt(self.freedom[chosen] / rng.chisquare(self.freedom[chosen]))[:, None]
        for k, (centre, root) in enumerate(zip(self.centres, self.roots, strict=True)):
            z[chosen == k] = centre + np.einsum("ij,nj->ni", root, z[chosen == k])
        return self.warp.backward(z.T).T

    def _terms(self, warped: Array) -> tuple[Array, Array]:
        """Return each component's weighted log density and squared distance."""
        size, nu = len(warped), self.freedom[:, None]
        offsets = warped - self.centres[..., None]
        white = np.einsum("kij,kjn->kin", np.linalg.inv(self.roots), offsets)
        distance = np.einsum("kin,kin->kn", white, white)
        constant = gammaln((nu + size) / 2) - gammaln(nu / 2) - size / 2 * np.log(np.pi * nu)
        volume = np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        constant += (np.log(self.weights) - volume)[:, None]
        return constant - (nu + size) / 2 * np.log1p(distance / nu), distance

    def logpdf(self, z: Array) -> Array:
        """Return the log density of each row."""
        warped, log_slope = self.warp.forward(np.ascontiguousarray(z.T))
        return _log_sum(self._terms(warped)[0]) + log_slope.sum(axis=0)


def fit_proposal(z: Array, weights: Array) -> Proposal:
    """Fit by EM as many components as the points support, and wide ones that guard the tails."""
    columns, size = np.ascontiguousarray(z[weights > 0].T), z.shape[1]
    weights = weights[weights > 0] / weights.sum()
    warp, count = Warp.fit(columns, weights), effective_count(weights)
    columns = warp.forward(columns)[0]
    offsets = columns - (mean := _mean(columns, weights))
    pooled = np.einsum("in,jn->ij", offsets * weights, offsets)
    # Few points per dimension give spurious correlations.
    trust = count / (count + size)
    pooled = trust * pooled + (1 - trust) * np.diag(np.diag(pooled))
    root = np.linalg.cholesky(pooled)
    components = int(np.clip(count // (20 * size + 2 * size**2), 1, 4))

    # Start from slices along the direction in which the points are most skewed.
    white = np.einsum("ij,jn->in", np.linalg.inv(root), offsets)
    direction = np.einsum("in,n->i", white, weights * np.square(white).sum(axis=0))
    order = np.argsort(np.einsum("i,in->n", direction, white))
    slices = np.empty(len(order), int)
    slices[order] = np.minimum(np.cumsum(weights[order]) * components, components - 1)
    shares, pulls = np.equal.outer(np.arange(components), slices) * weights + 1e-12, np.ones(1)
    freedom = np.full(components, _FREEDOM)
    for _ in range(12 if components > 1 else 3):
        mass, pulled = shares.sum(axis=1), shares * pulls
        centres = np.einsum("kn,in->ki", pulled, columns) / pulled.sum(axis=1)[:, None]
        offsets = columns - centres[..., None]
        scatter = np.einsum("kin,kjn->kij", offsets * pulled[:, None], offsets)
        scales = (count * scatter + 2 * pooled) / (count * mass + 2)[:, None, None]
        fitted = Proposal(mass / mass.sum(), centres, np.linalg.cholesky(scales), freedom, warp)
        terms, distance = fitted._terms(columns)
        shares = np.exp(terms - _log_sum(terms)) * weights + 1e-12
        pulls = (_FREEDOM + size) / (_FREEDOM + distance)
    # One guard is wide all round. Others each reach out along one of the first axes.
    guards = [_GUARD_WIDTH**2 * pooled]
    guards += [pooled + _AXIS_WIDTH**2 * np.diag(row) for row in np.diag(np.diag(pooled))[:12]]
    own = np.r_[_GUARD_WEIGHT, np.full(len(guards) - 1, _AXIS_WEIGHT / (len(guards) - 1))]
    return Proposal(
        np.r_[fitted.weights * (1 - own.sum()), own],
        np.r_[fitted.centres, np.repeat(mean.T, len(guards), axis=0)],
        np.r_[fitted.roots, np.linalg.cholesky(guards)],
        np.r_[freedom, _GUARD_FREEDOM, np.full(len(guards) - 1, _FREEDOM)],
        warp,
    )
