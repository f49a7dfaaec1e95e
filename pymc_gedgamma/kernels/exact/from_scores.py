"""Paths of the latent process under one draw, where each step's normal score is given.

A grid for each path would be too slow, so the distribution of its ``ln h`` is kept normal.
"""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import softmax

from ..._types import Array
from ..chunk import Chunk, Points
from ..common import ALPHA, PHI, RHO, SIGMA2
from ..mixture import Mixtures
from . import states
from .forward import GRID_FAILURE

_NODES, _WEIGHTS = hermegauss(9)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


def _mean_and_variance(weights: Array, values: Array) -> tuple[Array, Array]:
    mean = np.sum(weights * values, axis=1)
    return mean, np.sum(weights * (values - mean[:, None]) ** 2, axis=1)


class LatentPathsFromScores:
    """Paths from each of some steps, for a chunk of one draw."""

    def __init__(self, chunk: Chunk, steps: range, horizon: int) -> None:
        self.chunk = chunk
        self.steps = steps
        (points,) = states.predictions(chunk.until(steps.stop), steps.start)
        if points.days < len(steps):
            raise ValueError(GRID_FAILURE)
        self.means = np.bincount(points.day, points.weight * points.log_h)
        squares = (points.log_h - self.means[points.day]) ** 2
        self.variances = np.bincount(points.day, points.weight * squares)

    def __call__(
        self, number: int, scores: Array, rng: np.random.Generator, with_states: bool
    ) -> tuple[Array, Array | None]:
        """Turn scores over (horizon, paths) into residuals and, if asked, ``ln h``."""
        horizon, paths = scores.shape
        alpha, phi, sigma2, rho = self.chunk.theta[0, [ALPHA, PHI, SIGMA2, RHO]]
        error = self.chunk.error
        drift = self.chunk.ahead("drift", self.steps[number], horizon)[0]
        path = np.arange(paths).repeat(len(_NODES))
        mean = np.full(paths, self.means[number])
        variance = np.full(paths, self.variances[number])
        e, drawn = np.zeros((2, horizon, paths))
        for step in range(horizon):
            log_h = mean[:, None] + np.sqrt(variance)[:, None] * _NODES
            points = Points(path, 0 * path, np.tile(_WEIGHTS, paths), log_h.ravel(), 0.0 * path)
            predictive = Mixtures.standard(self.chunk, points)
            e[step] = predictive.quantile(scores[step], 1e-4)
            penalty = error.penalty(0, predictive.locate(e[step])[1].reshape(log_h.shape))
            after = softmax(np.log(_WEIGHTS) - error.k * log_h - penalty, axis=1)
            if with_states:
                mean, variance = _mean_and_variance(after, log_h)
                drawn[step] = mean + np.sqrt(variance) * rng.standard_normal(paths)
            eps = e[step, :, None] * np.exp(-error.k * log_h)
            mean, variance = _mean_and_variance(after, phi * log_h + rho * sigma2**0.5 * eps)
            mean += alpha + drift[min(step + 1, horizon - 1)]
            variance += sigma2 * (1 - rho**2)
        return e, drawn if with_states else None
