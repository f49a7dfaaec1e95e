"""The predictive distribution of whole returns after the data, from which every figure comes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._seeds import stream
from .._types import Array
from ..records.fitted import Fitted
from ..records.portfolio import require_portfolio
from .joint import JointPaths
from .limits import require_room
from .scenario import Scenario
from .separate import fewest_moments, own_paths, own_sums

_BATCH = 20_000  # Of a portfolio's paths.
_MOMENT_DRAWS = 200  # Under which a portfolio's moments must exist.


class Sums(NamedTuple):
    """Simulated returns, summed over some horizons."""

    returns: Array  # Over (horizon, path, series).
    moments: Array  # How many of the first two exist, over (horizon, series).


@dataclass(frozen=True)
class Predictive:
    """The distribution over a fit's horizon, perhaps under a scenario.

    A portfolio's paths are joint. If nothing asks for that, each series runs by itself, which is
    cheaper, and uses at most `most_draws` posterior draws.
    """

    fitted: Fitted
    cores: int | None
    scenario: Scenario | None = None
    together: bool = True  # Whether the series will be added up or compared.
    most_draws: int | None = None

    @property
    def is_joint(self) -> bool:
        """Whether the paths come from the copula."""
        is_needed = self.together or self.scenario is not None or bool(self.fitted.factors)
        return is_needed and self.fitted.copula is not None

    @cached_property
    def joint(self) -> JointPaths:
        """The copula's paths."""
        return JointPaths(require_portfolio(self.fitted), self.cores).given(self.scenario)

    def paths(self, per_chain: int, seed_sequence: np.random.SeedSequence) -> Array:
        """Return returns and the parts' volatility over (2, path, series, horizon)."""
        fitted = self.fitted
        count = per_chain * fitted.sample_shape[0]
        shape = (2, count, len(fitted.rows), fitted.horizon)
        cure = "Shorten the horizon, or ask for fewer simulations."
        require_room(count * fitted.horizon, np.prod(shape, dtype=float), cure)
        if not self.is_joint:
            return own_paths(fitted, per_chain, seed_sequence, self.cores)
        out = np.empty(shape)
        for number, first in enumerate(range(0, count, _BATCH)):
            rng = stream(seed_sequence, number)
            batch = self.joint.draw(0, min(_BATCH, count - first), rng, True)
            out[:, first : first + _BATCH] = batch.transpose(0, 3, 1, 2)
        return out

    def sums(
        self, count: int, horizons: Sequence[int], seed_sequence: np.random.SeedSequence
    ) -> Sums:
        """Simulate at least `count` paths, and add up their first steps."""
        fitted = self.fitted
        copies = len(horizons) + 2.0 * self.is_joint
        require_room(count * fitted.horizon, copies * count * len(fitted.rows))
        if self.is_joint:
            sums = self.joint.sums(0, count, horizons, seed_sequence, self.cores)
            fitted = fitted.thinned(_MOMENT_DRAWS)
        else:
            few = fitted.thinned(self.most_draws or fitted.count)
            sums = own_sums(few, horizons, count, seed_sequence, self.cores)
        moments = fitted.factors.whole_moments(fewest_moments(fitted, self.cores))
        return Sums(sums, moments[:, np.array(horizons) - 1].T)
