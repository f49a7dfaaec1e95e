"""A chunk's simulated paths after the data, and which of their moments exist."""

import numpy as np

from ..kernels.common import KAPPA, NU, PHI, RHO, SIGMA2, Array, R
from ..kernels.gamma import states as gamma_states
from ..results.fitted import Chunk, Fitted

_ORDERS = np.array([[1], [2]])


def to_returns(chunk: Chunk, origin: int, e: Array, log_h: Array) -> tuple[Array, Array]:
    """Turn residuals and ``ln h`` over (draws, paths, horizon) into returns and volatility."""
    horizon = e.shape[2]
    mu, scale = (
        x[:, None, origin : origin + horizon] if x.shape[1] > 1 else x[:, None]
        for x in (chunk.mu, chunk.block.scale)
    )
    noise = scale * e
    if chunk.ar.any():  # The first lag is an observed return, and the others are simulated.
        noise[..., 0] += chunk.block.mu[:, origin, None] - mu[..., 0]
        for step in range(1, horizon):
            noise[..., step] += chunk.ar[:, None] * noise[..., step - 1]
    return mu + noise, scale * chunk.error[2][:, None, None] * np.exp(
        chunk.k[:, None, None] * log_h
    )


def continuations(
    fitted: Fitted, chunk: Chunk, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return `count` paths of returns and of volatility for each draw."""
    origins = range(chunk.steps, chunk.steps + 1)
    (paths,) = fitted.kernels.futures(chunk.block, origins, fitted.horizon, count, rng)
    return to_returns(chunk, chunk.steps, *paths)


def _gamma_moments(chunk: Chunk, variances: Array) -> Array:
    # The predictive tail index is r / vp.
    return (_ORDERS[..., None] * variances < chunk.block.theta[:, R]).sum(axis=0)


def _exact_moments(chunk: Chunk) -> Array:
    # Leverage puts exp(pull * error) into later volatility, which only thin tails can bear.
    theta = chunk.block.theta
    r, rho, kappa = theta[:, R], theta[:, RHO], theta[:, KAPPA]
    stretch = 1 + np.where(theta[:, PHI] >= 0, kappa * np.sign(rho), np.abs(kappa))
    pull = _ORDERS * np.abs(rho) * np.sqrt(theta[:, SIGMA2]) * stretch
    thin = np.isinf(theta[:, NU]) & ((r > 1) | ((r == 1) & (pull < np.exp(chunk.error[0]))))
    return ((rho == 0) | thin).sum(axis=0)


def finite_moments(fitted: Fitted, chunk: Chunk) -> Array:
    """Count how many of a future return's first two moments exist, over (draws, horizon)."""
    if fitted.method == "exact":
        return np.where(np.arange(fitted.horizon) == 0, 2, _exact_moments(chunk)[:, None])
    variances = gamma_states.future_variances(chunk.block, chunk.steps)
    return _gamma_moments(chunk, np.maximum.accumulate(variances)).T


def moments_from(method: str, chunk: Chunk, start: int) -> Array:
    """Do the same for sums of several steps that begin at each step, over (time, draws)."""
    if method == "exact":
        return np.tile(_exact_moments(chunk), (chunk.steps - start, 1))
    # Observations only narrow the filter, so the first step is the most diffuse.
    return _gamma_moments(chunk, gamma_states.predicted_variances(chunk.block, start))
