"""The long-run standard deviation of the returns."""

import numpy as np

from .._types import Array
from ..data.calendar import span_of
from ..kernels.chunk import Chunk
from ..kernels.common import ALPHA, PHI
from ..kernels.methods import Method


def long_run_volatility(method: Method, chunk: Chunk) -> Array:
    """Return each draw's, with `drift` and the square of `scale` at their means over the series.

    A random walk has none, and gets NaN.
    """
    if (chunk.theta[:, PHI] == 1).any():
        return np.full(len(chunk), np.nan)
    span = span_of(chunk.y)
    chunk = chunk.until(span.stop).tail(span.start)
    level = (chunk.theta[:, ALPHA] + chunk.drift.mean(axis=1)) / (1 - chunk.theta[:, PHI])
    scale = chunk.scale if chunk.scale.shape[1] == 1 else chunk.scale[:, ~np.isnan(chunk.y)]
    return chunk.error.sd * np.sqrt(
        method.long_run_square(chunk, level) * np.mean(scale**2, axis=1)
    )
