"""The record of what joins a portfolio's series."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._types import Array


class CommonVolatility(NamedTuple):
    """The third stage of a portfolio."""

    theta: Array  # Draws of the six parameters, one a row.
    statistics: Array  # Over (time, statistic), for the steps that have scores.
    members: Array  # The copula's columns that belong to the series in hand.

    @property
    def estimate(self) -> Array:
        """The posterior mean, from which forecasts are made."""
        return self.theta.mean(axis=0)


class Copula(NamedTuple):
    """The DCC t-copula.

    With common volatility it keeps every series that was fitted, since all inform each forecast.
    """

    theta: Array  # Draws of a, b and nu, one a row.
    qbar: Array
    scores: Array  # Over (time, series), for as many first steps as they are known.
    common: CommonVolatility | None = None

    @property
    def estimate(self) -> Array:
        """The posterior mean of a, b and nu, from which forecasts are made."""
        return self.theta.mean(axis=0)

    @property
    def nu(self) -> float:
        """The posterior mean of the degrees of freedom."""
        *_, nu = self.estimate
        return float(nu)

    @property
    def members(self) -> Array:
        """The columns that belong to the series in hand."""
        return np.arange(len(self.qbar)) if self.common is None else self.common.members

    def until(self, stop: int) -> "Copula":
        """Forget the steps from `stop` on."""
        common = self.common and self.common._replace(statistics=self.common.statistics[:stop])
        return self._replace(scores=self.scores[:stop], common=common)

    def select(self, series: Sequence[int]) -> "Copula":
        """Keep some of the series in hand, by their numbers."""
        if self.common is not None:
            return self._replace(common=self.common._replace(members=self.members[series]))
        return self._replace(qbar=self.qbar[np.ix_(series, series)], scores=self.scores[:, series])
