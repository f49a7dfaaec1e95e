"""A posterior in unconstrained coordinates, and that of `fit` straight on the kernels."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._threads import ordered_map
from ..kernels.common import Array, pack, plain
from ..kernels.methods import FILTERS
from ..parameters import LEVELS, NAMES, PARAMETERS
from .priors import Prior
from .spec import Spec, drift_path, mean_path, typical_size

Values = dict[str, Any]
_STEP = 1e-30  # Of complex-step derivatives, which are exact to rounding.


class Target(ABC):
    """A log density over coordinates z, with the Jacobian of the map to parameters included."""

    start: Array  # A point in the bulk,
    spread: Array  # and the rough deviation of each coordinate.

    @abstractmethod
    def logp(self, z: Array) -> Array:
        """Return the log density of each row; it is minus infinity where undefined."""

    @abstractmethod
    def logp_and_gradient(self, z: Array) -> tuple[float, Array]:
        """Return the log density of one point and its gradient."""

    @abstractmethod
    def values(self, z: Array) -> Values:
        """Return the parameters of each row."""


class KernelTarget(Target):
    """The posterior of a `Spec`.

    The long-run log volatility is known sharply at low persistence and hardly at all near a unit
    root. Its coordinate is divided by that deviation, which takes the funnel out.
    """

    def __init__(self, spec: Spec, y: Array, covariates: Array, cores: int | None = 1) -> None:
        centred = spec.centred(covariates)
        seen = np.flatnonzero(~np.isnan(y))
        # Outer gaps change nothing, unless the state moves during them.
        used = slice(0 if spec.start or spec.centres else seen[0], seen[-1] + 1)
        self.spec, self.y, self.centred, self.cores = spec, y[used], centred[used], cores
        self.count, self.size = len(seen), typical_size(y)
        self.free = {name: x for name, x in spec.priors.items() if isinstance(x, Prior)}
        self.bounds = {name: spec.bounds(name) for name in self.free}
        self.level = next((name for name in LEVELS if name in self.free), None)
        self.places: dict[str, Any] = {name: i for i, name in enumerate(self.free)}
        if "beta" in self.free:  # It comes last.
            self.places["beta"] = slice(len(self.free) - 1, None)
        root = math.sqrt(self.count)
        self.units: Values = {"mu": (np.nanmedian(y), self.size / root)}
        self.units["beta"] = (0.0, 0.3 / (root * centred.std(axis=0)))
        dimension = len(self.free) + (len(spec.centres) - 1 if "beta" in self.free else 0)
        self.start, self.spread = np.zeros(dimension), np.ones(dimension)
        for name, (low, high) in self.bounds.items():
            guess, spread = (*PARAMETERS[name].guesses, None)[0], PARAMETERS[name].spread or root
            self.spread[self.places[name]] = min(spread / root, 1.0)
            if guess is not None and low < guess < high:
                self.start[self.places[name]] = self._free(name, guess)
        if self.level and not np.isfinite(self._constrain(self.start[None])[1].real).all():
            values = {k: x[0] for k, x in self.values(self.start[None]).items()}
            low, high = self.bounds[self.level]
            margin = min((high - low) / 2, 0.01)
            values[self.level] = np.clip(values[self.level], low + margin, high - margin)
            self.start = self.coordinates({k: np.array([x]) for k, x in values.items()})[0]

    def _bounded(self, name: str, z: Array) -> tuple[Array, Any]:
        """Return a parameter and the log slope of the map to it."""
        low, high = self.bounds[name]
        centre, unit = self.units.get(name, (0.0, 1.0))
        if math.isinf(low) and math.isinf(high):
            return centre + unit * z, np.log(unit)
        if math.isinf(low) or math.isinf(high):
            edge, sign = (high, -1) if math.isinf(low) else (low, 1)
            return edge + sign * unit * np.exp(z), z + np.log(unit)
        share = 1 / (1 + np.exp(-z))
        return low + (high - low) * share, math.log(high - low) + 2 * np.log(share) - z

    def _free(self, name: str, value: Any) -> Array:
        low, high = self.bounds[name]
        centre, unit = self.units.get(name, (0.0, 1.0))
        if math.isinf(low) and math.isinf(high):
            return (value - centre) / unit
        if math.isinf(low) or math.isinf(high):
            return np.log((high - value if math.isinf(low) else value - low) / unit)
        return np.log((value - low) / (high - value))

    def _level_line(self, free: Values) -> tuple[Any, Any]:
        """Return the level parameter at a coordinate of 0, and its slope in the coordinate."""
        phi, r = (free.get(name, self.spec.priors[name]) for name in ("phi", "r"))
        per_unit = self.spec.complete({**free, str(self.level): 1.0})
        information = (1 - phi) ** 2 * self.count + (0 if self.spec.start else 1 - phi**2)
        variance = per_unit["sigma2"] / (r**2 * information) + 1 / (r * self.count)
        # The gamma filter's level lies below the exact one by about this much.
        offset = per_unit["sigma2"] / (2 * r * (1 - phi)) * (self.spec.method == "gamma")
        prior = self.free[str(self.level)]
        if prior.family == "Normal":
            width = prior.args[1] * prior.scale * per_unit["log_volatility"]
            share = width**2 / (width**2 + variance)
            offset, variance = share * offset, share * variance
        unit = 1 / per_unit["log_volatility"]
        return unit * (math.log(self.size) - offset), unit * variance**0.5

    def _constrain(self, z: Array, jacobian: bool = True) -> tuple[Values, Array]:
        """Return all parameters and the log prior, for real or complex rows."""
        free, slopes = {}, {}
        for name, place in self.places.items():
            if name != self.level:
                free[name], slopes[name] = self._bounded(name, z[:, place])
        total = np.zeros(len(z), z.dtype)
        if self.level:
            centre, slope = self._level_line(free)
            free[self.level] = level = centre + slope * z[:, self.places[self.level]]
            slopes[self.level] = np.log(slope)
            low, high = self.bounds[self.level]
            total[(level.real <= low) | (level.real >= high)] = -np.inf
        for name, prior in self.free.items():
            term = prior.logpdf(free[name]) + (slopes[name] if jacobian else 0.0)
            total += term.sum(axis=1) if name == "beta" else term
        values = self.spec.complete(free)
        for name, value in values.items():
            if np.ndim(value) == 0:
                values[name] = np.full(
                    (len(z), *[len(self.spec.centres)] * (name == "beta")), value
                )
        return values, total

    def _inputs(self, values: Values) -> tuple[Array, Array, Array]:
        e = np.atleast_2d(self.y - mean_path(values, self.y))
        drift = np.atleast_2d(drift_path(values, self.centred) + np.zeros(len(self.y)))
        return plain(e), plain(drift), plain(pack(values | self.spec.start))

    @np.errstate(all="ignore")
    def logp(self, z: Array) -> Array:  # noqa: D102
        values, total = self._constrain(z)
        rows = max(1, min(200_000 // len(self.y), 100))

        def likelihood(first: int) -> Array:
            inputs = self._inputs({k: x[first : first + rows] for k, x in values.items()})
            return FILTERS[self.spec.method].log_densities(*inputs, False)[0].sum(axis=1)

        total += np.concatenate([*ordered_map(likelihood, range(0, len(z), rows), self.cores)])
        return np.where(np.isfinite(total), total, -np.inf)

    @np.errstate(all="ignore")
    def logp_and_gradient(self, z: Array, jacobian: bool = True) -> tuple[float, Array]:  # noqa: D102
        moved, total = self._constrain(z + 1j * _STEP * np.eye(len(z)), jacobian)
        values = {name: value[:1].real for name, value in moved.items()}
        inputs, kernels = self._inputs(values), FILTERS[self.spec.method]
        terms, tape = kernels.log_densities(*inputs, True)
        logp = float(total[0].real + terms.sum())
        by_e, by_drift, by_theta = kernels.gradient(*inputs, tape, np.ones_like(terms))
        slopes = dict(zip(NAMES, by_theta[0], strict=True))
        for name in {"mu", "ar"} & set(moved):
            # The mean is linear in each, so a difference is its derivative.
            ends = [mean_path(values | {name: np.full(1, x)}, self.y) for x in (0.0, 1.0)]
            slopes[name] = np.sum(by_e * (ends[0] - ends[1]))
        total += sum(slopes[name] * value for name, value in moved.items() if name in slopes)
        if "beta" in moved:
            total += (moved["beta"] * (self.centred * by_drift.T).sum(axis=0)).sum(axis=1)
        gradient = total.imag / _STEP
        if not (math.isfinite(logp) and np.isfinite(gradient).all()):
            return -math.inf, np.zeros(len(z))
        return logp, gradient

    @np.errstate(all="ignore")
    def values(self, z: Array) -> Values:  # noqa: D102
        return self._constrain(z)[0]

    def coordinates(self, values: Values) -> Array:
        """Invert `values`."""
        z = np.empty((len(values[next(iter(self.free))]), len(self.start)))
        for name, place in self.places.items():
            if name == self.level:
                centre, slope = self._level_line(values)
                z[:, place] = (values[name] - centre) / slope
            else:
                z[:, place] = self._free(name, values[name])
        return z
