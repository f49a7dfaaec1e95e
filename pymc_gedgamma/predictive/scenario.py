"""Scenarios: the first step of a portfolio's paths, given the returns of some series.

The fixed returns are turned into the copula's Student-t variates, on which the others are then
conditioned. Fixing a series that is no factor fixes ``loading' f + e``. Unless every factor is
fixed too, that leaves open how much of the move is theirs. The free factors are then drawn from
their exact conditional density, by importance sampling, and each draw fixes the specific return.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import softmax

from .._types import Array
from .._warnings import warn
from ..kernels.copula import MAX_SCORE
from ..records.factors import Factors
from ..records.fitted import Fitted
from ..records.names import SERIES
from ..updating.yardstick import doubts_about_scenario
from .position import is_a_number
from .score_paths import GRID, variates_of

_CANDIDATES = 50_000
_ROUNDS = 3
_PROPOSAL_DEGREES = 2.0
_FEWEST_EFFECTIVE = 200
_BEYOND = np.linspace(0.05, 30.0, 120)  # Logs of multiples of the most extreme tabulated return.


class Scenario(NamedTuple):
    """The series whose next return is fixed, by number, and those returns."""

    series: Array
    returns: Array

    @classmethod
    def read(cls, given: object, fitted: Fitted) -> "Scenario | None":
        """Check a user's `given`, if any, against a fit."""
        if given is None:
            return None
        if fitted.copula is None:
            raise ValueError(
                "given needs the result of fit_portfolio. For one series, pass the return as a "
                "new day, with returns=."
            )
        labels = [str(label) for label in fitted.y[SERIES].to_numpy()]
        if not isinstance(given, Mapping | pd.Series) or not len(given):
            raise ValueError(f"given takes returns by name, such as {{{labels[0]!r}: -7}}.")
        fixed = {}
        for name, value in given.items():
            if str(name) not in labels:
                raise ValueError(f"given names {name!r}, but the series are {labels}.")
            if not is_a_number(value) or not np.isfinite(value) or labels.index(str(name)) in fixed:
                raise ValueError(f"given needs one finite return for {name!r}, not {value!r}.")
            fixed[labels.index(str(name))] = float(value)
        order = sorted(fixed)
        for message in doubts_about_scenario(fitted, fixed):
            warn(message)
        return cls(np.array(order), np.array([fixed[series] for series in order]))

    def among(self, kept: Sequence[int] | Array) -> "Scenario":
        """Renumber the series by their places among some that are `kept`."""
        return self._replace(series=np.array([list(kept).index(x) for x in self.series]))


class Margin:
    """One series' next-step distribution, as a map from its return to its normal score."""

    def __init__(self, returns: Array, scores: Array) -> None:
        self.centre = np.interp(0.0, scores, returns)
        self.unit = np.interp(1.0, scores, returns) - self.centre
        places = self._place(returns)
        # Beyond the table the tails are power laws, so the squared score is linear in the place.
        ends = []
        for end, inner in ((0, 32), (-1, -33)):
            slope = (scores[end] ** 2 - scores[inner] ** 2) / abs(places[end] - places[inner])
            side = np.sign(scores[end])
            ends.append(
                side
                * np.array(
                    [abs(places[end]) + _BEYOND, np.sqrt(scores[end] ** 2 + slope * _BEYOND)]
                )
            )
        table = np.hstack([ends[0][:, ::-1], [places, scores], ends[1]])
        self.places, self.scores = table[:, np.r_[True, np.diff(table[0]) > 0]]
        self.log_slopes = np.log(np.maximum(np.gradient(self.scores, self.places), 1e-300))

    def _place(self, returns: Array) -> Array:
        return np.arcsinh((returns - self.centre) / self.unit)

    def score(self, returns: Array) -> Array:
        """Return the normal scores of some returns."""
        return np.interp(self._place(returns), self.places, self.scores)

    def logpdf(self, returns: Array) -> Array:
        """Return their log density, up to a constant."""
        log_slopes = np.interp(self._place(returns), self.places, self.log_slopes)
        stretch = np.log(np.hypot(self.unit, returns - self.centre))
        return log_slopes - stretch - self.score(returns) ** 2 / 2


def conditioned_series(scenario: Scenario, factors: Factors) -> Array:
    """Return the series whose parts a scenario sets: its own, and then any factors it must draw."""
    if set(scenario.series) <= set(factors.numbers):
        return scenario.series
    return np.r_[scenario.series, np.setdiff1d(factors.numbers, scenario.series)].astype(int)


class FirstStep:
    """The parts that a scenario sets, and their variates.

    `margins` belong to the `conditioned_series`. `scales` is the step's scale matrix.
    """

    def __init__(
        self,
        scenario: Scenario,
        factors: Factors,
        margins: list[Margin],
        scales: Array,
        nu: float,
    ) -> None:
        self.scenario = scenario
        self.series = conditioned_series(scenario, factors)
        self.margins = margins
        self.nu = nu
        block = np.ix_(self.series, self.series)
        self.scales = scales[block]
        self.to_whole = factors.matrix(len(scales))[block]
        self.chances = np.ones(1)
        if len(self.series) == len(scenario.series):
            self.parts = self._parts(np.empty((1, 0)))
        else:
            self._weigh_candidates()
        self.variates = self._variates(self.parts)

    def _parts(self, free: Array) -> Array:
        """Return the parts over (candidate, series), from returns of the free factors."""
        fixed = np.tile(self.scenario.returns, (len(free), 1))
        return np.linalg.solve(self.to_whole, np.hstack([fixed, free]).T).T

    def _variates(self, parts: Array) -> Array:
        scores = np.transpose([x.score(y) for x, y in zip(self.margins, parts.T, strict=True)])
        return np.interp(np.clip(scores, -MAX_SCORE, MAX_SCORE), GRID, variates_of(self.nu))

    def _logpdf(self, parts: Array) -> Array:
        variates = self._variates(parts)
        joint = stats.multivariate_t(shape=self.scales, df=self.nu).logpdf(variates)
        own = [x.logpdf(y) for x, y in zip(self.margins, parts.T, strict=True)]
        return joint - stats.t.logpdf(variates, self.nu).sum(axis=1) + np.sum(own, axis=0)

    def _normal_guess(self) -> tuple[Array, Array]:
        """Return the free factors' mean and a generous scale matrix, were all the parts normal."""
        count = len(self.scenario.series)
        units = np.array([margin.unit for margin in self.margins])
        mean = self.to_whole @ [margin.centre for margin in self.margins]
        covariance = self.to_whole @ (self.scales * np.outer(units, units)) @ self.to_whole.T
        precision = np.linalg.inv(covariance[:count, :count])
        misses = self.scenario.returns - mean[:count]
        slopes = covariance[count:, :count] @ precision
        left = covariance[count:, count:] - slopes @ covariance[:count, count:]
        return mean[count:] + slopes @ misses, left * (1 + misses @ precision @ misses)

    def _weigh_candidates(self) -> None:
        """Draw free factors from a mixture, which gains a better component in each round."""
        rng = np.random.default_rng(0)  # The candidates belong to the scenario, and not to a seed.
        mean, spread = self._normal_guess()
        proposals = []
        free = np.empty((0, len(mean)))
        for _ in range(_ROUNDS):
            proposals.append(stats.multivariate_t(mean, spread, _PROPOSAL_DEGREES))
            free = np.r_[free, proposals[-1].rvs(_CANDIDATES, rng).reshape(-1, len(mean))]
            self.parts = self._parts(free)
            proposed = np.logaddexp.reduce([x.logpdf(free) for x in proposals])
            self.chances = softmax(self._logpdf(self.parts) - proposed)
            mean = self.chances @ free
            spread = 1e-3 * spread + (self.chances * (free - mean).T) @ (free - mean)
        if 1 / np.sum(self.chances**2) < _FEWEST_EFFECTIVE:
            raise ValueError(
                "given is too extreme to tell how much of it is due to the factors. Give the "
                "factors' returns too."
            )

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the parts and their variates, each over (path, conditioned series)."""
        rows = rng.choice(len(self.chances), count, p=self.chances)
        return self.parts[rows], self.variates[rows]
