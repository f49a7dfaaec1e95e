"""The posterior of `fit`'s model, straight on the kernels."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._threads import ordered_map
from ..inference.target import Target, Values
from ..kernels.chunk import NO_MEASURE, Block
from ..kernels.common import SIGMA2, Array, pack, plain
from ..kernels.methods import FILTERS, STATES
from ..parameters import LEVELS, PATHS, parameters_of
from .priors import Prior
from .spec import ROLES, Covariates, Spec, paths_of, typical_size, with_lag

_STEP = 1e-30  # Of complex-step derivatives, which are exact to rounding.


def log_likelihoods(
    method: str, block_of: Callable[[Array], Block], theta: Array, steps: int, cores: int | None
) -> Array:
    """Return the log likelihood of each row of `theta`, where `block_of` takes row numbers."""
    # A vector is quick only once all its draws have settled, which happens sooner with more noise.
    order, out = np.argsort(theta[:, SIGMA2]), np.empty(len(theta))
    size = 8 if method == "exact" else int(np.clip(400_000 // steps // 8 * 8, 8, 104))
    parts = [order[first : first + size] for first in range(0, len(order), size)]
    results = ordered_map(
        lambda rows: STATES[method].log_likelihoods(block_of(rows)),
        parts,
        cores if len(parts) > 2 else 1,
    )
    out[order] = np.concatenate(list(results))
    return out


class KernelTarget(Target):
    """The posterior of a `Spec`."""

    def __init__(
        self,
        spec: Spec,
        y: Array,
        covariates: Covariates,
        measure: Array | None = None,
        cores: int | None = 1,
    ) -> None:
        seen = np.flatnonzero(~np.isnan(y))
        # Outer gaps change nothing, unless the state moves during them.
        used = slice(0 if spec.start or spec.centres else seen[0], seen[-1] + 1)
        self.spec, self.y, self.cores = spec, plain(y[used]), cores
        self.centred = {role: x[used] for role, x in spec.centred(covariates).items()}
        self.measure = NO_MEASURE if measure is None else np.log(measure[used])
        self.count, self.size = len(seen), typical_size(y)
        self.free = {name: x for name, x in spec.priors.items() if isinstance(x, Prior)}
        self.bounds = {name: spec.bounds(name) for name in self.free}
        self.log_mass = sum(self._summed(name, spec.log_mass(name)) for name in self.free)
        self.level = next((name for name in LEVELS if name in self.free), None)
        self.units = self._units()
        self.places: dict[str, Any] = {}
        dimension = 0
        for name in self.free:
            width = len(spec.vectors.get(name, ()))
            self.places[name] = slice(dimension, dimension + width) if width else dimension
            dimension += width or 1
        self.table, self.width = parameters_of("phi_fast" in spec.priors), np.ones(dimension)
        for name, place in self.places.items():
            self.width[place] = min((self.table[name].width or math.inf) / self.count**0.5, 1.0)
        self.start = self._guess(0)

    def _summed(self, name: str, value: Any) -> float:
        return float(np.sum(value + np.zeros(len(self.spec.vectors.get(name, "1")))))

    def _units(self) -> Values:
        """Return a centre and a rough deviation of the parameters that have a unit."""
        root = math.sqrt(self.count)
        units: Values = {"mu": (np.nanmedian(self.y), self.size / root)}
        widths = {"covariates": 0.3, "scale_covariates": 1.0, "mean_covariates": self.size}
        for role, x in self.centred.items():
            units[ROLES[role].coefficient] = (0.0, widths[role] / (root * np.sqrt((x**2).mean(0))))
        if len(self.measure):
            units["xi"] = (np.nanmean(self.measure) - math.log(self.size), 2 / root)
        return units

    def _guess(self, number: int) -> Array:
        """Return the coordinates of one of the table's guesses."""
        z, values = np.zeros(len(self.width)), Values()
        for name, place in self.places.items():
            guesses, (low, high) = self.table[name].guesses, self._limits(name, values)
            if guesses and low < (guess := guesses[number % len(guesses)]) < high:
                z[place] = self._free(name, guess, values)
            values[name] = self._bounded(name, z[place], values)[0]
        if self.level and not np.isfinite(self._constrain(z[None])[1]).all():
            point, (low, high) = self.values(z[None]), self.bounds[self.level]
            margin = min((high - low) / 2, 0.01)
            point[self.level] = np.clip(point[self.level], low + margin, high - margin)
            z = self.coordinates(point)[0]
        return z

    def starts(self) -> Array:  # noqa: D102
        count = max(len(self.table[name].guesses) for name in self.free)
        return np.array([self.start, *map(self._guess, range(1, count))])

    def _limits(self, name: str, values: Values | None) -> tuple[float, Any]:
        """Return a parameter's bounds, given those before it."""
        low, high = self.bounds[name]
        if name == "phi_fast" and values and "phi" in self.free:
            return low, np.where(np.real(values["phi"]) < high, values["phi"], high)
        return low, high

    def _bounded(self, name: str, z: Array, values: Values) -> tuple[Array, Any]:
        """Return a parameter and the log slope of the map to it."""
        low, high = self.bounds[name]
        centre, unit = self.units.get(name, (0.0, 1.0))
        if math.isinf(low) and math.isinf(high):
            return centre + unit * z, np.log(unit)
        if math.isinf(low) or math.isinf(high):
            edge, sign = (high, -1) if math.isinf(low) else (low, 1)
            return edge + sign * unit * np.exp(z), z + np.log(unit)
        share, width = 1 / (1 + np.exp(-z)), self._limits(name, values)[1] - low
        return low + width * share, np.log(width) + 2 * np.log(share) - z

    def _free(self, name: str, value: Any, values: Values | None = None) -> Array:
        low, high = self.bounds[name]
        centre, unit = self.units.get(name, (0.0, 1.0))
        if math.isinf(low) and math.isinf(high):
            return (value - centre) / unit
        if math.isinf(low) or math.isinf(high):
            return np.log((high - value if math.isinf(low) else value - low) / unit)
        return np.log((value - low) / (self._limits(name, values)[1] - value))

    def _level_line(self, free: Values) -> tuple[Any, Any]:
        """Return the level parameter at a coordinate of 0, and its slope in the coordinate.

        The long-run log volatility ``level / r`` is known sharply at low persistence and hardly
        at all near a unit root. Centring and scaling it by its approximate conditional posterior
        takes that funnel out. Any line would be valid, so rough formulas do:

        - n steps of an AR(1) tell ``((1 - phi)^2 n + 1 - phi^2) / sigma2`` about its mean, the
          last two terms from a stationary start. Dividing by r gives log volatility.
        - Each return tells r about its own log scale, which adds a variance of ``1 / (r n)``.
        - The gamma filter's s is the log of a mean precision, so every update lifts it by about
          half the variance removed, ``sigma2 / 2``. The level falls by that over ``1 - phi``.
        - A normal prior, centred near the data, shrinks both by its share of the total variance.
        """
        phi, r = (free.get(name, self.spec.priors[name]) for name in ("phi", "r"))
        per_unit = self.spec.complete({**free, str(self.level): 1.0})
        noise, to_volatility = per_unit["sigma2"], per_unit["log_volatility"]
        information = (1 - phi) ** 2 * self.count + (0 if self.spec.start else 1 - phi**2)
        variance = noise / (r**2 * information) + 1 / (r * self.count)
        bias = noise / (2 * r * (1 - phi)) if self.spec.method == "gamma" else 0.0
        prior = self.free[str(self.level)]
        if prior.family == "Normal":
            prior_variance = (prior.args[1] * prior.scale * to_volatility) ** 2
            trust = prior_variance / (prior_variance + variance)
            bias, variance = trust * bias, trust * variance
        return (math.log(self.size) - bias) / to_volatility, variance**0.5 / to_volatility

    def _constrain(self, z: Array, jacobian: bool = True) -> tuple[Values, Array]:
        """Return all parameters and the log prior, for real or complex rows."""
        free: Values = {}
        slopes, vectors = {}, self.spec.vectors
        for name, place in self.places.items():
            if name != self.level:
                free[name], slopes[name] = self._bounded(name, z[:, place], free)
        total = np.full(len(z), -self.log_mass, z.dtype)
        if self.level:
            centre, slope = self._level_line(free)
            free[self.level] = level = centre + slope * z[:, self.places[self.level]]
            slopes[self.level] = np.log(slope)
            low, high = self.bounds[self.level]
            total[(level.real <= low) | (level.real >= high)] = -np.inf
        for name, prior in self.free.items():
            term = prior.logpdf(free[name]) + (slopes[name] if jacobian else 0.0)
            total += term.sum(axis=1) if name in vectors else term
        values = self.spec.complete(free)
        for name, value in values.items():
            if np.ndim(value) == 0:
                shape = (len(z), len(vectors[name])) if name in vectors else len(z)
                values[name] = np.full(shape, value)
        return values, total

    def _paths(self, values: Values) -> Values:
        paths = paths_of(values, self.centred)
        if "ar" in values:
            paths["mu"] = with_lag(paths["mu"], values["ar"], self.y)
        return {name: np.atleast_2d(path) for name, path in paths.items()}

    @np.errstate(all="ignore")
    def logp(self, z: Array) -> Array:  # noqa: D102
        values, total = self._constrain(z)
        theta, moving = pack(values | self.spec.start), {"mu", "ar", *self.spec.vectors} & {*values}

        def block_of(rows: Array) -> Block:
            paths = self._paths({name: values[name][rows] for name in moving})
            return Block(self.y, self.measure, theta[rows], **paths)

        total += log_likelihoods(self.spec.method, block_of, theta, len(self.y), self.cores)
        return np.where(np.isfinite(total), total, -np.inf)

    @np.errstate(all="ignore")
    def logp_and_gradient(self, z: Array, jacobian: bool = True) -> tuple[float, Array]:  # noqa: D102
        # Row i moves coordinate i by an imaginary step, which carries the chain rule along.
        moved, total = self._constrain(z + 1j * _STEP * np.eye(len(z)), jacobian)
        paths, steps, seen = self._paths(moved), len(self.y), ~np.isnan(self.y)
        mu, scale, drift = (paths[name][0].real + np.zeros(steps) for name in PATHS)
        e, measured = (self.y - mu) / scale, len(self.measure) > 0
        observed = np.concatenate([e, self.measure - np.log(scale)]) if measured else e
        theta, kernels = pack(moved | self.spec.start), FILTERS[self.spec.method]
        inputs = observed[None], drift[None], plain(theta[:1].real)
        terms, tape = kernels.log_densities(*inputs, True)
        by_e, by_drift, by_theta = (
            x[0] for x in kernels.gradient(*inputs, tape, np.ones_like(terms))
        )
        logp = total[0].real + terms.sum() - (np.nansum(self.measure[seen]) if measured else 0.0)
        slopes = {"mu": -by_e[:steps] / scale, "drift": by_drift}
        if "scale_covariates" in self.centred:
            logp -= np.log(scale) @ seen
            by_measure = by_e[steps:] if measured else 0.0
            slopes["scale"] = -(by_e[:steps] * np.nan_to_num(e) + by_measure + seen) / scale
        gradient = total.imag + np.imag(theta) @ by_theta
        for name, slope in slopes.items():
            gradient += (
                np.imag(paths[name]) * (slope if paths[name].shape[1] > 1 else slope.sum())
            ).sum(1)
        if not (math.isfinite(logp) and np.isfinite(gradient).all()):
            return -math.inf, np.zeros(len(z))
        return float(logp), gradient / _STEP

    @np.errstate(all="ignore")
    def values(self, z: Array) -> Values:  # noqa: D102
        return self._constrain(z)[0]

    def coordinates(self, values: Values) -> Array:
        """Invert `values`."""
        z = np.empty((len(values[next(iter(self.free))]), len(self.width)))
        for name, place in self.places.items():
            if name == self.level:
                centre, slope = self._level_line(values)
                z[:, place] = (values[name] - centre) / slope
            else:
                z[:, place] = self._free(name, values[name], values)
        return z
