"""The posterior of `fit`'s model, straight on the kernels."""

import math
from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any

import numpy as np

from .._threads import ordered_map
from .._types import Array
from ..data.calendar import span_of
from ..inference.target import Target, Values
from ..kernels.chunk import NO_MEASURE, Chunk
from ..kernels.common import plain
from ..kernels.methods import METHODS, Likelihood, Method
from ..parameters import LEVELS, PATHS, parameters_of
from .inputs import chunk_of
from .prefit import rough_shocks
from .priors import Prior
from .problem import Problem
from .spec import ROLES, typical_size

_IMPLIED = ("level", "log_volatility", "sigma", "sigma_fast")  # No kernel reads these.
_LOWEST_SHAPE = 0.1  # No returns have so low an r.
_WILD_SIGMA = 10.0
# No series comes near these. Beyond them rounding can rule the filter and give a vast likelihood,
# which a prior with heavy tails would not outweigh.
_LARGEST = {"sigma2": 1e4, "sigma2_fast": _WILD_SIGMA**2, "r": 1e4}
_STEP = 1e-30  # Of complex-step derivatives, which are exact to rounding.


def summed_likelihoods(
    likelihood: Likelihood,
    chunk_at: Callable[[Array], Chunk],
    sigma2: Array,
    steps: int,
    cores: int | None,
) -> Array:
    """Return the log likelihood of each draw, where `chunk_at` takes the numbers of draws."""
    # A vector is quick only once all its draws have settled, which happens sooner with more noise.
    order = np.argsort(sigma2)
    size = int(np.clip(400_000 // steps // 8 * 8, 8, 104)) if likelihood.in_lanes else 8
    parts = [order[first : first + size] for first in range(0, len(order), size)]
    results = ordered_map(
        lambda rows: likelihood.log_likelihoods(chunk_at(rows)),
        parts,
        cores if len(parts) > 2 else 1,
    )
    out = np.empty(len(order))
    out[order] = np.concatenate(list(results))
    return out


class KernelTarget(Target):
    """The posterior of a problem, under its own method or another `likelihood`."""

    def __init__(
        self, problem: Problem, cores: int | None = 1, likelihood: Likelihood | None = None
    ) -> None:
        self.spec = spec = problem.spec
        self.cores = cores
        self.likelihood = likelihood or METHODS[spec.method]
        y = problem.y.to_numpy()
        used = span_of(y)
        if spec.start or spec.centres:  # The state then moves during the first gaps.
            used = slice(0, used.stop)
        self.y = plain(y[used])
        regressors = problem.regressors
        self.regressors = {role: x[used] for role, x in regressors.items()}
        self.measure = NO_MEASURE if problem.measure is None else np.log(problem.measure[used])
        self.count = int(problem.y.count())
        self.size = typical_size(
            rough_shocks(y, spec.options, problem.covariates.get("mean_covariates"))
        )
        self.free = {name: x for name, x in spec.priors.items() if isinstance(x, Prior)}
        self.bounds = {name: spec.bounds(name) for name in self.free}
        self.log_mass = sum(self._summed(name, spec.log_mass(name)) for name in self.free)
        levels = () if spec.features.random_walk else LEVELS
        self.level = next((name for name in levels if name in self.free), None)
        self.units = self._units()
        self.places: dict[str, Any] = {}
        dimension = 0
        for name in self.free:
            width = len(spec.vectors.get(name, ()))
            self.places[name] = slice(dimension, dimension + width) if width else dimension
            dimension += width or 1
        self.table = parameters_of("phi_fast" in spec.priors)
        self.width = np.ones(dimension)
        for name, place in self.places.items():
            self.width[place] = min((self.table[name].width or math.inf) / self.count**0.5, 1.0)
        self.start = self._guess(0)
        self.known: Array | None = None

    def _summed(self, name: str, value: Any) -> float:
        return float(np.sum(value + np.zeros(len(self.spec.vectors.get(name, "1")))))

    def _units(self) -> Values:
        """Return a centre and a rough deviation of the parameters that have a unit."""
        sqrt_count = math.sqrt(self.count)
        units: Values = {"mu": (np.nanmedian(self.y), self.size / sqrt_count)}
        if self.spec.features.random_walk:
            units["alpha"] = (0.0, 0.2 / sqrt_count)
        widths = {"covariates": 0.3, "scale_covariates": 1.0, "mean_covariates": self.size}
        for role in self.spec.centres:
            x = self.regressors[role]
            units[ROLES[role].coefficient] = (
                0.0,
                widths[role] / (sqrt_count * np.sqrt((x**2).mean(0))),
            )
        if len(self.measure):
            units["xi"] = (np.nanmean(self.measure) - math.log(self.size), 2 / sqrt_count)
        return units

    def _guess(self, number: int) -> Array:
        """Return the coordinates of one of the table's guesses."""
        z = np.zeros(len(self.width))
        values = Values()
        for name, place in self.places.items():
            guesses = self.table[name].guesses
            low, high = self._limits(name, values)
            if guesses and low < (guess := guesses[number % len(guesses)]) < high:
                z[place] = self._free(name, guess, values)
            values[name] = self._bounded(name, z[place], values)[0]
        if self.level and not np.isfinite(self._constrain(z[None])[1]).all():
            point = self.values(z[None])
            low, high = self.bounds[self.level]
            margin = min((high - low) / 2, 0.01)
            point[self.level] = np.clip(point[self.level], low + margin, high - margin)
            z = self.coordinates(point)[0]
        return z

    def start_among(self, draws: Values) -> None:
        """Search for modes from a nearby posterior's draws: their middle, and their extremes."""
        with np.errstate(all="ignore"):
            z = self.coordinates(draws)
        z = z[np.isfinite(z).all(axis=1)]
        if not len(z):
            return
        self.start = np.median(z, axis=0)
        if self.level:  # Its bias is known, and the coordinate allows for it.
            self.start[self.places[self.level]] = 0.0
        self.known = self.start[None]
        if self.spec.features.fast:  # Only two components are apt to have rival modes.
            by_persistence = z[np.argsort(z[:, self.places.get("phi", 0)])]
            outermost = [len(z) // 100, -1 - len(z) // 100]
            self.known = np.r_[self.known, by_persistence[outermost]]

    def starts(self) -> Array:  # noqa: D102
        if self.known is not None:
            return self.known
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
        share = 1 / (1 + np.exp(-z))
        width = self._limits(name, values)[1] - low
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
        noise = per_unit["sigma2"]
        to_volatility = per_unit["log_volatility"]
        information = (1 - phi) ** 2 * self.count + (0 if self.spec.start else 1 - phi**2)
        variance = noise / (r**2 * information) + 1 / (r * self.count)
        bias = self.likelihood.level_bias * noise / (r * (1 - phi))
        prior = self.free[str(self.level)]
        if prior.family == "Normal":
            prior_variance = (prior.args[1] * prior.scale * to_volatility) ** 2
            trust = prior_variance / (prior_variance + variance)
            bias = trust * bias
            variance = trust * variance
        return (math.log(self.size) - bias) / to_volatility, variance**0.5 / to_volatility

    def _constrain(self, z: Array, jacobian: bool | Collection[str] = True) -> tuple[Values, Array]:
        """Return all parameters and the log prior, for real or complex rows.

        That includes the Jacobian of all the parameters, of none, or of those that are named.
        """
        with_slope = self.free if jacobian is True else jacobian or ()
        free: Values = {}
        slopes = {}
        vectors = self.spec.vectors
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
            term = prior.logpdf(free[name]) + (slopes[name] if name in with_slope else 0.0)
            total += term.sum(axis=1) if name in vectors else term
        values = self.spec.with_premium(self.spec.complete(free))
        for name, value in values.items():
            shape = (len(z), len(vectors[name])) if name in vectors else (len(z),)
            if np.ndim(value) < len(shape):
                values[name] = np.full(shape, value)
        for name, largest in _LARGEST.items():
            if name in values:
                total[values[name].real > largest] = -np.inf
        if self._zeros:
            total[self._in_spike(values["r"].real, values["sigma2"].real)] = -np.inf
        return values, total

    @cached_property
    def _zeros(self) -> int:
        """The number of returns that equal a fixed location exactly."""
        if "mu" in self.free or "mean_covariates" in self.spec.centres:
            return 0
        return int(np.count_nonzero(self.y == self.spec.priors.get("mu", 0.0)))

    @cached_property
    def _allows_wild_volatility(self) -> bool:
        """Whether the prior has mass where `sigma` is larger than in any real series."""
        for name, bound in (("sigma", _WILD_SIGMA), ("sigma2", _WILD_SIGMA**2)):
            if name in self.free:
                return bool(self.free[name].mass(bound, math.inf) > 1e-3)
        return False

    def _in_spike(self, r: Array, sigma2: Array) -> Array:
        """Tell where exact zeros make the likelihood unbounded.

        That is as r nears 0, and as ln h falls when its variance is large: each zero then gains
        1 / r, and each other return loses only 1 / sigma2.
        """
        peaked = (r < _LOWEST_SHAPE) & ("r" in self.free)
        collapsing = 2 * self._zeros * sigma2 > self.count * r
        # Far enough out, the gain outweighs even a prior that has next to no mass there.
        sampled = "sigma" in self.free or "sigma2" in self.free
        wild = self._allows_wild_volatility | ((sigma2 > _WILD_SIGMA**2) & sampled)
        return peaked | (collapsing & wild)

    def _chunk(self, values: Values) -> Chunk:
        return chunk_of(self.spec, values, self.y, self.measure, self.regressors)

    @np.errstate(all="ignore")
    def logp(self, z: Array) -> Array:  # noqa: D102
        values, total = self._constrain(z)
        read = {name: x for name, x in values.items() if name not in _IMPLIED}

        def chunk_at(rows: Array) -> Chunk:
            return self._chunk({name: x[rows] for name, x in read.items()})

        steps = len(self.y)
        total += summed_likelihoods(self.likelihood, chunk_at, values["sigma2"], steps, self.cores)
        return np.where(np.isfinite(total), total, -np.inf)

    @np.errstate(all="ignore")
    def logp_and_gradient(  # noqa: D102
        self, z: Array, jacobian: bool | Collection[str] = True
    ) -> tuple[float, Array]:
        if not isinstance(self.likelihood, Method):
            return super().logp_and_gradient(z)
        # Row i moves coordinate i by an imaginary step, which carries the chain rule along.
        moved, total = self._constrain(z + 1j * _STEP * np.eye(len(z)), jacobian)
        chunk = self._chunk(moved)
        paths = {"mu": chunk.shock_location, "scale": chunk.scale, "drift": chunk.drift}
        total = total - chunk.total_log_inflation
        steps = len(self.y)
        seen = ~np.isnan(self.y)
        mu, scale, drift = (paths[name][0].real + np.zeros(steps) for name in PATHS)
        e = (self.y - mu) / scale
        measured = len(self.measure) > 0
        observed = np.concatenate([e, self.measure - np.log(scale)]) if measured else e
        theta = chunk.theta
        inputs = observed[None], drift[None], plain(theta[:1].real)
        terms, tape = self.likelihood.log_densities(*inputs, True)
        by_e, by_drift, by_theta = (
            x[0] for x in self.likelihood.gradient(*inputs, tape, np.ones_like(terms))
        )
        logp = total[0].real + terms.sum() - (np.nansum(self.measure[seen]) if measured else 0.0)
        slopes = {"mu": -by_e[:steps] / scale, "drift": by_drift}
        if paths["scale"].shape[1] > 1:
            logp -= np.log(scale) @ seen
            by_measure = by_e[steps:] if measured else 0.0
            slopes["scale"] = -(by_e[:steps] * np.nan_to_num(e) + by_measure + seen) / scale
        gradient = total.imag + np.imag(theta) @ by_theta
        for name, slope in slopes.items():
            is_constant = paths[name].shape[1] == 1
            by_path = slope.sum() if is_constant else slope
            gradient += (np.imag(paths[name]) * by_path).sum(axis=1)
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
