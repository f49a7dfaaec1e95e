"""The record of what joins a portfolio's series."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._types import Array
from ..data.timetable import BETWEEN_VALUES, is_shut
from ..model.spec import Spec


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
    # The times of the week at which half the series or more are shut, and the rows that fall on
    # them. It stands still there, or a weekend would calm the stocks in a table with a coin.
    rest_times: Sequence[int] = ()
    resting: Array = np.zeros(0, int)

    @property
    def is_step(self) -> Array:
        """Which rows of the scores move it."""
        return ~np.isin(np.arange(len(self.scores)), self.resting)

    def on(self, dates: pd.Index) -> "Copula":
        """Find the rows on which it stands still."""
        return self._replace(resting=np.flatnonzero(is_shut(dates, list(self.rest_times))))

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


def rest_times(specs: list[Spec]) -> list[int]:
    """Return the times of the week at which half of some series, or more, take no step."""
    counts = Counter(time for spec in specs for time in spec.decisions.shut_times)
    return sorted(
        x for x, count in counts.items() if 2 * count >= len(specs) and x != BETWEEN_VALUES
    )
