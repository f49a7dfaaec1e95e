"""Paths of the gamma filter whose one-step normal scores are given."""

import numpy as np

from ..chunk import Chunk, Points
from ..common import Array
from ..mixture import Mixtures
from . import states

_NODES = np.linspace(-6, 6, 121)
_TOLERANCE = 1e-4


def _standard_quantiles(chunk: Chunk, variances: Array, scores: Array) -> Array:
    """Turn scores over (draws, paths, horizon) into residuals under a predicted ``ln h`` of 0."""
    draws, paths, horizon = scores.shape
    if paths > len(_NODES):
        nodes = np.broadcast_to(_NODES[:, None], (draws, len(_NODES), horizon))
        table, place = _standard_quantiles(chunk, variances, nodes), (scores + 6) * 10
        cell = np.clip(place.astype(int), 0, len(_NODES) - 2)
        low, high = (np.take_along_axis(table, cell + i, axis=1) for i in (0, 1))
        return low + (place - cell) * (high - low)
    draw, _, step = np.indices(scores.shape).reshape(3, -1)
    ones = np.ones(scores.size)
    points = Points(np.arange(scores.size), draw, ones, 0 * ones, variances[step, draw])
    return (
        Mixtures.standard(chunk, points).quantile(scores.ravel(), _TOLERANCE).reshape(scores.shape)
    )


def steer(chunk: Chunk, scores: Array, rng: np.random.Generator) -> Array:
    """Return residuals and ``ln h`` over the horizon."""
    variances = states.future_variances(chunk, chunk.steps)
    given = _standard_quantiles(chunk, variances, scores)
    origins, (_, count, horizon) = range(chunk.steps, chunk.steps + 1), scores.shape
    return np.array(next(states.continuations(chunk, origins, horizon, count, rng, given)))
