"""Moments of future returns under the latent process."""

import numpy as np

from ..._types import Array
from ..chunk import Chunk
from ..common import KAPPA, PHI, PHI_FAST, RHO, RHO_FAST, SIGMA2, SIGMA2_FAST


def _by_component(chunk: Chunk) -> list[Array]:
    """Return phi, sigma2 and rho, each over (component, draw)."""
    pairs = [PHI, PHI_FAST], [SIGMA2, SIGMA2_FAST], [RHO, RHO_FAST]
    return [chunk.theta[:, pair].T for pair in pairs]


def long_run_square(chunk: Chunk, level: Array) -> Array:
    """Return ``E h^(2/r)``, with ``ln h`` taken as normal; it may have two components."""
    phi, sigma2, rho = _by_component(chunk)
    error = chunk.error
    leverage = rho * np.sqrt(sigma2)
    level = level + (leverage * error.mean / (1 - phi)).sum(axis=0)
    variance = (sigma2 * (1 + rho**2 * (error.sd**2 - 1)) / (1 - phi**2)).sum(axis=0)
    variance += 2 * leverage.prod(axis=0) * error.sd**2 / (1 - phi.prod(axis=0))
    return np.exp(2 * error.k * (level + error.k * variance))


def _existing(chunk: Chunk) -> Array:
    # Leverage puts exp(rho * sigma * error) into later volatility, which only thin tails can bear.
    phi, sigma2, rho = _by_component(chunk)
    kappa = chunk.theta[:, KAPPA]
    stretch = 1 + np.where(phi >= 0, kappa * np.sign(rho), np.abs(kappa))
    rates = np.array([[1], [2]]) * (np.abs(rho) * np.sqrt(sigma2) * stretch).sum(axis=0)
    return ((rates == 0) | chunk.error.has_exponential_moment(rates)).sum(axis=0)


def finite_moments(chunk: Chunk) -> Array:
    """Count how many of a future return's first two moments exist, over (draws, horizon)."""
    return np.where(np.arange(chunk.horizon) == 0, 2, _existing(chunk)[:, None])


def finite_moments_from(chunk: Chunk, start: int) -> Array:
    """Do the same for sums of several steps that begin at each step, over (time, draws)."""
    return np.tile(_existing(chunk), (chunk.steps - start, 1))
