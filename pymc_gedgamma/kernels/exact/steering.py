"""Paths of the latent process whose one-step normal scores are given."""

import numpy as np

from ..chunk import Chunk, Points
from ..common import ALPHA, PHI, RHO, SIGMA2, Array
from ..mixture import Mixtures
from . import states
from .forward import GRID_FAILURE

_TOLERANCE = 1e-4


def steer(chunk: Chunk, scores: Array, rng: np.random.Generator) -> Array:
    """Return residuals and ``ln h``, which is normal here: a grid for each path is too slow."""
    (draws, paths, horizon), out = scores.shape, np.empty((2, *scores.shape))
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    weights, cell = weights / weights.sum(), np.arange(paths).repeat(len(nodes))
    drift = chunk.since("drift", chunk.steps).T + np.zeros((draws, horizon))
    predictions = states.predictions(chunk.until(chunk.steps + 1), chunk.steps)
    for i, (first, theta) in enumerate(zip(predictions, chunk.theta, strict=True)):
        if not len(first.day):
            raise ValueError(GRID_FAILURE)
        mean = np.full(paths, first.weight @ first.log_h)
        variance = np.full(paths, first.weight @ (first.log_h - mean[0]) ** 2)
        for step in range(horizon):
            log_h = mean[:, None] + np.sqrt(variance)[:, None] * nodes
            points = Points(cell, 0 * cell + i, np.tile(weights, paths), log_h.ravel(), 0.0 * cell)
            law = Mixtures.standard(chunk, points)
            e = law.quantile(scores[i, :, step], _TOLERANCE)
            u = chunk.error.penalty(i, law.locate(e)[1].reshape(log_h.shape))
            fit = np.log(weights) - chunk.error.k[i] * log_h - u
            after = np.exp(fit - fit.max(axis=1, keepdims=True))
            after /= after.sum(axis=1, keepdims=True)
            centre = np.sum(after * log_h, axis=1)
            deviation = np.sqrt(np.sum(after * (log_h - centre[:, None]) ** 2, axis=1))
            out[:, i, :, step] = e, centre + deviation * rng.standard_normal(paths)
            errors = e[:, None] * np.exp(-chunk.error.k[i] * log_h)
            moved = theta[PHI] * log_h + theta[RHO] * theta[SIGMA2] ** 0.5 * errors
            mean = np.sum(after * moved, axis=1)
            variance = np.sum(after * (moved - mean[:, None]) ** 2, axis=1)
            variance += theta[SIGMA2] * (1 - theta[RHO] ** 2)
            mean += theta[ALPHA] + drift[i, min(step + 1, horizon - 1)]
    return out
