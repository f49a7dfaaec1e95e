"""One series under many draws, which is what every kernel for states takes."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._seeds import stream
from .._types import Array
from . import arma
from .common import plain
from .errors import ErrorDistribution
from .vectors.lanes import WIDTH

NO_MEASURE = np.empty(0)
_PATH_FIELDS = ("location", "scale", "drift", "known_inflation")


def aligned(shape: tuple[int, ...], allocate: Any = np.empty) -> Array:
    """Allocate an array whose vectors each lie in one cache line."""
    room = allocate((size := math.prod(shape)) + WIDTH)
    skip = -room.ctypes.data // room.itemsize % WIDTH
    return room[skip : skip + size].reshape(shape)


def side_by_side(rows: Array, count: int) -> Array:
    """Turn a row per draw, or one for all, into a column per draw, padded to whole vectors."""
    out = np.empty((rows.shape[1], -(-count // WIDTH) * WIDTH))
    out[:, :count] = rows.T
    out[:, count:] = rows[-1, :, None]
    return out


def _over(path: Array, steps: slice) -> Array:
    """Copy some steps of a path over (draws, steps), unless one value stands for all."""
    return path.copy() if path.shape[1] == 1 else path[:, steps].copy()


def _at(path: Array, steps: Array) -> Array:
    """Do the same for steps in any order."""
    return path if path.shape[1] == 1 else path[:, steps]


def _with_lags(
    past: Array, observed: Array, lags: Array, shocks: Array, is_step: Array | None
) -> Array:
    """Run the mean equation on through shocks over (draws, paths, horizon).

    `observed` and `is_step` are over the past and the horizon; by default every row is a step.
    """
    if is_step is None:
        return arma.extend(plain(past), observed, plain(lags), plain(shocks))
    before, ahead = np.split(is_step, [past.shape[1]])
    if ahead.any():
        own = _with_lags(past[:, before], observed[is_step], lags, shocks[..., ahead], None)
        shocks[..., ahead] = own
    return shocks


class Points(NamedTuple):
    """Predictions of ``ln h`` in day order: weighted log-gamma components, or grid points."""

    day: Array
    draw: Array
    weight: Array  # They sum to 1 for each day and draw.
    log_h: Array
    variance: Array

    @property
    def days(self) -> int:
        """The number of days covered, which are too few if the exact grid failed."""
        return int(self.day[-1]) + 1 if len(self.day) else 0

    @property
    def draws(self) -> int:
        """The number of draws covered."""
        return int(self.draw[-1] - self.draw[0]) + 1


@dataclass(frozen=True)
class Chunk:
    """One series under some draws. A path is over (draws, steps); an axis of 1 stands for all."""

    y: Array  # The data, and then the horizon as gaps.
    measure: Array  # Its logarithm, or `NO_MEASURE`.
    theta: Array
    location: Array  # The returns' location, before any lags.
    scale: Array
    drift: Array
    lags: Array | None = None  # Of an ARMA mean, over (draws, coefficient).
    # What those lags left, once they have been worked into the location.
    known_inflation: Array = field(default_factory=lambda: np.ones((1, 1)))
    idle_share: float = 0.0  # The chance that a step after the next has no trade.
    horizon: int = 0
    draws: slice = field(default_factory=lambda: slice(0, None))  # Its place among a fit's draws,
    series: int = 0  # and among its series.
    first: int = 0  # The step at which its filter starts.
    closed: Array = field(default_factory=lambda: np.zeros(0, bool))  # By step, or empty if never.
    stands_still: bool = False  # Whether those are no steps for the series; else they are gaps.

    def __len__(self) -> int:
        return len(self.theta)

    @property
    def steps(self) -> int:
        """The number of steps before the horizon."""
        return len(self.y) - self.horizon

    @cached_property
    def own(self) -> "Chunk":
        """The series without the rows on which it stands still."""
        if not self.stands_still:
            return self
        return replace(
            self.without(self.closed),
            closed=np.zeros(0, bool),
            stands_still=False,
            horizon=int(self.own_steps[-1] - self.own_steps[self.steps]),
            first=int(self.own_steps[self.first]),
        )

    @cached_property
    def own_steps(self) -> Array:
        """The number of `own` steps before each row, and after the last."""
        return np.r_[0, np.cumsum(~self.closed)]

    def padded(self, count: int) -> "Chunk":
        """Lengthen the horizon, with every path at its last value."""
        rows = np.minimum(np.arange(len(self.y) + count), len(self.y) - 1)
        changes: dict[str, Any] = {name: _at(getattr(self, name), rows) for name in _PATH_FIELDS}
        changes["y"] = np.r_[self.y, np.full(count, np.nan)]
        if len(self.measure):
            changes["measure"] = np.r_[self.measure, np.full(count, np.nan)]
        return replace(self, horizon=self.horizon + count, **changes)

    @cached_property
    def error(self) -> ErrorDistribution:
        """Each draw's error distribution."""
        return ErrorDistribution.of(self.theta)

    @cached_property
    def _arma(self) -> arma.Prediction:
        assert self.lags is not None
        if self.stands_still:
            next_steps = self.own_steps[:-1]
            return arma.Prediction(*(_at(x, next_steps) for x in self.own.padded(1)._arma))
        return arma.Prediction.of(self.y - self.location, ~np.isnan(self.y), self.lags)

    @cached_property
    def mu(self) -> Array:
        """The location of each return, given those before it."""
        return self.location if self.lags is None else self.location + self._arma.predicted

    @property
    def inflation(self) -> Array:
        """How many times wider than its shock each return's prediction is; see `arma`."""
        return self.known_inflation if self.lags is None else self._arma.inflation

    @property
    def predictive_scale(self) -> Array:
        """The scale of each return about `mu`, where `scale` is that of its shock alone."""
        return self.scale * self.inflation

    @cached_property
    def _inflated_steps(self) -> Array:
        """The observed steps at which the inflation of some draw is not 1."""
        return np.flatnonzero((self.inflation != 1).any(axis=0) & ~np.isnan(self.y))

    @cached_property
    def shock_location(self) -> Array:
        """Each return less its shock, which the volatility filters take as its location."""
        steps = self._inflated_steps
        if not len(steps):
            return self.mu
        location = self.mu + np.zeros_like(self.inflation)
        shocks = (self.y[steps] - location[:, steps]) / self.inflation[:, steps]
        location[:, steps] = self.y[steps] - shocks
        return location

    def log_inflations(self, start: int) -> Array:
        """Return what the log density of each return lies below that of its shock.

        The result is over (steps from `start` on, draws), and either may have length 1.
        """
        if not len(self._inflated_steps):
            return np.zeros((1, 1))
        return np.log(np.where(np.isnan(self.y), 1.0, self.inflation))[:, start:].T

    @property
    def total_log_inflation(self) -> Array:
        """The sum of `log_inflations` over all steps, for each draw or for all."""
        return np.log(self.inflation[:, self._inflated_steps]).sum(axis=1)

    def valid_paths(self) -> dict[str, Array]:
        """Tell for each path under which draws it is valid. Of a gap, only the drift is read."""
        unread = np.isnan(self.y)
        unread[self.steps :] = False
        tests = {
            "mu": np.isfinite(self.location),
            "scale": (self.scale > 0) & (self.scale < np.inf),
        }
        valid = {}
        for name, passed in tests.items():
            if not passed.all():
                passed = passed | unread
            valid[name] = passed.all(axis=1)
        valid["drift"] = np.isfinite(self.drift).all(axis=1)
        return valid

    def stream(self, seed_sequence: np.random.SeedSequence) -> np.random.Generator:
        """Return this chunk's own random numbers."""
        if self.series == 0:  # It then has the numbers that it would have alone.
            return stream(seed_sequence, self.draws.start)
        return stream(seed_sequence, self.draws.start, self.series)

    def single(self, draw: int) -> tuple[Array, Array, Array]:
        """Return one draw's residuals, drift and parameters."""
        paths = (self.shock_location, self.scale, self.drift)
        mu, scale, drift = (path[min(draw, len(path) - 1)] for path in paths)
        return (self.y - mu) / scale, drift + np.zeros(len(self.y)), plain(self.theta[draw])

    def in_lanes(self) -> tuple[Array, ...]:
        """Return y, the measure, theta, mu, scale and drift, with the draws side by side.

        A scale that all draws share, as a seasonal pattern is, fills a single vector.
        """
        count = len(self)
        theta = np.ascontiguousarray(side_by_side(self.theta, count).T)
        scale = side_by_side(self.scale, count if len(self.scale) > 1 else 1)
        mu, drift = (side_by_side(x, count) for x in (self.shock_location, self.drift))
        return plain(self.y), plain(self.measure), theta, mu, scale, drift

    def some(self, rows: Array) -> "Chunk":
        """Keep some of the draws."""
        paths = {name: getattr(self, name) for name in _PATH_FIELDS}
        chosen = {name: path[rows] for name, path in paths.items() if len(path) > 1}
        lags = None if self.lags is None else self.lags[rows]
        return replace(self, theta=self.theta[rows], lags=lags, **chosen)

    def _cut(self, steps: slice) -> "Chunk":
        location, scale, drift = (_over(path, steps) for path in (self.mu, self.scale, self.drift))
        y = self.y[steps].copy()
        measure = self.measure[steps].copy()
        return replace(
            self,
            y=y,
            measure=measure,
            location=location,
            scale=scale,
            drift=drift,
            lags=None,
            known_inflation=_over(self.inflation, steps),
            first=max(self.first - (steps.start or 0), 0),
            closed=self.closed[steps],
        )

    def until(self, stop: int) -> "Chunk":
        """Keep the steps before `stop`."""
        return replace(self._cut(slice(stop)), horizon=max(stop - self.steps, 0))

    def tail(self, start: int) -> "Chunk":
        """Keep the steps from `start` on, in arrays that do not hold on to the rest."""
        return self._cut(slice(start, None))

    def since(self, name: str, start: int) -> Array:
        """Return a path from a step on, over (steps, draws); either may have length 1."""
        path = getattr(self, name)
        return (path if path.shape[1] == 1 else path[:, start:]).T

    def ahead(self, name: str, origin: int, horizon: int) -> Array:
        """Return a path for some steps from an origin, over (draws, horizon)."""
        return self.since(name, origin)[:horizon].T + np.zeros((len(self), horizon))

    def closed_from(self, origin: int, horizon: int) -> Array:
        """Tell at which of some steps the market is shut, so that the return is 0."""
        return (
            self.closed[origin : origin + horizon] if len(self.closed) else np.zeros(horizon, bool)
        )

    def units(self, origin: int, horizon: int) -> Array:
        """Return `scale` for some steps, over (draws, horizon), with 0 where the market is shut."""
        return self.ahead("scale", origin, horizon) * ~self.closed_from(origin, horizon)

    def simulated_returns(self, origin: int, e: Array, rng: np.random.Generator) -> Array:
        """Turn simulated residuals into returns, of which those without a trade are 0.

        `e` is over (draws, paths, horizon), from the step `origin` on.
        """
        returns = self.to_returns(origin, e)
        if self.idle_share:
            returns *= rng.random(e.shape) < self.trade_chances(e.shape[-1])
        return returns

    def trade_chances(self, horizon: int) -> Array:
        """Return the probability of a trade at each step ahead.

        The first always has one, so that figures for one step are those of a step with a move.
        """
        return np.r_[1.0, np.full(horizon - 1, 1 - self.idle_share)]

    def to_returns(self, origin: int, e: Array) -> Array:
        """Turn residuals from an origin on, over (draws, paths, horizon), into returns."""
        horizon = e.shape[2]
        returns = self.units(origin, horizon)[:, None] * e
        if self.lags is not None:
            past = (self.y - self.location)[:, :origin]
            observed = np.r_[~np.isnan(self.y[:origin]), ~self.closed_from(origin, horizon)]
            is_step = observed | ~self.closed[: len(observed)] if self.stands_still else None
            returns = _with_lags(past, observed, self.lags, returns, is_step)
        returns += self.ahead("location", origin, horizon)[:, None]
        returns[..., self.closed_from(origin, horizon)] = 0.0
        return returns

    def return_covariance(self, origin: int, covariance: Array) -> Array:
        """Turn the residuals' covariance over (draws, horizon, horizon) into the returns'.

        The returns respond linearly to the residuals.
        """
        draws, horizon, _ = covariance.shape
        if self.lags is None:
            units = self.units(origin, horizon)
            return units[:, None] * covariance * units[..., None]
        response = self.to_returns(origin, np.tile(np.eye(horizon), (draws, 1, 1)))
        response -= self.to_returns(origin, np.zeros((draws, 1, horizon)))
        return response.swapaxes(1, 2) @ covariance @ response

    def summed_variances(self, covariance: Array) -> Array:
        """Return the variance of the sum up to each step, from a `return_covariance`."""
        chances = self.trade_chances(covariance.shape[1])
        with_earlier = (np.tril(covariance, -1) * chances).sum(axis=2)
        return (chances * (2 * with_earlier + covariance.diagonal(0, 1, 2))).cumsum(axis=1)

    def without(self, skipped: slice | Array) -> "Chunk":
        """Leave out some steps of the data."""
        kept = np.delete(np.arange(len(self.y)), skipped)
        paths = {name: getattr(self, name) for name in _PATH_FIELDS}
        changes = {name: x[:, kept] for name, x in paths.items() if x.shape[1] > 1}
        changes |= {
            x: getattr(self, x)[kept] for x in ("y", "measure", "closed") if len(getattr(self, x))
        }
        return replace(self, **changes)

    def to_volatility(self, origin: int, log_h: Array) -> Array:
        """Do the same for ``ln h``."""
        unit = self.units(origin, log_h.shape[2]) * self.error.sd[:, None]
        return unit[:, None] * np.exp(self.error.k[:, None, None] * log_h)
