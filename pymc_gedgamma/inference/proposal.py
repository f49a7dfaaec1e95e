"""Proposals fitted to weighted points: Student-t mixtures over warped coordinates, one per mode."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from .._types import Array

_FREEDOM = 100.0
_DEFENSIVE_FREEDOM = 4.0
_DEFENSIVE_WEIGHT = 0.03
_DEFENSIVE_WIDTH = 1.3
_AXIS_WEIGHT = 0.05
_AXIS_WIDTH = 1.7
_POWERS = np.linspace(0.4, 1.6, 9)
_MAX_POINTS = 8000
_MAX_COMPONENTS = 6
_EACH = 3  # The triangular map's features for each coordinate.


def log_sum(terms: Array) -> Array:
    """Add up exponentials along the first axis."""
    top = terms.max(axis=0)
    return top + np.log(np.exp(terms - top).sum(axis=0))


def effective_count(weights: Array) -> float:
    """Return how many equally weighted points the weighted ones are worth."""
    return float(weights.sum() ** 2 / np.square(weights).sum())


@dataclass(frozen=True)
class YeoJohnson:
    """A Yeo-Johnson map of each coordinate; it draws in the long tail that a bound leaves."""

    centre: Array
    deviation: Array
    power: Array

    @classmethod
    def fit(cls, columns: Array, weights: Array) -> "YeoJohnson":
        """Choose the powers under which each coordinate is most nearly normal."""
        centre = (columns @ weights)[:, None]
        deviation = np.sqrt((columns - centre) ** 2 @ weights)[:, None]
        warped, log_slope = cls(centre, deviation, _POWERS[:, None, None]).forward(columns)
        variance = warped**2 @ weights - (warped @ weights) ** 2
        scores = log_slope @ weights - np.log(variance) / 2
        return cls(centre, deviation, _POWERS[scores.argmax(axis=0), None])

    def forward(self, columns: Array) -> tuple[Array, Array]:
        """Return the warped coordinates and the log slopes."""
        u = (columns - self.centre) / self.deviation
        sign = np.sign(u)
        size = np.log(1 + np.abs(u))
        power = 1 + sign * (self.power - 1)
        return sign * (np.exp(power * size) - 1) / power, (power - 1) * size - np.log(
            self.deviation
        )

    def backward(self, warped: Array) -> Array:
        """Invert `forward`."""
        power = 1 + np.sign(warped) * (self.power - 1)
        u = np.sign(warped) * (np.exp(np.log(1 + power * np.abs(warped)) / power) - 1)
        return self.centre + self.deviation * u


def _soft_square(x: Array) -> Array:
    """Return a square that grows only linearly far out, where nothing was learnt."""
    return np.sqrt(9 + x * x)


@dataclass(frozen=True)
class TriangularMap:
    """A triangular map that takes out bends and funnels.

    Coordinate i loses a mean, and is divided by a scale, that follow from the coordinates before
    it. Both are regressions on those coordinates, their `_soft_square` squares, and their products
    with the first coordinate, which is the one most likely to open a funnel.
    """

    means: Array  # Over (coordinate, feature); the features are 1, then three for each coordinate.
    log_scales: Array

    @staticmethod
    def _features(columns: Array, first: Array) -> Array:
        features = np.ones((_EACH * len(columns) + 1, columns.shape[1]))
        features[1::_EACH] = columns
        features[2::_EACH] = 5 * (_soft_square(columns) - 3.16)
        features[3::_EACH] = columns * (3 * first / _soft_square(first))
        return features

    @classmethod
    def fit(cls, columns: Array, weights: Array, count: float) -> "TriangularMap":
        """Fit by ridge regression, from points that are worth `count`."""
        features = cls._features(columns, columns[0])
        weighted = features * weights
        gram = weighted @ features.T
        # With a triangular root, one product serves the regressions on every leading set.
        ridge = np.r_[0.0, np.tile([1.0, 10.0, 10.0], len(columns))] / count
        basis = np.linalg.inv(np.linalg.cholesky(gram + np.diag(ridge)))
        earlier = np.arange(len(features)) <= _EACH * np.arange(len(columns))[:, None]

        def regress(targets: Array, noise: Array) -> Array:
            parts = targets @ weighted.T @ basis.T
            # Terms that do not stand out from the noise are shrunk away.
            parts[:, 1:] *= np.clip(
                1 - 2 * noise[:, None] / (count * parts[:, 1:] ** 2 + 1e-300), 0, 1
            )
            return (parts * earlier) @ basis

        means = regress(columns, np.zeros(len(columns)))
        means = regress(columns, (columns - means @ features) ** 2 @ weights)
        sizes = np.abs(columns - means @ features)
        typical = sizes @ weights
        log_scales = regress(sizes / typical[:, None] - 1, np.full(len(columns), 0.6))
        log_scales[:, 0] += np.log(1.25 * typical)
        return cls(means, log_scales)

    def _log_scale(self, linear: Array, rows: Array | slice) -> Array:
        base = self.log_scales[rows, :1]
        return base + 2 * np.tanh((linear - base) / 2)

    def forward(self, columns: Array) -> tuple[Array, Array]:
        """Return the straightened coordinates and the log volume of the map."""
        features = self._features(columns, columns[0])
        log_scale = self._log_scale(self.log_scales @ features, slice(None))
        return (columns - self.means @ features) * np.exp(-log_scale), -log_scale.sum(axis=0)

    def backward(self, straight: Array) -> Array:
        """Invert `forward`."""
        features = np.ones((_EACH * len(straight) + 1, straight.shape[1]))
        for i, coordinate in enumerate(straight):
            row = slice(i, i + 1)
            known = features[: _EACH * i + 1]
            scale = np.exp(self._log_scale(self.log_scales[row, : len(known)] @ known, row))
            column = self.means[row, : len(known)] @ known + scale * coordinate
            added = self._features(column, features[1] if i else column[0])[1:]
            features[len(known) : len(known) + _EACH] = added
        return features[1::_EACH]


@dataclass(frozen=True)
class StudentTMixture:
    """Weights, centres, Cholesky factors of the scale matrices, and degrees of freedom."""

    weights: Array
    centres: Array
    cholesky_factors: Array
    freedom: Array

    @classmethod
    def around(
        cls, centre: Array, covariance: Array, normal_share: float = 0.0
    ) -> "StudentTMixture":
        """Return a heavy-tailed component, with a nearly normal one if that has a share."""
        count = 2 if normal_share else 1
        return cls(
            weights=np.array([1 - normal_share, normal_share][:count]),
            centres=np.tile(centre, (count, 1)),
            cholesky_factors=np.tile(np.linalg.cholesky(covariance), (count, 1, 1)),
            freedom=np.array([_DEFENSIVE_FREEDOM + 1, _FREEDOM][:count]),
        )

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return independent draws, one a row."""
        chosen = np.searchsorted(np.cumsum(self.weights)[:-1], rng.random(count))
        z = rng.standard_normal((count, self.centres.shape[1]))
        z *= np.sqrt(self.freedom[chosen] / rng.chisquare(self.freedom[chosen]))[:, None]
        for k, (centre, cholesky) in enumerate(
            zip(self.centres, self.cholesky_factors, strict=True)
        ):
            members = np.flatnonzero(chosen == k)
            z[members] = centre + z[members] @ cholesky.T
        return z

    @cached_property
    def _whitening(self) -> tuple[Array, Array, Array]:
        size = self.centres.shape[1]
        nu = self.freedom
        inverse = np.linalg.inv(self.cholesky_factors)
        constant = gammaln((nu + size) / 2) - gammaln(nu / 2) - size / 2 * np.log(np.pi * nu)
        constant += np.log(self.weights) - np.log(self.cholesky_factors.diagonal(0, 1, 2)).sum(
            axis=1
        )
        return inverse, inverse @ self.centres[..., None], constant[:, None]

    def terms(self, columns: Array) -> tuple[Array, Array]:
        """Return each component's weighted log density and squared distance."""
        inverse, shift, constant = self._whitening
        nu = self.freedom[:, None]
        distance = np.empty((len(nu), columns.shape[1]))
        for k in range(len(nu)):
            white = inverse[k] @ columns - shift[k]
            distance[k] = np.einsum("in,in->n", white, white)
        return constant - (nu + len(columns)) / 2 * np.log(1 + distance / nu), distance

    def logpdf(self, z: Array) -> Array:
        """Return the log density of each row."""
        return log_sum(self.terms(z.T)[0])


@dataclass(frozen=True)
class Proposal:
    """One mode's proposal: a `StudentTMixture` behind a `YeoJohnson` and a `TriangularMap`."""

    warp: YeoJohnson
    order: Array  # In which the triangular map takes the coordinates.
    triangular_map: TriangularMap
    mixture: StudentTMixture

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return independent draws, one a row."""
        columns = self.triangular_map.backward(self.mixture.draw(count, rng).T)
        return self.warp.backward(columns[np.argsort(self.order)]).T

    def logpdf(self, z: Array) -> Array:
        """Return the log density of each row."""
        warped, log_slope = self.warp.forward(np.ascontiguousarray(z.T))
        straight, log_volume = self.triangular_map.forward(warped[self.order])
        return self.mixture.logpdf(straight.T) + log_slope.sum(axis=0) + log_volume


@dataclass(frozen=True)
class ModeMixture:
    """A weighted proposal for each mode."""

    weights: Array
    parts: list[Proposal | StudentTMixture]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return independent draws, one a row."""
        if len(self.parts) == 1:
            return self.parts[0].draw(count, rng)
        counts = zip(self.parts, rng.multinomial(count, self.weights), strict=True)
        return rng.permutation(np.concatenate([part.draw(n, rng) for part, n in counts]))

    def terms(self, z: Array) -> Array:
        """Return each part's weighted log density of each row."""
        return np.array([part.logpdf(z) for part in self.parts]) + np.log(self.weights)[:, None]

    def logpdf(self, z: Array) -> Array:
        """Return the log density of each row."""
        return log_sum(self.terms(z))


def _fewer(z: Array, weights: Array) -> tuple[Array, Array]:
    """Keep the heavy points, and evenly spaced light ones that carry the weight of the rest."""
    floor = 0.5 / min(len(z), _MAX_POINTS) if len(z) <= _MAX_POINTS else 0.8 / _MAX_POINTS
    kept = np.diff(np.floor(np.cumsum(np.minimum(weights / floor, 1.0)) + 0.5), prepend=0) > 0
    weights = np.maximum(weights[kept], floor)
    return np.ascontiguousarray(z[kept].T), weights / weights.sum()


def _conditioning_order(columns: Array, weights: Array) -> Array:
    """Put first the coordinates that set the deviation of others."""
    precision = np.linalg.inv((columns * weights) @ columns.T + 1e-6 * np.eye(len(columns)))
    sizes = np.abs(precision @ columns)
    influence = (sizes / (sizes @ weights)[:, None] - 1) @ (
        columns * weights
    ).T  # Of j on i's size.
    np.fill_diagonal(influence, 0.0)
    return np.argsort((influence**2).sum(axis=1) - (influence**2).sum(axis=0), kind="stable")


def _fit_mixture(columns: Array, weights: Array, count: float) -> StudentTMixture:
    """Fit by EM as many components as the points support, and wide defensive ones.

    `columns` is over (coordinate, point), `weights` sum to 1, and `count` is their effective
    number. The defensive components (Hesterberg, 1995) keep the importance weights bounded where
    nothing was learnt.
    """
    size = len(columns)
    mean = columns @ weights
    offsets = columns - mean[:, None]
    pooled = (offsets * weights) @ offsets.T
    # Few points per dimension give spurious correlations.
    trust = count / (count + 10 * size)
    pooled = trust * pooled + (1 - trust) * np.diag(np.diag(pooled))
    components = int(np.clip(count // (30 * size + 3 * size**2), 1, _MAX_COMPONENTS))

    # Start from slices along the direction in which the points are most skewed.
    order = np.argsort((offsets @ (weights * np.square(offsets).sum(axis=0))) @ offsets)
    slices = np.empty(len(order), int)
    slices[order] = np.minimum(np.cumsum(weights[order]) * components, components - 1)
    shares = np.equal.outer(np.arange(components), slices) * weights + 1e-12
    em_weights = np.ones(1)
    freedom = np.full(components, _FREEDOM)
    prior = 5.0 * size
    for left in range(6 if components > 1 else 1, -1, -1):
        mass = shares.sum(axis=1)
        weighted = shares * em_weights
        centres = weighted @ columns.T / weighted.sum(axis=1)[:, None]
        offsets = columns - centres[..., None]
        scatter = (offsets * weighted[:, None]) @ offsets.swapaxes(1, 2)
        scales = (count * scatter + prior * pooled) / (count * mass + prior)[:, None, None]
        fitted = StudentTMixture(mass / mass.sum(), centres, np.linalg.cholesky(scales), freedom)
        if left:
            terms, distance = fitted.terms(columns)
            shares = np.exp(terms - log_sum(terms)) * weights + 1e-12
            em_weights = (_FREEDOM + size) / (_FREEDOM + distance)
    # One defensive component is wide all round. Others each reach out along one of the first axes.
    defensive = [_DEFENSIVE_WIDTH**2 * pooled]
    defensive += [pooled + _AXIS_WIDTH**2 * np.diag(row) for row in np.diag(np.diag(pooled))[:16]]
    defensive_weights = np.r_[
        _DEFENSIVE_WEIGHT, np.full(len(defensive) - 1, _AXIS_WEIGHT / (len(defensive) - 1))
    ]
    return StudentTMixture(
        np.r_[fitted.weights * (1 - defensive_weights.sum()), defensive_weights],
        np.r_[fitted.centres, np.tile(mean, (len(defensive), 1))],
        np.r_[fitted.cholesky_factors, np.linalg.cholesky(defensive)],
        np.r_[freedom, _DEFENSIVE_FREEDOM, np.full(len(defensive) - 1, _FREEDOM)],
    )


def fit_proposal(z: Array, weights: Array) -> Proposal:
    """Fit a proposal to weighted points, one a row."""
    count = effective_count(weights)
    columns, weights = _fewer(z, weights / weights.sum())
    warp = YeoJohnson.fit(columns, weights)
    columns = warp.forward(columns)[0]
    order = _conditioning_order(columns, weights)
    triangular_map = TriangularMap.fit(columns[order], weights, count)
    straight = triangular_map.forward(columns[order])[0]
    mixture = _fit_mixture(straight, weights, count)
    return Proposal(warp, order, triangular_map, mixture)
