"""A chunk's simulated paths after the data."""

import numpy as np

from .._types import Array
from ..kernels.chunk import Chunk
from ..records.fitted import Fitted


def continuations(
    fitted: Fitted, chunk: Chunk, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return `count` paths of returns and of volatility for each draw."""
    origins = range(chunk.steps, chunk.steps + 1)
    ((e, log_h),) = fitted.method.continuations(chunk, origins, fitted.horizon, count, rng)
    returns = chunk.simulated_returns(chunk.steps, e, rng)
    return returns, chunk.to_volatility(chunk.steps, log_h)
