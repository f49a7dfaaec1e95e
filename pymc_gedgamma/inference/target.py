"""A posterior in unconstrained coordinates, which is all that the samplers see."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from .budget import Budget

Values = dict[str, Any]


class PriorSample(NamedTuple):
    """Independent draws from a prior, one a row, and its log density in the same coordinates."""

    z: Array
    logpdf: Callable[[Array], Array]


class Target(ABC):
    """A log density over coordinates z, with the Jacobian of the map to parameters included."""

    start: Array  # A point in the bulk,
    width: Array  # and the rough deviation of each coordinate.

    @cached_property
    def budget(self) -> Budget:
        """The work that sampling may take; by default there is no limit."""
        return Budget()

    def starts(self) -> Array:
        """Return dispersed points, one a row, from which to search for modes."""
        return self.start[None]

    def rival_starts(self, peak: Array, covariance: Array) -> Array:
        """Return further starts, given a mode and its normal approximation."""
        return np.empty((0, len(peak)))

    def prior_sample(self) -> PriorSample | None:
        """Return draws from the prior, if they may reach mass that the modes do not show."""
        return None

    @cached_property
    def parts(self) -> list[tuple["Target", Array]]:
        """The independent parts, each with the places of its coordinates."""
        return [(self, np.arange(len(self.start)))]

    @property
    def largest_part(self) -> int:
        """The number of coordinates that have to be sampled together."""
        return max(len(place) for _, place in self.parts)

    @abstractmethod
    def logp(self, z: Array) -> Array:
        """Return the log density of each row; it is minus infinity where undefined."""

    def logp_and_gradient(self, z: Array) -> tuple[float, Array]:
        """Return the log density of one point and its gradient, by default from differences."""
        steps = np.diag(1e-4 * self.width)
        values = self.logp(np.r_[z[None], z + steps, z - steps])
        if not np.isfinite(values).all():
            return -math.inf, np.zeros(len(z))
        return values[0], np.subtract(*values[1:].reshape(2, -1)) / (2 * steps.diagonal())

    @abstractmethod
    def values(self, z: Array) -> Values:
        """Return the parameters of each row."""
