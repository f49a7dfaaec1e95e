"""A posterior in unconstrained coordinates, which is all that the samplers see."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..kernels.common import Array

Values = dict[str, Any]


class Target(ABC):
    """A log density over coordinates z, with the Jacobian of the map to parameters included."""

    start: Array  # A point in the bulk,
    width: Array  # and the rough deviation of each coordinate.

    def starts(self) -> Array:
        """Return dispersed points, one a row, from which to search for modes."""
        return self.start[None]

    def rival_starts(self, peak: Array, covariance: Array) -> Array:
        """Return further starts, given the highest mode so far and its normal approximation."""
        return np.empty((0, len(peak)))

    def parts(self, most: int) -> list[tuple["Target", Array]]:
        """Return independent parts and their coordinates' places, if there are over `most`."""
        return [(self, np.arange(len(self.start)))]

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
