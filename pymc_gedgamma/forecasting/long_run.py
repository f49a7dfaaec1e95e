"""The long-run standard deviation of the returns."""

import numpy as np
from scipy.ndimage import median_filter

from .._types import Array
from ..data.calendar import span_of
from ..kernels.chunk import Chunk
from ..kernels.common import ALPHA, PHI
from ..kernels.methods import Method

_SHORTEST = 20  # Steps, within which no further break is sought.
_FEW_CHANGES = 4  # A path with no more is a series of regimes.
_DOMINANT = 0.7  # The share of a path's variance that a break must explain.


def _last_break(path: Array) -> int:
    """Return the step at which a path's last regime begins, or 0 if it has only one."""
    path = median_filter(path, 3, mode="mirror")  # A single step, as after a holiday, is no regime.
    changes = np.flatnonzero(np.diff(path)) + 1
    if len(changes) <= _FEW_CHANGES:
        return int(changes.max(initial=0))
    if len(path) <= _SHORTEST:
        return 0
    centred = path - path.mean()
    before = np.arange(1, len(path))
    explained = np.cumsum(centred)[:-1] ** 2 * len(path) / (before * (len(path) - before))
    if explained.max() <= _DOMINANT * (centred @ centred):
        return 0
    step = int(before[explained.argmax()])
    return step + _last_break(path[step:])


def last_regime(chunk: Chunk) -> Chunk:
    """Keep the steps of a series since the last break in its `scale` or its `drift`."""
    chunk = chunk.own
    span = span_of(chunk.y)
    chunk = chunk.until(span.stop).tail(span.start)
    seen = np.flatnonzero(~np.isnan(chunk.y))
    first = _last_break(chunk.drift.mean(axis=0))
    if chunk.scale.shape[1] > 1:  # At a gap, nothing reads it.
        first = max(first, seen[_last_break(np.log(chunk.scale[:, seen]).mean(axis=0))])
    return chunk.tail(first)


def long_run_volatility(method: Method, chunk: Chunk) -> Array:
    """Return each draw's, with `drift` and the square of `scale` at their `last_regime`'s means.

    A random walk has none, and gets NaN.
    """
    if (chunk.theta[:, PHI] == 1).any():
        return np.full(len(chunk), np.nan)
    chunk = last_regime(chunk)
    level = (chunk.theta[:, ALPHA] + chunk.drift.mean(axis=1)) / (1 - chunk.theta[:, PHI])
    scale = chunk.scale if chunk.scale.shape[1] == 1 else chunk.scale[:, ~np.isnan(chunk.y)]
    return chunk.error.sd * np.sqrt(
        method.long_run_square(chunk, level) * np.mean(scale**2, axis=1)
    )
