"""The long-run standard deviation of the returns."""

import numpy as np

from ..kernels.chunk import Chunk
from ..kernels.common import ALPHA, PHI, Array
from ..kernels.methods import Method


def long_run_volatility(method: Method, chunk: Chunk) -> Array:
    """Return each draw's, with `drift` and the square of `scale` at their means."""
    level = (chunk.theta[:, ALPHA] + chunk.drift.mean(axis=1)) / (1 - chunk.theta[:, PHI])
    square = method.long_run_square(chunk, level)
    return chunk.error.sd * np.sqrt(square * np.nanmean(chunk.scale**2, axis=1))
