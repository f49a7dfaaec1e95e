"""Moments of future returns under the gamma filter's own law.

Reading them off `level` would inherit the gamma filter's bias, which its own updates make up for:
``d = s - m`` has a positive mean. So the predicted mean m is followed instead. Once the filter has
settled, each step's d and error are independent of the state, and n steps later they have moved
m by

    ((1 - g) phi^n + g phi_fast^n) d + (leverage phi^(n-1) + leverage_fast phi_fast^(n-1)) eps

``E exp(2 k m)`` is therefore a product over n. With ``a = 1 / vp``, both d and eps follow from
``1 - exp(-L)``, which is Beta(k, a), so each factor is a small quadrature.
"""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import betaincinv, ndtr

from .. import tails
from ..chunk import Chunk
from ..common import KAPPA, PHI, PHI_FAST, RHO, RHO_FAST, SIGMA2, SIGMA2_FAST, Array, R
from . import states

# Every early lag, then a trapezoid rule for the slow decay. Pairs serve a negative phi.
_LAGS = 2 * np.unique(np.geomspace(1, 1e6, 100).astype(int)) - 1
_LAG_WEIGHTS = np.gradient(_LAGS) / 2


def _normal_nodes(count: int) -> tuple[Array, Array]:
    nodes, weights = hermegauss(count)
    return nodes[:, None], weights[:, None] / weights.sum()


def _shocks(chunk: Chunk, vp: Array, v: Array) -> tuple[Array, Array, Array]:
    """Return d, the error and their weights, over (nodes, draws)."""
    k, kappa, a = chunk.error.k, chunk.theta[:, KAPPA], 1 / vp
    scores, weights = _normal_nodes(16)
    share = np.minimum(betaincinv(k, a, ndtr(scores)), 1 - 1e-16)
    size = (share * (a + k) * np.exp(-chunk.error.log_psi)) ** k
    sides = np.array([kappa + 1, kappa - 1])[:, None]
    # A realised measure adds a normal term to d, with the variance that it removes from v.
    normals, chances = (x[:, None, None] for x in _normal_nodes(3 if len(chunk.measure) else 1))
    extra = normals * np.sqrt(np.maximum(1 / (a + k) - v, 0))
    d, eps = extra - np.log1p(-share) - np.log1p(k * vp), sides * size * np.exp(-k * extra)
    d, eps, weights = np.broadcast_arrays(d, eps, chances * weights * np.abs(sides) / 2)
    return d.reshape(-1, len(k)), eps.reshape(-1, len(k)), weights.reshape(-1, len(k))


def long_run_square(chunk: Chunk, level: Array) -> Array:
    """Return ``E h^(2/r)``."""
    theta, power, (vp, g, v) = chunk.theta, 2 * chunk.error.k, states.settled(chunk)
    (d, eps, weights), phi = _shocks(chunk, vp, v), theta[:, [PHI, PHI_FAST]].T
    leverages = (theta[:, [RHO, RHO_FAST]] * np.sqrt(theta[:, [SIGMA2, SIGMA2_FAST]])).T
    for lag, count in zip(_LAGS, _LAG_WEIGHTS, strict=True):
        for decay in (phi ** (lag - 1), phi**lag):
            move = (
                np.sum(decay * phi * [1 - g, g], axis=0) * d
                + np.sum(decay * leverages, axis=0) * eps
            )
            level = (
                level + count * np.log1p(np.sum(weights * np.expm1(power * move), axis=0)) / power
            )
    return tails.powers(level[None], vp[None], power)[0]


def _existing(chunk: Chunk, variances: Array) -> Array:
    # The predictive tail index is r / vp.
    return np.sum([order * variances < chunk.theta[:, R] for order in (1, 2)], axis=0)


def finite_moments(chunk: Chunk) -> Array:
    """Count how many of a future return's first two moments exist, over (draws, horizon)."""
    variances = states.future_variances(chunk, chunk.steps)
    return _existing(chunk, np.maximum.accumulate(variances)).T


def finite_moments_from(chunk: Chunk, start: int) -> Array:
    """Do the same for sums of several steps that begin at each step, over (time, draws)."""
    # Observations only narrow the filter, so the first step is the most diffuse.
    return _existing(chunk, states.predicted_variances(chunk, start))
